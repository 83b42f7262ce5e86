"""The verdict code, on made-up results where a claim is true, false and unclear."""

import math

import pytest
from support.made_up import curve, write_run

from pgdot.analysis.groups import to_series
from pgdot.analysis.intervals import Interval
from pgdot.errors import InputError
from pgdot.results.runs import read_runs
from pgdot.study import tables
from pgdot.study.claims import judge
from pgdot.study.design import Design
from pgdot.study.evidence import Evidence
from pgdot.study.rules import Check, verdict
from pgdot.study.sensitivity import airy_levels

HOLDS, FAILS, UNCLEAR = "holds", "does not hold", "inconclusive"


def verdict_on(root, key):
    evidence = Evidence(Design(widths=(32,)), to_series(read_runs(root)))
    claims = tables.readable_claims(tables.checks(judge(evidence))).set_index("where")
    return claims.verdict[key]


@pytest.mark.parametrize(
    ("side", "low", "high", "expected"),
    [
        *(("<", 0, 0.9, HOLDS), ("<", 0, 1, UNCLEAR), ("<", 1, 1, FAILS), ("<", 2, 3, FAILS)),
        *((">", 2, 3, HOLDS), (">", 0, 2, UNCLEAR), (">", 0, 1, FAILS)),
        ("<", -math.inf, math.inf, UNCLEAR),
    ],
)
def test_a_check_follows_its_interval(side, low, high, expected):
    check = Check("", "", side, 1, Interval(low, low, high, 9))
    assert check.verdict == expected
    assert verdict([check, Check("", "", "<", 1, Interval(0, 0, 0, 9))]) == expected


@pytest.mark.parametrize(("escaping", "expected"), [(0, HOLDS), (40, FAILS), (10, UNCLEAR)])
def test_being_stuck(tmp_path, escaping, expected):
    write_run(tmp_path, "gd", [curve(50)] * escaping + [curve()] * (40 - escaping))
    assert verdict_on(tmp_path, "Example 1 a") == expected


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([20] * 10, HOLDS),
        ([80] * 10, FAILS),
        ([None] * 10, FAILS),
        ([20, 80] * 5, UNCLEAR),
        ([20] * 3, UNCLEAR),
    ],
)
def test_the_instance_is_the_unit_however_many_seeds_it_has(tmp_path, steps, expected):
    for instance, step in enumerate(steps):
        problem = {"name": "phase_retrieval", "instance_seed": instance}
        for optimizer, escape in (("pgd", 50), ("pagd", 50), ("pgdot", step), ("pagdot", 10)):
            write_run(tmp_path, optimizer, [curve(escape)] * 30, problem)
    assert verdict_on(tmp_path, "Example 3 d") == expected


@pytest.mark.parametrize(
    ("losses", "stuck", "same_curve"),
    [
        ([2.0, 2.01, 2.02], HOLDS, HOLDS),
        ([0.5, 0.51, 0.52], FAILS, FAILS),
        ([0.5, 2.0, 2.0], UNCLEAR, UNCLEAR),
    ],
)
def test_networks(tmp_path, losses, stuck, same_curve):
    def write(optimizer, start, finals):
        problem = {"name": "cifar10", "n_hidden": 32}
        write_run(tmp_path, optimizer, [curve(50, final) for final in finals], problem, start)

    write("adam", "zero_mean", losses)
    write("adam", "negative_mean", losses)
    for optimizer in ("sgd", "pgd", "pagd"):
        write(optimizer, "negative_mean", [2.0] * 3)
    assert verdict_on(tmp_path, "Example 4 b") == stuck
    assert verdict_on(tmp_path, "Example 4 f") == same_curve


def test_another_escape_level_gives_the_escape_steps_for_it(tmp_path):
    for instance in range(6):
        problem = {"name": "airy", "instance_seed": instance}
        write_run(tmp_path, "gd", [curve(80, 0.042)], problem)
        write_run(tmp_path, "pgdot", [curve(20, 0.032)], problem)
    frame = airy_levels(Evidence(Design(), to_series(read_runs(tmp_path))))
    assert frame.query("check == 'PGDOT / GD'").estimate.tolist() == [0.25, 0.25, 0.2, 0.2, 1, 1]


def test_missing_runs_never_make_a_claim_hold(tmp_path):
    write_run(tmp_path, "pgdot", [curve(10)] * 40)
    assert verdict_on(tmp_path, "Example 1 b") == UNCLEAR


def test_runs_with_other_settings_are_not_mixed_in(tmp_path):
    for lr in (1, 2):
        write_run(tmp_path, "gd", [curve()] * 40, lr=lr)
    with pytest.raises(InputError, match="different settings"):
        verdict_on(tmp_path, "Example 1 a")
