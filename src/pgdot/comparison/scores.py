"""What a benchmark's final runs gave: for each optimizer, and between two on one problem."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from statistics import median_low, mode
from typing import NamedTuple

import numpy as np
import pandas as pd

from pgdot.analysis.stats import intervals, targets
from pgdot.analysis.stats.intervals import Interval
from pgdot.comparison import choice
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.record import Comparison, Entry
from pgdot.comparison.search import Value
from pgdot.results.columns import column
from pgdot.results.runs import Run

_POINTS = 150  # of a curve: so many first rows, and as many again over the whole run
_HUGE = 1e300  # stands in for infinity, between which one cannot interpolate


class Curve(NamedTuple):
    """Over the final seeds. NaN where too many have diverged."""

    x: np.ndarray
    median: np.ndarray
    low: np.ndarray  #: the quartiles
    high: np.ndarray


@dataclass(eq=False)
class Finalist:
    """The winners of an entry's studies on their fresh seeds, or those with one key varied."""

    entry: Entry
    protocol: Protocol
    by_study: list[list[Run]]
    step_seconds: float | None = None  #: if timed apart from its runs; NaN if it could not be

    @property
    def runs(self) -> list[Run]:
        return [run for own in self.by_study for run in own]

    @cached_property
    def seeds(self) -> np.ndarray:
        """Studies by final seeds."""
        return np.array([self.protocol.fresh_seeds(n) for n in range(len(self.by_study))])

    def varied(self, key: str, value: str) -> "Finalist":
        by_study = [study.varied.get(key, {}).get(value, []) for study in self.entry.studies]
        return Finalist(self.entry, self.protocol, by_study)

    def chosen(self, key: str) -> list[Value]:
        """In each study that has a winner."""
        return [study.settings[key] for study in self.entry.studies if study.settings]

    @property
    def settings(self) -> dict[str, Value]:
        """Over several studies, each key's middle value, or its most common choice."""
        space = self.entry.space if self.runs else {}
        return {k: (mode if space[k].choices else median_low)(self.chosen(k)) for k in space}

    @property
    def tuned(self) -> dict[str, Value]:
        return {k: value for k, value in self.settings.items() if k not in self.entry.no_effect}

    @property
    def edges(self) -> dict[str, tuple[str, int]]:
        """For each key that half of the winners have at one end: which end, and how many do."""
        found, studies = {}, [study for study in self.entry.studies if study.settings]
        for key in self.tuned:
            own = self.entry.space[key]
            ends = [own.edge(s.settings[key], [draw[key] for draw in s.draws]) for s in studies]
            for end in ("lower", "upper"):
                if 2 * ends.count(end) >= len(ends):
                    found[key] = end, ends.count(end)
        return found

    def _by_seed(self, name: str, missing: float) -> np.ndarray:
        found = {
            seed: value
            for run in self.runs
            if run.complete
            for seed, value in zip(run.summary["seeds"], run.final(name), strict=True)
            if value is not None
        }
        return np.array([[found.get(seed, missing) for seed in own] for own in self.seeds], float)

    def values(self, name: str) -> np.ndarray:
        """Studies by seeds. One that failed or diverged has the worst value there is."""
        return self._by_seed(name, self.protocol.worst(name))

    def results(self, name: str) -> np.ndarray:
        return units(self.values(name))

    def estimate(self, name: str) -> Interval:
        if not self.runs:
            return Interval(math.nan, math.nan, math.nan, 0)
        return intervals.median_or_range(self.results(name))[0]

    def typical(self, name: str) -> float:
        """The median of a count, over the seeds that have it."""
        return float(pd.Series(self._by_seed(name, math.nan).ravel()).dropna().median())

    @property
    def studies_unperturbed(self) -> int:
        """Those in which a perturbed optimizer's winner left all its seeds alone."""
        if not self.entry.perturbs:
            return 0
        return int((self._by_seed("perturbations", math.nan) == 0).all(axis=1).sum())

    @cached_property
    def rows(self) -> pd.DataFrame:
        rows = choice.rows_of(self.runs)
        if self.step_seconds is None or rows.empty:
            return rows
        return rows.assign(seconds=rows["step"] * self.step_seconds)

    def curve(self, name: str, cost: str) -> Curve | None:
        """Against steps, gradients or seconds. A seed that has stopped keeps its last value."""
        if name not in self.rows or cost not in self.rows:
            return None
        worst = self.protocol.sign(name) * _HUGE
        values = self.rows[name].where(np.isfinite(self.rows["loss"]), worst).clip(-_HUGE, _HUGE)
        rows = pd.DataFrame({"seed": self.rows["seed"], "x": self.rows[cost], "y": values}).dropna()
        if rows.empty:
            return None
        # The seeds may log at different costs, so all are read at the typical ones.
        x = rows.groupby(rows.groupby("seed").cumcount())["x"].median().sort_values().to_numpy()
        spread = np.linspace(0, len(x) - 1, _POINTS).round().astype(int)
        x = x[np.union1d(spread, np.arange(min(_POINTS, len(x))))]
        found = [np.interp(x, own["x"], own["y"]) for _, own in rows.groupby("seed")]
        found += [np.full(len(x), worst)] * (self.seeds.size - len(found))
        parts = (
            np.median(found, axis=0),
            np.quantile(found, 0.25, axis=0, method="lower"),
            np.quantile(found, 0.75, axis=0, method="higher"),
        )
        return Curve(x, *(np.where(np.abs(part) < 1e100, part, np.nan) for part in parts))

    def costs(self, name: str, level: float) -> pd.DataFrame:
        """By seed: those up to the target, and the time of a step."""
        seeds = self.seeds.ravel()
        if name not in self.rows:
            return pd.DataFrame(math.inf, seeds, list(targets.COSTS)).assign(
                seconds_per_step=math.nan
            )
        is_higher = self.protocol.is_higher_better(name)
        found = targets.time_to_target(self.rows, ["seed"], name, level, is_higher)
        last = self.rows.drop_duplicates("seed", keep="last").set_index("seed")
        found = found.set_index("seed").reindex(seeds, fill_value=math.inf)
        return found.assign(seconds_per_step=last.get("seconds", math.nan) / last["step"])

    def median_of(self, by_seed: pd.Series) -> float:
        return float(np.median(units(by_seed.to_numpy().reshape(self.seeds.shape))))

    @property
    def state_bytes(self) -> np.ndarray:
        return self._by_seed("state_bytes", math.nan).ravel()

    @property
    def is_compiled(self) -> bool:
        """Whether its seconds are those of compiled steps."""
        return self.step_seconds is None and any(run.summary.get("compiled") for run in self.runs)


