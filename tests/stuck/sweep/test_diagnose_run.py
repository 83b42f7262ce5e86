"""``pgdot diagnose`` on stored runs."""

import pytest
from support.command import EXAMPLES, ROOT

import pgdot
from pgdot.stuck.study.design import CASES


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.exhaustive
def test_the_headlines_adam_run_has_dead_units_and_one_that_escaped_is_left_out(cli):
    cli.train("-m problem=mnist optimizer=adam initialization=negative_mean,pytorch epochs=1")
    before = files(cli.folder)
    out = cli("diagnose").out
    assert "negative_mean" in out and "pytorch" not in out
    assert "dead_units: 100% of a layer's units are dead" in out and "Where:      1.weight" in out
    assert files(cli.folder) == before
    (sound,) = cli.folder.glob("runs/*pytorch*")
    assert "no fault found" in cli("diagnose", sound).out


@pytest.mark.slow
def test_a_seed_goes_on_with_its_own_weights_moments_and_step_size(cli):
    line = "problem=airy optimizer=adam num_seeds=2 initialization=negative_mean"
    cli.train(f"{line} optimizer.lr=1e-7 steps=20")
    (run,) = pgdot.load().runs
    reports = [run.diagnose(seed) for seed in (0, 1)]
    assert [report.causes for report in reports] == [["lr_too_low"]] * 2
    for report, loss in zip(reports, run.summary["final_loss"], strict=True):
        reported = report.findings[0].experiment.rpartition("yours is ")[2]
        assert float(reported[:-1]) == pytest.approx(loss, rel=0.01)


@pytest.mark.parametrize(
    "line",
    [
        "problem=staircase optimizer=pgdot steps=5",
        "problem=cubic optimizer=gd steps=5 escape=beside",
        "problem=pinn optimizer=adam steps=5",
        "problem=moons optimizer=adam epochs=1 num_seeds=2",
        "problem=mnist model=convnet optimizer=adam epochs=1 problem.batch_size=16",
        f"problem=table problem.file={ROOT}/examples/plants.csv problem.target=flowers epochs=1",
    ],
    ids=lambda line: line.split()[0],
)
@pytest.mark.exhaustive
def test_every_kind_of_problem_can_be_diagnosed(cli, line):
    cli.train(line, EXAMPLES)
    out = cli("diagnose --max-steps 140").out
    assert "Ruled out: " in out
    assert "raised" not in out


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [case.name for case in CASES if case.kind == "healthy"])
def test_the_studys_healthy_problems_have_no_fault(cli, name):
    cli.train(f"experiment=plateau/{name}")
    report = pgdot.load().runs[0].diagnose()
    assert not report.causes and "raised" not in str(report)


def test_bad_input_gets_a_short_message(cli):
    assert "is not a folder" in cli("diagnose nowhere", expect=2).err
    cli.train("problem=cubic optimizer=gd steps=5")
    assert "has no seed 4" in cli("diagnose --seed 4", expect=2).err
    assert "at least 10" in cli("diagnose --max-steps 0", expect=2).err
    cli.run().folder.checkpoint.unlink()
    assert "has no checkpoint" in cli("diagnose", expect=2).err
