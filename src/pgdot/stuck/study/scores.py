"""What each method did to each problem, by the rules in ``design``."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pgdot.analysis.stats import intervals
from pgdot.analysis.stats.series import Series, to_series
from pgdot.errors import InputError
from pgdot.results.runs import read_runs
from pgdot.stuck.study import design
from pgdot.stuck.study.design import BASE, CASES, METHODS, RIVALS, TUNED, Case, Method


def tuning_folder(folder: Path, method: Method, index: int) -> Path:
    return folder / "tuning" / f"{method.name}-{index}"


def by_problem(folder: Path) -> dict[str, Series]:
    series = to_series(read_runs(folder)) if folder.is_dir() else []
    found = {one.settings["problem.name"]: one for one in series}
    if len(found) < len(series):
        raise InputError(f"{folder} holds a problem with two settings: use a new output folder")
    return found


def _score(case: Case, own: Series, base: Series) -> dict[str, Any]:
    losses = own.values("final_loss")
    row: dict[str, Any] = {"seeds": len(losses)}
    ratios = []
    for key in ("final_loss", "test_loss"):
        if key in base.runs[0].summary:
            interval, _ = intervals.median_or_range(own.values(key))
            row |= dict(zip((key, f"{key}_low", f"{key}_high"), interval, strict=False))
            usual = max(float(np.median(base.values(key))), design.ROUNDING)
            ratios.append(max(interval.estimate, design.ROUNDING) / usual)
    row["worst_ratio"] = max(ratios)
    if case.kind != "healthy":
        freed = losses < design.FREED * np.median(base.values("final_loss"))
        share = intervals.share(freed)
        row |= {"freed": int(freed.sum()), "freed_low": share.low, "freed_high": share.high}
    row["steps"] = own.length
    counts = "trials", "trials_kept", "extra_steps"
    row |= {key: int(own.values(key).sum()) for key in counts if key in own.runs[0].summary}
    return row


def _rows(method: Method, folder: Path, base_folder: Path) -> Iterator[dict[str, Any]]:
    found, bases = by_problem(folder), by_problem(base_folder)
    for case in CASES:
        applies = method.applies_to(case)
        own = found.get(case.name) if applies else bases.get(case.name)
        if found and own and case.name in bases and (applies or method in RIVALS):
            about = {"problem": case.name, "kind": case.kind, "held_out": case.held_out}
            about |= {"method": method.label, "applies": applies}
            yield about | _score(case, own, bases[case.name])


def is_freed(frame: pd.DataFrame) -> pd.Series:
    freed = frame.get("freed", math.nan)
    return (frame.kind == "stuck") & (freed >= design.MOST_SEEDS * frame.seeds)


def is_harmed(frame: pd.DataFrame) -> pd.Series:
    return (frame.kind == "healthy") & (frame.worst_ratio > design.HARMED)


def _tuning(folder: Path, method: Method) -> Iterator[dict[str, Any]]:
    for index, setting in enumerate(method.settings):
        own, base = tuning_folder(folder, method, index), tuning_folder(folder, BASE, 0)
        if not (frame := pd.DataFrame(_rows(method, own, base))).empty:
            yield {
                "method": method.label,
                "setting": setting,
                "problems_freed": int(is_freed(frame).sum()),
                "problems_harmed": is_harmed(frame).sum() if "healthy" in set(frame.kind) else None,
                "seeds_freed": int(frame.freed.sum()) if "freed" in frame else 0,
            }


def leading_settings(folder: Path, method: Method) -> list[int]:
    rows = list(_tuning(folder, method))
    most = max((row["problems_freed"] for row in rows), default=0)
    return [method.settings.index(r["setting"]) for r in rows if r["problems_freed"] == most]


def best_setting(folder: Path, method: Method) -> int:
    """The most problems freed, then the fewest harmed, then the most seeds. Untuned, the first."""
    best = max(
        _tuning(folder, method),
        key=lambda r: (r["problems_freed"], -(r["problems_harmed"] or 0), r["seeds_freed"]),
        default=None,
    )
    return method.settings.index(best["setting"]) if best else 0


def tuning(folder: Path) -> pd.DataFrame:
    return pd.DataFrame(row for method in TUNED for row in _tuning(folder, method))


def results(folder: Path) -> pd.DataFrame:
    """A row for each method and problem that has been run."""
    rows: list[dict[str, Any]] = []
    for method in METHODS:
        setting = {"setting": method.settings[best_setting(folder, method)]}
        rows += (r | setting for r in _rows(method, folder / method.name, folder / BASE.name))
    return pd.DataFrame(rows)
