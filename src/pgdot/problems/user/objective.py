"""A user's problem without a data set: a function of one tensor, or a module with its own loss."""

import inspect
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from pgdot.errors import InputError, blaming, brief
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, Problem
from pgdot.problems.user.network import (
    Network,
    NetworkEvaluator,
    Replicas,
    check_loss,
    runs_stacked,
)
from pgdot.put_back import putting_back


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
        self.is_reusable = inspect.isfunction(function)
        point = self._point(0)
        self.shapes = [tuple(point.shape)]
        self.stackable = False
        if device is not None:
            self._try(point := point.to(device))
            self.stackable = runs_stacked(lambda: self.stacked(point.flatten().expand(2, -1)))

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

    @torch.enable_grad()
    def _try(self, point: Tensor) -> None:
        start = f"a float64 tensor of shape {tuple(point.shape)} on {point.device}"
        with blaming(
            f"the objective fails at its start, {start}", "correct the function or problem.start"
        ):
            value = self.function(point.clone().requires_grad_())
        check_loss(value, "the objective")

    def _forward_once(self) -> None:
        self.function(self._point(0).requires_grad_())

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

    def module_loss(self, module: Any, row: int) -> Tensor:
        return self.problem.value(module())

    def _loss_at(self, row: int, params: list[Tensor]) -> Tensor:
        seeding.seed_torch(self.seeds[row], "forward", self.step)
        return self.problem.value(params[0])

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


# A module that computes its own loss, as a physics-informed network does


def _loss_of(module: Any, step: int = 0) -> Tensor:
    if not inspect.ismethod(method := getattr(module, "loss", None)):
        return module()
    return method(step=step) if _needs_step(method.__func__) else method()


@lru_cache(16)
def _needs_step(method: Callable[..., Any]) -> bool:
    parameter = inspect.signature(method).parameters.get("step")
    return parameter is not None and parameter.default is parameter.empty


class OwnLoss(Network):
    """The loss is ``module.loss()`` or ``module.loss(step)``; without that method, ``module()``."""

    key = "problem"

    def __init__(self, factory: Callable[[], Any], device: str | None = "cpu") -> None:
        super().__init__()
        self._adopt(factory, device)

    @torch.enable_grad()
    def _try(self, module: Any, device: str) -> None:
        advice = "give it a method loss() without arguments, which returns the loss"
        with blaming(f"the module's loss fails on {device}", advice):
            loss = _loss_of(module)
        if any(p.requires_grad for p in module.parameters()):
            check_loss(loss, "the module's loss")

    def _some_loss(self, module: Any, device: str) -> Tensor:
        return _loss_of(module)

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> Evaluator:
        return _OwnLossEvaluator(self, x, grad, seeds)


class _OwnLossEvaluator(NetworkEvaluator):
    def __init__(self, problem: OwnLoss, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(x, grad, seeds)
        self.state = Replicas(problem, x, seeds)

    def module_loss(self, module: Any, row: int) -> Tensor:
        return _loss_of(module, self.step)

    def current_loss(self) -> Tensor:
        with putting_back(self.state.modules):  # what follows sees the model as it was trained
            return self()
