"""``pgdot report`` for a sweep: write the interactive page, PNG and PDF figures, and CSV tables."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from pgdot import atomic
from pgdot.analysis.figures import curves, paths, plot_styles
from pgdot.analysis.html import pages
from pgdot.analysis.html.contents import Contents
from pgdot.analysis.html.pages import Files
from pgdot.analysis.stats import outcomes
from pgdot.analysis.stats.failed_runs import failed_rows, usable_runs
from pgdot.analysis.stats.path_map import path_map
from pgdot.analysis.stats.series import Panel, to_panels
from pgdot.results.identity import slug
from pgdot.results.runs import no_runs


def write_report(root: Path) -> Path:
    if not (runs := usable_runs(root)):
        raise no_runs(root)
    contents, files = Contents(root, runs), Files(root)
    data, maps = contents.whole(), []
    panels = to_panels([one for one in contents.series if one.runs[0].complete])
    for number, panel in enumerate(panels, 1):
        files.add_figure(f"{number:02}-{slug(panel.title)}", _figure(panel))
        if found := path_map(panel):
            files.add_figure(f"{number:02}-{slug(panel.title)}-paths", paths.picture(panel, found))
            maps.append(found)
    data["maps"] = contents.maps(maps)
    atomic.write_text(root / pages.PAGE, pages.render_sweep(root, data))
    if panels:
        files.add_table("results", outcomes.frame(panels))
    if rows := failed_rows(root, runs):
        files.add_table("troubled_runs", pd.DataFrame(rows))
    files.remove_outdated()
    return root / pages.PAGE


def _figure(panel: Panel) -> Figure:
    title, series = curves.legible(panel)
    level = series[0].escape_level
    rows = 2 if curves.has_lambda_min(series) else 1
    figure, axes = plot_styles.grid(
        rows, 1 if level is None else 2, width=5.6 if level is not None else 8, height=3.8
    )
    curves.draw_losses(axes[0, 0], series)
    curves.set_title(axes[0, 0], "Median over seeds, and quartiles")
    if level is not None:
        curves.draw_escapes(axes[0, 1], series)
        curves.set_title(axes[0, 1], f"Seeds whose loss has been under {level:.4g}")
    if rows > 1:
        curves.draw_lambda_min(axes[1, 0], series)
        for unused in axes[1, 1:]:
            unused.remove()
    figure.suptitle(plot_styles.literal(title), fontsize=10, wrap=True)
    plot_styles.legend_below(figure, axes[0, 0])
    return figure
