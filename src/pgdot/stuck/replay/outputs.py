"""Keep an extra call from changing the user's files, from logging, and from handing work on."""

import builtins
import io
import logging
import os
import shutil
import stat
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

import torch

from pgdot.stuck.replay.code_facts import Origin, origin_of
from pgdot.stuck.replay.interception import Interceptions, do_nothing, this_thread
from pgdot.stuck.replay.obstacles import CannotUndo, Obstacle

_WRITING = os.O_WRONLY | os.O_RDWR
_CHANGES = ("remove", "unlink", "truncate", "link", "symlink", "chmod", "utime", "setxattr")
_AUDITED = frozenset({"open", "os.remove", "os.rename", "os.truncate", "os.rmdir"})


def silence(interceptions: Interceptions) -> None:
    """TensorBoard's writer needs nothing here: it hands its numbers to a queue."""
    interceptions.add(sys.stdout, "write", lambda _, text: len(text))
    interceptions.add(logging.Logger, "handle", do_nothing)
    if wandb := sys.modules.get("wandb.sdk.wandb_run"):
        interceptions.add(wandb.Run, "_log", do_nothing)


def refuse_delegation(interceptions: Interceptions) -> None:
    """A checkpoint that another thread saves, say, would have the trial's weights."""

    def start(real: Callable[..., Any], worker: Any, *args: Any, **options: Any) -> Any:
        frame = sys._getframe(2)
        while frame.f_back and _module_of(frame).partition(".")[0] in sys.stdlib_module_names:
            frame = frame.f_back
        # torch's own threads only compute, and a daemon is a helper, such as a progress bar's.
        if origin_of(_module_of(frame)) is Origin.ANYONE and not getattr(worker, "daemon", False):
            raise CannotUndo(Obstacle.DELEGATES)
        return real(worker, *args, **options)

    interceptions.add(threading.Thread, "start", start)
    interceptions.add(ThreadPoolExecutor, "submit", start)
    interceptions.add(ProcessPoolExecutor, "submit", start)
    interceptions.add(subprocess.Popen, "_execute_child", start)
    interceptions.add(os, "system", start)


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


class Files:
    """What the call writes goes to a scratch folder, and it can read that back.

    A folder that it makes is made, and removed afterwards. Its other changes are left out.
    """

    def __init__(self) -> None:
        self._scratch: Path | None = None
        self._moved: dict[Path, Path] = {}
        self._folders: dict[Path, bool] = {}  # the new ones, and whether they are to be removed
        self._is_busy = False

    def intercept(self, interceptions: Interceptions) -> None:
        _guard_files()
        add = interceptions.add
        for module in (builtins, io):
            add(module, "open", self._open)
        replacements: dict[str, Any] = {
            **dict.fromkeys(_CHANGES, self._change),
            **dict.fromkeys(("rename", "replace"), self._rename),
            **{"open": self._open_descriptor, "stat": self._stat},
            **{"mkdir": self._make_folder, "rmdir": self._remove_folder},
        }
        for name, replacement in replacements.items():
            add(os, name, replacement)
        # These two write from native code.
        add(torch.serialization, "_open_zipfile_writer", lambda real, to: real(self._place(to)))
        add(sys.modules.get("safetensors.torch"), "serialize_file", self._serialize)

    def is_users(self, given: Any) -> bool:
        """Whether it names a file that the call must not change. A device is none."""
        if self._is_busy or not isinstance(given, str | bytes | os.PathLike):
            return False
        path = _absolute(given)
        if any(map(path.is_relative_to, self._folders)):
            return False
        try:
            mode = os.lstat(os.path.realpath(path)).st_mode
        except OSError:
            return True
        return stat.S_ISREG(mode)

    def _place(self, given: Any, keeps_content: bool = False) -> Any:
        """Where the call writes that file."""
        if not self.is_users(given):
            return given
        if (path := _absolute(given)) not in self._moved:
            self._is_busy = True
            try:
                if self._scratch is None:
                    self._scratch = _absolute(tempfile.mkdtemp(prefix="pgdot-"))
                    self._folders[self._scratch] = True
                place = self._scratch / f"{len(self._moved)}{path.suffix}"
                if keeps_content and path.is_file():
                    shutil.copyfile(path, place)
                self._moved[path] = place
            finally:
                self._is_busy = False
        return str(self._moved[path])

    def _source(self, given: Any) -> Any:
        """Where the call reads that file."""
        if self._moved and isinstance(given, str | bytes | os.PathLike):
            return self._moved.get(_absolute(given), given)
        return given

    def _open(self, real: Callable[..., Any], file: Any, mode: str = "r", *a: Any, **k: Any) -> Any:
        is_read = not set(mode) & set("wax+")
        place = (
            self._source(file) if is_read else self._place(file, "+" in mode and "w" not in mode)
        )
        return real(place, mode, *a, **k)

    def _open_descriptor(self, real: Any, path: Any, flags: int, *a: Any, **k: Any) -> Any:
        if not flags & _WRITING:
            return real(self._source(path), flags, *a, **k)
        return real(self._place(path), flags | os.O_CREAT * self.is_users(path), *a, **k)

    def _serialize(self, real: Callable[..., Any], tensors: Any, to: Any, **options: Any) -> Any:
        return real(tensors, self._place(to), **options)

    def _stat(self, real: Callable[..., Any], path: Any, **options: Any) -> Any:
        return real(self._source(path), **options)

    def _change(self, real: Callable[..., Any], *args: Any, **options: Any) -> None:
        if self._is_busy:
            real(*args, **options)

    def _rename(self, real: Callable[..., Any], source: Any, target: Any, **options: Any) -> None:
        paths = _absolute(source), _absolute(target)
        if all(any(map(path.is_relative_to, self._folders)) for path in paths):
            real(source, target, **options)
        elif paths[0] in self._moved:
            self._moved[paths[1]] = self._moved[paths[0]]

    def _make_folder(self, real: Callable[..., Any], path: Any, *args: Any, **options: Any) -> None:
        if options.get("dir_fd") is not None:  # its place is unknown, so it could not be removed
            raise CannotUndo(Obstacle.WRITES_FILE, f" ({os.fsdecode(path)})")
        real(path, *args, **options)
        # Libraries remember a temporary folder, as multiprocessing does, and remove it themselves.
        self._folders[_absolute(path)] = _module_of(sys._getframe(2)) != "tempfile"

    def _remove_folder(self, _: Any, path: Any, **options: Any) -> None:
        if _absolute(path) in self._folders:
            self._folders[_absolute(path)] = True

    def restore(self) -> None:
        for folder, is_removed in self._folders.items():
            if is_removed:
                shutil.rmtree(folder, ignore_errors=True)
        self._folders = {}


def _absolute(path: Any) -> Path:
    return Path(os.path.abspath(os.fsdecode(path)))  # noqa: PTH100 - it also drops ".."


@cache
def _guard_files() -> None:
    """For code that took its own reference to ``open`` earlier. Python cannot remove this hook."""
    audited, thread = _AUDITED, this_thread  # at exit, the hook outlives this module's variables

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event in audited and thread.log is not None:
            paths = arguments[: 2 if event == "os.rename" else 1]
            if event != "open" or arguments[2] & _WRITING:
                for path in filter(thread.log.files.is_users, paths):
                    raise CannotUndo(Obstacle.WRITES_FILE, f" ({os.fsdecode(path)})")

    with suppress(RuntimeError):  # another hook may forbid new ones
        sys.addaudithook(audit)
