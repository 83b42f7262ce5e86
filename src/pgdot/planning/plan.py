"""``Plan``: all that a run needs, built and checked before it trains, and its folder on disk."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pgdot.config.schema import (
    Beside,
    BuiltinOptimizer,
    ModulesOptimizer,
    Plateau,
    Restart,
    Settings,
)
from pgdot.errors import InputError
from pgdot.planning import build_trainer, load_data, resources
from pgdot.planning.auto_device import device_of
from pgdot.planning.build_logger import LoggerRecipe, logger_recipes
from pgdot.planning.build_optimizer import OptimizerRecipe, optimizer_recipe
from pgdot.planning.build_probes import Recording
from pgdot.planning.build_problem import build_problem
from pgdot.planning.build_scheduler import SchedulerRecipe, scheduler_recipe
from pgdot.planning.build_trainer import TrainerRecipe
from pgdot.planning.identify import Identity, has_users_code, identify
from pgdot.planning.rehearsal import rehearse
from pgdot.planning.try_variant import try_variant
from pgdot.problems.base import Problem
from pgdot.problems.user.lightning import Lightning
from pgdot.results.folder import RunFolder
from pgdot.results.metrics import Tally

_OF_THE_PROBLEM = (
    *("problem", "model", "loss", "fingerprints", "trainer"),
    *("val_share", "skip_test", "drop_last"),
)
_KEPT_PROBLEMS = 4


@dataclass
class Plan:
    settings: Settings
    config: dict[str, Any]  #: what config.yaml holds
    folder: RunFolder
    allocation: resources.Allocation
    device: str | None  #: None for another machine's GPU
    needed_bytes: int
    problem: Problem
    recipe: OptimizerRecipe | None  #: None for a LightningModule's own optimizers
    trainer: TrainerRecipe | None  #: None where the seeds are stacked
    scheduler: SchedulerRecipe | None
    uses_length: bool  #: whether the schedule of stacked seeds depends on the run's length
    recording: Recording
    total_steps: int
    theory: dict[str, Any] | None
    loggers: list[LoggerRecipe]  #: those beside W&B

    def summary(
        self, status: str, tally: Tally | None = None, seconds: float = 0
    ) -> dict[str, Any]:
        settings = self.settings
        tally = tally or Tally.empty(settings.num_seeds, self.problem.escape_level)
        return {
            "status": status,
            "problem": settings.problem.name,
            "optimizer": settings.optimizer.name,
            "initialization": settings.initialization.name,
            "seeds": list(settings.seeds),
            "train_seconds": round(seconds, 4),
            **tally.summary(),
            "total_steps": self.total_steps,
            "steps_per_epoch": self.problem.steps_per_epoch,
            **(
                {"has_test_set": self.problem.has_test_set}
                if isinstance(self.problem, Lightning)
                else {}
            ),
            **({"theory": self.theory} if self.theory else {}),
        }


def make_plan(
    settings: Settings, allocation: resources.Allocation, known: Identity | None = None
) -> Plan:
    known = known or identify(settings)
    device = device_of(
        settings, allocation, known.folder, partial(_shared_problem, settings, known, "cpu")
    )
    problem = _shared_problem(settings, known, device)
    is_own = isinstance(settings.optimizer, ModulesOptimizer)
    recipe = None if is_own else optimizer_recipe(settings, problem)
    if recipe and recipe.is_theory and settings.scheduler:
        raise InputError(
            f"{settings.optimizer.name} derives its learning rate from the theory, so it takes no "
            "scheduler: use the practical form"
        )
    trainer = theory = scheduler = None
    recording = Recording.of(settings)
    if isinstance(problem, Lightning):
        trainer = TrainerRecipe(settings, recipe, device)
        build_trainer.check_devices(trainer)
        resources.check_processes(trainer.devices, settings.num_workers or 0, allocation)
        total_steps = rehearse(problem, trainer, recording)
        resources.check_tasks(trainer.devices, trainer.nodes, allocation)
    else:
        total_steps = settings.steps or problem.in_steps(settings.epochs or 0)
    recording.check_size(problem, total_steps)
    if recipe:
        _check_full_history(settings, problem, recipe, total_steps)
    history = recipe.history_length(total_steps) if recipe else 0
    needed = resources.check_memory(settings, problem, history, allocation, device)
    uses_length = recipe is not None and recipe.uses_length
    if recipe and not trainer:
        recipe = recipe.for_length(total_steps)
    optimizer = recipe.for_length(1).try_out(problem, device) if recipe and problem.d else None
    if recipe and recipe.is_theory and optimizer:
        constants = {**recipe.options, **optimizer.defaults, "region": recipe.region}
        theory = {k: v for k, v in constants.items() if k not in ("window", "history", "counts")}
    if recipe and not trainer:
        # A trial or a restart replaces one seed's optimizer state.
        recipe.apart = isinstance(settings.escape, Plateau | Beside | Restart)
    if recipe and problem.d and isinstance(settings.optimizer, BuiltinOptimizer):
        stacks = recipe.stackable and not trainer and settings.num_seeds > 1
        recipe.apart |= not try_variant(recipe, problem, stacks)
    if recording.probes and device and not trainer:
        recording.try_stacked(problem, device)
    recording.is_rehearsal = False
    if recipe and settings.scheduler and not trainer:
        scheduler = scheduler_recipe(settings.scheduler, problem.steps_per_epoch, total_steps)
        recipe.apart |= scheduler.reads_loss  # each seed then has its own learning rate
        if optimizer:
            scheduler.try_out(optimizer)
    return Plan(
        settings=settings,
        config=known.config,
        folder=known.folder,
        allocation=allocation,
        device=device,
        needed_bytes=needed,
        problem=problem,
        recipe=recipe,
        trainer=trainer,
        scheduler=scheduler,
        uses_length=uses_length or (scheduler is not None and scheduler.uses_length),
        recording=recording,
        total_steps=total_steps,
        theory=theory,
        loggers=logger_recipes(settings),
    )


def _shared_problem(settings: Settings, known: Identity, device: str | None) -> Problem:
    """A command's runs on one problem split its data, and try its model, only once."""
    is_users = has_users_code(settings.model_dump(by_alias=True))
    key = repr([device, is_users, *(known.config.get(name) for name in _OF_THE_PROBLEM)])
    problem = load_data.problems.pop(key, None)
    if problem is None:
        problem = build_problem(settings, device)
        problem.has_users_code = is_users
    if problem.is_reusable and not settings.uses_trainer:
        load_data.problems[key] = problem
    if len(load_data.problems) > _KEPT_PROBLEMS:
        del load_data.problems[next(iter(load_data.problems))]
    return problem


def _check_full_history(
    settings: Settings, problem: Problem, recipe: OptimizerRecipe, steps: int
) -> None:
    options = recipe.options
    if "max_history_bytes" in options and options.get("history") is None:
        at_once = 1 if settings.uses_trainer else settings.num_seeds
        needed = recipe.history_length(steps) * at_once * problem.d * problem.dtype.itemsize
        if needed > options["max_history_bytes"]:
            raise InputError(
                f"the full history would take {needed:,} bytes, over optimizer.max_history_bytes = "
                f"{options['max_history_bytes']:,}: raise it, or use fewer seeds or steps"
            )


def create_run_folder(plan: Plan, sweep_id: str) -> None:
    """Give a run its folder before it is launched, so that it is missed if it never starts."""
    with plan.folder.locked(wait=False) as owned:
        if owned:
            previous_summary(plan, sweep_id)


def previous_summary(plan: Plan, sweep_id: str) -> dict[str, Any]:
    """The run's summary, which is written first if the run is new. The caller holds the lock."""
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
