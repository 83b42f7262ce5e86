"""``launch``: compose a command's jobs, check and plan them, and hand them to Hydra's launcher."""

import logging
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.core.utils import configure_log, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pgdot.config import spelling
from pgdot.config.composer import Composer, JobConfigs
from pgdot.errors import InputError, brief
from pgdot.results.runs import Run
from pgdot.results.sweep import SweepRecord
from pgdot.sweep import placement, preflight

if TYPE_CHECKING:
    from pgdot.planning.resources import Allocation
    from pgdot.sweep.pool import Pool

log = logging.getLogger(__name__)
Task = Callable[[DictConfig], float]

_HYDRAS_DEFAULTS = ("outputs/${now:", "multirun/${now:")


class Batch(NamedTuple):
    """What the launches of one benchmark share."""

    configs: JobConfigs
    pool: "Pool"


def launch(
    composer: Composer,
    overrides: list[str],
    multirun: bool,
    on_refusal: Callable[[Run], None] = lambda run: None,
    grid: list[list[str]] | None = None,
    batch: Batch | None = None,
) -> SweepRecord:
    """Check the jobs, and run those that are not finished. What became of them is in the record.

    ``grid`` has all the overrides of each job, where the jobs are not those of one command. In a
    ``batch``, a stored run that is damaged, or would now be trained differently, is set aside and
    trained again.
    """
    master, multirun = _master(composer, overrides, multirun)
    configs = JobConfigs(composer, master)
    grid = grid or (composer.grid(master) if multirun else None)
    has_sweeper = multirun and grid is None  # such as Optuna, which chooses jobs as it goes
    with SweepRecord.new(_likely_output_dir(master)).starting():
        if grid:
            task = batch.configs.task if batch else configs.task
            entries = [preflight.check_config(job, *task(job)) for job in grid]
        else:
            entries = [preflight.check_config(overrides, master, master.hydra.runtime.choices)]
        settings = preflight.check_together(entries, overrides)
        placement.check(master, settings.output_dir)
        placement.ask_for_devices(master, [e.settings.trainer or {} for e in entries if e.settings])
        with composer.short_errors(overrides):
            hydras_folder = _hydras_folder(master, multirun)
        sweep = SweepRecord.new(settings.output_dir)
        allocation: Allocation | None
        if has_sweeper:  # each job is planned when it comes
            trials = master.hydra.sweeper.get("n_trials") or 1
            allocation = placement.allocation(master, None, trials)
            if settings.device == "cuda":
                allocation = placement.share_gpus(master, allocation, needed=0)
        else:
            allocation = _plan(entries, master, sweep, in_benchmark=batch is not None)
            preflight.record(entries, sweep, on_refusal)
    pending = {number: entry for number, entry in enumerate(entries) if entry.is_pending}
    if batch:
        batch.pool.expect(len(pending) - len(entries))
    if allocation is None or not pending:
        return sweep
    if allocation.remote:
        log.info("Submitting to SLURM. To follow the runs: pgdot status %s", settings.output_dir)

    from pgdot.sweep.job import Job  # this loads Lightning

    job = Job(sweep, allocation, composer, None if has_sweeper else list(pending))
    for number, entry in pending.items():
        if entry.plan:  # handed over, so that it is freed after its job
            job.plans[number], entry.plan = entry.plan, None
    _keep_hydras_files_in(master, hydras_folder or sweep.path)
    with _surviving_the_launcher(sweep), placement.workers_save_first(sweep):
        if batch and not placement.needs_hydras_launcher(master):
            if allocation.parallel:
                batch.pool.size = allocation.workers
            batch.pool.train([partial(job.train_checked, *one) for one in pending.items()])
        elif multirun:
            jobs = None if has_sweeper else [entry.overrides for entry in pending.values()]
            _run_many(composer, master, configs, jobs, job)
        else:
            _run_one(composer, master, job)
    if has_sweeper and hydras_folder and (best := hydras_folder / sweep.best_trial.name).exists():
        shutil.copy(best, sweep.best_trial)
    return sweep


def _master(composer: Composer, overrides: list[str], multirun: bool) -> tuple[DictConfig, bool]:
    """The command's config, and whether it is a sweep, which a preset may have made it."""
    master = composer.sweep_master(overrides)
    if multirun or str(master.hydra.mode).endswith("MULTIRUN"):
        return master, True
    if master.hydra.runtime.choices["hydra/launcher"] != "basic":
        raise InputError("a launcher runs only sweeps: add -m")
    if any(set(",(") & set(override) for override in overrides):  # Hydra refuses those that sweep
        master = composer.master(overrides, multirun=False)
    return master, False


