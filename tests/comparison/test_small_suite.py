"""The results that ship with suite=small belong to today's code, and are worth comparing with."""

import numpy as np
import pandas as pd
import pytest
from support.benchmarks import without_figures
from support.command import ROOT

import pgdot
from pgdot.comparison import choice, record, scores, stored, tables
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.suite import named_in
from pgdot.config.composer import Composer


@pytest.fixture(scope="module")
def contests():
    suite = named_in(["suite=small"], Composer())
    saved = [stored.read(suite.results_of(rival))["workloads"] for rival in suite.rivals]
    entries = [record.unpacked(one, 10) for workloads in saved for one in workloads.values()]
    protocol = Protocol(studies=10, final_seeds=3, suite="small", baseline="adamw")
    return scores.contests(record.Comparison(ROOT, protocol, entries))


def test_every_workload_learns_and_separates_rivals_as_the_manual_says(contests):
    table = tables.table(contests)
    for contest in contests:
        assert len(contest.finalists) == 9
        start = choice.starting_value(contest.baseline.runs, "val_loss")
        assert contest.baseline.estimate("val_loss").estimate < contest.target[1] < 0.6 * start
    assert table.verdict.isin(["better", "worse"]).groupby(table.problem).any().all()
    published = pd.read_csv(ROOT / "docs/results/suite.csv")
    assert list(published.verdict) == list(table.verdict)
    np.testing.assert_allclose(published["median"], table["median"], rtol=1e-5)


@pytest.mark.slow
def test_this_code_repeats_a_stored_run_of_each_workload(cli):
    with without_figures():
        result = pgdot.benchmark("suite=small", "studies=1", "rivals=adamw")
    assert len(pgdot.load("benchmark/runs/.checks").runs) == 6
    assert result.tuning.empty
