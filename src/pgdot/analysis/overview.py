"""The picture of loss curves that ends ``pgdot train``."""

import math
from pathlib import Path

from pgdot.analysis import curves, style
from pgdot.analysis.groups import to_panels, to_series
from pgdot.results.runs import Run

_MOST_PANELS = 12
_MOST_LABELS = 12


def save_overview(runs: list[Run], path: Path) -> None:
    everything = to_panels(to_series(runs))
    panels = everything[:_MOST_PANELS]
    columns = min(len(panels), 3)
    figure, axes = style.grid(math.ceil(len(panels) / columns), columns, width=6, height=4)
    for ax, panel in zip(axes.flat, panels, strict=False):
        curves.draw_losses(ax, panel.series)
        curves.set_title(ax, panel.title)
        if len(panel.series) <= _MOST_LABELS:
            ax.legend(fontsize=8)
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    if len(everything) > len(panels):
        figure.suptitle(f"{len(panels)} of {len(everything)} settings; pgdot report draws them all")
    style.save(figure, path)