def units(values: np.ndarray) -> np.ndarray:
    """What is independent, of studies by seeds: each study's median, or one study's seeds."""
    return np.median(values, axis=1) if len(values) > 1 else values[0]


class Pairs(NamedTuple):
    """A rival's results beside a baseline's."""

    tested: tuple[np.ndarray, np.ndarray]  #: as the test takes them: lower is better
    gain: Interval  #: over 0 where the rival is better
    is_relative: bool  #: whether the gain is a share of the baseline's value, or a difference


def pairs(
    rival: np.ndarray, baseline: np.ndarray, name: str, start: float, protocol: Protocol
) -> Pairs:
    """``start`` is the untrained model's loss, or NaN."""
    sign = protocol.sign(name)
    with np.errstate(invalid="ignore"):
        apart = np.abs(rival - baseline)
    is_tie = apart <= choice.resolution(np.minimum(rival, baseline), start)
    both = np.array([np.where(is_tie, baseline, rival), baseline])
    is_finite, floor = np.isfinite(both), choice.resolution(0, start)
    floored = np.maximum(both, floor)
    is_positive = (both[is_finite] >= 0).all() and (floored[is_finite] > 0).all()
    is_relative = bool(is_positive) and not column(name).is_share
    scaled = sign * both
    if is_relative:
        scaled[is_finite] = sign * np.log(floored[is_finite])
    with np.errstate(invalid="ignore", over="ignore"):
        *gain, count = intervals.centre(np.where(scaled[0] == scaled[1], 0, scaled[1] - scaled[0]))
        if is_relative:
            gain = list(-sign * np.expm1(-sign * np.array(gain)) + 0.0)
    # The tunings' luck multiplies a loss. One study's seeds are tested as they are.
    tested = scaled if protocol.studies > 1 else sign * both
    return Pairs((tested[0], tested[1]), Interval(gain[0], gain[1], gain[2], count), is_relative)


