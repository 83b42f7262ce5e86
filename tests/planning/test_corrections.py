"""Runs that an earlier release stored, where they would now be trained differently."""

import json
from pathlib import Path

import pytest
from support.benchmarks import benchmark

pytestmark = pytest.mark.slow
CNN = "problem=mnist model=cnn initialization=pytorch steps=2"


def as_from_an_earlier_release(folder):
    for path in Path(folder).rglob("summary.json"):
        summary = json.loads(path.read_text())
        del summary["revision"]
        path.write_text(json.dumps(summary))


def test_a_benchmark_trains_again_only_the_runs_that_a_correction_concerns(cli, capsys):
    benchmark(line := f"{CNN} optimizer=adamw,muon tuning_runs=1 final_seeds=1 log_every=1")
    as_from_an_earlier_release("benchmark")
    benchmark(line)
    assert "grouped otherwise" in capsys.readouterr().err
    replaced = [path.name for path in Path("benchmark").glob("runs/*/.replaced/*")]
    assert len(replaced) == 2
    assert all("muon" in name for name in replaced)


@pytest.mark.parametrize(("optimizer", "goes_on"), [("adamw", True), ("muon", False)])
def test_a_longer_run_does_not_go_on_from_a_corrected_one(cli, optimizer, goes_on):
    cli.train(f"{CNN} optimizer={optimizer}")
    as_from_an_earlier_release("runs")
    cli.train(f"{CNN} optimizer={optimizer} steps=4")
    assert any("continued_from" in run.summary for run in cli.runs()) == goes_on
