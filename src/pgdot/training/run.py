"""Bring one planned run to its end: skip it, resume it or start it."""

import itertools
import logging
import os
import traceback
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from pgdot.config.schema import WandB
from pgdot.errors import InputError, brief
from pgdot.results.folder import COMPLETE
from pgdot.training import resources
from pgdot.training.build_problem import starting_points
from pgdot.training.checkpoint import AtomicCheckpointIO
from pgdot.training.module import BLOCK_STEPS, BlockModule
from pgdot.training.plan import Plan
from pgdot.training.progress import Progress
from pgdot.training.provenance import provenance
from pgdot.training.recorder import Recorder
from pgdot.training.signals import DeferredSignals
from pgdot.training.wandb_log import WandBLog

log = logging.getLogger(__name__)


def execute(plan: Plan, sweep_id: str) -> bool:
    """Train what is left of a run, and return whether anything was.

    A failure is written into the summary, not raised. A signal takes effect once the run is saved.
    """
    folder, trained = plan.folder, False
    if not folder.is_abandoned():
        log.info("Waiting for another process, which has %s.", folder.path.name)
    while True:
        with folder.locked(wait=True), DeferredSignals() as signals:
            previous = _previous_summary(plan, sweep_id)
            pending = previous.get("status") not in COMPLETE
            if pending:
                trained = True
                _attempt(plan, previous, sweep_id, signals)
        signals.deliver()
        # Still here: the signal's handler ignores it, as submitit's does SIGTERM.
        if not (pending and signals.received):
            return trained


def announce(plan: Plan, sweep_id: str) -> None:
    """Give a run its folder before it is launched, so that it is missed if it never starts."""
    with plan.folder.locked(wait=False) as owned:
        if owned:
            _previous_summary(plan, sweep_id)


def _previous_summary(plan: Plan, sweep_id: str) -> dict[str, Any]:
    folder, summary = plan.folder, None
    try:
        summary = folder.read_summary()
    except InputError:
        if not plan.settings.fresh:
            raise
    # A requeued job of a fresh sweep resumes what that same sweep began.
    if plan.settings.fresh and (summary or {}).get("sweep") != sweep_id:
        folder.set_aside()
        summary = None
    if summary is None:
        summary = {**plan.summary("pending"), "sweep": sweep_id}
        folder.write_config(plan.config)
        folder.write_summary(summary)
    return summary


def _attempt(plan: Plan, previous: dict[str, Any], sweep_id: str, signals: DeferredSignals) -> None:
    folder, settings = plan.folder, plan.settings
    try:
        extra = {
            "sweep": sweep_id,
            "device": resources.accelerator(settings),
            "threads": resources.threads(settings, plan.problem, plan.allocation),
            **provenance(),
        }
        if isinstance(settings.logger, WandB):
            # An agent names the run that it starts; otherwise a resumed run keeps its id.
            known = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
            extra["wandb_id"] = known or previous.get("wandb_id") or uuid.uuid4().hex[:12]
        folder.remove_leftovers()
        folder.write_config(plan.config)
        with _quiet_lightning(), resources.cpu_mode(extra["threads"]):
            _fit(plan, signals, extra)
    except Exception as error:
        message = str(error) if isinstance(error, InputError) else brief(error)
        log.error("%s failed: %s", folder.path.name, message)
        failure = {"status": "failed", "error": message, "traceback": traceback.format_exc()}
        with suppress(InputError):  # the disk may be what failed
            folder.write_summary({**(folder.read_summary() or previous), **failure})


def _fit(plan: Plan, signals: DeferredSignals, extra: dict[str, Any]) -> None:
    settings, checkpoint = plan.settings, plan.folder.checkpoint
    module = BlockModule(
        plan.problem,
        plan.recipe,
        starting_points(settings, plan.problem),
        settings.seeds,
        plan.total_steps,
        settings.log_every,
        settings.block_steps or BLOCK_STEPS,
    )
    callbacks: list[Callback] = []
    wandb_log = None
    if isinstance(settings.logger, WandB):
        wandb_log = WandBLog(plan, settings.logger, module, extra["wandb_id"], extra["sweep"])
        callbacks.append(wandb_log)
    callbacks.append(Recorder(plan, module, signals, extra))
    if plan.allocation.workers == 1:
        callbacks.append(Progress(module, f"{settings.problem.name} {settings.optimizer.name}"))
    trainer = Trainer(
        accelerator=extra["device"],
        devices=1,
        max_epochs=1,
        callbacks=callbacks,
        # Not SLURMEnvironment: submitit alone requeues.
        plugins=[LightningEnvironment(), AtomicCheckpointIO()],
        default_root_dir=plan.folder.path,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    try:
        with suppress(SIGTERMException):  # it came before the Recorder's start, and is noted
            resume_from = checkpoint if checkpoint.exists() else None
            trainer.fit(module, itertools.count(), ckpt_path=resume_from)
    finally:
        if wandb_log:
            wandb_log.close(succeeded=module.done)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's tips are about Trainer options that a user of pgdot cannot set."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\b")
        yield
