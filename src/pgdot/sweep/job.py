"""The function that Hydra's launcher calls for each job, in this process or in a worker."""

import dataclasses
import logging
import math
from collections.abc import Callable
from contextlib import ExitStack, chdir
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from pgdot.config.composer import Composer, make_importable
from pgdot.config.repeat import worth_repeating
from pgdot.config.resolve import to_settings
from pgdot.config.schema import Settings
from pgdot.errors import InputError
from pgdot.messages import show_log
from pgdot.planning import load_data, resources
from pgdot.planning.identify import Identity
from pgdot.planning.logged import check_objective
from pgdot.planning.plan import Plan, make_plan
from pgdot.planning.resources import Allocation
from pgdot.results.runs import Run
from pgdot.results.sweep import SweepRecord
from pgdot.sweep.placement import outlive_signals_if_worker
from pgdot.sweep.preflight import Entry, job_names
from pgdot.training.run import execute

log = logging.getLogger(__name__)


class Job:
    """``numbers`` gives each launched job's place in the record, unless a sweeper chooses them."""

    def __init__(
        self,
        sweep: SweepRecord,
        allocation: Allocation,
        composer: Composer,
        numbers: list[int] | None,
    ) -> None:
        self.plans: dict[int, Plan] = {}  #: those that were made in this process
        self._sweep, self._numbers = sweep, numbers
        self._allocation = dataclasses.replace(
            allocation, remote=False, without_gpu=allocation.remote and not allocation.remote_gpu
        )
        self._import_folders, self._config_dir = composer.import_folders, composer.config_dir
        name = composer.config_name
        self._flags = [f"--config-name={name}"] if name != "config" else []
        self._typed_in, self._is_elsewhere = Path.cwd(), False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_is_elsewhere": True}  # it is pickled only for another process

    def __call__(self, config: DictConfig) -> float:
        """The run's objective, for a sweeper. A run that did not finish gets the worst."""
        self._settle_in()
        hydra: Any = HydraConfig.get()
        number = OmegaConf.select(hydra, "job.num", default=0)
        number = self._numbers[number] if self._numbers else number
        is_maximized = "maximize" in str(OmegaConf.select(hydra, "sweeper.direction"))
        worst = -math.inf if is_maximized else math.inf
        typed: Any = OmegaConf.to_container(hydra.overrides.task)
        try:
            plan = self._train(number, partial(to_settings, config, hydra.runtime.choices), typed)
        except InputError as error:
            self._sweep.note_refusal(number, job_names(typed, hydra.runtime.choices), str(error))
            return worst
        run, objective = Run.read(plan.folder), plan.settings.objective
        if self._allocation.workers > 1:  # there is no progress bar
            log.info("%s: %s", run.status, plan.folder.path.name)
        if not run.complete:
            return worst
        # A seed that never escaped counts as the run's length.
        return run.median(objective, plan.total_steps if objective == "escape_step" else worst)

    def train_checked(self, number: int, entry: Entry) -> None:
        """The same without Hydra, which takes longer to hand over a job than a short one trains."""
        self._settle_in()
        settings = entry.settings
        assert settings is not None
        # A worker imports the user's files anew, and they may have been edited.
        known = None if self._is_elsewhere else entry.identity
        try:
            self._train(number, lambda: settings, entry.overrides, known)
        except InputError as error:
            self._sweep.note_refusal(number, entry.names, str(error))

    def _settle_in(self) -> None:
        if self._is_elsewhere:
            show_log(anew=False)
            outlive_signals_if_worker(self._sweep)
            make_importable(self._import_folders)
        load_data.begin_command(self._sweep.id)

    def _train(
        self,
        number: int,
        settings: Callable[[], Settings],
        typed: list[str],
        known: Identity | None = None,
    ) -> Plan:
        sweep = self._sweep
        # The command that repeats the job. A sweeper's job has none: it would start the sweeper.
        again = [*self._flags, *worth_repeating(typed)] if self._numbers else None
        with ExitStack() as stack:
            if self._allocation.gpus:
                gpu = stack.enter_context(resources.claim_gpu(self._allocation.gpus, sweep.path))
                torch.cuda.set_device(gpu)
            if (plan := self.plans.pop(number, None)) is None:
                with chdir(self._typed_in):  # hydra.job.chdir must not change what a path means
                    checked = settings()
                    resources.use_the_tasks_gpu(checked, self._allocation)
                    plan = make_plan(checked, self._allocation, known)
                if not self._numbers:
                    check_objective(plan)
                if known is None:
                    sweep.note_run(number, plan.folder)
            if not execute(plan, sweep.id, sweep.stop_file, self._config_dir, again):
                sweep.note_run(number, plan.folder, skipped=True)
        return plan
