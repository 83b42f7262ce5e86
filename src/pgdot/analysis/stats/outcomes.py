"""The table of final losses and escape steps, with intervals."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pgdot.analysis.stats import intervals
from pgdot.analysis.stats.intervals import Interval
from pgdot.analysis.stats.series import Panel, Series
from pgdot.results.columns import SCORES, Kind, column, names_of

NOTE = (
    "Medians over seeds, with distribution-free 95% intervals. Under six seeds the interval is "
    "their range, which has 94% confidence for five seeds, 75% for three and 50% for two. A seed "
    "that never escaped is censored at the end of its run, and one that diverged ranks last; "
    "neither is dropped."
)


def outcome(series: Series) -> dict[str, Any]:
    """One series as a row of numbers. A censored or diverged value is infinite."""
    steps = series.values("escape_step")
    row: dict[str, Any] = {
        "seeds": len(steps),
        "escaped": math.nan if series.escape_level is None else int(np.isfinite(steps).sum()),
        "diverged": int(np.isfinite(series.values("diverged_step")).sum()),
        "steps": series.length,
    }
    for name in ("final_loss", "escape_step"):
        (median, low, high, _), confidence = _estimate(series, name)
        row |= {name: median, f"{name}_low": low, f"{name}_high": high}
    for stage in ("val", "test"):  # the accuracy, or else the loss
        names = (f"{stage}_{score}" for score in ("accuracy", "loss"))
        if found := next((name for name in names if name in series.runs[0].outcomes), None):
            row[found] = _estimate(series, found)[0].estimate
    accuracy = row.pop("test_accuracy", math.nan)
    return {**row, "confidence": confidence, "test_accuracy": accuracy}


def _estimate(series: Series, name: str) -> tuple[Interval, float]:
    """The median with its interval, and that interval's confidence. What is missing ranks last."""
    worst = np.inf
    if column(name).mode == "max":
        worst = 0 if column(name).is_share else -np.inf
    return intervals.median_or_range(series.values(name, missing=worst))


def frame(panels: list[Panel]) -> pd.DataFrame:
    return pd.DataFrame(
        {"setting": panel.title, "optimizer": one.label, **outcome(one)}
        for panel in panels
        for one in panel.series
    )


def estimates(series: Series) -> dict[str, tuple[Interval, str]]:
    """Each outcome that the series has, with its interval, and as text."""
    found: dict[str, tuple[Interval, str]] = {}
    for name in names_of(Kind.OUTCOME, Kind.SCORE):
        if name in series.runs[0].outcomes:
            interval, _ = _estimate(series, name)
            if name != "escape_step":
                found[name] = interval, _value_text(interval, column(name).format())
            elif series.escape_level is not None:
                found[name] = interval, _escape_text(interval, series.length)
    return found


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    """Rows of ``outcome`` as text. The columns before them are kept."""
    shown = frame.iloc[:, : frame.columns.get_loc("seeds")].fillna("")
    rows = frame.to_dict("records")
    shown["escaped"] = [
        "" if math.isnan(r["escaped"]) else f"{r['escaped']:.0f}/{r['seeds']}" for r in rows
    ]
    shown["escape step"] = [
        "" if math.isnan(r["escaped"]) else _escape_text(_interval(r, "escape_step"), r["steps"])
        for r in rows
    ]
    shown["final loss"] = [_value_text(_interval(row, "final_loss"), ".4g") for row in rows]
    for name in SCORES:
        values = (row.get(name, math.nan) for row in rows)
        shown[name.replace("_", " ")] = [
            "" if math.isnan(v) else format(v, column(name).format()) for v in values
        ]
    shown["diverged"] = [f"{r['diverged']}/{r['seeds']}" if r["diverged"] else "" for r in rows]
    return shown.loc[:, (shown != "").any()]


def _interval(row: dict[str, Any], name: str) -> Interval:
    return Interval(row[name], row[f"{name}_low"], row[f"{name}_high"], row["seeds"])


def _value_text(interval: Interval, form: str) -> str:
    if math.isinf(interval.estimate):
        return "diverged"
    return format(interval if interval.n > 1 else interval.estimate, form)


def _escape_text(interval: Interval, length: int) -> str:
    texts = [f"{v:.0f}" if math.isfinite(v) else f">{length}" for v in interval[:3]]
    return texts[0] if interval.n == 1 or math.isinf(interval.low) else "{} [{}, {}]".format(*texts)
