"""``execute``: lock a run's folder, then skip the run, resume it or start it."""

import copy
import gc
import itertools
import logging
import platform
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import SIGTERMException

from pgdot.config.schema import Settings
from pgdot.errors import InputError, brief
from pgdot.messages import quiet_lightning
from pgdot.planning import corrections, plugins, resources
from pgdot.planning.build_problem import starting_points
from pgdot.planning.plan import Plan, previous_summary
from pgdot.results.folder import COMPLETE, REVISION
from pgdot.results.metrics import Point
from pgdot.training import checkpoint as files
from pgdot.training import continuation, landscape
from pgdot.training.block import runner
from pgdot.training.callbacks import DeferredSignals, Progress, Recorder
from pgdot.training.loggers import wandb_log
from pgdot.training.loggers.choice import run_logs, wandb_options
from pgdot.training.module import BlockModule
from pgdot.training.trainer import start
from pgdot.training.trainer.seeds import Seeds
from pgdot.training.trainer.tasks import Tasks
from pgdot.version import __version__, git_commit

log = logging.getLogger(__name__)


def execute(
    plan: Plan,
    sweep_id: str,
    stop_file: Path | None = None,
    config_dir: str | None = None,
    typed: list[str] | None = None,
) -> bool:
    """Train what is left of a run, and return whether anything was.

    A failure is written into the summary, not raised. A signal takes effect once the run is saved.
    """
    folder, trained = plan.folder, False
    command = {"sweep": sweep_id, "config_dir": config_dir, "typed": typed}
    with Tasks(plan) as tasks:
        if tasks.number:
            tasks.follow()
            return True
        if not folder.is_abandoned():
            log.info("Waiting for another process, which has %s.", folder.path.name)
        while True:
            with folder.locked(wait=True), DeferredSignals(stop_file) as signals:
                previous = previous_summary(plan, sweep_id)
                pending = previous.get("status") not in COMPLETE
                if pending:
                    trained = True
                    _attempt(plan, previous, command, signals, tasks)
            if pending and plan.device == "cuda":
                gc.collect()  # a Trainer and its module refer to each other, and hold GPU memory
            signals.deliver()
            # Still here: the signal's handler ignores it, as submitit's does SIGTERM.
            if not (pending and signals.received):
                return trained


def _attempt(
    plan: Plan,
    previous: dict[str, Any],
    command: dict[str, Any],
    signals: DeferredSignals,
    tasks: Tasks,
) -> None:
    folder, settings = plan.folder, plan.settings
    try:
        resumes = folder.checkpoint.exists()
        is_compiled = runner.is_taken_again(plan, previous) if resumes else runner.is_taken(plan)
        extra = {
            **{key: value for key, value in command.items() if value is not None},
            "device": plan.device,
            "threads": resources.threads(
                settings, plan.problem, plan.allocation, tasks.ranks_each, is_compiled
            ),
            **({"compiled": True} if is_compiled else {}),
            **(resources.gpu_circumstances() if plan.device == "cuda" else {}),
            **_provenance(),
            "user_git_commit": _users_commit(
                Path(command["config_dir"] or Path.cwd()), command["sweep"]
            ),
        }
        # Kept over an attempt without W&B, so that the next one with it finds its run.
        extra |= {key: value for key, value in previous.items() if key.startswith("wandb_")}
        if spec := wandb_options(settings):
            extra |= wandb_log.run_names(spec, previous, command["sweep"])
        if resumes and (reason := corrections.of(plan, previous)):
            log.warning(
                "%s goes on as an earlier release began it, although %s. To start it again, add "
                "fresh=true.",
                *(folder.path.name, reason),
            )
            corrections.go_on_as_begun(plan)
        else:
            extra["revision"] = REVISION
        folder.remove_leftovers()
        if not folder.has_config(plan.config):
            folder.write_config(plan.config)
        if resumes and "continued_from" in previous:
            extra["continued_from"] = previous["continued_from"]

        def note_origin(name: str) -> None:
            extra["continued_from"] = name
            folder.write_summary({**previous, **extra, "revision": REVISION})

        with training_mode(settings, extra):
            if plan.trainer is None:
                is_new = not (resumes or settings.fresh)
                inherited = continuation.inherit(plan, is_compiled, note_origin) if is_new else []
                _fit_stacked(plan, signals, extra, inherited)
            elif plan.trainer.is_distributed:
                tasks.lead(signals, extra, start.prepare(plan, note_origin))
            else:
                is_inherited = start.prepare(plan, note_origin)
                Seeds(plan, signals, extra).train(is_inherited)
    except Exception as error:
        message = str(error) if isinstance(error, InputError) else brief(error)
        details = getattr(error, "traceback", None) or traceback.format_exc()
        outcome = {"status": "failed", "error": message, "traceback": details}
        if plan.trainer and signals.received:  # the signal has killed a rank or a loader's worker
            outcome = {"status": "interrupted"}
        else:
            log.error("%s failed: %s", folder.path.name, message)
        with suppress(InputError):  # the disk may be what failed
            folder.write_summary({**(folder.read_summary() or previous), **outcome})


