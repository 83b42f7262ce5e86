"""Run small benchmarks, without the figures, which take the longest."""

import shlex
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from support.command import PLUGINS

import pgdot
from pgdot.messages import show_log

QUIET = "logger=none device=cpu threads=1"
ROWS = "problem=rows initialization=pytorch"
NAME = r"50% $a_b$ & \input{x} <b>é α 中 [1]--"
TINY = "problem=staircase steps=30 tuning_runs=2 final_seeds=2"


@contextmanager
def without_figures():
    with (
        patch("pgdot.comparison.report._pictures", return_value=[]),
        patch("pgdot.comparison.figures.performance_profile"),
        patch("pgdot.comparison.figures.standings"),
        patch("pgdot.analysis.html.pages.Files.add_figure", return_value=Path(__file__)),
        patch("pgdot.analysis.html.pages.get_plotlyjs", return_value=""),
    ):
        yield


def benchmark(line, *more, plugins=PLUGINS):
    show_log()
    with without_figures():
        return pgdot.benchmark(*shlex.split(f"{QUIET} {line}"), *more, *filter(None, [plugins]))


def trained(folder="benchmark"):
    """When each run was last saved."""
    return {path: path.stat().st_mtime_ns for path in Path(folder).glob("runs/*/*/last.ckpt")}
