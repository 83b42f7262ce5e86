"""Rounding chooses nothing and ranks nothing, and the default target stays where it is."""

import math

import numpy as np
import pytest
from support.benchmarks import ROWS, benchmark

import pgdot
from pgdot.analysis.stats.paired import verdicts
from pgdot.comparison import cells, choice
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.scores import pairs

SPREAD = np.linspace(1, 2, 10)


def compared(rival, baseline, name="loss", start=2.34):
    found = pairs(rival, baseline, name, start, Protocol(studies=10))
    return verdicts([found.tested])[0].words, found


@pytest.mark.parametrize(
    ("rival", "baseline", "words"),
    [
        (1e-31 * SPREAD, 7e-12 * SPREAD, "no clear difference"),
        (0 * SPREAD, 7e-12 * SPREAD, "no clear difference"),
        (-0.5 + 1e-14 * SPREAD, -0.5 + 1e-8 * SPREAD, "no clear difference"),
        (0.3 * SPREAD, 0.3 * SPREAD + 3e-8, "no clear difference"),
        (0 * SPREAD, 1e-6 * SPREAD, "better"),
        (0.999 * SPREAD, SPREAD, "better"),
        (math.inf * SPREAD, SPREAD, "worse"),
    ],
)
def test_solved_problems_and_rounding_tie_and_small_true_gains_do_not(rival, baseline, words):
    assert compared(rival, baseline)[0] == words


ONE_FAILED = np.array([math.inf, *[1] * 9])


@pytest.mark.parametrize(
    ("rival", "baseline", "text"),
    [
        (1.04 * ONE_FAILED, 1, "-4% [-∞, -4%]"),
        (30 * ONE_FAILED, 1, "30× higher [-∞, 30× higher]"),
        (0.8, ONE_FAILED, "+20% [+20%, +∞]"),
        (math.inf, 1, ""),
        (1, math.inf, ""),
    ],
)
def test_a_gain_stays_readable_where_one_side_failed(rival, baseline, text):
    found = compared(rival * SPREAD, baseline * SPREAD, "test_loss", math.nan)[1]
    row = dict(zip(("gain", "gain_low", "gain_high"), found.gain, strict=False))
    row |= {"metric": "test_loss", "gain_is_relative": found.is_relative}
    assert cells.gain_text(row, Protocol(studies=10)) == text


@pytest.mark.parametrize(
    ("rival", "baseline", "name", "gain", "is_relative"),
    [
        (0.8 * SPREAD, SPREAD, "test_loss", 0.2, True),
        (-SPREAD - 0.5, -SPREAD, "loss", 0.5, False),
        (SPREAD / 4 + 0.03, SPREAD / 4, "test_accuracy", 0.03, False),
    ],
)
def test_the_gain_is_a_share_of_a_positive_loss_and_else_a_difference(
    rival, baseline, name, gain, is_relative
):
    found = compared(rival, baseline, name, math.nan)[1]
    assert found.gain[:3] == pytest.approx([gain] * 3)
    assert found.is_relative == is_relative


@pytest.mark.parametrize(
    ("name", "result", "start", "target"),
    [("loss", 0.3, 2.3, 0.5), ("loss", -1, 0, -0.9), ("val_accuracy", 0.9, math.nan, 0.81)],
)
def test_the_default_target(name, result, start, target):
    assert choice.default_target(name, result, start, Protocol()) == pytest.approx(target)


@pytest.mark.slow
def test_of_equal_runs_the_fastest_is_chosen(cli):
    line = "problem=linear_quadratic optimizer=gd final_seeds=1 tuning_runs=4"
    row = benchmark(line, "search.lr=0.05,0.1,0.2,0.4").table.iloc[0]
    tuning = pgdot.load("benchmark/runs/tuning")
    assert np.ptp(tuning.summary.final_loss) < 1e-9
    costs = tuning.time_to_target("loss", row.target).set_index("optimizer.lr").grad_evals
    assert costs.nunique() > 1
    assert costs[float(row["optimizer.lr"])] == costs.min()


@pytest.mark.parametrize("way", ["", "num_workers=0"], ids=["own loop", "Trainer"])
@pytest.mark.slow
def test_neither_logging_nor_rivals_move_the_default_target(cli, way):
    line = f"{ROWS} {way} search.lr=0.02 search.sgd.lr=0.9 tuning_runs=1 final_seeds=1"
    both = benchmark(f"{line} optimizer=adam,sgd log_every=0.2").table
    alone = benchmark(f"{line.replace('search.sgd.lr=0.9', '')} optimizer=adam log_every=2").table
    assert both["median"][1] < both["median"][0]
    assert both.target[0] == alone.target[0]
    assert list(both.seeds_reached) == [1, 1]


@pytest.mark.slow
def test_a_problems_own_target_wins_over_a_general_one(cli):
    line = "problem=airy,staircase steps=5 optimizer=pgd tuning_runs=1 final_seeds=1"
    table = benchmark(f"{line} target.airy.loss=0.05 target.perturbations=3").table
    assert list(table.target_metric) == ["loss", "perturbations"]
