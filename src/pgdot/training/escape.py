"""The hooks through which an ``escape=`` acts on a run. Its choices are in ``stuck/sweep``."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from pgdot.problems.base import Evaluator, Problem


class Escape:
    """The training loop calls these methods. This class itself is ``escape=none``."""

    def __init__(
        self, spec: Any, problem: Problem, evaluator: Evaluator, optimizer: Optimizer
    ) -> None:
        self.spec, self.problem = spec, problem
        self.evaluator, self.optimizer = evaluator, optimizer
        self.closure: Any = evaluator  #: what the optimizer calls

    def before_step(self, step: int) -> None:
        """The step's batch has been selected."""

    def after_step(self, losses: Tensor) -> Tensor:
        """Returns the losses that count for the log."""
        return losses

    def decided(self) -> AbstractContextManager[Any]:
        """Inside this context, the weights are those to log, and not those of an open trial."""
        return nullcontext()

    def finish(self) -> None:
        """Called after the last step."""

    def counts(self) -> dict[str, list[int]]:
        """Columns for ``metrics.csv``, with one value per seed."""
        return {}

    def summary(self) -> dict[str, Any]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
