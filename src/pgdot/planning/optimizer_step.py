"""What any optimizer can rely on in its ``step``, under the Trainer as in pgdot's own loop.

The gradient of this step's batches is there when ``step`` begins, and the closure evaluates them
all again. Lightning alone would leave the last step's gradient, and repeat only the last batch.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pgdot.errors import InputError
from pgdot.lightning_internals import Loops, around
from pgdot.optim import Perturbed, PerturbedOptimizer
from pgdot.optim.interop.closures import Evaluated, Evaluation, call_and_watch
from pgdot.problems import seeding
from pgdot.put_back import putting_back
from pgdot.random_state import GeneratorState, restore_generators, save_generators


@contextmanager
def naming_create_graph(optimizer: Any, is_set: bool) -> Iterator[None]:
    """Around a step. Explains torch's error, where the optimizer differentiates a gradient."""
    try:
        yield
    except RuntimeError as error:
        if is_set or "does not require grad" not in str(error):
            raise
        name = type(optimizer.base_optimizer if isinstance(optimizer, Perturbed) else optimizer)
        raise InputError(
            f"{name.__name__} differentiates the gradients: add optimizer.create_graph=true"
        ) from error


def create_graphs(trainer: Any) -> None:
    def backward(plain: Any, *arguments: Any, **options: Any) -> None:
        with warnings.catch_warnings():  # the cycle ends when the gradients are cleared
            warnings.filterwarnings("ignore", r"Using backward\(\) with create_graph")
            plain(*arguments, **{"create_graph": True, **options})

    around(trainer.precision_plugin, "backward", backward)


class GradientFirst:
    """For an optimizer that is not known to begin its step by calling the closure."""

    def __init__(self, trainer: Any, seed: int, create_graph: bool) -> None:
        self._trainer, self._seed, self._create_graph = trainer, seed, create_graph
        # Those of this step, each with the arguments of its evaluation and its random numbers.
        self._batches: list[tuple[tuple[Any, ...], list[GeneratorState]]] = []
        self._earlier_loss: Any = 0
        around(Loops(trainer).optimization, "run", self._take_batch)
        around(trainer.precision_plugin, "optimizer_step", self._step)

    def _take_batch(self, run: Any, *arguments: Any) -> Any:
        loops = Loops(self._trainer)
        self._batches.append((arguments, save_generators()))
        try:
            output = run(*arguments)
            self._earlier_loss = self._earlier_loss + output.get("loss", 0)
            return output
        finally:
            if loops.ends_step or loops.only_updates_batch_norm:
                self._batches, self._earlier_loss = [], 0

    def _step(self, plain: Any, optimizer: Any, model: Any, closure: Any, **options: Any) -> Any:
        loops = Loops(self._trainer)
        if loops.scaler is not None:  # Lightning then evaluates first, and passes no closure on
            return plain(optimizer, model, closure, **options)

        def last_batch(earlier_loss: Any) -> Any:
            loss = loops.evaluate_and_clip(optimizer, closure)
            return None if loss is None else earlier_loss + loss

        def again() -> Any:
            with putting_back():  # the optimizer's own random numbers go on afterwards
                total: Any = 0
                for arguments, generators in self._batches[:-1]:
                    restore_generators(generators)
                    loss = loops.evaluate(*arguments)
                    total = total if loss is None else total + loss
                restore_generators(self._batches[-1][1])
                return last_batch(total)

        params = [param for group in optimizer.param_groups for param in group["params"]]
        if isinstance(optimizer, PerturbedOptimizer):  # it reads the norm before any clipping
            first = call_and_watch(lambda: last_batch(self._earlier_loss), params)
        else:
            first = Evaluation(last_batch(self._earlier_loss))
        # Its random numbers are those that it has in pgdot's own loop, and the same on all ranks.
        with putting_back(), naming_create_graph(optimizer, self._create_graph):
            seeding.seed_everything(self._seed, "optimizer", self._trainer.global_step)
            return optimizer.step(closure=Evaluated(first, again, params), **options)
