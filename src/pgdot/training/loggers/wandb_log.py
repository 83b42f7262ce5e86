"""Log a run to Weights & Biases. Nothing that goes wrong here reaches the run."""

import logging
import math
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger

from pgdot.config.schema import WandB
from pgdot.errors import brief
from pgdot.planning.plan import Plan
from pgdot.results.logged import HISTOGRAMS, STEP, TIE_SHARE
from pgdot.results.metrics import Point
from pgdot.results.tally import median
from pgdot.training.loggers import wandb_run
from pgdot.training.module import BlockModule

log = logging.getLogger(__name__)

_POINTS = 200  # a call to log takes as long as several steps
_SNAPSHOTS = 20
_BINS = 20


class WandBLog(Callback):
    """Holds Lightning's ``WandbLogger``. The Trainer would let the logger's errors end the fit."""

    def __init__(
        self,
        plan: Plan,
        spec: WandB,
        module: BlockModule,
        names: dict[str, Any],
        inherited: list[Point],
    ) -> None:
        """``inherited`` are the points of a shorter run that this one goes on from."""
        self._inherited = inherited
        self._plan, self._spec, self._module, self._names = plan, spec, module, names
        self._logger: WandbLogger | None = None
        self._broken = False
        self._point_slot = self._histogram_slot = -1

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._broken:
                log.warning("W&B failed (%s). The run goes on, into its folder.", brief(error))
            self._broken = True

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        with self._guarded():
            run = wandb_run.start(
                self._spec, self._plan.config, self._plan.folder.path, self._names
            )
            self._logger = WandbLogger(experiment=run)
            run.define_metric("*", step_metric=STEP)

    def on_train_batch_end(self, *args: Any) -> None:
        if self._broken or self._logger is None:
            return
        module = self._module
        with self._guarded():
            points, self._inherited = self._inherited + module.new_points, []
            for point in points:
                slot = point.step * _POINTS // module.total_steps
                is_newest = point is points[-1]
                if slot > self._point_slot or (is_newest and module.done):
                    self._point_slot = slot
                    self._logger.log_metrics(_scalars(point))
            slot = module.steps_done * _SNAPSHOTS // module.total_steps
            if slot > self._histogram_slot or module.done:
                self._histogram_slot = slot
                if occupation := _occupation(module):
                    self._logger.log_metrics({STEP: module.steps_done, **occupation})

    def close(self, succeeded: bool) -> None:
        """Finish the W&B run, so that the next job of this process gets its own."""
        if self._logger is None:
            return
        with self._guarded():
            if self._module.done and not self._broken:
                self._logger.log_metrics(_outcome(self._module))
        with self._guarded():
            wandb_run.finish(self._logger.experiment, succeeded)


def _scalars(point: Point) -> dict[str, float]:
    """The median of each column over the seeds that have not diverged."""
    values: dict[str, float] = {STEP: point.step}
    for name, column in point.columns.items():
        finite = list(filter(math.isfinite, column))
        values[name] = statistics.median(finite) if finite else math.nan
    return values


def _outcome(module: BlockModule) -> dict[str, float]:
    tally = module.tally
    return {
        STEP: tally.steps,
        "final_loss": median(tally.final("loss")),
        # A seed that never escaped counts as the run's length, a lower bound.
        "escape_step": median(tally.escape_step, module.total_steps),
        "share_escaped": statistics.fmean(step is not None for step in tally.escape_step),
    }


def _occupation(module: BlockModule) -> dict[str, Any]:
    """Histograms over all coordinates and seeds. They are binned on the device."""
    import wandb

    views = [(view, params) for view, params in module.activities if view.has_history]
    counts = [view.occupation(param) for view, params in views for param in params]
    if not counts:
        return {}
    left, right, ties, p_left = (
        torch.cat([t.flatten() for t in c]) for c in zip(*counts, strict=True)
    )
    total = (left + right).nan_to_num()
    most = max(1.0, total.max().item())

    def histogram(values: torch.Tensor, top: float) -> Any:
        heights = torch.histc(values.nan_to_num(-1), _BINS, 0, top).cpu().numpy()
        return wandb.Histogram(np_histogram=(heights, np.linspace(0, top, _BINS + 1)))

    return {
        HISTOGRAMS["left"]: histogram(left, most),
        HISTOGRAMS["right"]: histogram(right, most),
        HISTOGRAMS["p_left"]: histogram(p_left, 1.0),
        TIE_SHARE: (ties.nansum() / total.sum().clamp_min(1)).item(),
    }
