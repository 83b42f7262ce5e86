"""One optimizer per seed, for optimizers that look across coordinates (LBFGS, norms)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, Problem


class SeedBySeed(Optimizer):
    """Each seed's optimizer sees ordinary parameters, in the shapes that the problem has."""

    def __init__(
        self,
        x: Tensor,
        problem: Problem,
        seeds: Sequence[int],
        make: Callable[[list[Tensor], int], Optimizer],
    ) -> None:
        super().__init__([x], {})
        assert x.grad is not None
        self._seeds = seeds
        self._points = [problem.split(row) for row in x.detach()]
        self._grads = [problem.split(row) for row in x.grad]
        # Copies, since an optimizer may rebind a parameter's data.
        self._params: list[list[Tensor]] = [
            [torch.nn.Parameter(part.clone()) for part in point] for point in self._points
        ]
        self.optimizers = []
        for params, seed in zip(self._params, seeds, strict=True):
            seeding.seed_torch(seed, "optimizer", -1)
            self.optimizers.append(make(params, seed))

    @torch.no_grad()
    def step(self, closure: Evaluator) -> Tensor:  # type: ignore[override]
        losses = closure()
        for row, optimizer in enumerate(self.optimizers):
            if not losses[row].isfinite():
                continue  # a diverged seed could make the optimizer raise, and stop the others
            self._hand_over_gradient(row)
            seeding.seed_torch(self._seeds[row], "optimizer", closure.step)
            optimizer.step(partial(self._evaluate, closure, row, [losses[row]]))
            self._take_point(row)
        return losses

    @torch.no_grad()
    def _evaluate(self, evaluator: Evaluator, row: int, known: list[Tensor]) -> Any:
        if known and all(map(torch.equal, self._params[row], self._points[row])):
            loss = known.pop()
        else:
            known.clear()
            self._take_point(row)
            loss = evaluator.reevaluate([row])[row]
        self._hand_over_gradient(row)
        return loss

    def _take_point(self, row: int) -> None:
        for part, param in zip(self._points[row], self._params[row], strict=True):
            part.copy_(param)

    def _hand_over_gradient(self, row: int) -> None:
        for param, grad in zip(self._params[row], self._grads[row], strict=True):
            param.grad = grad.clone()

    def state_dict(self) -> dict[str, Any]:
        return {"seeds": [optimizer.state_dict() for optimizer in self.optimizers]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for optimizer, state in zip(self.optimizers, state_dict["seeds"], strict=True):
            optimizer.load_state_dict(state)