@dataclass
class Contest:
    """All optimizers on one problem."""

    problem: str
    finalists: list[Finalist]
    protocol: Protocol

    @property
    def select(self) -> str:
        return self.finalists[0].entry.select

    @property
    def baseline(self) -> Finalist:
        return next(one for one in self.finalists if one.entry.optimizer == self.protocol.baseline)

    def _is_logged(self, name: str) -> bool:
        runs = (run for one in self.finalists for run in one.runs)
        return any(name in run.outcomes or name in run.summary.get("logged", ()) for run in runs)

    @cached_property
    def judged(self) -> str:
        """What the verdict is about: by default ``select``, on the test set if there is one."""
        on_test = re.sub(r"^val(id(ation)?)?", "test", self.select)
        return self.protocol.judge or (on_test if self._is_logged(on_test) else self.select)

    @cached_property
    def accuracy(self) -> str | None:
        """The accuracy to show beside it."""
        found = next(filter(self._is_logged, ("test_accuracy", "val_accuracy")), None)
        return None if found == self.judged else found

    @property
    def plotted(self) -> str:
        return choice.curve_of(self.select)

    @cached_property
    def start(self) -> float:
        """The judged value of the untrained model, if that is a loss."""
        return choice.starting_value(self.baseline.runs, self.judged)

    def compare(self, rival: Finalist, other: Finalist) -> Pairs:
        results = rival.results(self.judged), other.results(self.judged)
        return pairs(*results, self.judged, self.start, self.protocol)

    @cached_property
    def winners(self) -> list[Finalist]:
        """Those with the best median, if any is finite."""
        sign = self.protocol.sign(self.judged)
        medians = [sign * one.estimate(self.judged).estimate for one in self.finalists]
        lowest = min(filter(math.isfinite, medians), default=math.nan)
        limit = lowest + choice.resolution(lowest, self.start)
        return [one for one, median in zip(self.finalists, medians, strict=True) if median <= limit]

    @cached_property
    def target(self) -> tuple[str, float]:
        """By default it follows from the baseline's first study, so no rival or study moves it."""
        if given := self.finalists[0].entry.target:
            return given[0], given[1]
        name, trained = self.plotted, [one for one in self.finalists if one.runs]
        for one in [self.baseline, *trained]:  # the others only if the baseline has diverged
            for runs, values in zip(one.by_study, one.values(name), strict=True):
                if math.isfinite(result := float(np.median(values))):
                    start = choice.starting_value(runs, name)
                    return name, choice.default_target(name, result, start, self.protocol)
        return name, math.nan

    def to_target(self, one: Finalist, cost: str) -> float:
        return one.median_of(self.costs[one.entry.optimizer][cost])

    @cached_property
    def costs(self) -> dict[str, pd.DataFrame]:
        return {one.entry.optimizer: one.costs(*self.target) for one in self.finalists}


def contests(comparison: Comparison) -> list[Contest]:
    protocol = comparison.protocol

    def finalist(entry: Entry) -> Finalist:
        timed = comparison.step_seconds.get(entry.problem)
        seconds = timed.get(entry.optimizer, math.nan) if timed else None
        return Finalist(entry, protocol, [study.final for study in entry.studies], seconds)

    by_problem = comparison.by_problem().items()
    return [Contest(name, list(map(finalist, own)), protocol) for name, own in by_problem]
