"""The table that ends a sweep, and that ``pgdot status`` prints."""

import math
import re
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pgdot.results.columns import Kind, column, names_of
from pgdot.results.labels import differences
from pgdot.results.runs import Run

_RESULTS = [name.replace("_", " ") for name in names_of(Kind.OUTCOME, Kind.SCORE)]
_NUMBERS = (*_RESULTS, "trials kept", "time")
_STYLES = {"finished": "green", "skipped": "dim", "failed": "red", "refused": "red"}


def print_table(runs: list[Run], explained: Sequence[Run] = ()) -> None:
    """``explained`` are those whose trouble has been printed already."""
    rows = [
        _row(run, label)
        for run, label in zip(runs, differences([r.settings for r in runs]), strict=True)
    ]
    print_rows(rows)
    counts = Counter(run.status for run in runs)
    notes = [", ".join(f"{count} {status}" for status, count in counts.items()) + "."]
    if any(len(run.summary.get("seeds", ())) > 1 for run in runs):
        notes.append("Medians over seeds; in brackets, how many escaped.")
    print(*notes)
    for run in runs:
        if "error" in run.summary and run not in explained:
            print_trouble(run)


def print_rows(rows: list[dict[str, str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    shown = [heading for heading in rows[0] if any(row[heading] for row in rows)]
    for heading in shown:
        justify: Any = "right" if heading in _NUMBERS else "left"
        table.add_column(Text(heading), justify=justify, overflow="fold")
    for row in rows:
        style = _STYLES.get(row.get("status", ""), "yellow")
        table.add_row(*(Text(row[h], style if h == "status" else "") for h in shown))
    console = Console(width=None if sys.stdout.isatty() else 240, highlight=False)
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def print_trouble(run: Run) -> None:
    where = " (traceback in its summary.json)" if "traceback" in run.summary else ""
    print(f"{run.status.capitalize()}: {run.name}: {run.summary['error']}{where}", flush=True)


def succeeded(runs: list[Run]) -> bool:
    return all(run.complete for run in runs)


def _row(run: Run, label: str) -> dict[str, str]:
    summary = run.summary
    row = {key: str(summary.get(key, "")) for key in ("problem", "optimizer", "initialization")}
    row["settings"] = re.sub(r"(^| )initialization=\S+", "", label).strip()
    row["status"] = _status(run)
    row |= dict.fromkeys(_NUMBERS, "")
    for stage in ("val", "test"):
        # The accuracy, or else the loss.
        names = [name for name in (f"{stage}_accuracy", f"{stage}_loss") if name in run.outcomes]
        for name in names[:1]:
            row[name.replace("_", " ")] = _median(run, name)
    if "trials" in summary:
        row["trials kept"] = f"{sum(summary['trials_kept'])}/{sum(summary['trials'])}"
    if summary.get("steps"):
        row["final loss"] = _median(run, "final_loss")
        row["time"] = f"{summary['train_seconds']:.1f} s"
        if summary.get("escape_level", 0) is not None:
            row["escape step"] = _escape(run)
    return row


def _median(run: Run, name: str) -> str:
    value = run.median(name)
    return format(value, column(name).format()) if math.isfinite(value) else "-"


def _status(run: Run) -> str:
    summary, status = run.summary, run.status
    if status in ("running", "interrupted") and summary.get("total_steps"):
        return f"{status} at {summary['steps'] / summary['total_steps']:.0%}"
    for event in ("diverged", "terminated"):
        steps = summary.get(f"{event}_step", ())
        count = sum(step is not None for step in steps)
        if count and status != event:
            status += f", {event}" if count == len(steps) else f", {count}/{len(steps)} {event}"
    return status


def _escape(run: Run) -> str:
    steps, median = run.summary["escape_step"], run.median("escape_step")
    text = f"{median:.0f}" if math.isfinite(median) else "never" if run.complete else "not yet"
    escaped = sum(step is not None for step in steps)
    return text if len(steps) == 1 else f"{text} ({escaped}/{len(steps)})"
