"""The report on any folder of runs."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pandas as pd

from pgdot.analysis import curves, outcomes, page, style
from pgdot.analysis.groups import Panel, read_losses, to_panels, to_series
from pgdot.analysis.page import Picture, Section, Table
from pgdot.errors import InputError
from pgdot.results.identity import slug
from pgdot.results.runs import Run, no_runs, read_runs


def write_report(root: Path) -> Path:
    runs = usable_runs(root)
    if not runs:
        raise no_runs(root)
    panels = to_panels(to_series(runs))
    complete = sum(run.complete for run in runs)
    lead = (
        f"{complete} of {len(runs)} runs are complete. Runs are pooled only where they differ in "
        f"nothing but their seeds. {outcomes.NOTE}"
    )
    frames = list(map(outcome_frame, panels))
    sections = chain(troubles(root, runs), _sections(panels, frames))
    csv_only = {"results": pd.concat(frames)} if frames else {}
    return page.write(root, f"pgdot report: {root.resolve().name}", lead, sections, csv_only)


def usable_runs(root: Path) -> list[Run]:
    """The folder's runs. One whose curves cannot be read is listed, and spoils no figure."""
    runs = read_runs(root)
    for index, run in enumerate(runs):
        try:
            if run.complete:
                read_losses(run)
        except InputError as error:
            runs[index] = Run("unreadable", run.folder, {"error": str(error)})
    return runs


def _sections(panels: list[Panel], frames: list[pd.DataFrame]) -> Iterator[Section]:
    for number, (panel, frame) in enumerate(zip(panels, frames, strict=True), 1):
        table = Table(None, frame, outcomes.readable(frame.drop(columns="setting")))
        yield Section(
            panel.title, "", [_picture(f"{number:02}-{slug(panel.title)}", panel)], [table]
        )


def outcome_frame(panel: Panel) -> pd.DataFrame:
    return pd.DataFrame(
        {"setting": panel.title, "optimizer": one.label, **outcomes.outcome(one)}
        for one in panel.series
    )


def _picture(name: str, panel: Panel) -> Picture:
    level = panel.series[0].escape_level
    figure, axes = style.grid(
        1, 1 if level is None else 2, width=5.6 if level is not None else 8, height=3.8
    )
    curves.draw_losses(axes[0, 0], panel.series)
    caption = "The median loss over seeds, with a band from the first to the third quartile."
    if level is not None:
        curves.draw_escapes(axes[0, 1], panel.series)
        caption += f" Right: the share of seeds whose loss has been under {level:.4g}."
    figure.suptitle(style.literal(panel.title), fontsize=10, wrap=True)
    style.legend_below(figure, axes[0, 0])
    return Picture(name, figure, caption)


def troubles(root: Path, runs: list[Run]) -> Iterator[Section]:
    """The runs that are unfinished, failed or have diverged seeds, if there are any."""
    rows = []
    for run in runs:
        steps = run.summary.get("diverged_step", ())
        diverged = sum(step is not None for step in steps)
        if run.folder and (diverged or not run.complete):
            progress = f"at step {run.summary.get('steps', 0)}"
            note = f"{diverged} of {len(steps)} seeds diverged" if run.complete else progress
            name = str(run.folder.path.relative_to(root))
            rows.append({"run": name, "status": run.status, "note": run.summary.get("error", note)})
    if rows:
        frame = pd.DataFrame(rows)
        text = "Diverged seeds count in the figures and tables. Runs that are not complete do not."
        folded = f"{len(rows)} runs" if len(rows) > 10 else None
        table = Table("troubled_runs", frame, frame, folded)
        yield Section("Unfinished, failed and diverged runs", text, tables=[table])
