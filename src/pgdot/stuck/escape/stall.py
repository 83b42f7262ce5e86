"""Detect that the loss has stalled, from its recent values.

Only differences of losses are compared with each other, so neither the loss's unit nor a constant
added to it matters.
"""

import math
from dataclasses import asdict, dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer

from pgdot.stuck.replay import host_scalars

READ_EVERY = 10  #: steps; the mean of their losses is one reading
LR_BAND = 1.5  #: losses are comparable only while the learning rate stays within this factor

_MOST_STRETCHES = 64
_PRECISE, _NEGLIGIBLE, CREEPING = 2e-3, 1e-7, 5e-3  # shares of the whole descent


class Stretch(NamedTuple):
    """Consecutive readings: their number, mean and sum of squared deviations, and the mean lr."""

    count: int  # type: ignore[assignment]
    mean: float
    squares: float
    lr: float

    def then(self, other: "Stretch") -> "Stretch":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / count
        squares = self.squares + other.squares + gap * gap * self.count * share
        return Stretch(
            count, self.mean + gap * share, squares, self.lr + (other.lr - self.lr) * share
        )

    @property
    def spread(self) -> float:
        return math.sqrt(self.squares / max(1, self.count - 1))


def _error(earlier: Stretch, later: Stretch) -> float:
    """The standard error of the difference of their means."""
    return math.hypot(*(s.spread / math.sqrt(s.count) for s in (earlier, later)))


def _fell(earlier: Stretch, later: Stretch, standard_errors: float) -> bool:
    return earlier.mean - later.mean > standard_errors * _error(earlier, later)


class Plateau(NamedTuple):
    level: float
    spread: float  #: the standard deviation of a reading
    descent: float  #: the distance from the first reading of the run
    lr: float


