"""Draw each optimizer's path over the contours of the loss, beside its curves."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pgdot.analysis.figures import curves, plot_styles
from pgdot.analysis.stats.path_map import PathMap, SeedPath
from pgdot.analysis.stats.series import Panel

_GREY = "#8a8a8a"


def picture(panel: Panel, found: PathMap) -> Figure:
    title, series = curves.legible(Panel(panel.title, [path.series for path in found.paths]))
    has_curvature = curves.has_lambda_min(series)
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    axes = figure.subplot_mosaic(
        [["paths", "loss"], ["paths", "lambda" if has_curvature else "loss"]], width_ratios=(5, 4)
    )
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    ax = axes["paths"]
    ax.set(xlabel=found.axes[0], ylabel=found.axes[1])
    ax.set(xlim=found.bounds[:, 0], ylim=found.bounds[:, 1])
    ax.set_title(textwrap.fill(found.caption, 80), fontsize=9)
    _draw_landscape(ax, found)
    paths = {id(path.series): path for path in found.paths}
    _draw_paths(ax, [(paths[id(one)], line) for one, line in curves.with_lines(series)])
    curves.draw_losses(axes["loss"], series)
    curves.set_title(axes["loss"], "Median over seeds, and quartiles")
    if has_curvature:
        curves.draw_lambda_min(axes["lambda"], series)
    figure.suptitle(plot_styles.literal(title), fontsize=10, wrap=True)
    plot_styles.legend_below(figure, axes["loss"], ax)
    return figure


def _draw_paths(ax: Axes, paths: list[tuple[SeedPath, dict[str, Any]]]) -> None:
    for number, (path, line) in enumerate(paths):
        points = np.where(np.abs(path.points) < 1e100, path.points, np.nan)
        # Paths often coincide, so each is thinner than the one under it, and its marks are smaller.
        share = 1 - (number + 1) / len(paths)
        bare: dict[str, Any] = {"marker": None, "label": None, "linewidth": 1.2 + 2.4 * share}
        ax.plot(*points.T, **line | bare)
        mark = {"marker": line["marker"], "color": line["color"], "linestyle": "", "zorder": 4}
        perturbed = points[path.perturbations > 0]
        ax.plot(*perturbed.T, **mark, markersize=5 + 6 * share, markerfacecolor="none")
        ax.plot(*points[-1], **mark, markersize=8 + 3 * share, markeredgecolor="white")
    starts = np.array([path.points[0] for path, _ in paths])
    ax.plot(*starts.T, "*", color="black", markersize=11, label="start", zorder=5)
    if any(path.perturbations.any() for path, _ in paths):
        ax.plot([], [], "o", color="black", markerfacecolor="none", label="hollow: perturbed")


def _draw_landscape(ax: Axes, found: PathMap) -> None:
    if (landscape := found.landscape) is None:
        return
    if found.is_graph:
        ax.plot(landscape.u, landscape.loss[0], color=_GREY, linewidth=1)
    elif len(levels := found.levels()) > 2:
        grid = landscape.u, landscape.v, np.ma.masked_invalid(landscape.loss), levels
        shades = [str(0.8 + 0.2 * share) for share in np.linspace(0, 1, len(levels) - 1)]
        bands = ax.contourf(*grid, colors=shades)
        ax.contour(*grid, colors=_GREY, linewidths=0.4, linestyles="solid")
        ax.figure.colorbar(bands, ax=ax, label="loss", format="%.3g", ticks=levels[::4], shrink=0.8)
