"""What the loop asks of an escape. This class itself is ``escape=none``."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from pgdot.problems.base import Evaluator, Problem


class Escape:
    def __init__(
        self, spec: Any, problem: Problem, evaluator: Evaluator, optimizer: Optimizer
    ) -> None:
        self.spec, self.problem = spec, problem
        self.evaluator, self.optimizer = evaluator, optimizer
        self.closure: Any = evaluator  #: what the optimizer calls

    def before_step(self, step: int) -> None:
        """The step's batch has been selected."""

    def after_step(self, losses: Tensor) -> Tensor:
        """Gives the losses that count for the log."""
        return losses

    def decided(self) -> AbstractContextManager[Any]:
        """Inside, the iterates are those to be measured."""
        return nullcontext()

    def finish(self) -> None:
        """No step follows."""

    def counts(self) -> dict[str, list[int]]:
        """Columns for ``metrics.csv``, with one value per seed."""
        return {}

    def summary(self) -> dict[str, Any]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
