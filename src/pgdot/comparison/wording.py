"""The table as text, and the notes that go with it, for the terminal, the page and LaTeX."""

import math
from typing import Any

import pandas as pd

from pgdot.analysis.stats import paired
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.scores import Contest
from pgdot.results.columns import column


def name_of(name: str) -> str:
    """Beside a test loss, "final loss" would not say which one it is."""
    return column("loss" if name == "final_loss" else name).label


def _number(value: float, name: str) -> str:
    if not math.isfinite(value):
        return "never" if name == "escape_step" else "diverged"
    return format(value, column(name).format(percent_decimals=2))


def _interval(row: dict[str, Any], name: str, *keys: str) -> str:
    median, low, high = (_number(row[key], name) for key in keys)
    if not row["seeds"]:
        return ""
    return median if low == high else f"{median} [{low}, {high}]"


def readable(contest: Contest, table: pd.DataFrame) -> pd.DataFrame:
    """The contest's rows of the table."""
    shown = []
    for row in table[table["problem"] == contest.problem].to_dict("records"):
        cells = {"optimizer": row["optimizer"], "best setting": row["settings"]}
        cells[name_of(contest.judged)] = _interval(row, contest.judged, "median", "low", "high")
        if name := contest.accuracy:
            cells[name_of(name)] = _interval(row, name, name, f"{name}_low", f"{name}_high")
        gradients, p = row["grad_evals_to_target"], row["p_adjusted"]
        cells["gradients to target"] = (
            "not reached" if math.isinf(gradients) else f"{gradients:,.0f}"
        )
        cells["seeds won"] = "" if math.isnan(row["wins"]) else f"{row['wins']:.0f}/{row['seeds']}"
        cells["verdict"] = row["verdict"] + ("" if math.isnan(p) else f" (p = {p:.2g})")
        shown.append(cells)
    return pd.DataFrame(shown)


def about(contest: Contest) -> str:
    (name, level), runs = contest.target, contest.finalists[0].entry.tuning
    start = runs[0].summary.get("initialization", "paper")
    return (
        f"Settings were chosen on the {name_of(contest.select)}. "
        f"The target is {name_of(name)} {_number(level, name)}."
        + (f" The weights start from initialization={start}." if start != "paper" else "")
    )


def warnings(contest: Contest, table: pd.DataFrame) -> list[str]:
    found, rows = [], table[table["problem"] == contest.problem].to_dict("records")
    for one, row in zip(contest.finalists, rows, strict=True):
        name, space = one.entry.optimizer, one.entry.space
        for key, end in one.edges.items():
            found.append(
                f"{name}: the best {key}, {one.settings[key]}, is at the {end} edge of the values "
                f"tried from its range ({space[key]}), so a better one may lie beyond."
            )
        if not space:
            found.append(f"{name} has nothing to search, so it was not tuned.")
        if failed := row["tuning_runs_failed"]:
            found.append(
                f"{name}: {failed} of {row['tuning_runs']} tuning runs failed or diverged."
            )
        if failed := row["seeds_failed"]:
            found.append(f"{name}: {failed} of {row['seeds']} final seeds failed or diverged.")
    return found


def method(protocol: Protocol, table: pd.DataFrame) -> str:
    comparisons, seeds = int(table["wins"].notna().sum()), protocol.final_seeds
    interval = "95% intervals" if seeds > 5 else "their range"
    runs = table["tuning_runs"].max()
    text = f"Medians over {seeds} fresh seeds, with {interval}, after {runs} tuning runs."
    if not comparisons:
        return text
    if seeds < (needed := paired.seeds_needed(comparisons)):
        return (
            f"{text} A verdict on {comparisons} comparison(s) needs final_seeds={needed} or more."
        )
    return (
        f"{text} Each verdict compares an optimizer's best setting with that of "
        f"{protocol.baseline}, seed by seed: Wilcoxon's signed-rank test at {paired.LEVEL:.0%}, "
        f"with Holm's correction for the {comparisons} comparison(s)."
    )
