"""The scores as a reader wants them."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pgdot.study.plateau import scores
from pgdot.study.plateau.design import (
    ABLATIONS,
    BASE,
    HARMED,
    IN_PLACE,
    OURS,
    RIVALS,
    ROUNDING,
    Method,
)

MAIN = (BASE, OURS, IN_PLACE, *RIVALS)


def _short(setting: str) -> str:
    options = (word.rpartition("=") for word in setting.split())
    return ", ".join(f"{k.rpartition('.')[2]}={v}" for k, _, v in options if "." in k)


def summary(frame: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for method in MAIN[1:]:
        if (own := frame[frame.method == method.label]).empty:
            continue
        stuck, healthy = own[own.kind == "stuck"], own[own.kind == "healthy"]
        held_out = stuck[stuck.held_out]
        rows.append(
            {
                "method": method.label,
                "its one setting": _short(own.setting.iloc[0]) or "the defaults",
                "stuck problems freed": f"{scores.is_freed(stuck).sum()} of {len(stuck)}",
                "of the held-out ones": f"{scores.is_freed(held_out).sum()} of {len(held_out)}",
                "healthy problems harmed": f"{scores.is_harmed(healthy).sum()} of {len(healthy)}",
            }
        )
    return pd.DataFrame(rows)


def _grid(
    frame: pd.DataFrame, methods: tuple[Method, ...], cell: Callable[[Any], str]
) -> pd.DataFrame:
    rows: dict[str, dict[str, str]] = {}
    for method in methods:
        for row in frame[frame.method == method.label].itertuples():
            name = row.problem + " †" * row.held_out
            rows.setdefault(name, {"problem": name})[method.label] = (
                cell(row) if row.applies else "n/a"
            )
    return pd.DataFrame(rows.values()).fillna("")


def _freed(row: Any) -> str:
    return f"{row.freed:.0f}/{row.seeds} ({row.final_loss:.2g})"


def stuck(frame: pd.DataFrame) -> pd.DataFrame:
    """Seeds freed, and the median final loss."""
    return _grid(frame[frame.kind != "healthy"], MAIN, _freed)


def ablations(frame: pd.DataFrame) -> pd.DataFrame:
    ablated = frame.problem[frame.method == ABLATIONS[0].label]
    return _grid(frame[frame.problem.isin(ablated)], (IN_PLACE, *ABLATIONS), _freed)


def healthy(frame: pd.DataFrame) -> pd.DataFrame:
    """The base's median final loss; for the others, the change in the worse of the two losses."""

    def cell(row: Any) -> str:
        if row.method == BASE.label:
            return f"{row.final_loss:.3g}" if row.final_loss > ROUNDING else f"< {ROUNDING:g}"
        ratio = row.worst_ratio
        text = f"{ratio - 1:+.1%}" if ratio < 2 else f"×{ratio:.2g}".replace("×inf", "diverged")
        return "0" if abs(ratio - 1) < 5e-4 else text + " ✗" * (ratio > HARMED)

    return _grid(frame[frame.kind == "healthy"], MAIN, cell)


def spending(frame: pd.DataFrame) -> pd.DataFrame:
    """What the trials beside the healthy runs did and cost, as means over the seeds."""
    rows = frame[(frame.kind == "healthy") & (frame.method == OURS.label)].itertuples()
    return pd.DataFrame(
        {
            "problem": row.problem + " †" * row.held_out,
            "steps": row.steps,
            "trials": f"{row.trials / row.seeds:.1f}",
            "kept": f"{row.trials_kept / row.seeds:.1f}",
            "extra steps": f"{row.extra_steps / row.seeds:.0f}",
        }
        for row in rows
    )


def loops(frame: pd.DataFrame) -> pd.DataFrame:
    """From ``loops.study``: the median score, and how many seeds end as they do alone."""
    rows = []
    for problem, runs in frame.groupby("problem", sort=False):
        scores = runs.pivot(index="seed", columns="method", values="score")
        alone = scores[BASE.label]
        rows.append(row := {"problem": problem, BASE.label: f"{alone.median():.3g}"})
        for label in (OURS.label, IN_PLACE.label):
            median = f"{scores[label].median():.3g}".replace("inf", "raises")
            row[label] = f"{median} ({(scores[label] == alone).sum()}/{len(alone)})"
        row["trials beside, per seed"] = f"{runs.trials[runs.method == OURS.label].mean():.1f}"
    return pd.DataFrame(rows)


VIEWS = {
    "summary": summary,
    "stuck": stuck,
    "healthy": healthy,
    "spending": spending,
    "ablations": ablations,
}
