"""The record of a finished trial, and the test of whether its loss is clearly lower than before."""

import array
import math
import sys
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pgdot.stuck.escape.stall import READ_EVERY, Plateau

WINDOW = 50  #: a trial is judged by the mean of this many losses

_SMALLEST_GAIN = 1e-4  # of the whole descent
_FLOAT32_EPSILON = 2.0**-23


class Trial(NamedTuple):
    """A finished trial, as ``escape.trials`` lists it."""

    start: int  #: the number of calls of ``step`` before it
    end: int  #: the same, at its end
    move: str  #: how it changed the weights, such as "restart"
    loss_before: float  #: the mean loss of the run that it was compared with
    loss_after: float  #: its own mean loss at its end
    kept: bool  #: whether training went on with its weights
    reason: str  #: why it ended, in words

    def __str__(self) -> str:
        return (
            f"steps {self.start} to {self.end}, move {self.move!r}: the loss went from "
            f"{self.loss_before:.6g} to {self.loss_after:.6g}, "
            f"{'kept' if self.kept else 'undone'} ({self.reason})"
        )


@dataclass
class Evidence:
    """The latest losses of an open trial, against the plateau that it started from."""

    plateau: Plateau
    lr: float  #: the smallest so far
    losses: list[float] = field(default_factory=list)

    def add(self, loss: float, lr: float) -> None:
        self.losses, self.lr = [*self.losses[1 - 2 * WINDOW :], loss], min(self.lr, lr)

    def mean(self, count: int = WINDOW) -> float:
        latest, level = self.losses[-count:], self.plateau.level
        return level + sum(loss - level for loss in latest) / max(1, len(latest))

    @property
    def tolerance(self) -> float:
        """The largest change of the loss that is noise, rounding, or too small to matter."""
        level, spread, descent, _ = self.plateau
        is_float32 = array.array("f", self.losses).tolist() == self.losses
        rounding = 8 * abs(level) * (_FLOAT32_EPSILON if is_float32 else sys.float_info.epsilon)
        return max(3 * spread, _SMALLEST_GAIN * descent, rounding)

    @property
    def lr_fall(self) -> float:
        """How far the learning rate has fallen since the plateau was measured, as a share."""
        share = 1 - self.lr / self.plateau.lr
        return share if share > 1e-6 else 0.0

    def most_from_lr_fall(self, d: int) -> float:
        """A smaller step lowers the noise floor in proportion.

        That floor is a sum of at most d squares, so its height is at most √(d/2) deviations of one
        loss. For a floor that does not fluctuate, the whole descent is added.
        """
        deviation = self.plateau.spread * math.sqrt(READ_EVERY)
        return self.lr_fall * (math.sqrt(d / 2) * deviation + self.plateau.descent)

    def is_clearly_lower(self, beyond: float = 0.0) -> bool:
        bar = self.plateau.level - self.tolerance - beyond
        return len(self.losses) >= WINDOW and self.mean() < bar

    @property
    def trend(self) -> int:
        """+1 if the last few losses are clearly above the plateau, -1 if below, and else 0."""
        change = self.mean(READ_EVERY) - self.plateau.level
        return (change > self.tolerance) - (change < -self.tolerance)

    def can_get_there(self, steps: int) -> bool:
        """Whether the loss, falling on as it does now, would be clearly lower within ``steps``."""
        fall = 2 * (self.mean(2 * WINDOW) - self.mean())  # from one window to the next
        return self.is_clearly_lower(beyond=-fall * steps / WINDOW)

    def state_dict(self) -> dict[str, Any]:
        return {"plateau": tuple(self.plateau), "lr": self.lr, "losses": self.losses}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Evidence":
        return cls(Plateau(*state["plateau"]), state["lr"], list(state["losses"]))
