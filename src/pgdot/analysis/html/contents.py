"""The JSON behind the interactive page: an index of its table rows, and each row's results."""

import base64
import json
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from pgdot.analysis.figures.plot_styles import DASHES, MARKERS, give_styles
from pgdot.analysis.stats import failed_runs, outcomes, traces
from pgdot.analysis.stats.path_map import PathMap, SeedPath
from pgdot.analysis.stats.series import Series, Sweep, to_series, to_sweeps
from pgdot.config import repeat
from pgdot.errors import InputError
from pgdot.results.columns import COSTS
from pgdot.results.labels import short_name
from pgdot.results.runs import Run, sort_key

_NUMBERS = 1_200_000  # in all curves together, which then take 6.4 MB
_PATH_POINTS = 100_000  # in all paths together
_MOST_TROUBLES = 200
_TRIAL_NUMBERS = 10  # what a trial takes as text
_FLOAT32 = np.finfo(np.float32)


class Contents:
    def __init__(self, root: Path, runs: list[Run]) -> None:
        """``runs`` are checked, and in order."""
        self._root, self._runs = root, runs
        self.series = to_series((run for run in runs if "seeds" in run.summary), unfinished=True)
        self.sweeps = to_sweeps(self.series)
        # In steps, so that a live page need not thin every curve anew for each new run.
        self.numbers_each = _NUMBERS // (100 * math.ceil(max(1, len(self.series)) / 100))

    def whole(self) -> dict[str, Any]:
        found = {self.id(one): self.results(one) for one in self.series}
        return {"index": self.index(), "results": found}

    def id(self, one: Series) -> str:
        return failed_runs.name(self._root, one.runs[0])

    def results(self, one: Series) -> dict[str, Any]:
        return _results_of(self._root, one, self.numbers_each)

    def index(self) -> dict[str, Any]:
        listed = failed_runs.failed_rows(self._root, self._runs)
        listed = [row for row in listed if row["status"] not in ("pending", "running")]
        listed.sort(key=lambda row: row["status"] not in ("failed", "unreadable"))
        return {
            "statuses": Counter(run.status for run in self._runs),
            "troubles": listed[:_MOST_TROUBLES],
            "troubleCount": len(listed),
            "markers": [marker[1:] for marker in MARKERS],
            "dashes": DASHES,
            "sweeps": list(map(self._sweep, self.sweeps)),
        }

    def maps(self, maps: list[PathMap]) -> list[dict[str, Any]]:
        points = max(2, _PATH_POINTS // max(1, sum(len(one.paths) for one in maps)))
        return [
            {
                "title": one.title,
                "caption": one.caption,
                "axes": one.axes,
                "ranges": [list(map(_number, ends)) for ends in one.bounds.T.tolist()],
                "ground": _ground(one),
                "paths": {self.id(path.series): _thinned(path, points) for path in one.paths},
            }
            for one in maps
        ]

    def _sweep(self, sweep: Sweep) -> dict[str, Any]:
        first, names = sweep.series[0].settings, _names(sweep.keys)
        shared = {
            key: value
            for key, value in first.items()
            if all(key in one.settings and one.settings[key] == value for one in sweep.series)
        }
        keys = []
        for key in sweep.keys:
            values = {_text(one.settings, key): one.settings.get(key) for one in sweep.series}
            levels = sorted(values, key=lambda text: (text == _ABSENT, sort_key(values[text])))
            numbers = [_number(values[text]) for text in levels]
            keys.append(
                {
                    "key": key,
                    "name": names[key],
                    "levels": levels,
                    "numbers": numbers,
                    "isChoice": key in sweep.choices,
                }
            )
        rows = [
            {
                "id": self.id(one),
                "label": sweep.label(one),
                "condition": sweep.condition(one),
                "look": look,
                "settings": {k: _text(one.settings, k) for k in one.settings if k not in shared},
            }
            for one, look in zip(sweep.series, give_styles(sweep), strict=True)
        ]
        texts = {key: _text(shared, key) for key in shared}
        return {"title": sweep.title, "shared": texts, "keys": keys, "rows": rows}


_ABSENT = "–"


def _text(settings: dict[str, Any], key: str) -> str:
    if key not in settings:
        return _ABSENT
    value = settings[key]
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _names(keys: list[str]) -> dict[str, str]:
    """A display name for each key: its last part, where that is unique."""
    counts = Counter(map(short_name, set(keys)))
    return {key: short_name(key) if counts[short_name(key)] == 1 else key for key in keys}


# One series' results. They depend on no other series, so a live page makes them once per change.


def _results_of(root: Path, one: Series, numbers: int) -> dict[str, Any]:
    """Its curves are thinned to about so many ``numbers``."""
    first = one.runs[0]
    summary = first.summary
    found: dict[str, Any] = {
        "status": first.status if len(one.runs) == 1 else "finished",
        "seeds": len(one.seeds),
        "done": 1 if first.complete else summary["steps"] / max(1, one.length),
        "length": one.length,
        "perEpoch": one.steps_per_epoch,
        "threshold": _number(
            summary.get("theory", {}).get("grad_threshold")
            or one.settings.get("optimizer.grad_threshold")
        ),
        "runs": [
            (failed_runs.name(root, run), repeat.command(run.config, run.summary, parent))
            for run in one.runs
            if run.folder and (parent := run.folder.path.absolute().parent)
        ],
        "outcomes": {},
        "countsPerturbations": None not in summary.get("perturbations", ()),
    }
    if first.complete:
        for key, (interval, text) in outcomes.estimates(one).items():
            found["outcomes"][key] = [*map(_number, interval[:3]), text]
    if first.complete or summary["steps"]:
        found["curves"] = _curves(one, numbers * 6 // 10)
        found["occupation"] = _occupation(one, numbers * 3 // 10)
        found["trials"] = _trials(one)[: numbers // 10 // _TRIAL_NUMBERS]
    return found


def _number(value: Any) -> float | None:
    """As JSON can hold it: None for all but a finite number."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number and math.isfinite(value) else None


def _packed(values: np.ndarray) -> str:
    """The digit 4 or 8, for float32 or float64, followed by the values in Base64."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    fits = not len(sizes) or (sizes.min() > _FLOAT32.tiny and sizes.max() < _FLOAT32.max)
    width = 4 if fits else 8
    return f"{width}{base64.b64encode(values.astype(f'<f{width}').tobytes()).decode()}"


def _pack(steps: np.ndarray, columns: dict[str, np.ndarray], numbers: int) -> dict[str, Any]:
    """Thin columns ``[low/middle/high, steps]`` to about ``numbers``, dropping bands if need be."""
    lines = {name: rows[1:2] for name, rows in columns.items()}
    banded = {name: rows for name, rows in columns.items() if (rows[0] != rows[2]).any()}
    if numbers < min(len(steps), 40) * (1 + len(lines) + 2 * len(banded)):
        banded = {name: rows for name, rows in banded.items() if name == "loss"}
    count = max(2, numbers // (1 + len(lines) + 2 * len(banded)))
    kept = np.linspace(0, len(steps) - 1, min(len(steps), count)).round().astype(int)
    columns = {name: rows[:, kept] for name, rows in (lines | banded).items()}
    return {"steps": _packed(steps[kept]), "columns": {n: _packed(c) for n, c in columns.items()}}


def _curves(one: Series, numbers: int) -> dict[str, Any]:
    steps, quartiles = one.curves
    shown = {
        name: rows[[1, 1, 1]] if name in COSTS else rows  # as axes they need no bands
        for name, rows in quartiles.items()
        if name != "perturbations" or (rows > 0).any()
    }
    return _pack(steps, shown, numbers)


def _occupation(one: Series, numbers: int) -> dict[str, Any] | None:
    """Medians over seeds, in bands that hold the middle 80% of the coordinates."""
    try:
        steps, over_seeds = traces.over_seeds(traces.pool(list(map(traces.occupation, one.runs))))
        columns = {
            name: np.stack([over_seeds[name + end][1] for end in ("_low", "", "_high")])
            for name in ("left", "right", "p_left")
        }
        return _pack(steps, columns | {"tie_share": over_seeds["tie_share"][[1, 1, 1]]}, numbers)
    except (InputError, KeyError):  # it keeps no history, or an earlier pgdot stored none
        return None


def _trials(one: Series) -> list[list[Any]]:
    """Those that were kept come first, in case there is no room for all."""
    try:
        found = {
            (seed, t["start"]): [
                *(seed, int(t["start"]), int(t["end"]), str(t["move"]), bool(t["kept"])),
                *(_number(t[key]) for key in ("loss_before", "loss_after")),
            ]
            for run in one.runs
            for seed, own in zip(
                run.summary["seeds"], run.summary.get("plateau_trials", ()), strict=False
            )
            for t in own
        }
    except (KeyError, TypeError, ValueError):
        return []
    return sorted(found.values(), key=lambda trial: not trial[4])


# The paths on a landscape


def _ground(found: PathMap) -> dict[str, Any] | None:
    if (landscape := found.landscape) is None:
        return None
    ground: dict[str, Any] = {"u": _packed(landscape.u), "loss": _packed(landscape.loss)}
    if found.is_graph:
        return ground
    if len(levels := found.levels()) < 3:
        return None
    bands = np.interp(landscape.loss, levels, range(len(levels)))  # Plotly spaces contours evenly
    return ground | {
        "v": _packed(landscape.v),
        "bands": _packed(bands),
        "bandCount": len(levels) - 1,
    }


def _thinned(path: SeedPath, points: int) -> dict[str, Any]:
    """The perturbations of the steps that are left out count for the one before."""
    count = len(path.steps)
    kept = np.linspace(0, count - 1, min(count, points)).round().astype(int)
    x, y = path.points[kept].T
    return {
        "x": _packed(x),
        "y": _packed(y),
        "steps": _packed(path.steps[kept]),
        "perturbations": _packed(np.add.reduceat(path.perturbations, kept)),
        "total": int(path.perturbations.sum()),
    }