@contextmanager
def training_mode(settings: Settings, extra: dict[str, Any], rank: int = 0) -> Iterator[None]:
    with (
        quiet_lightning(),
        _as_rank(rank),
        resources.cpu_mode(extra["threads"]),
        resources.deterministic(extra["device"], resources.keeps_fused_attention(settings)),
    ):
        plugins.seed_imports()  # so that nothing depends on the jobs before this one
        yield


def _fit_stacked(
    plan: Plan, signals: DeferredSignals, extra: dict[str, Any], inherited: list[Point]
) -> None:
    try:
        _fit(plan, signals, extra, inherited)
    except files.StartOver as reason:
        if plan.folder.checkpoint.exists():
            log.info("Starting %s over: %s.", plan.folder.path.name, reason)
            plan.folder.checkpoint.unlink()
        extra.pop("continued_from", None)
        _fit_stacked(plan, signals, extra, [])


def _fit(
    plan: Plan, signals: DeferredSignals, extra: dict[str, Any], inherited: list[Point]
) -> None:
    assert plan.recipe is not None
    settings, checkpoint = plan.settings, plan.folder.checkpoint
    module = BlockModule(
        plan.problem,
        plan.recipe,
        starting_points(settings, plan.problem),
        settings.seeds,
        plan.total_steps,
        settings.log_every,
        settings.block_steps,
        plan.scheduler,
        settings.escape,
        plan.recording,
        runner.CompiledSteps if "compiled" in extra else None,
    )
    logs = run_logs(plan, module, extra, inherited)
    recorder = Recorder(plan, module, signals, extra)
    callbacks: list[Callback] = [*logs, recorder]
    if plan.allocation.has_own_bar:
        callbacks.append(Progress(module, f"{settings.problem.name} {settings.optimizer.name}"))
    gpu = torch.cuda.current_device() if plan.device == "cuda" else None
    trainer: Any = copy.deepcopy(_unused_trainer(gpu))
    trainer.callbacks = [*callbacks, *trainer.callbacks]
    vars(trainer.strategy)["load_optimizer_state_dict"] = module.load_optimizers
    try:
        with suppress(SIGTERMException):  # it came before the Recorder's start, and is noted
            resume_from = checkpoint if checkpoint.exists() else None
            trainer.fit(module, itertools.count(), ckpt_path=resume_from)
    finally:
        for one in logs:
            one.close(succeeded=module.done)
    if module.done:
        recorder.finish()
        if plan.recording.has_x and not plan.problem.steps_per_epoch:
            landscape.store(plan)


@cache
def _unused_trainer(gpu: int | None) -> Trainer:
    """Building one searches all installed packages, which takes longer than a short run's steps."""
    return Trainer(
        accelerator="cpu" if gpu is None else "cuda",
        devices=1 if gpu is None else [gpu],
        max_epochs=1,
        # Not SLURMEnvironment: submitit alone requeues.
        plugins=[LightningEnvironment(), AtomicCheckpointIO()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


@lru_cache(1)
def _users_commit(folder: Path, sweep_id: str) -> str | None:
    """Asked once for each command."""
    return git_commit(folder)


@contextmanager
def _as_rank(rank: int) -> Iterator[None]:
    """Lightning takes its rank from SLURM_PROCID, and its loggers are silent unless that is 0."""
    switch: Any = rank_zero_only
    before, switch.rank = switch.rank, rank
    try:
        yield
    finally:
        switch.rank = before


@cache
def _provenance() -> dict[str, Any]:
    root = Path(__file__).parents[3]  # of pgdot's own checkout, if it runs from one
    versions = {name: version(name) for name in ("torch", "pytorch-lightning", "numpy")}
    return {
        "versions": {"pgdot": __version__, "python": platform.python_version(), **versions},
        "git_commit": git_commit(root) if (root / ".git").exists() else None,
    }


class AtomicCheckpointIO(CheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        files.save(checkpoint, Path(path))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return files.load(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
