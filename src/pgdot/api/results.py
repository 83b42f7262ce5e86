"""``pgdot.load``: stored runs as data frames and modules."""

import logging
import math
import os
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from pgdot import experimental
from pgdot.errors import InputError, brief
from pgdot.results.columns import PER_SEED, SCORES, column
from pgdot.results.runs import Run, no_runs, read_runs
from pgdot.results.trajectory import Trajectories

if TYPE_CHECKING:
    from torch import nn

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# Before 3.1 pandas may misread a last digit unless told not to. Since then it warns if told.
_IS_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}
_SHORT_NAMES = ("problem", "model", "optimizer", "scheduler", "escape", "initialization")


def load(
    folder: str | os.PathLike[str] = "runs", *, config_dir: str | os.PathLike[str] | None = None
) -> "Results":
    """The runs at any depth in ``folder``, whatever state they are in.

    Args:
        folder: An ``output_dir``, or one run's folder.
        config_dir: Where your plug-ins are, if they have moved since the runs.
    """
    root = Path(folder).expanduser().absolute()
    if not (runs := read_runs(root)):
        raise no_runs(root)
    return Results(runs, str(Path(config_dir).expanduser().absolute()) if config_dir else None)


class StoredRun:
    """One run of a ``Results``.

    Attributes:
        name: That of its folder.
        path: Its folder, or None for a job that was refused.
        status: Such as "finished", "interrupted" or "failed".
        seeds: The seeds that it trains.
        settings: What affects its result, under dotted keys such as "optimizer.lr".
        config: The contents of its ``config.yaml``.
        summary: The contents of its ``summary.json``.
    """

    def __init__(self, run: Run, config_dir: str | None) -> None:
        self._run, self._config_dir = run, config_dir or run.summary.get("config_dir")
        self.name, self.path = run.name, run.folder.path if run.folder else None
        self.status = run.summary.get("status", run.status) if run.complete else run.status
        self.config, self.summary = run.config, run.summary
        self.seeds: list[int] = run.summary.get("seeds", [])
        places = {
            f"problem.{k}": v
            for k, v in run.config.get("problem", {}).items()
            if k in ("file", "root")
        }
        self.settings: dict[str, Any] = run.settings | places

    def __repr__(self) -> str:
        return f"<{self.name}: {self.status}, {len(self.seeds)} seed(s)>"

    def model(self, seed: int | None = None) -> "nn.Module":
        """That seed's module from the last checkpoint, on the CPU and in eval mode.

        It takes data in its own units. This imports the code that the run's config names.
        """
        from pgdot.api.trained import trained_module

        return self._from_checkpoint(trained_module, seed)

    def trajectory(self, seed: int | None = None) -> np.ndarray:
        """That seed's iterates, ``[logged steps, d]``, of a run with ``record=[x]``.

        It has a row for each of the seed's rows in ``metrics``.
        """
        folder = self._run.folder
        if folder is None or not folder.trajectory.exists():
            raise InputError(f"{self.name} has stored no iterates: train it with record=[x]")
        seed, found = self._checked(seed), Trajectories.read(folder.trajectory)
        if seed not in found.by_seed:
            raise InputError(f"{self.name} has no iterates of seed {seed} yet: train it first")
        return found.of(seed)

    def _checked(self, seed: int | None) -> int:
        seed = self.seeds[0] if seed is None else seed
        if seed not in self.seeds:
            raise InputError(
                f"{self.name} has no seed {seed}: choose from {self.seeds[0]} to {self.seeds[-1]}"
            )
        return int(seed)

    @property
    def stuck_seeds(self) -> list[int]:
        """The seeds that trained and never escaped: all, if the problem has no escape level."""
        steps = self.summary.get("escape_step", []) if self.summary.get("steps") else []
        return [seed for seed, step in zip(self.seeds, steps, strict=False) if step is None]

    def diagnose(self, seed: int | None = None, *, max_steps: int = 1000) -> "experimental.Report":
        """``pgdot.diagnose`` for that seed, from the last checkpoint and on the CPU."""
        return self._from_checkpoint(partial(experimental.diagnose_run, max_steps=max_steps), seed)

    def _from_checkpoint(self, use: Callable[[Any, Any, int], Result], seed: int | None) -> Result:
        folder = self._run.folder
        if folder is None or not self.config or not folder.checkpoint.exists():
            raise InputError(f"{self.name} is {self.status}, and has no checkpoint: train it first")
        seed = self._checked(seed)

        from pgdot.api.global_state import keeping_global_state
        from pgdot.config.composer import make_importable

        with keeping_global_state():
            make_importable([*filter(None, [self._config_dir]), str(Path.cwd())])
            return use(self.config, folder, seed)


