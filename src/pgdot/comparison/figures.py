"""A benchmark's figures, each as wide as one column of a paper."""

import math
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pgdot.analysis.figures import plot_styles
from pgdot.analysis.figures.plot_styles import DASHES, MARKERS, PALETTE, LineStyle
from pgdot.comparison.scores import Contest
from pgdot.comparison.wording import name_of
from pgdot.results.columns import COSTS

AXES = {"step": "steps", **{name: name_of(name) for name in COSTS}}
_WIDTH, _HEIGHT = 3.3, 2.3  # inches


def _line(place: int, label: str, **changes: Any) -> dict[str, Any]:
    """An optimizer looks the same in every figure."""
    look = LineStyle(PALETTE[place % len(PALETTE)], place % len(MARKERS), place % len(DASHES))
    return look.line() | {"linewidth": 1.1, "markersize": 3, "label": _text(label, 30)} | changes


def _text(text: str, width: int = 46) -> str:
    return plot_styles.literal(textwrap.fill(text, width))


@contextmanager
def _column(title: str, x: str, y: str) -> Iterator[tuple[Figure, Axes]]:
    with rc_context({"font.size": 8, "axes.titlesize": 8}):
        figure, axes = plot_styles.grid(1, 1, _WIDTH, _HEIGHT)
        figure.set_dpi(220)
        (ax := axes[0, 0]).set(title=_text(title), xlabel=_text(x), ylabel=_text(y, 32))
        ax.tick_params(which="both", labelsize=7)
        yield figure, ax
        if labels := ax.get_legend_handles_labels()[1]:
            longest = max(len(line) for label in labels for line in label.splitlines())
            columns = max(1, min(len(labels), int(_WIDTH / (0.5 + 0.06 * longest))))
            figure.set_figheight(_HEIGHT + 0.15 * math.ceil(len(labels) / columns))
            look: dict[str, Any] = dict(fontsize=7, frameon=False, handlelength=3, columnspacing=1)
            figure.legend(loc="outside lower center", ncols=columns, **look)


def _finite(values: Any) -> np.ndarray:
    array = np.asarray(values, float)
    return np.where(np.abs(array) < 1e100, array, np.nan)


def _scale_to(ax: Axes, shown: list[np.ndarray]) -> None:
    values = np.concatenate([np.empty(0), *shown])
    values = values[np.isfinite(values)]
    if len(values) and values.min() >= 0 and values.max() > 10 * values.min() and values.any():
        ax.set_yscale("log")


def curves(contest: Contest, cost: str) -> Figure:
    name, shown = contest.plotted, []
    with _column(contest.problem, AXES[cost], name_of(name)) as (figure, ax):
        for place, one in enumerate(contest.finalists):
            if name not in one.rows or cost not in one.rows:
                continue
            curve = one.curve(name)
            spent = one.rows.groupby(one.rows["step"].to_numpy())[cost].median()[curve.index]
            low = _finite(np.quantile(curve, 0.25, axis=1, method="lower"))
            high = _finite(np.quantile(curve, 0.75, axis=1, method="higher"))
            mark = " (compiled)" * (cost == "seconds" and one.is_compiled)
            line, median = _line(place, one.entry.optimizer + mark), _finite(curve.median(axis=1))
            ax.plot(spent, median, **line)
            ax.fill_between(spent, low, high, color=line["color"], alpha=0.15, linewidth=0)
            shown.append(median)
        if contest.target[0] == name and math.isfinite(contest.target[1]):
            ax.axhline(contest.target[1], color="grey", linewidth=0.6)
        ax.locator_params("x", nbins=5)
        _scale_to(ax, shown)
    return figure


def sensitivity(contest: Contest, key: str) -> Figure:
    """The worst runs would squeeze all others into a line, so they stand at the figure's edge."""
    scores = [_finite(one.entry.scores(contest.protocol)) for one in contest.finalists]
    is_higher = contest.protocol.is_higher_better(contest.select)
    known = np.concatenate(scores)[np.isfinite(np.concatenate(scores))]
    limit = np.quantile(known, 0.15 if is_higher else 0.85, method="nearest") if len(known) else 0
    with _column(contest.problem, key, name_of(contest.select)) as (figure, ax):
        for place, (one, own) in enumerate(zip(contest.finalists, scores, strict=True)):
            if (space := one.entry.space.get(key)) is None or space.choices:
                continue
            x = np.array([draw[key] for draw in one.entry.draws])
            line = _line(place, one.entry.optimizer, linestyle="", markevery=1)
            is_shown = own >= limit if is_higher else own <= limit
            ax.plot(x[is_shown], own[is_shown], **line)
            edge = np.full((~is_shown).sum(), 0.01 if is_higher else 0.99)
            line.update(label=None, fillstyle="none", markeredgewidth=0.5, clip_on=False)
            ax.plot(x[~is_shown], edge, transform=ax.get_xaxis_transform(), in_layout=False, **line)
            if one.best is not None:
                ax.plot(x[one.best], own[one.best], "o", ms=8, mfc="none", mec=line["color"])
            ax.set_xscale("log" if space.is_log else "linear")
        ax.margins(y=0.12)
        _scale_to(ax, [known[known >= limit if is_higher else known <= limit]])
    return figure


def tuning_budget(contest: Contest) -> Figure:
    best_so_far = np.fmax if contest.protocol.is_higher_better(contest.select) else np.fmin
    shown = []
    with _column(contest.problem, "tuning runs", f"best {name_of(contest.select)}") as (figure, ax):
        for place, one in enumerate(contest.finalists):
            best = best_so_far.accumulate(_finite(one.entry.scores(contest.protocol)))
            line = _line(place, one.entry.optimizer, markevery=max(1, len(best) // 7))
            ax.plot(np.arange(len(best)) + 1, best, drawstyle="steps-post", **line)
            shown.append(best)
        ax.locator_params("x", integer=True)
        _scale_to(ax, shown)
        # A first draw may be off by many orders of magnitude.
        later = np.concatenate([best[len(best) // 5 :] for best in shown])
        if best_so_far is np.fmin and np.isfinite(later).any() and np.nanmin(later) > 0:
            ax.set_ylim(top=min(ax.get_ylim()[1], 3 * np.nanmax(later)))
            ax.set_ylim(bottom=max(ax.get_ylim()[0], 0.9 * np.nanmin(later)))
    return figure


def performance_profile(table: pd.DataFrame) -> Figure:
    """Dolan and Moré's. A problem that an optimizer never solves stays in the denominator."""
    gradients = table["grad_evals_to_target"].clip(lower=1)
    ratios = gradients / gradients.groupby(table["problem"]).transform("min")
    end = max(2.0, 1.3 * max(ratios[np.isfinite(ratios)], default=1))
    x, y = "gradients to the target, × the fewest", "share of problems"
    with _column("Performance profile", x, y) as (figure, ax):
        for place, (optimizer, own) in enumerate(ratios.groupby(table["optimizer"], sort=False)):
            steps = np.unique([*np.geomspace(1, end, 30), *own[np.isfinite(own)]])
            shares = [(own <= step).mean() for step in steps]
            line = _line(place, str(optimizer), markevery=(place % 5, 5))
            ax.plot(steps, shares, drawstyle="steps-post", **line)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_ylim(-0.04, 1.04)
    return figure
