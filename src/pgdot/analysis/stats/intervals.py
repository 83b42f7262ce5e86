"""Estimates with 95% confidence intervals. Each value passed in is one independent unit."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

_TAIL = 0.025
_HUGE, _MOST_FOR_PAIRS = 1e300, 200


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float
    n: int

    def __format__(self, form: str) -> str:
        estimate, low, high = (_text(value, form or ".4g") for value in self[:3])
        return f"{estimate} [{low}, {high}]"


def _text(value: float, form: str) -> str:
    return (
        format(value, form) if math.isfinite(value) else {1: "∞", -1: "-∞"}.get(np.sign(value), "-")
    )


@cache
def _outside(n: int) -> int:
    return int(stats.binom.ppf(_TAIL, n, 0.5))


def median(values: ArrayLike) -> Interval:
    """The exact interval from order statistics. It is unbounded under six values.

    Infinite values take part by their rank, so a seed that is censored at the end of its run, or
    has diverged, is counted and not dropped.
    """
    ordered = np.sort(np.asarray(values, dtype=float))
    n = len(ordered)
    middle = float(ordered[(n - 1) // 2] / 2 + ordered[n // 2] / 2)
    outside = _outside(n)
    if outside == 0:
        return Interval(middle, -math.inf, math.inf, n)
    return Interval(middle, float(ordered[outside - 1]), float(ordered[n - outside]), n)


def median_or_range(values: ArrayLike) -> tuple[Interval, float]:
    """As ``median``, but under six values their range. Returns the interval's confidence too."""
    interval, sample = median(values), np.asarray(values, dtype=float)
    confidence = min(1 - 2 * _TAIL, 1 - 2.0 ** (1 - interval.n))
    if confidence < 1 - 2 * _TAIL:
        interval = interval._replace(low=float(sample.min()), high=float(sample.max()))
    return interval, confidence


def centre(differences: ArrayLike) -> Interval:
    """Hodges and Lehmann's estimate, whose interval agrees with the signed-rank test.

    Under six values the interval is unbounded. For many, the median's saves memory.
    """
    sample = np.clip(np.asarray(differences, dtype=float), -_HUGE, _HUGE)  # so that ∞ - ∞ is 0
    if (n := len(sample)) > _MOST_FOR_PAIRS:
        return median(differences)
    means = np.sort((sample[:, None] + sample)[np.triu_indices(n)] / 2)
    means = np.where(np.abs(means) > _HUGE / 4, np.copysign(math.inf, means), means)
    middle, outside = median(means).estimate, _rank_sums_outside(n)
    if outside == 0:
        return Interval(middle, -math.inf, math.inf, n)
    return Interval(middle, float(means[outside - 1]), float(means[-outside]), n)


@cache
def _rank_sums_outside(n: int) -> int:
    """How many of the lowest sums of signed ranks are, together, rarer than the tail."""
    chances = np.ones(1)
    for rank in range(1, n + 1):
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    return int((chances.cumsum() <= _TAIL).sum())


def mean(values: ArrayLike) -> Interval:
    """Student's t interval, for the few seeds of a network."""
    sample = np.asarray(values, dtype=float)
    n = len(sample)
    with np.errstate(invalid="ignore"):
        middle = float(sample.mean())
    if n < 2 or not math.isfinite(middle):
        return Interval(middle, -math.inf, math.inf, n)
    half = float(stats.t.ppf(1 - _TAIL, n - 1) * sample.std(ddof=1) / math.sqrt(n))
    return Interval(middle, middle - half, middle + half, n)


def share(values: ArrayLike) -> Interval:
    """Clopper and Pearson's interval. A unit may itself be a share, which makes it conservative."""
    sample = np.asarray(values, dtype=float)
    n, hits = len(sample), float(sample.sum())
    low = float(stats.beta.ppf(_TAIL, hits, n - hits + 1)) if hits > 0 else 0.0
    high = float(stats.beta.ppf(1 - _TAIL, hits + 1, n - hits)) if hits < n else 1.0
    return Interval(hits / n, low, high, n)
