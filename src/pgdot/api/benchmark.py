"""``pgdot.benchmark``: compare optimizers from Python, as ``pgdot benchmark`` does."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd

from pgdot.api.results import Results
from pgdot.api.run import Folder, as_a_command
from pgdot.comparison import caveats, scores, search, standings, tables
from pgdot.comparison.record import Comparison, Entry
from pgdot.comparison.report import write_report
from pgdot.comparison.run import compare
from pgdot.comparison.search import Value
from pgdot.results.runs import Run

log = logging.getLogger(__name__)


class Benchmark:
    """What ``pgdot.benchmark`` returns.

    Attributes:
        table: A data frame with a row per problem and optimizer: the best setting, the median
            and the gain with their intervals, and the verdict. ``verdict_on`` says whether that
            is about the "optimizers", or after one study only about their "settings".
        standings: A row per optimizer, with its mean rank over the problems and its place.
        tuning: A data frame like ``Results.summary``, with a row per tuning run and seed, and the
            number of its ``study``. A suite's stored rivals are not in it.
        final: The same for the best settings on the fresh seeds.
        varied: The same for the runs of ``vary.``, with the ``varied`` key.
        costs: For each final seed, the steps, gradients and seconds to the target, the time of a
            step, and the bytes of the optimizer's state.
        report: The page. The tables and figures lie beside it.
    """

    def __init__(self, comparison: Comparison, report: Path) -> None:
        everything = scores.contests(comparison)
        self.table: pd.DataFrame = tables.table(everything)
        self.costs: pd.DataFrame = tables.costs(everything)
        self.standings: pd.DataFrame = standings.standings(everything, self.table)
        self.report = report
        tuning, final, varied = [], [], []
        for entry in comparison.trained:
            for number, study in enumerate(entry.studies):
                for run, draw in zip(study.tuning, study.draws, strict=True):
                    tuning.append((run, _labels(entry, number, draw)))
                final += [(run, _labels(entry, number, study.settings)) for run in study.final]
                for key, arms in study.varied.items():
                    for value, runs in arms.items():
                        labels = _labels(entry, number, study.settings | {key: value})
                        varied += [(run, labels | {"varied": key}) for run in runs]
        # A module's would be copies of its validation scores.
        of_the_test = ["test_loss", "test_accuracy"]
        self.tuning: pd.DataFrame = _frame(tuning).drop(columns=of_the_test, errors="ignore")
        self.final: pd.DataFrame = _frame(final)
        self.varied: pd.DataFrame = _frame(varied) if varied else self.final[:0].assign(varied="")
        for contest in everything:
            for warning in caveats.warnings(contest, self.table, of_stored=False):
                log.warning("On %s, %s", contest.problem, warning)

    def __repr__(self) -> str:
        return f"<Benchmark of {len(self.table)} row(s): see .table, .tuning, .final and .report>"


def _labels(entry: Entry, study: int, values: dict[str, Value]) -> dict[str, Any]:
    """With the elements of lists, which are no settings of their own."""
    elements = {key: value for key, value in values.items() if key.rpartition(".")[2].isdecimal()}
    return {"study": study} | {entry.paths[k]: search.parsed(v) for k, v in elements.items()}


def _frame(labelled: list[tuple[Run, dict[str, Any]]]) -> pd.DataFrame:
    if not labelled:
        return pd.DataFrame()
    labels = pd.DataFrame({"run": run.name} | own for run, own in labelled).drop_duplicates()
    summary = Results([run for run, _ in labelled]).summary
    return summary.merge(labels, on="run", how="left", suffixes=("_logged", ""))


def benchmark(*overrides: str, config_dir: Folder = None) -> Benchmark:
    """Tune each optimizer alike, run its best setting on fresh seeds, and compare those.

    It takes the overrides of ``pgdot benchmark``, and writes the same folder. For example::

        result = pgdot.benchmark("problem=mnist", "optimizer=pgdot,adam", "epochs=10")
        result.table[["optimizer", "settings", "median", "verdict"]]

    Args:
        overrides: One ``key=value`` each.
        config_dir: The folder of your own configs and plug-ins, as ``--config-dir``.

    Raises:
        InputError: The command is wrong, or some run was cut off. The message names the fix.
    """
    with as_a_command(overrides, config_dir) as (composer, words):
        comparison = compare(composer, words)
    return Benchmark(comparison, write_report(comparison))