@dataclass
class History:
    """The mean loss of every ten steps since the last kept trial. Its memory is bounded."""

    stretches: list[Stretch] = field(default_factory=list)
    width: int = 1  #: readings in a full stretch
    first: float | None = None
    lr: float | None = None
    lr_has_fallen: bool = False
    steps_since_warm_up: int = 0

    @property
    def steps(self) -> int:
        return READ_EVERY * sum(stretch.count for stretch in self.stretches)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self) | {"stretches": list(map(tuple, self.stretches))}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "History":
        fields: dict[str, Any] = state | {"stretches": [Stretch(*s) for s in state["stretches"]]}
        return cls(**fields)

    def clear(self) -> None:
        self.stretches, self.width = [], 1

    def is_rise(self, lr: float) -> bool:
        return self.lr is not None and lr > self.lr * (1 + 1e-6)

    def add(self, loss: float, lr: float, planned_lr: float) -> None:
        """``planned_lr`` is what a scheduler that starts low is heading for."""
        self.first = loss if self.first is None else self.first
        self.lr_has_fallen |= self.lr is not None and lr < self.lr * (1 - 1e-6)
        is_warm_up = self.is_rise(lr) or (lr < 0.999 * planned_lr and not self.lr_has_fallen)
        self.steps_since_warm_up = 0 if is_warm_up else self.steps_since_warm_up + READ_EVERY
        self.lr = lr
        reading, held = Stretch(1, loss, 0.0, lr), self.stretches
        if held and held[-1].count < self.width:
            held[-1] = held[-1].then(reading)
        else:
            held.append(reading)
        if len(held) == _MOST_STRETCHES and held[-1].count == self.width:
            self.stretches = list(map(Stretch.then, held[::2], held[1::2]))
            self.width *= 2

    def _quarters(self) -> list[Stretch]:
        """The last three quarters of the readings. So the windows grow with the run."""
        held, n = self.stretches, len(self.stretches)
        return [reduce(Stretch.then, held[i * n // 4 : (i + 1) * n // 4]) for i in (1, 2, 3)]

    def level_before(self, steps: int) -> float:
        """The loss about so many steps ago."""
        back = math.ceil(steps / (READ_EVERY * self.width))
        return self.stretches[max(0, len(self.stretches) - 1 - back)].mean

    def latest_fall(self) -> float:
        """How far the loss fell from the third quarter of the readings to the last."""
        _, third, fourth = self._quarters()
        return third.mean - fourth.mean

    def spread(self) -> float:
        """The standard deviation of a reading, in the later half."""
        _, third, fourth = self._quarters()
        freedom = max(1, third.count + fourth.count - 2)
        # Widened as Student's t is, since a few readings may agree by chance.
        return math.sqrt((third.squares + fourth.squares) / freedom) * (1 + 3 / freedom)

    def standstill(self) -> Plateau | None:
        """A plateau if the loss has moved by under 1% in all, even if it falls steadily."""
        if len(self.stretches) < 4 or self.first is None:
            return None
        latest = self._quarters()[-1]
        descent = abs(self.first - latest.mean)
        found = Plateau(latest.mean, self.spread(), descent, latest.lr)
        return found if descent < 0.01 * abs(latest.mean) else None

    def plateau(self, *, eager: bool = False) -> Plateau | None:
        """The plateau, if the loss has stalled, and else None.

        ``eager`` is for trials that cannot hurt: a creeping loss counts, under any schedule.
        """
        held = self.stretches
        if len(held) < 4 or held[-1].count < self.width or self.first is None:
            return None
        second, third, fourth = self._quarters()
        is_new_cycle = self.lr_has_fallen and fourth.lr > 1.02 * third.lr
        if not eager and (is_new_cycle or not third.lr <= fourth.lr * LR_BAND):
            return None
        level = min(third.mean, fourth.mean)
        descent = abs(self.first - level)
        if _error(third, fourth) <= _PRECISE * descent:
            is_lost_in_noise = not _fell(third, fourth, 0.5)
        else:  # slow progress would hide in so much noise, so look further back
            is_lost_in_noise = not (
                _fell(second, third.then(fourth), 0.5) or _fell(third, fourth, 2)
            )
        is_negligible = abs(third.mean - fourth.mean) + fourth.spread <= _NEGLIGIBLE * descent
        is_creeping = eager and third.mean - fourth.mean <= CREEPING * descent
        found = Plateau(level, self.spread(), descent, max(third.lr, fourth.lr))
        return found if is_lost_in_noise or is_negligible or is_creeping else None


@dataclass
class StallMonitor:
    """Takes the real run's losses, and reads them from the device once in ten steps."""

    history: History = field(default_factory=History)
    unread: list[host_scalars.Value] = field(default_factory=list)
    has_diverged: bool = False  #: in the latest reading

    def watch(self, loss: host_scalars.Value, optimizer: Optimizer, device: torch.device) -> bool:
        """Returns whether a mean of losses has now entered the history."""
        self.unread.append(loss)
        if len(self.unread) < READ_EVERY:
            return False
        unread, self.unread = self.unread, []
        losses, lr, planned = read_with_lr(unread, optimizer, device)
        self.has_diverged = not any(map(math.isfinite, losses))
        if is_finite := math.isfinite(mean := sum(losses) / len(losses)):
            self.history.add(mean, lr, planned)
        return is_finite

    def clear(self) -> None:
        self.history.clear()
        self.unread = []

    def state_dict(self) -> dict[str, Any]:
        return {"unread": self.unread, "history": self.history.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.unread, self.history = list(state["unread"]), History.restored(state["history"])


def read_with_lr(
    losses: list[host_scalars.Value], optimizer: Optimizer, device: torch.device
) -> tuple[list[float], float, float]:
    """The losses as floats, and the sums of the groups' ``lr`` and ``initial_lr``."""
    rates, planned = host_scalars.step_sizes(optimizer)
    values = host_scalars.read([*losses, *rates, *planned], device)
    n, groups = len(losses), len(rates)
    return values[:n], sum(values[n : n + groups]), sum(values[n + groups :])
