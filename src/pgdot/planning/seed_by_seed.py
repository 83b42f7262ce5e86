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
    """Each seed's optimizer sees ordinary parameters, in the shapes that the problem has.

    With ``flat`` it sees one vector, which is faster and all the same to an elementwise optimizer.
    """

    def __init__(
        self,
        x: Tensor,
        problem: Problem,
        seeds: Sequence[int],
        make: Callable[[list[Tensor], int], Optimizer],
        *,
        flat: bool = False,
    ) -> None:
        super().__init__([x], {})
        assert x.grad is not None
        self._seeds, self._problem, self._flat = seeds, problem, flat
        self._points = [[row] if flat else problem.split(row) for row in x.detach()]
        self._grads = [[row] if flat else problem.split(row) for row in x.grad]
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
        for row, is_finite in enumerate(losses.isfinite().tolist()):
            if is_finite:  # a diverged seed could make the optimizer raise, and stop the others
                self.step_one(closure, row, losses[row])
        return losses

    @torch.no_grad()
    def step_one(self, evaluator: Evaluator, row: int, loss: Tensor) -> None:
        """Step one seed, whose loss and gradient have just been evaluated."""
        optimizer = self.optimizers[row]
        self._hand_over_gradient(row)
        if not self._flat:
            seeding.seed_torch(self._seeds[row], "optimizer", evaluator.step)
        if self._flat and type(optimizer).__module__.startswith("torch."):
            optimizer.step()
        else:
            optimizer.step(partial(self._evaluate, evaluator, row, [loss]))
        self.take_point(row)

    @torch.no_grad()
    def _evaluate(self, evaluator: Evaluator, row: int, known: list[Tensor]) -> Any:
        if known and all(map(torch.equal, self._params[row], self._points[row])):
            loss = known.pop()
        else:
            known.clear()
            self.take_point(row)
            loss = evaluator.reevaluate([row])[row]
        self._hand_over_gradient(row)
        return loss

    def layers(self, row: int) -> list[Tensor]:
        """A seed's parameters in the problem's shapes, with their gradients."""
        if not self._flat:
            return self._params[row]
        layers = self._problem.split(self._params[row][0].detach())
        for layer, grad in zip(layers, self._problem.split(self._grads[row][0]), strict=True):
            layer.grad = grad
        return layers

    @torch.no_grad()
    def take_point(self, row: int) -> None:
        """Bring the run's iterate to where the seed's parameters are."""
        for part, param in zip(self._points[row], self._params[row], strict=True):
            part.copy_(param)

    @torch.no_grad()
    def give_point(self, row: int) -> None:
        """The other way round."""
        for part, param in zip(self._points[row], self._params[row], strict=True):
            param.copy_(part)

    def _hand_over_gradient(self, row: int) -> None:
        for param, grad in zip(self._params[row], self._grads[row], strict=True):
            param.grad = grad.clone()

    def state_dict(self) -> dict[str, Any]:
        return {"seeds": [optimizer.state_dict() for optimizer in self.optimizers]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for optimizer, state in zip(self.optimizers, state_dict["seeds"], strict=True):
            optimizer.load_state_dict(state)
