"""The step of a run with one seed, as a PyTorch user would write it."""

import math
import warnings

import torch
from torch import Tensor

from pgdot.optim.interop.closures import Evaluated, Evaluation
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator, flat_gradient
from pgdot.put_back import putting_back
from pgdot.training.first_touch import FirstTouch
from pgdot.training.seed_by_seed import SeedBySeed


class PlainLoop(SeedBySeed):
    """The optimizer holds the model's own parameters. ``x`` follows only at ``take_point``."""

    keeps_gradient = False  #: whether this step's goes to the evaluator, for the log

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
        with self._stepping(optimizer, loss):
            if self._calls_closure_first:
                watch = FirstTouch()
                evaluated = Evaluated(first, self._evaluate_again, params, is_untouched=watch.stop)
                watch.before_touch = evaluated.keep_copies
                with watch:
                    optimizer.step(evaluated)
                self._calls_closure_first = not watch.was_touched
            else:
                optimizer.step(Evaluated(first, self._evaluate_again, params))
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
