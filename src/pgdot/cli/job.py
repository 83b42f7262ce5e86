"""Hydra's task function: one job of a sweep, in whichever process the launcher chose."""

import dataclasses
import logging
import math
import statistics
from dataclasses import dataclass
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from pgdot.cli.messages import show_log
from pgdot.cli.workers import outlive_signals_if_worker
from pgdot.config.composer import make_importable
from pgdot.config.resolve import to_settings
from pgdot.errors import InputError
from pgdot.results.runs import Run
from pgdot.results.sweep import SweepRecord
from pgdot.training.plan import make_plan
from pgdot.training.resources import Allocation
from pgdot.training.run import execute

log = logging.getLogger(__name__)


def job_names(hydra: Any) -> dict[str, Any]:
    """What to call a job that has no run folder."""
    names = {group: hydra.runtime.choices.get(group) for group in ("problem", "optimizer")}
    overrides: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    return {**names, "overrides": " ".join(o for o in overrides if "_dir=" not in o)}


@dataclass
class Job:
    sweep: SweepRecord
    allocation: Allocation
    import_folders: list[str]

    def __call__(self, config: DictConfig) -> float:
        """The run's objective, for a sweeper to minimise. Infinite if the run did not finish."""
        show_log()
        outlive_signals_if_worker()
        make_importable(self.import_folders)
        hydra = HydraConfig.get()
        number = OmegaConf.select(hydra, "job.num", default=0)  # type: ignore[arg-type]
        if self.sweep.is_refused(number):
            return math.inf
        try:
            settings = to_settings(config, hydra.runtime.choices)
            plan = make_plan(settings, dataclasses.replace(self.allocation, remote=False))
            self.sweep.note_run(number, plan.folder)
            if not execute(plan, self.sweep.id):
                self.sweep.note_run(number, plan.folder, skipped=True)
        except InputError as error:
            log.error("%s", error)
            self.sweep.note_refusal(number, job_names(hydra), str(error))
            return math.inf
        run = Run.read(plan.folder)
        if self.allocation.workers > 1:  # there is no progress bar
            log.info("%s: %s", run.status, plan.folder.path.name)
        if not run.complete:
            return math.inf
        if settings.objective == "final_loss":
            return run.median("final_loss")
        steps = run.summary["escape_step"]
        return float(statistics.median(plan.total_steps if s is None else s for s in steps))
