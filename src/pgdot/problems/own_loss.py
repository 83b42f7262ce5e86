"""A module that computes its own loss without a data set, as a physics-informed network does."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pgdot.problems.base import Evaluator
from pgdot.problems.replicas import Network, Replicas, blaming, check_loss


def _loss_of(module: Any, row: int = 0) -> Tensor:
    return module.loss() if inspect.ismethod(getattr(module, "loss", None)) else module()


class OwnLoss(Network):
    """The loss is ``module.loss()``, or ``module()`` if it has no such method."""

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

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> Evaluator:
        return _OwnLossEvaluator(self, x, grad, seeds)


class _OwnLossEvaluator(Evaluator):
    def __init__(self, problem: OwnLoss, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(x, grad, seeds)
        self.state = self._replicas = Replicas(problem, x, seeds)

    def _evaluate_rows(self, rows: list[int], index: Tensor) -> tuple[Tensor, Tensor]:
        return self._replicas.gradients(rows, self.step, _loss_of)

    def current_loss(self) -> Tensor:
        buffers = self.state_dict()  # logging must not move BatchNorm's statistics
        losses = self()
        self.load_state_dict(buffers)
        return losses
