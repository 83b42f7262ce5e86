"""The plateau study's section of the report, with its figure and tables."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pgdot.analysis.figures import plot_styles
from pgdot.analysis.html.pages import Picture, Section, Table
from pgdot.stuck.study import scores
from pgdot.stuck.study.design import (
    ABLATIONS,
    BASE,
    FREED,
    HARMED,
    IN_PLACE,
    MOST_SEEDS,
    OURS,
    RIVALS,
    ROUNDING,
    Method,
)

_GOOD, _BAD, _NEITHER = plot_styles.BLUE, plot_styles.ORANGE, "#666666"
_RULES = (
    "PerturbOnPlateau is pgdot's own method, not the paper's. Each method has one setting for all "
    f"problems. A seed is freed if it ends under {FREED:.0%} of the base's median loss, and a "
    f"problem if {MOST_SEEDS:.0%} of its seeds are. A healthy problem is harmed (✗) if its median "
    f"final or test loss is over {HARMED - 1:.0%} worse. † marks the held-out problems."
)
_CAPTION = (
    "Median losses with 95% intervals, as multiples of the base's median. Blue is freed, orange is "
    "harmed, and a triangle lies off the scale. Healthy problems show the worse of the final and "
    "the test loss."
)
_FOLDED = {
    "stuck": "Stuck problems: seeds freed, and the median final loss",
    "healthy": "Healthy problems: the change against the base",
    "spending": "Healthy problems: the trials beside each run",
    "ablations": "Ablations of the moves in place",
}
_MAIN = (BASE, OURS, IN_PLACE, *RIVALS)


def part(folder: Path) -> tuple[list[tuple[str, str]], list[Section]]:
    """What the study adds to the reproduction's report: its findings, and its sections."""
    frame = scores.results(folder)
    if frame.empty:
        return [], []
    return list(_findings(frame)), [_section(folder, frame)]


def _findings(frame: pd.DataFrame) -> Iterator[tuple[str, str]]:
    if (own := frame[frame.method == OURS.label]).empty:
        return
    stuck, healthy = ((own.kind == kind).sum() for kind in ("stuck", "healthy"))
    others = frame[frame.method.isin([rival.label for rival in RIVALS])]
    freed = scores.is_freed(others).groupby(others.method).sum()
    best = (
        f" The rival that frees the most, {freed.idxmax()}, frees {freed.max()}."
        if len(freed)
        else ""
    )
    yield (
        f"Our own {OURS.label} frees {scores.is_freed(own).sum()} of {stuck} stuck problems",
        f"without tuning, and harms {scores.is_harmed(own).sum()} of {healthy} healthy ones.{best}",
    )


def _section(folder: Path, frame: pd.DataFrame) -> Section:
    shown = [
        Table(None if name in _FOLDED else "plateau", frame, view(frame), _FOLDED.get(name))
        for name, view in VIEWS.items()
    ]
    if not (tuning := scores.tuning(folder)).empty:
        shown.append(Table("plateau_tuning", tuning, tuning.fillna(""), "The rivals' tuning"))
    if (folder / "loops.csv").exists():
        loops = pd.read_csv(folder / "loops.csv")
        title = "Plain loops: the median score, and the seeds that end as they do alone"
        shown.append(Table("plateau_loops", loops, loops_table(loops), title))
    picture = Picture("plateau", _figure(frame), _CAPTION)
    return Section("Beyond the paper: escaping without tuning", _RULES, [picture], shown)


