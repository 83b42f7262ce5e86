"""One optimizer for each of a run's stacked seeds."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pgdot.planning.build_optimizer import OptimizerRecipe
from pgdot.planning.optimizer_step import naming_create_graph
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, Problem
from pgdot.put_back import putting_back
from pgdot.training.first_touch import FirstTouch

_Evaluation = tuple[Tensor, Sequence[Tensor | None]]  # a loss and its gradients


class SeedBySeed(Optimizer):
    """Each seed's optimizer sees ordinary parameters, in the shapes that the problem has.

    With ``flat`` it sees one vector, which is faster and all the same to an elementwise optimizer.
    """

    _calls_closure_first = True  # as far as the steps so far tell
    _is_apart = True

    def __init__(
        self, x: Tensor, problem: Problem, evaluator: Evaluator, recipe: OptimizerRecipe, flat: bool
    ) -> None:
        super().__init__([x], {})
        self._problem, self._evaluator, self._flat = problem, evaluator, flat
        self._create_graph, self._is_apart = recipe.create_graph, recipe.apart
        self._points = [[row] if flat else problem.split(row) for row in x.detach()]
        self._grads = [[row] if flat else problem.split(row) for row in evaluator.grad]
        self._params: list[list[Tensor]] = []
        self.optimizers = []
        for row, (point, seed) in enumerate(zip(self._points, evaluator.seeds, strict=True)):
            self._params.append(self._own_parameters(row, point))
            seeding.seed_torch(seed, "optimizer", -1)
            self.optimizers.append(recipe.make(self._params[row], seed, problem.roles))

    def _own_parameters(self, row: int, point: list[Tensor]) -> list[Tensor]:
        if self._create_graph:
            return self._evaluator.own_parameters(row, point)
        return [torch.nn.Parameter(part.clone()) for part in point]  # it may rebind their data

    @torch.no_grad()
    def step(self, closure: Evaluator) -> Tensor:  # type: ignore[override]
        if self._create_graph:
            return torch.stack([self._step_with_graph(row) for row in range(len(self._params))])
        losses = closure()
        # A diverged seed could make the optimizer raise or hang. On a GPU, asking would be a wait.
        may_ask = losses.is_cpu or self._is_apart
        for row, is_finite in enumerate(
            losses.isfinite().tolist() if may_ask else [True] * len(losses)
        ):
            if is_finite:
                self.step_one(closure, row, losses[row])
        return losses

    @torch.no_grad()
    def step_one(self, evaluator: Evaluator, row: int, loss: Tensor) -> None:
        """Step one seed, whose loss and gradient have just been evaluated."""

        def evaluate() -> _Evaluation:
            return evaluator.reevaluate([row])[row], self._gradients(row)

        self._step(row, (loss, self._gradients(row)), evaluate)

    def _step_with_graph(self, row: int) -> Tensor:
        evaluate = partial(self._evaluator.with_graph, row, self._params[row])
        loss, grads = evaluate()
        if loss.isfinite():
            self._step(row, (loss, grads), evaluate)
        for param in self._params[row]:
            param.grad = None  # it holds on to the graph
        return loss

    def _gradients(self, row: int) -> list[Tensor | None]:
        unused = () if self._flat else self._evaluator.unused[row]
        return [None if place in unused else grad for place, grad in enumerate(self._grads[row])]

    def _step(self, row: int, first: _Evaluation, evaluate: Callable[[], _Evaluation]) -> None:
        optimizer, known = self.optimizers[row], [first]
        watch = FirstTouch()

        @torch.no_grad()
        def closure() -> Any:
            if known and (
                watch.stop() or all(map(torch.equal, self._params[row], self._points[row]))
            ):
                return self._hand_over(row, known.pop())
            known.clear()
            self.take_point(row)
            with putting_back():  # the optimizer's own random numbers go on afterwards
                return self._hand_over(row, evaluate())

        self._hand_over(row, first)
        if not self._flat:
            seeding.seed_everything(self._evaluator.seeds[row], "optimizer", self._evaluator.step)
        if self._flat and type(optimizer).__module__.startswith("torch."):
            optimizer.step()
        else:
            is_watched = self._calls_closure_first and not first[0].is_cpu  # there, comparing waits
            with self._stepping(optimizer, first[0]), watch if is_watched else nullcontext():
                optimizer.step(closure)
            self._calls_closure_first &= not watch.was_touched
        self.take_point(row)

    @contextmanager
    def _stepping(self, optimizer: Optimizer, loss: Tensor) -> Iterator[None]:
        """A seed that has diverged stops neither the run nor the others."""
        try:
            with naming_create_graph(optimizer, self._create_graph):
                yield
        except Exception:
            if loss.isfinite():
                raise

    @torch.enable_grad()  # a copy keeps the graph
    def _hand_over(self, row: int, evaluation: _Evaluation) -> Tensor:
        loss, grads = evaluation
        for param, grad in zip(self._params[row], grads, strict=True):
            param.grad = None if grad is None else grad.clone(memory_format=torch.contiguous_format)
        return loss

    def parameters(self, row: int) -> list[Tensor]:
        """A seed's parameters as its optimizer holds them."""
        return self._params[row]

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

    def state_dict(self) -> dict[str, Any]:
        return {"seeds": [optimizer.state_dict() for optimizer in self.optimizers]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for optimizer, state in zip(self.optimizers, state_dict["seeds"], strict=True):
            optimizer.load_state_dict(state)
