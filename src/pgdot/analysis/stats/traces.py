"""A run's CSV files as arrays, thinned so that a long run takes no more memory."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pgdot.results.folder import STACKED_VERSION, damaged
from pgdot.results.metrics import column_names
from pgdot.results.runs import Run

_MOST_POINTS = 600


class Trace(NamedTuple):
    steps: np.ndarray
    seeds: list[int]
    columns: dict[str, np.ndarray]  #: each is ``[steps, seeds]``


class Curves(NamedTuple):
    steps: np.ndarray
    quartiles: dict[str, np.ndarray]  #: each is ``[3, steps]``: the first, the median, the third


def metrics(run: Run) -> Trace:
    """Evenly spaced logged steps and the last one. The loss is infinite once it has diverged."""
    assert run.folder is not None
    summary, every = run.summary, run.settings.get("log_every")
    every = max(1, every) if isinstance(every, int) else 1
    interval = every * (summary.get("steps_per_epoch") or 1)
    stride = math.ceil(summary.get("total_steps", 1) / interval / _MOST_POINTS)
    trace = _read(run.folder.metrics, run, max(1, stride))
    trace = trace._replace(columns=run.named_truly(trace.columns))
    if (loss := trace.columns.get("loss")) is None:
        raise damaged(run.folder.metrics, "it has no loss")
    loss[np.maximum.accumulate(~np.isfinite(loss))] = np.inf
    return trace


def occupation(run: Run) -> Trace:
    assert run.folder is not None
    return _read(run.folder.occupation, run, 1)


def _read(path: Path, run: Run, every: int) -> Trace:
    """``every`` counts logged steps."""
    seeds = run.summary["seeds"]
    try:
        with path.open(encoding="utf-8") as file:
            names = column_names(file.readline())
            lines = list(file if every == 1 else _thinned(file, every))
        if names[:2] != ["step", "seed"] or not lines:
            raise ValueError
        rows = np.loadtxt(lines, delimiter=",", ndmin=2)
        if (
            run.summary.get("format_version") != STACKED_VERSION
        ):  # the Trainer fits each seed on its own
            seeds, rows = _filled_in(rows, seeds, run.complete)
        table = rows.reshape(-1, len(seeds), len(names))
        if (table[:, :, 1] != seeds).any() or not np.isfinite(table[:, :, 0]).all():
            raise ValueError
    except OSError as error:
        raise damaged(path, type(error).__name__) from error
    except ValueError as error:
        raise damaged(path, "it is not a whole row for each step and seed") from error
    columns = {name: table[:, :, i] for i, name in enumerate(names) if i > 1}
    return Trace(table[:, 0, 0].astype(int), seeds, columns)


def _filled_in(
    rows: np.ndarray, seeds: list[int], is_complete: bool
) -> tuple[list[int], np.ndarray]:
    """A row for each step and seed. One that has stopped early keeps its last values.

    Of an unfinished run, a seed that is under way is left out once another has got further.
    """
    own = {seed: found for seed in seeds if len(found := rows[rows[:, 1] == seed])}
    if sum(map(len, own.values())) != len(rows) or (is_complete and len(own) != len(seeds)):
        raise ValueError
    steps = np.unique(rows[:, 0])
    if not is_complete and own[max(own)][-1, 0] < steps[-1]:
        del own[max(own)]
    picked = (r[(np.searchsorted(r[:, 0], steps, side="right") - 1).clip(0)] for r in own.values())
    table = np.stack(list(picked), axis=1)
    table[:, :, 0] = steps[:, None]
    # A test score is there only once a seed has ended. Until all have, there is no median of it.
    is_to_come = np.isnan(table) & np.isfinite(table[:, :, 2:3])
    table = np.where(is_to_come.any(axis=1, keepdims=True), np.nan, table)
    return list(own), table


def _thinned(lines: Iterator[str], every: int) -> Iterator[str]:
    held: list[str] = []
    lead, is_kept, count = "\n", True, 0
    for line in lines:
        if not line.startswith(lead):
            step = line.partition(",")[0]
            if int(step) > 0:
                count += 1
            held, lead, is_kept = [], f"{step},", count % every == 0
        if is_kept:
            yield line
        else:
            held.append(line)
    yield from held


def aligned(traces: Sequence[Trace]) -> list[Trace]:
    """All on the same steps. A run that ended early keeps its last values."""
    steps, found = np.unique(np.concatenate([trace.steps for trace in traces])), []
    for own_steps, seeds, columns in traces:
        rows = (np.searchsorted(own_steps, steps, side="right") - 1).clip(0)
        found.append(Trace(steps, seeds, {name: values[rows] for name, values in columns.items()}))
    return found


def pool(traces: Sequence[Trace]) -> Trace:
    """As one trace, with each seed once."""
    if len(traces) == 1:
        return traces[0]
    traces = aligned(traces)
    places = {seed: i for i, seed in enumerate(seed for t in traces for seed in t.seeds)}
    seeds = sorted(places)
    columns = {
        name: np.hstack([t.columns[name] for t in traces])[:, [places[seed] for seed in seeds]]
        for name in traces[0].columns
        if all(name in trace.columns for trace in traces)
    }
    return Trace(traces[0].steps, seeds, columns)


def over_seeds(trace: Trace) -> Curves:
    """A value that is not finite ranks last."""
    quartiles, last = {}, len(trace.seeds) - 1
    for name, values in trace.columns.items():
        ordered = np.sort(values, axis=1).T
        with np.errstate(invalid="ignore"):
            middle = ordered[last // 2] / 2 + ordered[(last + 1) // 2] / 2
        quartiles[name] = np.stack((ordered[last // 4], middle, ordered[last - last // 4]))
    if "perturbations" in trace.columns:  # a median would hide those of a few seeds
        quartiles["perturbations"] = np.tile(trace.columns["perturbations"].mean(1), (3, 1))
    return Curves(trace.steps, quartiles)
