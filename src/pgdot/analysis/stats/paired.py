"""Compare optimizers pair by pair: Wilcoxon's signed-rank test, with Holm's correction."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

LEVEL = 0.05
# Results that agree so far differ only by rounding.
_RELATIVE, _ABSOLUTE = 1e-9, 1e-24


class Verdict(NamedTuple):
    words: str
    wins: int  #: the pairs in which the rival is better
    losses: int
    p_value: float = math.nan
    p_adjusted: float = math.nan


def seeds_needed(comparisons: int) -> int:
    """With fewer, even a win on every seed could be chance."""
    return math.ceil(1 + math.log2(max(1, comparisons) / LEVEL))


def verdicts(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[Verdict]:
    """For each rival's and baseline's results, paired. Lower is better, and infinity is worst.

    If no rival differs from its baseline, the chance that any is said to is at most ``LEVEL``.
    """
    found = [_test(rival, baseline, seeds_needed(len(pairs))) for rival, baseline in pairs]
    tested = sorted((one.p_value, i) for i, one in enumerate(found) if not math.isnan(one.p_value))
    adjusted = 0.0
    for rank, (p_value, i) in enumerate(tested):
        adjusted = min(1.0, max(adjusted, (len(tested) - rank) * p_value))
        words = found[i].words if adjusted <= LEVEL else "no clear difference"
        found[i] = found[i]._replace(words=words, p_adjusted=adjusted)
    return found


def _test(rival: np.ndarray, baseline: np.ndarray, needed: int) -> Verdict:
    with np.errstate(invalid="ignore"):
        gains = np.where(_alike(rival, baseline), 0.0, baseline - rival)
    counts = int((gains > 0).sum()), int((gains < 0).sum())
    if len(gains) < needed:
        return Verdict("too few seeds", *counts)
    if not gains.any():
        return Verdict("no clear difference", *counts, 1.0)
    if all(_alike(own, own[0]).all() for own in (rival, baseline)):
        return Verdict("no test: seeds agree", *counts)  # one observation, many times over
    ranks = stats.rankdata(np.abs(gains[gains != 0])) * np.sign(gains[gains != 0])
    p_value = float(stats.wilcoxon(ranks).pvalue)
    return Verdict("better" if ranks.sum() > 0 else "worse", *counts, p_value)


def _alike(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.isclose(a, b, rtol=_RELATIVE, atol=_ABSOLUTE)
