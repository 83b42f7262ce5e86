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
from pgdot.analysis.figures.plot_styles import LineStyle, styles_of
from pgdot.comparison import choice, search
from pgdot.comparison.cells import name_of, printed
from pgdot.comparison.scores import Contest, Finalist
from pgdot.results.columns import COSTS

AXES = {"step": "steps", **{name: name_of(name) for name in COSTS}}
_WIDTH, _HEIGHT = 3.3, 2.3  # inches
_MOST_TICKS = 6
_EARLY = 0.1  # of a run


def styled(contest: Contest) -> list[tuple[Finalist, LineStyle]]:
    styles = styles_of(one.entry.optimizer for one in contest.finalists)
    return [(one, styles[one.entry.optimizer]) for one in contest.finalists]


def _line(style: LineStyle, label: str, **changes: Any) -> dict[str, Any]:
    own = {"linewidth": 1.1, "markersize": 3, "label": _text(label, 30)}
    return style.line() | own | changes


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


def _scale_to(ax: Axes, shown: list[np.ndarray], contest: Contest) -> None:
    values = np.concatenate([np.empty(0), *shown])
    values = values[np.isfinite(values)]
    if len(values) and values.min() >= 0 and values.max() > 10 * values.min() and values.any():
        ax.set_yscale("log")
        # What is left of a solved problem can span a hundred decades.
        if values.min() < (solved := float(choice.resolution(0, contest.start))):
            for line in (line for line in ax.lines if line.get_transform() is ax.transData):
                line.set_ydata(np.maximum(line.get_ydata(), solved))
            ax.set_ylim(solved / 3, 10 * values.max())
            ax.set_ylabel(f"{ax.get_ylabel()}\n(solved at {solved:.0e})")


def end_of_the_race(contest: Contest, cost: str) -> float | None:
    """Where the last optimizer to reach the target does, if that is early in the run."""
    costs = [contest.to_target(one, cost) for one in contest.finalists]
    last = max(filter(math.isfinite, costs), default=0)
    ends = (one.rows[cost].max() for one in contest.finalists if cost in one.rows)
    return last if 0 < last < _EARLY * max(ends, default=0) else None


def curves(contest: Contest, cost: str) -> Figure:
    name, shown = contest.plotted, []
    with _column(contest.problem, AXES[cost], name_of(name)) as (figure, ax):
        for one, style in styled(contest):
            if (curve := one.curve(name, cost)) is None:
                continue
            mark = " (compiled)" if cost == "seconds" and one.is_compiled else ""
            ax.plot(curve.x, curve.median, **(line := _line(style, one.entry.optimizer + mark)))
            band: dict[str, Any] = dict(color=line["color"], alpha=0.15, linewidth=0)
            ax.fill_between(curve.x, curve.low, curve.high, **band)
            shown.append(curve.median)
        if contest.target[0] == name and math.isfinite(contest.target[1]):
            ax.axhline(contest.target[1], color="grey", linewidth=0.6)
        ax.locator_params("x", nbins=5)
        if end_of_the_race(contest, cost):
            ax.set_xscale("log", nonpositive="mask")
        _scale_to(ax, shown, contest)
    return figure


def sensitivity(contest: Contest, key: str) -> Figure:
    """The winners with that key alone changed."""
    name, shown = contest.judged, []
    texts = list(
        dict.fromkeys(v for one in contest.finalists for v in one.entry.varies.get(key, ()))
    )
    numbers = list(map(search.parsed, texts))
    is_numeric = all(type(number) in (int, float) and math.isfinite(number) for number in numbers)
    places = dict(zip(texts, numbers if is_numeric else range(len(texts)), strict=True))
    with _column(contest.problem, key, name_of(name)) as (figure, ax):
        for one, style in styled(contest):
            if not (values := sorted(one.entry.varies.get(key, ()), key=places.__getitem__)):
                continue
            estimates = [one.varied(key, value).estimate(name)[:3] for value in values]
            x, (median, low, high) = np.array([places[v] for v in values]), _finite(estimates).T
            ax.plot(x, median, **(line := _line(style, one.entry.optimizer, markevery=1)))
            ax.vlines(x, low, high, color=line["color"], linewidth=0.8)
            ax.fill_between(x, low, high, color=line["color"], alpha=0.12, linewidth=0)
            _mark_at_the_edge(ax, x[np.isnan(median)], line, contest.protocol.sign(name))
            shown.append(median)
        if is_numeric and min(numbers) > 0 and max(numbers) >= 10 * min(numbers):
            ax.set_xscale("log")
        if len(texts) <= _MOST_TICKS or not is_numeric:
            ax.set_xticks(list(places.values()), [_text(text, 12) for text in texts])
            ax.set_xticks([], minor=True)
        _scale_to(ax, shown, contest)
    return figure


