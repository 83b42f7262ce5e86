"""Step a run's learning-rate schedulers."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from pgdot.planning.build_scheduler import SchedulerRecipe
from pgdot.problems.base import Evaluator


class Schedule:
    """One scheduler for each optimizer: for all seeds together, or for each seed."""

    def __init__(self, recipe: SchedulerRecipe, optimizers: list[Optimizer]) -> None:
        self._interval, self._reads_loss = recipe.interval, recipe.reads_loss
        self._optimizers, self._schedulers = optimizers, list(map(recipe.make, optimizers))
        for optimizer in optimizers:
            # torch would warn that it has not stepped: the loop may skip the hook that notes it.
            vars(optimizer)["_opt_called"] = True

    def took_step(self, steps: int, losses: Tensor, evaluator: Evaluator) -> None:
        if steps % self._interval:
            return
        if not self._reads_loss:
            for scheduler in self._schedulers:
                scheduler.step()
            return
        losses = evaluator.current_loss() if self._interval > 1 else losses
        for scheduler, loss in zip(self._schedulers, losses.tolist(), strict=True):
            scheduler.step(loss)

    def rates(self, n_seeds: int) -> list[float]:
        """Each seed's step size for the next step."""
        rates = [float(optimizer.param_groups[0]["lr"]) for optimizer in self._optimizers]
        return rates * (n_seeds // len(rates))

    def state_dict(self) -> list[dict[str, Any]]:
        return [scheduler.state_dict() for scheduler in self._schedulers]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for scheduler, state in zip(self._schedulers, states, strict=True):
            scheduler.load_state_dict(state)
