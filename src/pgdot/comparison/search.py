"""Search spaces, and the quasi-random draws from them."""

import hashlib
import json
import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep
from hydra.errors import HydraException
from scipy.stats import qmc

from pgdot.config.composer import MOST_RUNS, swept_values
from pgdot.config.spelling import quote
from pgdot.errors import InputError

Value = int | float | str  #: a choice stays the text of its override

#: For an optimizer whose config names no range for it. Adam has the same.
LEARNING_RATES = "tag(log, interval(1e-4, 1))"
SGD_RATES = "tag(log, interval(1e-4, 10))"  #: as in conf/optimizer/gd.yaml
_EDGE = 0.05  # of a range, at each end
_FORMS = "write 'tag(log,interval(LOW,HIGH))', 'interval(LOW,HIGH)', A,B,C or one value"


@dataclass(frozen=True)
class Range:
    """An interval, or else ``choices``."""

    text: str
    low: float = 0
    high: float = 0
    is_log: bool = False
    choices: tuple[str, ...] = ()

    @classmethod
    def parse(cls, key: str, text: str) -> "Range":
        """In Hydra's grammar, as its Optuna sweeper takes it."""
        try:
            override = OverridesParser.create().parse_override(f"x={text}")
            interval = override.value()
            if not isinstance(interval, IntervalSweep):
                choices = tuple(swept_values(override))
                if len(choices) > MOST_RUNS:
                    raise InputError(f"{key}={text} has over {MOST_RUNS:,} values: give fewer")
                if not all(choices) or not choices:
                    raise ValueError
                return cls(text, choices=choices)
        except (HydraException, ValueError):
            raise InputError(f"{key}={text} is no range: {_FORMS}") from None
        low, high, is_log = interval.start, interval.end, "log" in interval.tags
        assert low is not None and high is not None
        if interval.tags - {"log"}:
            raise InputError(f"{key}={text}: the only tag is log")
        if not -math.inf < low < high < math.inf:
            raise InputError(f"{key}={text}: give two finite ends, the lower one first")
        if is_log and low <= 0:
            raise InputError(f"{key}={text}: on a log scale, both ends must be over 0")
        return cls(text, low, high, is_log)

    def __str__(self) -> str:
        scale = ", log scale" if self.is_log else ""
        return ", ".join(self.choices) or f"{self.low:g} to {self.high:g}{scale}"

    def farthest(self, value: Value, tried: list[Value]) -> Value:
        """Of those values, the one that is least like this one."""
        if self.choices:
            return next((other for other in tried if other != value), value)
        return max(tried, key=lambda other: abs(self._scaled(other) - self._scaled(value)))

    def _scaled(self, value: Any) -> float:
        return math.log(value) if self.is_log else float(value)

    def at(self, share: float) -> Value:
        """The value at so much of the way, from 0 to 1."""
        if self.choices:
            return self.choices[min(int(share * len(self.choices)), len(self.choices) - 1)]
        is_whole = isinstance(self.low, int)
        end = self.high + 1 if is_whole else self.high  # whole numbers are rounded down
        low, high = self._scaled(self.low), self._scaled(end)
        value = low + share * (high - low)
        value = math.exp(value) if self.is_log else value
        if is_whole:
            return int(min(max(math.floor(value), self.low), self.high))
        # Three digits read well in a table. A narrow range needs more.
        width = (self.high - self.low) / max(abs(self.low), abs(self.high))
        digits = 3 + max(0, math.floor(-math.log10(width)))
        return min(max(float(f"{value:.{digits}g}"), self.low), self.high)

    def edge(self, chosen: Value, tried: list[Any]) -> str | None:
        """ "lower" or "upper", if the value is near that end or nothing beyond it was tried."""
        if self.choices:
            return None
        low, high = self._scaled(self.low), self._scaled(self.high)
        share = (self._scaled(chosen) - low) / (high - low)
        if share < 0.5:
            return "lower" if share <= _EDGE or chosen == min(tried) else None
        return "upper" if share >= 1 - _EDGE or chosen == max(tried) else None


def draws(space: dict[str, Range], count: int, seed: int) -> list[dict[str, Value]]:
    """More draws begin with the same ones. A key's draws do not depend on the other keys."""
    shares = {key: _shares(key, count, seed) for key in space}
    return [{key: space[key].at(shares[key][i]) for key in space} for i in range(count)]


def _shares(key: str, count: int, seed: int) -> list[float]:
    """Sobol's sequence in one dimension, shifted, and shuffled within each doubling.

    So any 2^k first draws are evenly spaced, and the keys are independent of one another. Hashes
    stand in for a generator, whose numbers may change with NumPy's version.
    """

    def hashed(place: int) -> float:
        digest = hashlib.blake2b(f"{seed}/{key}/{place}".encode(), digest_size=6).digest()
        return int.from_bytes(digest) / 2**48

    points = _sobol((count - 1).bit_length())
    order = sorted(range(len(points)), key=lambda place: (place.bit_length(), hashed(place)))
    return [float(points[place] + hashed(-1)) % 1 for place in order[:count]]


@cache
def _sobol(doublings: int) -> list[float]:
    return list(qmc.Sobol(1, scramble=False).random_base2(doublings)[:, 0])


def parsed(value: Value) -> Any:
    """What a drawn value is in the config."""
    if not isinstance(value, str):
        return value
    return OverridesParser.create().parse_override(f"x={value}").value()


def as_text(value: Any) -> str:
    """A config's value as an override has it."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_text, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{as_text(item)}' for key, item in value.items())}}}"
    if isinstance(value, str):
        return value if re.fullmatch(r"[\w.+-]+", value, re.ASCII) else quote(value)
    return json.dumps(value)