def _mark_at_the_edge(ax: Axes, x: np.ndarray, line: dict[str, Any], sign: int) -> None:
    """Hollow, on the side of the worst values."""
    look: dict[str, Any] = line | dict(
        label=None, linestyle="", fillstyle="none", markeredgewidth=0.5
    )
    edge = np.full(len(x), 0.99 if sign == 1 else 0.01)
    ax.plot(x, edge, transform=ax.get_xaxis_transform(), in_layout=False, clip_on=False, **look)


def _tuning_scores(contest: Contest, one: Finalist) -> np.ndarray:
    """Studies by draws."""
    studies = one.entry.studies
    return _finite([choice.scores(s.tuning, contest.select, contest.protocol) for s in studies])


def tuning_runs(contest: Contest, key: str) -> Figure:
    """The worst runs would squeeze all others into a line, so they stand at the figure's edge."""
    scores = [_tuning_scores(contest, one).ravel() for one in contest.finalists]
    is_higher = contest.protocol.is_higher_better(contest.select)
    known = np.concatenate(scores)[np.isfinite(np.concatenate(scores))]
    limit = np.quantile(known, 0.15 if is_higher else 0.85, method="nearest") if len(known) else 0
    with _column(contest.problem, key, name_of(contest.select)) as (figure, ax):
        for (one, style), own in zip(styled(contest), scores, strict=True):
            if (space := one.entry.space.get(key)) is None or space.choices:
                continue
            studies = one.entry.studies
            x = np.array([draw[key] for study in studies for draw in study.draws])
            line = _line(style, one.entry.optimizer, linestyle="", markevery=1)
            line["markersize"] = 3 if len(studies) == 1 else 1.5
            is_shown = own >= limit if is_higher else own <= limit
            ax.plot(x[is_shown], own[is_shown], **line)
            _mark_at_the_edge(ax, x[~is_shown], line, contest.protocol.sign(contest.select))
            won = np.array([n == study.best for study in studies for n in range(len(study.draws))])
            ring: dict[str, Any] = dict(mfc="none", mec=line["color"], mew=0.6)
            ax.plot(x[won], own[won], "o", ms=2.6 * line["markersize"], **ring)
            ax.set_xscale("log" if space.is_log else "linear")
        ax.margins(y=0.12)
        _scale_to(ax, [known[known >= limit if is_higher else known <= limit]], contest)
    return figure


def tuning_budget(contest: Contest) -> Figure:
    best_so_far = np.fmax if contest.protocol.is_higher_better(contest.select) else np.fmin
    shown = []
    with _column(contest.problem, "tuning runs", f"best {name_of(contest.select)}") as (figure, ax):
        for one, style in styled(contest):
            each = best_so_far.accumulate(_tuning_scores(contest, one), axis=1)
            worst = contest.protocol.worst(contest.select)
            best = _finite(np.median(np.where(np.isnan(each), worst, each), axis=0))
            line = _line(style, one.entry.optimizer, markevery=max(1, len(best) // 7))
            ax.plot(np.arange(len(best)) + 1, best, drawstyle="steps-post", **line)
            shown.append(best)
        ax.locator_params("x", integer=True)
        _scale_to(ax, shown, contest)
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
        styles = styles_of(table["optimizer"])
        for place, (optimizer, own) in enumerate(ratios.groupby(table["optimizer"], sort=False)):
            steps = np.unique([*np.geomspace(1, end, 30), *own[np.isfinite(own)]])
            shares = [(own <= step).mean() for step in steps]
            line = _line(styles[optimizer], str(optimizer), markevery=(place % 5, 5))
            ax.plot(steps, shares, drawstyle="steps-post", **line)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_ylim(-0.04, 1.04)
    return figure


def standings(frame: pd.DataFrame, table: pd.DataFrame) -> Figure:
    styles = styles_of(table["optimizer"])
    with _column("", "mean rank (1 is the best)", "") as (figure, ax):
        figure.set_figheight(0.7 + 0.2 * len(frame))
        for height, row in enumerate(frame.to_dict("records")):
            line = _line(styles[row["optimizer"]], "", markersize=5, markevery=1)
            del line["label"]
            ax.plot([row["mean_rank"]], [height], **line)
            if "mean_rank_low" in row:
                ax.hlines(height, row["mean_rank_low"], row["mean_rank_high"], line["color"])
        ax.set_yticks(range(len(frame)), [_text(printed(name), 22) for name in frame["optimizer"]])
        ax.set(xlim=(0.7, len(frame) + 0.3), ylim=(len(frame) - 0.4, -0.6))
        ax.locator_params("x", integer=True)
    return figure
