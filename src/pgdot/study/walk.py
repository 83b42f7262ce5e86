"""The vertex-repelling walk of equation (2), and its reinforced counterpart, many walks at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

LogWeight = Callable[[np.ndarray], np.ndarray]

# The reinforced walk swaps L and R, which is the same as the weight 1/w.
WALKS: dict[str, LogWeight] = {
    "simple": np.zeros_like,
    "repelling, w = 1 + n": np.log1p,
    "repelling, w = 1 + n⁵": lambda n: np.log1p(n**5),
    "repelling, w = exp(n)": lambda n: n,
    "reinforced, w = 1 + n": lambda n: -np.log1p(n),
}
_MARGIN = 1000
_PATHS = 3


class Walks(NamedTuple):
    times: np.ndarray
    position: np.ndarray  #: ``[times, walks]``
    extent: np.ndarray  #: the number of sites visited so far
    late_sites: np.ndarray  #: per walk, the number of sites visited in the second half


def simulate(log_weight: LogWeight, n_walks: int, times: np.ndarray, seed: int = 0) -> Walks:
    """Step left with probability w(R) / (w(L) + w(R)), for the visits L and R next door."""
    random, steps = np.random.default_rng(seed), int(times[-1])
    log_w = log_weight(np.arange(steps + 1, dtype=float))
    visits, origin = np.zeros((n_walks, 1), np.int32), 0
    z, low, high, late_low, late_high = np.zeros((5, n_walks), np.int64)
    wanted, position, extent = set(times.tolist()), [], []
    for t in range(steps):
        if t % _MARGIN == 0:  # room for the next stretch, however it goes
            grow = max(0, int(np.abs(z).max()) + _MARGIN + 1 - origin)
            visits, origin = np.pad(visits, ((0, 0), (grow, grow))), origin + grow
            flat, centres = visits.ravel(), np.arange(n_walks) * visits.shape[1] + origin
        here = centres + z
        p_left = special.expit(log_w[flat[here + 1]] - log_w[flat[here - 1]])
        flat[here] += 1
        z = z + np.where(random.random(n_walks) < p_left, -1, 1)
        low, high = np.minimum(low, z), np.maximum(high, z)
        late = t > steps // 2
        late_low, late_high = (
            (np.minimum(late_low, z), np.maximum(late_high, z)) if late else (z, z)
        )
        if t + 1 in wanted:
            position.append(z)
            extent.append(high - low + 1)
    return Walks(times, np.array(position), np.array(extent), late_high - late_low + 1)


def exponent(times: np.ndarray, position: np.ndarray) -> tuple[float, float, float]:
    """The slope of log E Z² against log t, with a bootstrap interval over the walks."""
    squares = position.astype(float) ** 2

    def slope(walks: np.ndarray) -> float:
        return float(np.polyfit(np.log(times), np.log(squares[:, walks].mean(1)), 1)[0])

    walks = np.arange(squares.shape[1])
    options = dict(vectorized=False, n_resamples=1000, method="percentile", rng=0)
    low, high = stats.bootstrap((walks,), slope, **options).confidence_interval
    return slope(walks), float(low), float(high)


def study(n_walks: int, steps: int) -> dict[str, pd.DataFrame]:
    """Sample paths, growth and exponents. The exponent is fitted over the last two decades."""
    spaced = np.unique(np.geomspace(10, steps, 41).round().astype(int))
    times = np.union1d(spaced, np.linspace(0, steps, 501, dtype=int)[1:])
    growing = np.isin(times, spaced)
    fitted = growing & (times >= steps / 100)
    paths, growth, exponents = [], [], []
    for name, log_weight in WALKS.items():
        walks = simulate(log_weight, n_walks, times)
        for index in range(_PATHS):
            columns = {"walk": name, "path": index, "t": times, "z": walks.position[:, index]}
            paths.append(pd.DataFrame(columns))
        means = {"mean_square": (walks.position**2).mean(1), "range": walks.extent.mean(1)}
        growth.append(pd.DataFrame({"walk": name, "t": times, **means})[growing])
        slope, low, high = exponent(times[fitted], walks.position[fitted])
        late = {
            "late_sites": np.median(walks.late_sites),
            "fewest_late_sites": min(walks.late_sites),
        }
        size = {"walk": name, "walks": n_walks, "steps": steps}
        exponents.append(size | {"exponent": slope, "low": low, "high": high} | late)
    return {
        "paths": pd.concat(paths),
        "growth": pd.concat(growth),
        "exponents": pd.DataFrame(exponents),
    }
