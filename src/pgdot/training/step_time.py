"""Time a planned run's step in a plain loop, which is the same for every optimizer."""

import math

import torch

from pgdot import jit
from pgdot.planning import resources
from pgdot.planning.build_problem import starting_point
from pgdot.planning.build_scheduler import Schedule
from pgdot.planning.plan import Plan
from pgdot.training.plain_loop import PlainLoop

_WARM_UP, _STEPS, _SECONDS = 3, 300, 0.25
_FEWEST_STEPS = 20  # some optimizers do more at every tenth


def seconds_per_step(plan: Plan) -> float:
    """The mean over its first steps, with the gradient. NaN if the loss is not finite."""
    assert plan.recipe is not None and plan.device is not None
    problem, seed = plan.problem.to(plan.device), plan.settings.seed
    x = starting_point(plan.settings, problem, seed)[None].to(plan.device)
    evaluator = problem.evaluator(x, torch.zeros_like(x), [seed])
    loop = PlainLoop(x, problem, evaluator, plan.recipe, flat=False)
    schedule = Schedule(plan.scheduler, loop.optimizers) if plan.scheduler else None
    threads = resources.threads(plan.settings, problem, plan.allocation)
    warm_up, started = min(_WARM_UP, plan.total_steps - 1), 0.0
    with resources.cpu_mode(threads), resources.deterministic(plan.device), torch.no_grad():
        for step in range(min(plan.total_steps, warm_up + _STEPS)):
            if step == warm_up:
                started = _clock(x)
            evaluator.select(step)
            evaluator.took_step(losses := loop.step(evaluator))
            if schedule:
                schedule.took_step(step + 1, losses, evaluator)
            timed = step + 1 - warm_up
            if timed >= _FEWEST_STEPS and jit.clock() - started > _SECONDS:
                break
        seconds = _clock(x) - started
    problem.cpu()
    return seconds / timed if losses.isfinite().all() else math.nan


def _clock(x: torch.Tensor) -> float:
    if x.is_cuda:
        torch.cuda.synchronize(x.device)
    return jit.clock()