def _figure(frame: pd.DataFrame) -> Figure:
    methods = [method.label for method in _MAIN if method.label in set(frame.method)]
    drawn, axes = plot_styles.grid(2, len(methods), width=1.45, height=4.4)
    is_healthy = frame.kind == "healthy"
    halves = (
        (frame[~is_healthy], "stuck", (-0.06, 1.25), FREED, (0, 0.5, 1)),
        (frame[is_healthy], "healthy", (0.86, 1.24), HARMED, (0.9, 1, 1.1, 1.2)),
    )
    for row, (part, name, limits, line, ticks) in zip(axes, halves, strict=True):
        base = part[part.method == BASE.label].set_index("problem")
        names = [problem + " †" * held for problem, held in base.held_out.items()]
        for ax, method in zip(row, methods, strict=True):
            ax.set(xlim=limits, ylim=(len(base) - 0.4, -0.6), xticks=ticks)
            ax.set_yticks(range(len(base)), names if ax is row[0] else [""] * len(base))
            ax.tick_params(labelsize=9)
            ax.set_title(method, fontsize=9)
            ax.axvline(line, color=_NEITHER, linestyle="--", linewidth=0.8)
            _draw(ax, part[part.method == method], base)
        row[0].set_ylabel(name, fontweight="bold")
    drawn.supxlabel("loss at the end, as a multiple of the base's (lower is better)", fontsize=10)
    return drawn


def _draw(ax: Axes, own: pd.DataFrame, base: pd.DataFrame) -> None:
    left, right = ax.get_xlim()
    edges = left + 0.03 * (right - left), right - 0.03 * (right - left)
    colours = np.select([scores.is_freed(own), scores.is_harmed(own)], [_GOOD, _BAD], _NEITHER)
    for row, colour in zip(own.to_dict("records"), colours, strict=True):
        y, usual = base.index.get_loc(row["problem"]), base.loc[row["problem"]]
        if not row["applies"]:
            ax.text(sum(edges) / 2, y, "n/a", color=_NEITHER, size=8, ha="center", va="center")
            continue
        has_test = row["kind"] == "healthy" and pd.notna(row.get("test_loss"))
        middle, low, high = max(
            [
                max(row[key + end], ROUNDING) / max(usual[key], ROUNDING)
                for end in ("", "_low", "_high")
            ]
            for key in ("final_loss", "test_loss")[: 1 + has_test]
        )
        marker = ">" if middle > edges[1] else "<" if middle < edges[0] else "o"
        ax.plot(np.clip([low, high], left, right), [y, y], color=colour, linewidth=1.5)
        ax.plot(np.clip(middle, *edges), y, marker, color=colour, markersize=5)


# Tables


def _short(setting: str) -> str:
    options = (word.rpartition("=") for word in setting.split())
    return ", ".join(f"{k.rpartition('.')[2]}={v}" for k, _, v in options if "." in k)


def _summary_table(frame: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for method in _MAIN[1:]:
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


def _stuck_table(frame: pd.DataFrame) -> pd.DataFrame:
    """Seeds freed, and the median final loss."""
    return _grid(frame[frame.kind != "healthy"], _MAIN, _freed)


def _ablations_table(frame: pd.DataFrame) -> pd.DataFrame:
    ablated = frame.problem[frame.method == ABLATIONS[0].label]
    return _grid(frame[frame.problem.isin(ablated)], (IN_PLACE, *ABLATIONS), _freed)


def _healthy_table(frame: pd.DataFrame) -> pd.DataFrame:
    """The base's median final loss; for the others, the change in the worse of the two losses."""

    def cell(row: Any) -> str:
        if row.method == BASE.label:
            return f"{row.final_loss:.3g}" if row.final_loss > ROUNDING else f"< {ROUNDING:g}"
        ratio = row.worst_ratio
        text = f"{ratio - 1:+.1%}" if ratio < 2 else f"×{ratio:.2g}".replace("×inf", "diverged")
        return "0" if abs(ratio - 1) < 5e-4 else text + " ✗" * (ratio > HARMED)

    return _grid(frame[frame.kind == "healthy"], _MAIN, cell)


def _spending_table(frame: pd.DataFrame) -> pd.DataFrame:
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


def loops_table(frame: pd.DataFrame) -> pd.DataFrame:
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
    "summary": _summary_table,
    "stuck": _stuck_table,
    "healthy": _healthy_table,
    "spending": _spending_table,
    "ablations": _ablations_table,
}