class Results:
    """What ``pgdot.run`` and ``pgdot.load`` return. Both frames have a column for each setting.

    Attributes:
        runs: A ``StoredRun`` for each run.
    """

    def __init__(self, runs: list[Run], config_dir: str | None = None) -> None:
        once = {run.folder.path if run.folder else id(run): run for run in runs}
        self.runs = [StoredRun(run, config_dir) for run in once.values()]

    def __repr__(self) -> str:
        return f"<Results of {len(self.runs)} run(s): see .summary, .metrics and .runs>"

    @cached_property
    def _settings(self) -> pd.DataFrame:
        """A row per run."""
        rows = []
        for run in self.runs:
            # Lists become tuples, so that they can be grouped by.
            settings = {k: tuple(v) if isinstance(v, list) else v for k, v in run.settings.items()}
            settings.pop("seed", None)
            names = {g: settings.get(f"{g}.name", run.summary.get(g)) for g in _SHORT_NAMES}
            names |= {group: names[group] or "none" for group in ("scheduler", "escape")}
            rows.append({"run": run.name, **{g: n for g, n in names.items() if n}, **settings})
        return pd.DataFrame(rows)

    def _with_settings(self, frame: pd.DataFrame) -> pd.DataFrame:
        """``frame``'s index counts the runs."""
        # A LightningModule may log a value under the name of a setting.
        frame = frame.rename(columns={name: f"module/{name}" for name in self._settings})
        joined = frame.join(self._settings)
        return joined[["run", *frame.columns, *self._settings.columns[1:]]].reset_index(drop=True)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A data frame, with a row per run and seed. What never happened is NaN."""
        rows, index = [], []
        for number, run in enumerate(self.runs):
            summary = run.summary
            for place, seed in enumerate(run.seeds or [None]):
                outcome = {key: summary[key][place] for key in PER_SEED if key in summary}
                shared = {
                    "steps_done": summary.get("steps"),
                    "train_seconds": summary.get("train_seconds"),
                }
                notes = {key: summary.get(key) for key in ("continued_from", "error")}
                row = {"seed": seed, "status": run.status, **outcome, **shared, **notes}
                for name, values in summary.get("logged", {}).items():
                    value = math.nan if values[place] is None else values[place]
                    is_taken = (name in row or name in PER_SEED) and name not in SCORES
                    row[f"module/{name}" if is_taken else name] = value
                rows.append(row)
                index.append(number)
        frame = pd.DataFrame(rows, index)
        numbers = [key for key in PER_SEED if key in frame]
        frame[numbers] = frame[numbers].apply(pd.to_numeric)
        return self._with_settings(frame)

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A data frame, with a row per run, seed and logged step. It is read at first use."""
        frames = []
        for number, run in enumerate(self.runs):
            if run.path is None or not (path := run.path / "metrics.csv").exists():
                continue
            try:
                frame = pd.read_csv(path, **_EXACT).apply(pd.to_numeric)
                frames.append(
                    frame[["seed", "step", *frame.columns[2:]]].set_axis([number] * len(frame))
                )
            except (OSError, ValueError, KeyError) as error:
                log.warning("Leaving out %s, which is damaged (%s).", path, brief(error))
        empty = pd.DataFrame(columns=["seed", "step", "loss"])
        return self._with_settings(pd.concat(frames) if frames else empty)

    def time_to_target(self, name: str, level: float, *, mode: str | None = None) -> pd.DataFrame:
        """A row per run and seed, with the costs until a logged value first reached the level.

        ``step``, ``grad_evals`` and ``seconds`` are infinite where it never did. They are as fine
        as ``log_every``, which may be a share of an epoch.

        Args:
            name: A column of ``metrics``, such as "val_loss".
            level: The target.
            mode: "max" if higher is better. By default that holds for the accuracies alone.
        """
        from pgdot.analysis.stats.targets import time_to_target

        if name not in self.metrics or mode not in (None, "min", "max"):
            raise InputError(f'give a column of metrics, not {name!r}, and mode="min" or "max"')
        is_higher = (mode or column(name).mode) == "max"
        found = time_to_target(self.metrics, ["run", "seed"], name, level, is_higher)
        return found.merge(self._settings, on="run")
