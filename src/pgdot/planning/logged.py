"""The values that a planned run will log, so that a choice of another is refused in time."""

import torch

from pgdot.config import spelling
from pgdot.errors import InputError
from pgdot.planning.build_problem import starting_point
from pgdot.planning.plan import Plan
from pgdot.problems.user.lightning import Lightning
from pgdot.results.columns import COSTS

_ALWAYS = ("loss", "grad_norm", "perturbations", *COSTS)


def check_logged(plan: Plan, key: str, name: str, needs_curve: bool = False) -> None:
    """``key=name`` is the user's choice. A curve is a value that each row has."""
    known = list(_ALWAYS)
    if plan.settings.scheduler:
        known.append("lr")
    known += sorted(plan.recording.names)
    if not needs_curve:
        known.append("final_loss")
        if plan.problem.escape_level is not None:
            known.append("escape_step")
    if name in known or (scores := _scores(plan)) is None or name in scores:
        return
    known, advice = list(dict.fromkeys([*scores, *known])), ""
    if guess := spelling.nearest(name, known):
        advice = f" Did you mean {guess}?"
    if name.startswith("val") and plan.problem.steps_per_epoch and not plan.settings.val_share:
        advice += " val_share=0.1 holds out a validation set."
    raise InputError(f"{key}: the run never logs {name!r}.{advice} Choose from {', '.join(known)}")


def check_objective(plan: Plan) -> None:
    if plan.settings.objective not in ("final_loss", "escape_step"):
        check_logged(plan, "objective", plan.settings.objective)


def _scores(plan: Plan) -> list[str] | None:
    """None where only another machine's GPU can tell."""
    problem, seed = plan.problem, plan.settings.seed
    if isinstance(problem, Lightning):
        return problem.logged
    if plan.device is None:
        return None
    x = starting_point(plan.settings, problem, seed)[None].to(plan.device)
    with torch.no_grad():
        found = list(problem.to(plan.device).evaluator(x, torch.zeros_like(x), [seed]).scores())
    problem.cpu()
    return found
