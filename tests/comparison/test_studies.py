"""The whole tuning is repeated, and the study is the unit of the test."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.benchmarks import QUIET, ROWS, TINY, benchmark, trained, without_figures

from pgdot.comparison.protocol import Protocol


def test_studies_share_no_seed_with_each_other_or_with_those_of_the_next_seed():
    first = Protocol(seed=3, final_seeds=2)
    assert (first.seed_of(0), list(first.fresh_seeds(0))) == (3, [1003, 1004])
    seeds = [
        seed
        for protocol in (Protocol(seed=0), Protocol(seed=1))
        for study in range(1, 100)
        for seed in (protocol.seed_of(study), *protocol.fresh_seeds(study))
    ]
    assert len(set(seeds)) == len(seeds)


@pytest.mark.slow
def test_a_benchmark_grows_by_studies_that_tune_afresh_and_never_see_the_test(cli, monkeypatch):
    line = f"{ROWS} optimizer=adam,rmsprop epochs=1 tuning_runs=2 final_seeds=2"
    one = benchmark(line)
    assert set(one.table.verdict_on) == {"settings"}
    before = trained()

    result = benchmark(f"{line} studies=3")
    assert trained().items() > before.items()
    tuning, final, table = result.tuning, result.final, result.table.set_index("optimizer")
    assert set(tuning.run[tuning.study == 0]) == set(one.tuning.run)
    assert tuning.seed.nunique() == 3
    assert tuning["optimizer.lr"].nunique() == 3 * 2
    assert final.seed.nunique() == 3 * 2
    assert set(table.verdict_on) == {"optimizers"}
    chosen = tuning.loc[tuning.groupby(["optimizer", "study"]).val_loss.idxmin()]
    by_study = final.groupby(["optimizer", "study"])
    assert list(chosen["optimizer.lr"]) == list(by_study["optimizer.lr"].first())
    medians = by_study.test_loss.median()
    assert table["median"]["adam"] == medians["adam"].median()
    assert table.wins["rmsprop"] == (medians["rmsprop"] < medians["adam"]).sum()
    assert (
        table["optimizer.lr_high"]["adam"]
        == final.query("optimizer == 'adam'")["optimizer.lr"].max()
    )

    monkeypatch.setenv("SHIFT_TEST_LABELS", "1")
    benchmark(f"{line} studies=3 final_seeds=1 output_dir=shifted")
    ours, shifted = (pd.read_csv(f"{name}/studies.csv") for name in ("benchmark", "shifted"))
    assert list(shifted["optimizer.lr"]) == list(ours["optimizer.lr"])
    assert shifted["median"].mean() > ours["median"].mean()


@pytest.mark.slow
def test_six_studies_give_a_verdict_with_the_gain_and_its_interval(cli):
    line = "problem=phase_retrieval steps=20 optimizer=gd,sgd tuning_runs=1 final_seeds=1 studies=6"
    ranges = "search.gd.lr=interval(1e-5,2e-5)", "search.sgd.lr=interval(0.01,0.02)"
    rival = benchmark(line, *ranges).table.iloc[1]
    assert (rival.verdict, rival.wins, rival.p_value) == ("better", 6, 2 / 2**6)
    results = pd.read_csv("benchmark/studies.csv").pivot(index="study", columns="optimizer")
    gains = 1 - results["median"]["sgd"] / results["median"]["gd"]
    np.testing.assert_allclose([rival.gain_low, rival.gain_high], [min(gains), max(gains)], 1e-4)
    assert "these settings" not in Path("benchmark/report.html").read_text("utf-8")


@pytest.mark.slow
def test_one_study_says_everywhere_that_it_is_about_settings_and_how_to_get_a_verdict(cli):
    with without_figures():
        said = cli(f"benchmark {QUIET} {TINY} optimizer=gd,adam")
    assert said.err.index("needs final_seeds=6") < said.err.index("0/6 runs")
    files = (Path("benchmark", name) for name in ("report.html", "table.tex", "caption.tex"))
    for text in (said.out, *(path.read_text("utf-8") for path in files)):
        assert "about these settings, and not about the optimizers" in text
        assert f"pgdot benchmark {QUIET} {TINY} optimizer=gd,adam studies=10" in text
        assert " minute" in text


@pytest.mark.slow
def test_the_costs_are_measured(cli):
    line = (
        f"{ROWS} optimizer=sgd,adam,pgdot,schedule_free tuning_runs=1 final_seeds=1 search.lr=0.1"
    )
    result = benchmark(line)
    weights = 4 * (4 * 8 + 8 + 8 * 3 + 3)  # in bytes
    sizes = result.table.set_index("optimizer").state_bytes / weights
    expected = {"sgd": 0, "adam": 2, "pgdot": 50, "schedule_free": 2}
    assert sizes.to_dict() == pytest.approx(expected, rel=0.02)
    assert "favours schedule_free" in result.report.read_text("utf-8")
