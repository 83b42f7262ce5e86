"""What makes a benchmark fast changes none of its results."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import wandb_files
from support.benchmarks import ROWS, TINY, benchmark, trained, without_figures
from support.command import PLUGINS

from pgdot.results.runs import read_runs

pytestmark = pytest.mark.slow


def test_the_table_does_not_depend_on_what_was_finished(cli, monkeypatch):
    monkeypatch.setattr("pgdot.optim.backend.compiled.SECONDS_TO_LOAD", 1e9)
    line = f"{ROWS} optimizer=adam tuning_runs=2 final_seeds=2"
    expected = benchmark(f"{line} studies=2 output_dir=at_once").table
    benchmark(f"{line} tuning_runs=1 compiled=false")
    benchmark(line)
    shutil.rmtree(next(Path("benchmark/runs/final").glob("rows*")))
    found = benchmark(f"{line} studies=2").table
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert list(Path("benchmark/runs/tuning/.replaced").iterdir())
    before = trained()
    benchmark(f"{line} studies=2 compiled=true")
    assert trained() == before


def test_workers_join_a_long_command_and_change_no_result(cli, monkeypatch):
    monkeypatch.setattr("pgdot.sweep.pool._WORTH_SECONDS", 0)
    monkeypatch.setattr("pgdot.planning.resources.cores", lambda: 2)
    line = f"benchmark logger=none device=cpu {ROWS} optimizer=sgd tuning_runs=3 final_seeds=2"
    line += " optimizer._target_=compared.WaitsForAnother"
    with without_figures():
        said = cli(line, PLUGINS).err
        assert len(list(Path().glob("process-*"))) == 2
        cli(line, "output_dir=serial", "launcher=serial", "threads=1", PLUGINS)
    assert Path("benchmark/table.csv").read_bytes() == Path("serial/table.csv").read_bytes()
    assert "5/5 runs" in said
    assert " steps, " not in said


def test_several_studies_log_one_run_of_each_winner(cli):
    with without_figures():
        cli(f"benchmark {ROWS} optimizer=adam tuning_runs=2 final_seeds=2 studies=2", PLUGINS)
    logged = [run for run in read_runs(Path("benchmark/runs")) if wandb_files.read(run)]
    assert [run.folder.path.parent.name for run in logged] == ["final", "final"]
    assert [run.summary["seeds"][0] % 1000 for run in logged] == [0, 0]


FRAGILE = """
from pathlib import Path
import torch

class Fragile(torch.optim.SGD):
    def __init__(self, params, lr):
        super().__init__(params, float("nan") if Path(f"diverges at {lr}").exists() else lr)
"""


def test_a_winner_that_diverges_while_it_is_timed_gives_way_to_the_next(cli):
    Path("mine/optimizer").mkdir(parents=True)
    Path("mine/fragile_one.py").write_text(FRAGILE)
    Path("mine/optimizer/fragile.yaml").write_text("_target_: fragile_one.Fragile")
    line = f"{TINY} optimizer=fragile,adam studies=2 search.lr=interval(0.01,0.1)"

    def is_timed():
        Path("benchmark/benchmark.json").unlink()
        costs = benchmark(line, plugins="--config-dir=mine").costs
        return costs.query("optimizer == 'fragile'").seconds_per_step.notna().all()

    final = benchmark(line, plugins="--config-dir=mine").final.query("optimizer == 'fragile'")
    first, second = final.sort_values("study")["optimizer.lr"].unique()
    Path(f"diverges at {first}").touch()
    assert is_timed()
    Path(f"diverges at {second}").touch()
    assert not is_timed()


def test_optimizers_that_train_in_different_loops_are_timed_in_one(cli):
    line = f"{TINY} optimizer=adam,schedule_free search.lr=0.01"
    result = benchmark(line)
    page = result.report.read_text("utf-8")
    assert "the same plain PyTorch loop" in page
    assert "(compiled)" not in page
    assert not result.costs.compiled.any()
    assert (result.costs.seconds_per_step > 0).all()
    pd.testing.assert_frame_equal(benchmark(line).costs, result.costs)
    alike = benchmark(f"{TINY} optimizer=adam,gd search.lr=0.01")
    per_step = alike.final.seconds / alike.final.steps_done
    assert list(alike.costs.seconds_per_step) == pytest.approx(list(per_step))
