"""``optimizer.activity``: a read-only view of the perturbations so far and the current counts."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pgdot.optim.backend import compiled, shards
from pgdot.optim.backend.layout import State, pieces, working_dtype
from pgdot.optim.options import LEFT_SHARE_OF_TIES, Options
from pgdot.optim.perturbation import counts, history
from pgdot.optim.perturbation.parts import Parts
from pgdot.optim.perturbation.trigger import NEVER, TriggerState


class Source(Protocol):
    """What an optimizer hands to its view."""

    @property
    def _trigger(self) -> TriggerState: ...

    _uses_history: bool
    _parts: Parts

    def _terminated_steps(self) -> tuple[int | None, ...]: ...

    def _record_of(self, param: Tensor) -> tuple[Options, State]: ...


class Occupation(NamedTuple):
    """What a perturbation would use now. Each tensor is a copy with the parameter's shape."""

    left: Tensor  #: L, after the tie rule
    right: Tensor  #: R, after the tie rule
    ties: Tensor  #: how many of the L + R iterates equal the coordinate
    p_left: Tensor  #: p, the probability of a move to the left


class Activity:
    """The live view behind ``optimizer.activity``. Steps count from 0.

    Example:
        >>> import torch
        >>> from pgdot import PGDOT
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = PGDOT([x], seed=0)
        >>> for _ in range(12):
        ...     x.grad = torch.zeros(2)
        ...     optimizer.step()
        >>> optimizer.activity.perturbations, optimizer.activity.last_step
        (2, 11)
        >>> counts = optimizer.activity.occupation(x)
        >>> counts.left + counts.right
        tensor([12., 12.])
    """

    __slots__ = ("_optimizer",)

    def __init__(self, optimizer: Source) -> None:
        self._optimizer = optimizer

    @property
    def steps(self) -> int:
        """Steps taken."""
        return self._optimizer._trigger.step

    @property
    def perturbations(self) -> int:
        """Perturbations made, summed over stacked seeds."""
        return sum(self.perturbations_by_seed)

    @property
    def perturbations_by_seed(self) -> tuple[int, ...]:
        """The same for each stacked seed."""
        return tuple(self._optimizer._trigger.perturbations)

    @property
    def last_step(self) -> int | None:
        """The step of the latest perturbation, or None."""
        return max((t for t in self.last_step_by_seed if t is not None), default=None)

    @property
    def last_step_by_seed(self) -> tuple[int | None, ...]:
        """The same for each stacked seed."""
        latest = map(max, zip(*self._optimizer._trigger.t_noise, strict=True))
        return tuple(None if t == NEVER else t for t in latest)

    @property
    def terminated(self) -> bool:
        """Whether the termination test has stopped every seed. Two theory forms have one."""
        return None not in self.terminated_step_by_seed

    @property
    def terminated_step_by_seed(self) -> tuple[int | None, ...]:
        """The step at which each seed was stopped, or None."""
        return self._optimizer._terminated_steps()

    @property
    def has_history(self) -> bool:
        """False for PGD and PAGD, whose noise ignores the past."""
        return self._optimizer._uses_history

    @torch.no_grad()
    def occupation(self, param: Tensor) -> Occupation:
        """The current L, R and p of one of the optimizer's parameters, or of its shard."""
        optimizer = self._optimizer
        if not self.has_history:
            raise TypeError(f"{type(optimizer).__name__} keeps no history: use PGDOT or PAGDOT")
        options, state = optimizer._record_of(param)
        history.prepare(state, param, options)
        param, height = shards.local(param), len(self.perturbations_by_seed)
        most, _ = _counts(param, {**options, "ties": "left"}, state, height)
        left, right = _counts(param, {**options, "ties": "right"}, state, height)
        ties = most - left
        moved = ties * LEFT_SHARE_OF_TIES[options["ties"]]
        left, right = left + moved, right - moved
        chance = counts.left_probability_with(optimizer._parts.weight, options, state["recorded"])
        return Occupation(left, right, ties, chance(left, right))


def _counts(param: Tensor, options: Options, state: State, height: int) -> tuple[Tensor, Tensor]:
    if compiled.takes(param, options, state):
        return compiled.count(param, options, state)
    x = param.reshape(height, -1)
    left, right = x.new_zeros((2, *x.shape), dtype=working_dtype(x))
    for piece in pieces(list(range(height)), x):
        at = piece.place, piece.columns
        left[at], right[at] = counts.count(state, x, piece, options)
    return left.view(param.shape), right.view(param.shape)