def _plan(
    entries: list[preflight.Entry], master: DictConfig, sweep: SweepRecord, in_benchmark: bool
) -> "Allocation | None":
    """Where the unfinished jobs will run, if there are any."""
    preflight.find_finished(entries, sweep.id)
    if in_benchmark:
        preflight.set_aside_outdated(entries, placement.of_a_benchmark(master))
    if not (count := sum(entry.is_pending for entry in entries)):
        return None
    if in_benchmark:
        allocation = placement.of_a_benchmark(master)
    else:
        allocation = placement.allocation(master, count, len(entries))
    keep = placement.stays_here(master) and not in_benchmark
    needed = preflight.plan_pending(entries, allocation, sweep.id, keep)
    return placement.share_gpus(master, allocation, needed) if needed else allocation


@contextmanager
def _surviving_the_launcher(sweep: SweepRecord) -> Iterator[None]:
    """Log a launcher's failure instead of raising it, so that the closing table still shows."""
    try:
        yield
    except Exception as error:
        if os.environ.get("HYDRA_FULL_ERROR"):
            raise
        if not sweep.runs():
            raise InputError(f"the sweep could not start: {brief(error)}") from error
        log.error("the launcher stopped: %s. HYDRA_FULL_ERROR=1 shows more.", brief(error))


def _likely_output_dir(master: DictConfig) -> Path:
    """The output folder, guessed before the jobs are composed, which is slow for a large sweep."""
    try:
        return Path(str(master.output_dir)).expanduser().absolute()
    except OmegaConfBaseException:
        return Path("runs").absolute()


# Handing jobs to Hydra's launcher, as ``Hydra.run`` and ``multirun`` would, but only those given


def _hydras_folder(config: DictConfig, multirun: bool) -> Path | None:
    """The folder that the user has named for Hydra's files, if any."""
    folder = None
    for name, applies in (("run", not multirun), ("sweep", multirun)):
        typed = str(OmegaConf.to_container(config.hydra[name], resolve=False)["dir"])  # type: ignore[index,call-overload]
        if typed.startswith(_HYDRAS_DEFAULTS):
            continue
        effect = "holds only Hydra's own files" if applies else "has no effect on this command"
        log.warning("hydra.%s.dir %s. To choose where the runs go, set output_dir.", name, effect)
        folder = Path(config.hydra[name].dir).expanduser().absolute() if applies else folder
    return folder


def _keep_hydras_files_in(master: DictConfig, folder: Path) -> None:
    """Make Hydra keep its own files in ``folder``, also where a worker composes its job."""
    for name in ("run", "sweep"):
        master.hydra[name].dir = spelling.literal(str(folder))
        override = f"hydra.{name}.dir={spelling.quote(str(folder))}"
        master.hydra.overrides.hydra.append(override)


def _run_one(composer: Composer, config: DictConfig, task: Task) -> None:
    configure_log(config.hydra.hydra_logging, config.hydra.verbose)
    config.hydra.mode = RunMode.RUN
    callbacks = Callbacks(config)
    callbacks.on_run_start(config=config, config_name=composer.config_name)
    context = HydraContext(composer.hydra.config_loader, callbacks)
    result = run_job(task, config, "hydra.run.dir", None, context)
    callbacks.on_run_end(config=config, config_name=composer.config_name, job_return=result)
    _ = result.return_value  # raises what the job raised


def _run_many(
    composer: Composer,
    master: DictConfig,
    configs: JobConfigs,
    jobs: list[list[str]] | None,
    task: Task,
) -> None:
    """Without ``jobs``, the sweeper chooses them as it goes."""
    configure_log(master.hydra.hydra_logging, master.hydra.verbose)
    callbacks = Callbacks(master)
    callbacks.on_multirun_start(config=master, config_name=composer.config_name)
    is_local = jobs is not None and placement.kind(master) in ("BasicLauncher", "JoblibLauncher")
    loader: Any = configs if is_local else composer.hydra.config_loader
    given: dict[str, Any] = dict(
        hydra_context=HydraContext(loader, callbacks), task_function=task, config=master
    )
    if jobs is None:
        typed: Any = OmegaConf.to_container(master.hydra.overrides.task)
        Plugins.instance().instantiate_sweeper(**given).sweep(typed)
    else:
        (folder := Path(master.hydra.sweep.dir)).mkdir(parents=True, exist_ok=True)
        OmegaConf.save(master, folder / "multirun.yaml")
        launcher = Plugins.instance().instantiate_launcher(**given)
        size = min(
            master.hydra.sweeper.max_batch_size or len(jobs),
            placement.most_jobs(master) or len(jobs),
        )
        if size < len(jobs) and placement.kind(master) == "SlurmLauncher":
            log.info(
                "The %d jobs go in arrays of %d, one after another. If you stop waiting, give the "
                "same command again to submit the rest.",
                *(len(jobs), size),
            )
        for first in range(0, len(jobs), size):
            for result in launcher.launch(jobs[first : first + size], first):
                _ = result.return_value
    callbacks.on_multirun_end(config=master, config_name=composer.config_name)
