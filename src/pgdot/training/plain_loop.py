"""The step of a run with one seed, as a PyTorch user would write it."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pgdot.optim.interop.closures import Evaluated, Evaluation
from pgdot.planning.optimizer_step import naming_create_graph
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, flat_gradient
from pgdot.put_back import putting_back
from pgdot.training.seed_by_seed import SeedBySeed


class PlainLoop(SeedBySeed):
    """The optimizer holds the model's own parameters. ``x`` follows only at ``take_point``."""

    keeps_gradient = False  #: whether this step's goes to the evaluator, for the log
    _calls_closure_first = True  # as far as the last step tells

    def _own_parameters(self, row: int, point: list[Tensor]) -> list[Tensor]:
        return self._evaluator.own_parameters(row, point)

    def step(self, closure: Evaluator) -> Tensor:  # type: ignore[override]
        (optimizer,), (params,) = self.optimizers, self._params
        loss = self._evaluate()
        # After a divergence the optimizer could raise or hang. On a GPU, asking would be a wait.
        if loss.is_cpu and not math.isfinite(loss.item()):
            return loss.reshape(1)
        seeding.seed_everything(closure.seeds[0], "optimizer", closure.step)
        first = Evaluation(loss, repeatable=True, unseen=False)
        try:
            with naming_create_graph(optimizer, self._create_graph):
                if self._calls_closure_first:
                    with _UntilTouched(first, self._evaluate_again, params) as watch:
                        optimizer.step(watch.closure)
                    self._calls_closure_first = not watch.was_touched
                else:
                    optimizer.step(Evaluated(first, self._evaluate_again, params))
        except Exception:
            if loss.isfinite():
                raise
        return loss.reshape(1)

    def _evaluate(self) -> Tensor:
        evaluator, (params,) = self._evaluator, self._params
        for param in params:
            param.grad = None
        with torch.enable_grad():
            loss = evaluator.training_loss(params)
            if self._create_graph:
                with warnings.catch_warnings():  # the cycle ends when the gradients are cleared
                    warnings.filterwarnings("ignore", r"Using backward\(\) with create_graph")
                    loss.backward(create_graph=True)
            else:
                loss.backward()
        if self.keeps_gradient:
            evaluator.grad[0] = flat_gradient(params, [param.grad for param in params]).detach()
        return loss.detach().to(evaluator.x.dtype)

    def _evaluate_again(self) -> Tensor:
        with putting_back():  # the optimizer's own random numbers go on afterwards
            return self._evaluate()


class _UntilTouched(TorchFunctionMode):
    """Gives a closure like ``Evaluated``, without copies for an optimizer that calls it first.

    Any other gets them just before it first touches a tensor. Version counters would not do,
    since they miss a write through ``.data``.
    """

    def __init__(
        self, first: Evaluation, again: Callable[[], Tensor], params: list[Tensor]
    ) -> None:
        super().__init__()
        self.closure = Evaluated(first, again, params, is_untouched=self._stop)
        self.was_touched, self._is_watching = False, True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not self.was_touched and _has_tensor([*args, *kwargs.values()]):
            self.was_touched = True
            self.closure.keep_copies()
        return func(*args, **kwargs)

    def _stop(self) -> bool:
        """Returns whether it has watched until now, and has seen nothing."""
        if not self._is_watching:
            return False
        self._is_watching = False
        super().__exit__(None, None, None)
        return not self.was_touched

    def __exit__(self, *exception: object) -> None:
        self._stop()


def _has_tensor(values: Iterable[Any]) -> bool:
    return any(
        isinstance(one, Tensor) or (isinstance(one, list | tuple) and _has_tensor(one))
        for one in values
    )
