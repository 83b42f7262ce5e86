"""The table of final losses and escape steps, with intervals."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pgdot.analysis import intervals
from pgdot.analysis.groups import Series
from pgdot.analysis.intervals import Interval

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
        interval, confidence = intervals.median_or_range(series.values(name))
        row.update(
            {name: interval.estimate, f"{name}_low": interval.low, f"{name}_high": interval.high}
        )
    accuracy = (
        series.values("test_accuracy", missing=0)
        if "test_accuracy" in series.runs[0].summary
        else [math.nan]
    )
    if "test_loss" in (summary := series.runs[0].summary) and "test_accuracy" not in summary:
        row["test_loss"] = float(np.median(series.values("test_loss")))
    return {**row, "confidence": confidence, "test_accuracy": float(np.median(accuracy))}


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    """Rows of ``outcome`` as text. The columns before them are kept."""
    shown = frame.iloc[:, : frame.columns.get_loc("seeds")].fillna("")
    rows = frame.to_dict("records")
    shown["escaped"] = [
        "" if math.isnan(r["escaped"]) else f"{r['escaped']:.0f}/{r['seeds']}" for r in rows
    ]
    shown["escape step"] = [_escape(row) for row in rows]
    shown["final loss"] = [_loss(row) for row in rows]
    shown["test loss"] = [
        "" if math.isnan(r.get("test_loss", math.nan)) else f"{r['test_loss']:.4g}" for r in rows
    ]
    shown["test accuracy"] = [
        "" if math.isnan(r["test_accuracy"]) else f"{r['test_accuracy']:.1%}" for r in rows
    ]
    shown["diverged"] = [f"{r['diverged']}/{r['seeds']}" if r["diverged"] else "" for r in rows]
    return shown.loc[:, (shown != "").any()]


def _ends(row: dict[str, Any], name: str) -> tuple[float, float, float]:
    return row[name], row[f"{name}_low"], row[f"{name}_high"]


def _loss(row: dict[str, Any]) -> str:
    interval = Interval(*_ends(row, "final_loss"), row["seeds"])
    if math.isinf(interval.estimate):
        return "diverged"
    return f"{interval:.4g}" if row["seeds"] > 1 else f"{interval.estimate:.4g}"


def _escape(row: dict[str, Any]) -> str:
    if math.isnan(row["escaped"]):
        return ""
    texts = [
        f"{v:.0f}" if math.isfinite(v) else f">{row['steps']}" for v in _ends(row, "escape_step")
    ]
    return texts[0] if row["seeds"] == 1 or not row["escaped"] else "{} [{}, {}]".format(*texts)
