"""Log a run to any Lightning logger. A logger that fails gives a warning, and the run goes on."""

import json
import logging
import math
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from pytorch_lightning import Callback

from pgdot.errors import brief
from pgdot.planning.build_logger import LoggerRecipe
from pgdot.planning.plan import Plan
from pgdot.results.identity import result_settings
from pgdot.results.metrics import HISTOGRAMS, TIE_SHARE, Point, Tally, median
from pgdot.training.occupation import Histogram, Snapshot

log = logging.getLogger(__name__)

_POINTS = 200  # a call to log takes as long as several steps
_SNAPSHOTS = 20


class RunProgress(Protocol):
    """How a run goes, whichever way it trains."""

    new_points: list[Point]
    new_snapshots: list[Snapshot]

    @property
    def steps_done(self) -> int: ...
    @property
    def total_steps(self) -> int: ...
    @property
    def done(self) -> bool: ...
    @property
    def tally(self) -> Tally: ...

    def earlier_points(self, metrics: Path) -> list[Point]:
        """Those of earlier attempts, which that file has too."""


class Log(Callback):
    """Calls a logger itself, since inside the Trainer the logger's errors would end the fit."""

    def __init__(
        self, name: str, plan: Plan, progress: RunProgress, inherited: list[Point]
    ) -> None:
        """``inherited`` are the points of a shorter run that this one goes on from."""
        self._name, self._plan, self._progress, self._inherited = name, plan, progress, inherited
        self._logger: Any = None
        self._broken = False
        self._point_slot = self._snapshot_slot = -1

    def _open(self) -> None:
        """Set ``_logger``."""
        raise NotImplementedError

    def _write(self, step: int, values: dict[str, float], histograms: dict[str, Histogram]) -> None:
        raise NotImplementedError

    def _finish(self, succeeded: bool) -> None:
        raise NotImplementedError

    def _start_over(self) -> None:
        """Log the steps of earlier attempts again, from the run's own file."""
        self._inherited = (
            self._progress.earlier_points(self._plan.folder.metrics) or self._inherited
        )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._broken:
                log.warning(
                    "%s failed (%s). The run goes on, into its folder.", self._name, brief(error)
                )
            self._broken = True

    def on_fit_start(self, *args: Any) -> None:
        with self._guarded():
            self._open()

    def on_train_batch_end(self, *args: Any) -> None:
        if self._broken:
            return
        progress, total = self._progress, max(1, self._progress.total_steps)
        with self._guarded():
            points, self._inherited = self._inherited + progress.new_points, []
            snapshots = {snapshot.point.step: snapshot for snapshot in progress.new_snapshots}
            for point in points:
                step, is_last = point.step, progress.done and point is points[-1]
                if (slot := step * _POINTS // total) > self._point_slot or is_last:
                    self._point_slot = slot
                    self._write(step, _medians(point), {})
                slot = step * _SNAPSHOTS // total
                if step in snapshots and slot > self._snapshot_slot:
                    self._snapshot_slot, (summed_up, histograms) = slot, snapshots[step]
                    named = {HISTOGRAMS[name]: h for name, h in histograms.items()}
                    self._write(step, {TIE_SHARE: _medians(summed_up)["tie_share"]}, named)

    def on_save_checkpoint(self, *args: Any) -> None:
        """A killed run resumes from here, so nothing earlier may wait in the logger's memory."""
        if self._logger is not None and not self._broken:
            with self._guarded():
                self._save()

    def _save(self) -> None:
        pass

    def close(self, succeeded: bool) -> None:
        if self._logger is None:
            return
        with self._guarded():
            if self._progress.done and not self._broken:
                self._write(self._progress.tally.steps, _outcome(self._progress), {})
        with self._guarded():
            self._finish(succeeded)


def _medians(point: Point) -> dict[str, float]:
    """Of each column, over the seeds that have not diverged."""
    finite = {name: list(filter(math.isfinite, c)) for name, c in point.columns.items()}
    return {name: statistics.median(c) if c else math.nan for name, c in finite.items()}


def _outcome(progress: RunProgress) -> dict[str, float]:
    tally = progress.tally
    return {
        "final_loss": median(tally.final("loss")),
        # A seed that never escaped counts as the run's length, a lower bound.
        "escape_step": median(tally.escape_step, progress.total_steps),
        "share_escaped": statistics.fmean(step is not None for step in tally.escape_step),
    }


class LightningLog(Log):
    def __init__(
        self, plan: Plan, recipe: LoggerRecipe, progress: RunProgress, inherited: list[Point]
    ) -> None:
        super().__init__(recipe.key, plan, progress, inherited)
        self._recipe = recipe

    def _settings(self) -> dict[str, Any]:
        return {
            key: value if isinstance(value, int | float | str) else json.dumps(value)
            for key, value in result_settings(self._plan.config).items()
        }

    def _open(self) -> None:
        self._logger = self._recipe.build(self._plan.folder.path)
        self._logger.log_hyperparams(self._settings())
        if self._recipe.options.get("version") is not None:  # a CSVLogger then deletes its file
            self._start_over()

    def _save(self) -> None:
        self._logger.save()

    def _write(self, step: int, values: dict[str, float], histograms: dict[str, Histogram]) -> None:
        self._logger.log_metrics(values, step)

    def _finish(self, succeeded: bool) -> None:
        self._logger.finalize("success" if succeeded else "failed")


class TensorBoardLog(LightningLog):
    def _open(self) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        # What a killed attempt logged after its last checkpoint is logged again.
        done = 0 if self._inherited else self._progress.steps_done
        first = done + 1 if done else 0
        self._logger = self._recipe.build(self._plan.folder.path, purge_step=first)
        self._logger.log_hyperparams(self._settings())
        # Lightning's needs the final metrics, and fixes the columns for all runs by the first one.
        hparams = hparams_pb(self._settings(), trial_id=self._plan.folder.path.name)
        self._logger.experiment.file_writer.add_summary(hparams, first)

    def _save(self) -> None:
        self._logger.experiment.flush()

    def _write(self, step: int, values: dict[str, float], histograms: dict[str, Histogram]) -> None:
        super()._write(step, values, histograms)
        for tag, (heights, edges) in histograms.items():
            middles = (edges[1:] + edges[:-1]) / 2
            # TensorBoard takes a first bucket to reach down to the minimum.
            self._logger.experiment.add_histogram_raw(
                *(tag, edges[0], edges[-1], heights.sum()),
                *(np.dot(heights, middles), np.dot(heights, middles**2)),
                *(edges[1:].tolist(), heights.tolist(), step),
            )
