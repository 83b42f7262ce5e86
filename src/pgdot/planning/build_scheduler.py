"""Build a run's learning-rate schedulers from its settings, and step them."""

import inspect
import io
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from pgdot.config import schema
from pgdot.errors import InputError, brief
from pgdot.planning import plugins
from pgdot.problems.base import Evaluator
from pgdot.schedules import WarmupCosine

# Under these names torch's and transformers' schedulers take the length of the run.
_LENGTHS = ("T_max", "total_steps", "total_iters", "num_training_steps")


@dataclass
class SchedulerRecipe:
    node: dict[str, Any]
    interval: int  #: optimizer steps to one step of the scheduler
    length: int  #: the run, in steps of the scheduler
    default_step_size: int
    uses_length: bool = False  #: whether it is given ``length``; known once one has been made

    @property
    def reads_loss(self) -> bool:
        target = plugins.locate("scheduler", self.node["_target_"])
        return inspect.isclass(target) and issubclass(target, ReduceLROnPlateau)

    def make(self, optimizer: Optimizer, node: dict[str, Any] | None = None) -> Any:
        node = dict(node or self.node)
        target = plugins.locate("scheduler", str(node.get("_target_")))
        # SequentialLR and ChainedScheduler hold others, which need the optimizer too.
        inner = [self.make(optimizer, part) for part in node.pop("schedulers", ())]
        options = plugins.arguments("scheduler", node) | ({"schedulers": inner} if inner else {})
        offered = {"max_lr": optimizer.defaults.get("lr"), "step_size": self.default_step_size}
        offered |= dict.fromkeys(_LENGTHS, self.length)
        parameters = inspect.signature(target).parameters
        for name in parameters.keys() & offered.keys():
            if options.get(name, parameters[name].default) in (None, inspect.Parameter.empty):
                if name == "total_steps" and "steps_per_epoch" in options:
                    continue
                options[name] = offered[name]
                self.uses_length |= name in _LENGTHS
        if "optimizer" in parameters:
            return plugins.call("scheduler", target, optimizer=optimizer, **options)
        return plugins.call("scheduler", target, optimizer, **options)

    def try_out(self, optimizer: Optimizer) -> None:
        scheduler = self.make(optimizer)
        try:
            with warnings.catch_warnings(action="ignore"):  # the optimizer has not stepped
                scheduler.step(*([1.0] if self.reads_loss else []))
            torch.save(scheduler.state_dict(), saved := io.BytesIO())
            torch.load(io.BytesIO(saved.getvalue()), weights_only=True)
        except Exception as error:
            raise InputError(
                f"this scheduler is not supported ({brief(error)[:120]}): it needs a step() "
                "without arguments, and a state_dict() of tensors and plain values"
            ) from error


def scheduler_recipe(
    spec: schema.Scheduler, steps_per_epoch: int | None, total_steps: int
) -> SchedulerRecipe:
    node = {"_target_": spec.target, **(spec.model_extra or {})}
    interval = steps_per_epoch if spec.interval == "epoch" and steps_per_epoch else 1
    step_size = 10 * steps_per_epoch // interval if steps_per_epoch else 100
    return SchedulerRecipe(node, interval, total_steps // interval, step_size)


def follows_the_step_count(scheduler: Any) -> bool:
    """Whether all that it does is known: it sets the learning rate from the number of the step."""
    is_known = type(scheduler).__module__ in ("torch.optim.lr_scheduler", "pgdot.schedules")
    if not is_known or isinstance(scheduler, ReduceLROnPlateau):
        return False
    inner = getattr(scheduler, "_schedulers", ())
    return not getattr(scheduler, "cycle_momentum", False) and all(
        map(follows_the_step_count, inner)
    )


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

    def take_steps(self, first: int, count: int) -> np.ndarray:
        """Run ahead of so many steps of one optimizer. Returns the learning rate of each."""
        (scheduler,), group = self._schedulers, self._optimizers[0].param_groups[0]
        if type(scheduler) is WarmupCosine and self._interval == 1:
            return np.array(scheduler.take_steps(count))
        rates = []
        for steps in range(first + 1, first + count + 1):
            rates.append(group["lr"])
            if steps % self._interval == 0:
                scheduler.step()
        return np.array(rates, float)

    def rates(self, n_seeds: int) -> list[float]:
        """Each seed's learning rate for the next step."""
        rates = [float(optimizer.param_groups[0]["lr"]) for optimizer in self._optimizers]
        return rates * (n_seeds // len(rates))

    def state_dict(self) -> list[dict[str, Any]]:
        return [scheduler.state_dict() for scheduler in self._schedulers]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for scheduler, state in zip(self._schedulers, states, strict=True):
            scheduler.load_state_dict(state)
