"""Choose a study's best setting, and tell results that differ from those that only round apart."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pgdot.analysis.stats import targets
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.stored import PackedRun
from pgdot.results.columns import Kind, column
from pgdot.results.runs import Run

TARGET_SHARE = 0.9  #: of the way from the untrained model's loss to a result
_SOLVED = 1e-9  # of that way: what is left then is not ranked
_ROUNDING = 1e-6  # of a value, in float32


def scores(runs: Sequence[Run], select: str, protocol: Protocol) -> np.ndarray:
    """Each tuning run's median over its seeds. NaN if it failed, or most of them diverged."""
    worst = protocol.worst(select)
    return np.array([run.median(select, worst) if _has_trained(run) else math.nan for run in runs])


def _has_trained(run: Run) -> bool:
    return run.complete and math.isfinite(run.median("final_loss"))


def best(
    runs: Sequence[Run], select: str, protocol: Protocol, target: tuple[str, float] | None = None
) -> int | None:
    """The number of the best tuning run. Of equals, the one that reaches the target first."""
    sign = protocol.sign(select)
    found = sign * scores(runs, select, protocol)
    if np.isnan(found).all():
        return None
    lowest = float(np.nanmin(found))
    start = starting_value([runs[int(np.nanargmin(found))]], select)
    equal = np.flatnonzero(found <= lowest + resolution(lowest, start)).tolist()
    if len(equal) == 1:
        return int(equal[0])
    name = curve_of(select)
    ends = [runs[number].median(name, protocol.worst(name)) for number in equal]
    level = default_target(name, float(np.median(ends)), starting_value(runs, name), protocol)
    wanted = [target, (name, level)] if target else [(name, level)]
    return int(min(equal, key=lambda number: _costs(runs[number], wanted, protocol)))


def _costs(run: Run, wanted: list[tuple[str, float]], protocol: Protocol) -> list[float]:
    """The gradients to each target that the run logs, and then those of the whole run."""
    rows, found = rows_of([run]), []
    for name, level in wanted:
        if name in rows:
            is_higher = protocol.is_higher_better(name)
            costs = targets.time_to_target(rows, ["seed"], name, level, is_higher)
            found.append(float(np.median(costs["grad_evals"])))
    return [*found, run.median("grad_evals")]


def rows_of(runs: Sequence[Run]) -> pd.DataFrame:
    """Those of their ``metrics.csv``."""
    frames = []
    for run in runs:
        if isinstance(run, PackedRun) and run.columns:
            frames.append(pd.DataFrame(run.columns, dtype=float))
        elif run.complete and run.folder:
            frames.append(pd.read_csv(run.folder.metrics).astype(float))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def curve_of(name: str) -> str:
    """The logged value that it comes from."""
    return "loss" if column(name).kind is Kind.OUTCOME else name


def starting_value(runs: Sequence[Run], name: str) -> float:
    """For a loss, that of the untrained model. NaN for any other value."""
    if not column(name).is_loss:
        return math.nan
    found = [v for run in runs for v in run.summary.get("first_loss", ()) if v is not None]
    if not found and len(rows := rows_of(runs)):  # runs of 0.3.0 have only their rows
        found = rows.drop_duplicates("seed")["loss"].dropna().tolist()
    return float(np.median(found)) if found else math.nan


def default_target(name: str, result: float, start: float, protocol: Protocol) -> float:
    """Most of the way from the start to that result. Without a start, as if it were as far as 0."""
    if not math.isfinite(result):
        return math.nan
    way = start - result if result < start < math.inf else protocol.sign(name) * abs(result)
    return result + (1 - TARGET_SHARE) * way


def resolution(result: ArrayLike, start: float) -> np.ndarray:
    """Losses that are no further than this from that one count as equal to it."""
    with np.errstate(invalid="ignore"):
        way = np.abs(start - np.asarray(result))
        found = _SOLVED * way + _ROUNDING * np.minimum(np.abs(result), way)
    return np.where(np.isfinite(found), found, 0.0)
