"""Decide whether a run takes the compiled steps, and hand them its tensors.

The state stays in the torch optimizer, so a checkpoint is the same either way.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgdot import jit
from pgdot.errors import InputError
from pgdot.optim import PerturbedOptimizer
from pgdot.optim.backend import compiled
from pgdot.planning.build_optimizer import OptimizerRecipe
from pgdot.planning.build_scheduler import Schedule, follows_the_step_count
from pgdot.planning.plan import Plan
from pgdot.problems.paper import synthetic
from pgdot.problems.paper.mlp import MLP
from pgdot.results.runs import Run
from pgdot.training.block import rules

# Roughly the seconds that a compiled step saves: the calls from Python, and more with each seed.
_SAVED = {
    MLP: (1.5e-4, 3e-5),
    synthetic.Airy: (3e-4, 1e-5),
    **dict.fromkeys(
        (synthetic.Staircase, synthetic.LinearQuadratic, synthetic.PhaseRetrieval), (2e-4, 6e-6)
    ),
}
_SECONDS_PER_PRODUCT = 1e-10  # for each weight and sample of a step
_SECONDS_FOR_THREADS = 2e-3  # less work is done before they have started
_MOMENTS = (("exp_avg", "momentum_buffer"), ("exp_avg_sq", "square_avg"), ("max_exp_avg_sq",))


@jit.optional
def load(is_network: bool) -> tuple[Callable[..., None], ...]:
    from pgdot.training.block import steps

    return steps.build(is_network)


def is_taken(plan: Plan) -> bool:
    """Whether a new run takes them. Only the command decides, and never the clock."""
    wanted = plan.settings.compiled
    if wanted is False or (wanted == "auto" and not _is_worth_loading(plan)):
        return False
    obstacle = _obstacle(plan)
    if obstacle and wanted is True:
        raise InputError(f"compiled=true, but {obstacle}: use compiled=auto")
    return obstacle is None


def is_taken_again(plan: Plan, summary: Mapping[str, Any]) -> bool:
    """For a run that resumes. It keeps its choice, since the two kinds of step round unalike."""
    return bool(summary.get("compiled")) and _obstacle(plan) is None


def can_go_on_from(shorter: Run, plan: Plan, is_compiled: bool) -> bool:
    """After the other kind of step, a run would not equal a straight one."""
    if bool(shorter.summary.get("compiled")) == is_compiled:
        return True
    had_no_choice = "compiled" not in shorter.config  # an earlier release's long run is not wasted
    is_long = _seconds_saved(plan, shorter.summary["steps"]) >= compiled.SECONDS_TO_LOAD
    return is_compiled and had_no_choice and is_long and not plan.allocation.in_benchmark


def _is_worth_loading(plan: Plan) -> bool:
    if plan.allocation.in_benchmark:  # it can grow, and must then end as if it had begun that large
        return True
    return _seconds_saved(plan, plan.total_steps) * plan.allocation.runs >= compiled.SECONDS_TO_LOAD


def _seconds_saved(plan: Plan, steps: int) -> float:
    per_step, per_seed = _SAVED.get(type(plan.problem), (0, 0))
    return steps * (per_step + per_seed * plan.settings.num_seeds)


def _obstacle(plan: Plan) -> str | None:
    settings, recipe, problem = plan.settings, plan.recipe, plan.problem
    if recipe is None or type(problem) not in _SAVED:
        return "only the paper's problems and its network, outside the Trainer, have such steps"
    if plan.device != "cpu":
        return "such steps run only on the CPU"
    if settings.escape:
        return "such steps take no escape"
    if not recipe.stackable or not _is_known(optimizer := _sample(recipe), problem.d):
        return f"there are no such steps for {settings.optimizer.name} with these options"
    if plan.scheduler and not follows_the_step_count(plan.scheduler.make(optimizer)):
        return "this scheduler may do more than set the learning rate from the step's number"
    return "Numba's kernel did not load" if load(type(problem) is MLP) is None else None


def _sample(recipe: OptimizerRecipe) -> torch.optim.Optimizer:
    return recipe.make([torch.zeros(1, 1, requires_grad=True)], [0])


def _is_known(optimizer: torch.optim.Optimizer, d: int) -> bool:
    return bool(rules.descent_of(optimizer) and rules.perturbation_of(optimizer, d))


class CompiledSteps:
    """Make it after the run's first step, in which torch creates the optimizer's state."""

    def __init__(
        self,
        problem: Any,
        evaluator: Any,
        optimizer: Any,
        x: Tensor,
        schedule: Schedule | None = None,
    ) -> None:
        from pgdot.training.block.formulas import Formula
        from pgdot.training.block.network import Data, Scratch

        self._problem, self._evaluator, self._optimizer, self._x = problem, evaluator, optimizer, x
        self._schedule, self._descent = schedule, rules.descent_of(optimizer)
        self._noise: Any = rules.perturbation_of(optimizer, problem.d)
        self._kernels: Any = load(is_network := isinstance(problem, MLP))
        threads = min(torch.get_num_threads(), len(x))
        self._data: Any
        if is_network:
            self._data = Data.of(problem, problem.train_inputs, problem.train_labels)
            batch, features = problem.epochs.batch_size, problem.train_inputs.shape[1]
            make_scratch = partial(Scratch.of, batch, features, problem.n_hidden, problem.n_classes)
            evaluator.score = self._scores
        else:
            self._data = Formula.of(problem)
            batch, make_scratch = (
                self._data.constants.shape[1],
                partial(self._data.scratch, problem.d),
            )
        self._scratches = [make_scratch() for _ in range(threads)]
        self._sample_seconds = _SECONDS_PER_PRODUCT * problem.d * len(x) / threads
        self._step_seconds = self._sample_seconds * batch
        state = rules.base_of(optimizer).state.get(x, {})
        moments = [
            next((state[n] for n in names if state.get(n) is not None), x[:, :0])
            for names in _MOMENTS
        ]
        self._matrices = [tensor.detach().numpy() for tensor in (x, evaluator.grad, *moments)]
        self._count: Tensor | None = state.get("step")

    def take(self, first: int, end: int, seconds: float) -> int:
        """Steps from ``first`` on, within one epoch and about so many seconds. Returns the next."""
        from pgdot.training.block.steps import State

        evaluator, per_epoch, x = self._evaluator, self._problem.steps_per_epoch, self._matrices[0]
        count = min(end - first, max(1, int(seconds / self._step_seconds)))
        samples = np.empty((len(x), 0), np.int32)
        if per_epoch:
            (epoch, position), size = divmod(first, per_epoch), evaluator.epochs.batch_size
            count = min(count, per_epoch - position)
            samples = evaluator.orders(epoch).numpy()[:, position * size :][:, : (count + 1) * size]
        losses = np.empty((len(x), count), x.dtype)
        state = State._make([*self._matrices, *self._counters()])
        perturbed = state.counters[:, 1].copy()
        if self._schedule:
            rates = self._schedule.take_steps(first, count)
        else:
            rates = np.full(count, float(self._optimizer.param_groups[0]["lr"]))
        block = np.ascontiguousarray(samples), first, rates, losses

        def work(scratch: Any, rows: np.ndarray) -> None:
            self._kernels[0](self._data, scratch, state, self._descent, self._noise, rows, *block)

        self._share_out(work, count * self._step_seconds)
        self._note(state.counters, count)
        again = (state.counters[:, 1] - perturbed) * self._noise.reevaluates
        evaluator.count_gradients((count + again).tolist())
        evaluator.took_steps(first, torch.from_numpy(losses.T))
        return first + count

    def _scores(self, inputs: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
        data, x = self._data.of(self._problem, inputs, labels), self._matrices[0]
        means, seconds = np.empty((2, len(x))), len(labels) * self._sample_seconds
        self._share_out(
            lambda scratch, rows: self._kernels[1](data, scratch, rows, x, means), seconds
        )
        return tuple(torch.from_numpy(means))

    def _share_out(self, work: Callable[[Any, np.ndarray], None], seconds: float) -> None:
        """Call ``work(scratch, rows)``, with the seeds spread over the run's threads."""
        scratches, rows = self._scratches, np.arange(len(self._x))
        if len(scratches) == 1 or seconds < _SECONDS_FOR_THREADS:
            return work(scratches[0], rows)
        # Each thread must flush denormal numbers as this one does, or seeds would round unalike.
        flushing = partial(torch.set_flush_denormal, torch.tensor(1e-45).mul(1).item() == 0)
        with ThreadPoolExecutor(len(scratches), initializer=flushing) as pool:
            list(pool.map(work, scratches, np.array_split(rows, len(scratches))))

    def _counters(self) -> tuple[np.ndarray, np.ndarray]:
        """``State.counters`` and ``State.history``."""
        optimizer, none = self._optimizer, np.empty((0, 0, 0), self._matrices[0].dtype)
        if not isinstance(optimizer, PerturbedOptimizer):
            return np.zeros((len(self._x), 3), np.int64), none
        trigger, history = optimizer._trigger, optimizer._own_state.get(self._x, {}).get("history")
        counters = np.array([trigger.t_noise[0], trigger.perturbations, trigger.streams], np.int64)
        return counters.T.copy(), none if history is None else history.numpy()

    def _note(self, counters: np.ndarray, count: int) -> None:
        optimizer = self._optimizer
        if self._count is not None:
            self._count.add_(count)
        if isinstance(optimizer, PerturbedOptimizer):
            t_noise, perturbations, streams = map(tuple, counters.T.tolist())
            step = optimizer._trigger.step + count
            changes: Any = dict(t_noise=(t_noise,), perturbations=perturbations, streams=streams)
            optimizer._trigger = replace(optimizer._trigger, step=step, **changes)
            if optimizer.activity.has_history:
                optimizer._own_state[self._x]["recorded"] += count
