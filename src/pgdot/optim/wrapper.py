"""The trigger and the occupation noise around any torch optimizer."""

import copy
import math
from typing import Any

from torch.optim import Optimizer

from pgdot.optim.base import PerturbedOptimizer, Seed
from pgdot.optim.closure import Closure
from pgdot.optim.noise import Member
from pgdot.optim.options import MAX_HISTORY_BYTES, Counts, Options, Ties, check_names, check_values


class Perturbed(PerturbedOptimizer):
    """:class:`PGDOT`'s perturbation of x_t, followed by a step of ``base_optimizer``.

    The two share their ``param_groups``, so a scheduler works on either. A group may set the
    perturbation's options; where the base has an option of the same name, as RMSprop has
    ``alpha``, ours is called ``perturbation_alpha`` there. Save and load through this object:
    its ``state_dict`` includes the base's.

    Memory: that of :class:`PGDOT`, plus the base's own.

    Args:
        base_optimizer: Any ``torch.optim.Optimizer``. With stacked seeds it must be elementwise.
            The other arguments are those of :class:`PGDOT`.

    Example:
        >>> import torch
        >>> x = torch.zeros(1, requires_grad=True)  # no gradient here, so Adam alone stays
        >>> optimizer = Perturbed(torch.optim.Adam([x], lr=0.05), radius=0.01, seed=0)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (x**2 - 1).square().sum().backward()
        ...     optimizer.step()
        >>> round(abs(x.item()), 1)
        1.0
    """

    def __init__(
        self,
        base_optimizer: Optimizer,
        *,
        radius: float = 0.5,
        grad_threshold: float = 0.1,
        cooldown: int = 10,
        history: int | None = 50,
        window: float = math.inf,
        alpha: float = 5.0,
        ties: Ties = "left",
        counts: Counts = "exact",
        seed: Seed = None,
        reevaluate: bool = True,
        max_history_bytes: int = MAX_HISTORY_BYTES,
    ) -> None:
        if not isinstance(base_optimizer, Optimizer):
            raise TypeError(
                f"base_optimizer must be an optimizer, got {type(base_optimizer).__name__}: "
                "write Perturbed(torch.optim.Adam(params))"
            )
        own: dict[str, Any] = dict(radius=radius, grad_threshold=grad_threshold, cooldown=cooldown)
        own.update(history=history, window=window, alpha=alpha, ties=ties, counts=counts)
        self._base = base_optimizer
        taken = base_optimizer.defaults
        self._keys = {name: f"perturbation_{name}" if name in taken else name for name in own}
        defaults = {**taken, **{self._keys[name]: value for name, value in own.items()}}
        super().__init__(base_optimizer.param_groups, defaults, seed, reevaluate, max_history_bytes)

    @property
    def base_optimizer(self) -> Optimizer:
        """The wrapped optimizer, which keeps its own ``state``."""
        return self._base

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self._base.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        if groups:  # Optimizer.__init__ starts from an empty list
            self._base.param_groups = groups

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to this optimizer and to its base."""
        self._check(param_group)
        if not any(group is param_group for group in self.param_groups):
            self._base.add_param_group(param_group)
        self._join_new_groups()

    def _check(self, group: dict[str, Any]) -> None:
        # The base may read keys that we cannot know of, so only misspellings are refused.
        check_names(group, self.defaults, only_near_misses=True)
        check_values(self._options({**self.defaults, **group}))

    def _join_new_groups(self) -> None:
        for group in self.param_groups[len(self._trigger.t_noise) :]:
            self._check(group)
            for key in self._keys.values():
                group.setdefault(key, self.defaults[key])
            self._join(group)

    def _groups(self) -> list[Options]:
        self._join_new_groups()  # they may have been added to the base
        return super()._groups()

    def _options(self, group: dict[str, Any]) -> Options:
        options = {name: group.get(key) for name, key in self._keys.items()}
        return {**options, "params": group.get("params")}

    def _descend(self, members: list[Member], closure: Closure | None, loss: Any) -> None:
        if closure is None:
            self._base.step()
            return
        known = [loss]  # the base's first evaluation is already made; LBFGS asks for more
        self._base.step(lambda: known.pop() if known else closure())

    def state_dict(self) -> dict[str, Any]:
        """The histories, counters and random streams, with the base's state under ``"base"``."""
        self._join_new_groups()
        return {**super().state_dict(), "base": self._base.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore this optimizer and its base."""
        if "base" not in state_dict:
            raise ValueError(
                "this is not the state of a Perturbed optimizer: "
                "load a plain optimizer's state into it before you wrap it"
            )
        self._join_new_groups()
        super().load_state_dict({k: v for k, v in state_dict.items() if k != "base"})
        self._base.load_state_dict(copy.deepcopy(state_dict["base"]))

    def __repr__(self) -> str:
        return f"Perturbed({self._base!r})"
