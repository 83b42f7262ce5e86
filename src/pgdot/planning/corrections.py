"""Tell whether a run that an earlier release stored would be trained differently now.

Such a run keeps its name, so a benchmark asks here before it takes one for finished.
"""

from collections.abc import Mapping
from typing import Any

import torch

from pgdot.optim.interop.eval_mode import has_eval_mode
from pgdot.planning.build_optimizer import OptimizerRecipe
from pgdot.planning.build_problem import starting_point
from pgdot.planning.param_groups import patterns_first
from pgdot.planning.plan import Plan
from pgdot.problems.roles import INPUT
from pgdot.problems.user import batch_norm
from pgdot.problems.user.lightning import Lightning
from pgdot.problems.user.network import Network
from pgdot.results.folder import REVISION

_STEPS = 50  # that are tried, to see whether any leaves a parameter unused
_UNCHANGED_STEPS = ("pgdot.", "schedulefree.adamw_schedulefree", "torch.optim.")


def of(plan: Plan, summary: Mapping[str, Any]) -> str | None:
    """The reason, for the run with this summary. Where it cannot be told, there is one."""
    if summary.get("revision", 0) >= REVISION:
        return None
    problem, recipe = plan.problem, plan.recipe
    if plan.device is None and isinstance(problem, Network | Lightning):
        return "it cannot be tried from this machine whether a correction applies to it"
    if recipe and _is_grouped_otherwise(recipe.innermost, problem.roles):
        return "its parameters are now grouped otherwise"
    if recipe and isinstance(problem, Network | Lightning):
        is_averaged = has_eval_mode(recipe.for_length(1).try_out(problem, plan.device))
        if is_averaged and batch_norm.learning_layers(problem.build(0)):
            return "averaged weights now get BatchNorm statistics of their own"
    if isinstance(problem, Lightning):
        return _under_the_trainer(plan, problem)
    return _in_the_own_loop(plan, problem) if isinstance(problem, Network) else None


def go_on_as_begun(plan: Plan) -> None:
    """Give the optimizer the groups and the shapes that its stored state has."""
    if plan.recipe:
        plan.recipe.innermost.is_as_begun = True


def _is_grouped_otherwise(recipe: OptimizerRecipe, defined: Mapping[str, str]) -> bool:
    if list(patterns_first(recipe.groups)) != list(recipe.groups):
        return True
    is_muon = any(isinstance(n, dict) and n.get("use_muon") for n in recipe.groups.values())
    for name, role in recipe.traced_roles.items():
        before, now = defined.get(name), "hidden" if role == INPUT and not is_muon else role
        if before != now and (before in recipe.groups or now in recipe.groups):
            return True
    return False


def _under_the_trainer(plan: Plan, problem: Lightning) -> str | None:
    assert plan.trainer is not None
    settings, target = plan.settings, plan.recipe and plan.recipe.innermost.target
    if target is torch.optim.LBFGS or (
        target and not target.__module__.startswith(_UNCHANGED_STEPS)
    ):
        return "its optimizer now finds the step's gradient in place"
    if plan.trainer.is_watched and settings.log_every != 1:
        return "log_every no longer decides when it is validated"
    if problem.has_fragile_callbacks:
        return "its callbacks now resume exactly"
    if plan.trainer.ranks != 1:
        return "each rank's loader now has random numbers of its own"
    if (settings.num_workers or 0) > 1 and problem.steps_per_epoch is None:
        return "its workers no longer repeat a stream"
    return None


def _in_the_own_loop(plan: Plan, problem: Network) -> str | None:
    seed = plan.settings.seed
    x = starting_point(plan.settings, problem, seed)[None].to(plan.device)
    evaluator = problem.to(plan.device).evaluator(x, torch.zeros_like(x), [seed])
    for step in range(min(_STEPS, plan.total_steps)):
        evaluator.select(step)
        losses = evaluator()
    if evaluator.has_left_unused:
        return "its optimizer now skips the parameters that a step does not use"
    if not problem.steps_per_epoch and not torch.equal(losses, evaluator()):
        return "logging no longer changes its module"
    return None
