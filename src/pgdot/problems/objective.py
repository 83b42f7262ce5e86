"""A user's objective: a plain function of one tensor, which knows nothing of seeds."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pgdot.errors import InputError, brief
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, Problem
from pgdot.problems.user_code import check_loss


class Objective(Problem):
    """``function`` on a float64 tensor shaped like ``start()``. Both may draw random numbers."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        start: Callable[[], Any],
        device: str | None = "cpu",
    ) -> None:
        super().__init__()
        self.function, self._start = function, start
        point = self._point(0)
        self.shapes = [tuple(point.shape)]
        if device is not None:
            self._check(point.to(device))
        self.stackable = device is not None and self._can_stack(point.to(device))

    def _point(self, seed: int) -> Tensor:
        seeding.seed_torch(seed, "start")
        start = self._start()
        try:
            point = torch.as_tensor(start, dtype=self.dtype).detach().clone()
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"problem.start is not a tensor ({brief(error)}): give a list of numbers, "
                "or a _target_ that returns a tensor"
            ) from error
        if not point.numel():
            raise InputError("problem.start is empty: give at least one number")
        return point

    def _check(self, point: Tensor) -> None:
        try:
            with torch.enable_grad():
                value = self.function(point.clone().requires_grad_())
        except Exception as error:
            raise InputError(
                f"the objective fails at its start, a float64 tensor of shape {tuple(point.shape)} "
                f"on {point.device} ({brief(error)}): correct the function or problem.start"
            ) from error
        check_loss(value, "the objective")

    def _can_stack(self, point: Tensor) -> bool:
        try:
            with warnings.catch_warnings(action="error"):  # vmap warns where it would only loop
                self.stacked(point.flatten().expand(2, -1))
        except Exception:  # it branches on values, or is random
            return False
        return True

    def value(self, x: Tensor) -> Tensor:
        return self.function(x.view(self.shapes[0])).reshape(()).to(self.dtype)

    @torch.enable_grad()
    def stacked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.detach().requires_grad_()
        losses = torch.vmap(self.value)(x)
        return losses.detach(), torch.autograd.grad(losses.sum(), x)[0]

    def start(self, seed: int) -> Tensor:
        return self._point(seed).flatten()

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> Evaluator:
        return _ObjectiveEvaluator(self, x, grad, seeds)


class _ObjectiveEvaluator(Evaluator):
    def __init__(self, problem: Objective, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(x, grad, seeds)
        self.problem = problem

    @torch.enable_grad()
    def _evaluate_rows(self, rows: list[int], index: Tensor) -> tuple[Tensor, Tensor]:
        x = self.x.index_select(0, index)
        if self.problem.stackable and len(rows) > 1:
            return self.problem.stacked(x)
        losses, grads = [], []
        for row, point in zip(rows, x, strict=True):
            seeding.seed_torch(self.seeds[row], "forward", self.step)
            loss = self.problem.value(point.requires_grad_())
            losses.append(loss.detach())
            grads.append(torch.autograd.grad(loss, point)[0])
        return torch.stack(losses), torch.stack(grads)
