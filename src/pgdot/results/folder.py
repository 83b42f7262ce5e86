"""A run's folder: its files, its lock and its status."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from pgdot import atomic
from pgdot.errors import InputError
from pgdot.results.columns import PER_SEED

FORMAT_VERSION = 2  #: the newest, which runs under the Trainer have
STACKED_VERSION = 1  #: stacked runs keep theirs, so that earlier releases can still read them
#: Raised when a correction changes how some runs train. ``planning/corrections.py`` says which.
REVISION = 1
COMPLETE = ("finished", "diverged")
_PER_SEED = (*PER_SEED, "first_loss", "state_bytes")
_NUMBER, _NOTHING = (int, float), (type(None),)
_REQUIRED = {
    **dict.fromkeys(("status", "problem", "optimizer", "initialization"), (str,)),
    **dict.fromkeys(("seeds", "final_loss", "escape_step"), (list,)),
    "steps": (int,),
    "train_seconds": _NUMBER,
}
_OPTIONAL = {
    **dict.fromkeys(_PER_SEED, (list,)),
    "total_steps": (int,),
    "steps_per_epoch": (int, *_NOTHING),
    "escape_level": _NUMBER + _NOTHING,
    "has_test_set": (bool,),
    "config_dir": (str,),
    "theory": (dict,),
    "logged": (dict,),
}


def check_version(path: Path, version: Any) -> None:
    if not isinstance(version, int):
        raise damaged(path, "it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this pgdot reads up to {FORMAT_VERSION}: "
            "upgrade pgdot"
        )


def damaged(path: Path, why: str) -> InputError:
    return InputError(
        f"{path} is damaged ({why}) and was left as it is. Restore it, or add fresh=true to set "
        "this run aside and start it again"
    )


def is_about_damage(message: str) -> bool:
    return " is damaged (" in message


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def checkpoint(self) -> Path:
        return self.path / "last.ckpt"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def occupation(self) -> Path:
        return self.path / "occupation.csv"

    @property
    def trajectory(self) -> Path:
        return self.path / "trajectory.npz"

    @property
    def landscape(self) -> Path:
        return self.path / "landscape.npz"

    @property
    def has_begun(self) -> bool:
        return (self.path / "summary.json").exists() or self.checkpoint.exists()

    @property
    def _lock_file(self) -> Path:
        return self.path.parent / ".locks" / f"{self.path.name}.lock"

    @contextmanager
    def locked(self, *, wait: bool) -> Iterator[bool]:
        """Whether this process now owns the run. The system frees the lock if it dies."""
        lock = FileLock(self._lock_file)
        try:
            # Even without waiting, outlast another process's look at the status.
            lock.acquire(timeout=-1 if wait else 0.05, poll_interval=0.25 if wait else 0.01)
        except Timeout:
            yield False
            return
        try:
            yield True
        finally:
            lock.release()

    def stamp(self) -> list[tuple[int, ...] | None]:
        """Changes whenever one of the files that a report reads does."""
        found: list[tuple[int, ...] | None] = []
        for name in ("summary.json", "config.yaml", self.metrics.name, self.occupation.name):
            try:
                status = (self.path / name).stat()
                found.append((status.st_mtime_ns, status.st_size, status.st_ino))
            except OSError:
                found.append(None)
        return found

    def remove_leftovers(self) -> None:
        """Delete the half-written files of a killed process. The caller holds the lock."""
        for leftover in self.path.glob(atomic.TEMPORARY_PATTERN):
            leftover.unlink()

    def set_aside(self) -> None:
        """Make room for a fresh run, and keep the old one. The caller holds the lock."""
        if self.checkpoint.exists() or self.metrics.exists():
            attic = self.path.parent / ".replaced"
            attic.mkdir(exist_ok=True)
            free = atomic.free_name(attic, f"{self.path.name}.")
            atomic.patiently(lambda: self.path.rename(free))
        else:
            (self.path / "summary.json").unlink(missing_ok=True)

    def write_config(self, config: dict[str, Any]) -> None:
        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
        text = yaml.dump(config, Dumper=dumper, sort_keys=False, allow_unicode=True)
        atomic.write_text(self.path / "config.yaml", text)

    def has_config(self, config: dict[str, Any]) -> bool:
        try:
            return self.read_config() == config
        except InputError:
            return False

    def read_config(self) -> dict[str, Any]:
        path = self.path / "config.yaml"
        try:
            config = yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        except (OSError, ValueError, yaml.YAMLError) as error:
            raise damaged(path, type(error).__name__) from error
        if not isinstance(config, dict) or not isinstance(config.get("optimizer"), dict):
            raise damaged(path, "it is not a run's config")
        return config

    def write_summary(self, summary: dict[str, Any]) -> None:
        entries = {"format_version": STACKED_VERSION, **summary}.items()
        lines = [f" {json.dumps(key)}: {json.dumps(v, allow_nan=False)}" for key, v in entries]
        atomic.write_text(self.path / "summary.json", "{\n" + ",\n".join(lines) + "\n}\n")

    def read_summary(self) -> dict[str, Any] | None:
        path = self.path / "summary.json"
        try:
            summary = json.loads(path.read_bytes())
        except FileNotFoundError:
            return None
        except ValueError as error:
            raise damaged(path, "it is not JSON") from error
        except OSError as error:
            raise damaged(path, error.strerror or type(error).__name__) from error
        check_version(path, summary.get("format_version") if isinstance(summary, dict) else None)
        if flaw := summary_flaw(summary):
            raise damaged(path, flaw)
        return dict(summary)

    def is_abandoned(self) -> bool:
        """Whether no process holds the run. Except on Windows, asking writes nothing."""
        try:
            if sys.platform == "win32":
                with self.locked(wait=False) as free:
                    return free
            import fcntl

            with self._lock_file.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return True
        except FileNotFoundError:
            return True
        except OSError:  # it is held, or there is no way to tell
            return False


def find_runs(root: Path) -> list[RunFolder]:
    """The runs at any depth under ``root``. Hidden folders hold none."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder: give the output_dir of your runs")
    found = []
    for folder, subfolders, files in os.walk(root):
        is_run = "summary.json" in files or {"config.yaml", "last.ckpt"} <= set(files)
        subfolders[:] = [] if is_run else sorted(s for s in subfolders if not s.startswith("."))
        if is_run:
            found.append(RunFolder(Path(folder)))
    return found


# What readers may rely on in ``summary.json``


def summary_flaw(summary: dict[str, Any]) -> str | None:
    for key in _REQUIRED:
        if key not in summary:
            return f"it has no {key}"
    for key, types in (_REQUIRED | _OPTIONAL).items():
        if key in summary and not isinstance(summary[key], types):
            return f"its {key} is of the wrong type"
    if not (seeds := summary["seeds"]) or not all(isinstance(seed, int) for seed in seeds):
        return "its seeds are not numbers"
    per_seed = {key: summary[key] for key in _PER_SEED if key in summary}
    for key, values in (summary.get("logged", {}) | per_seed).items():
        is_whole = isinstance(values, list) and len(values) == len(seeds)
        if not is_whole or not all(isinstance(v, _NUMBER + _NOTHING) for v in values):
            return f"its {key} is not one number for each seed"
    return None
