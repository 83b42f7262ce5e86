"""What release 0.4.0 stored still opens, and goes on from wherever it was stopped.

The files in ``v0_4_0`` were made by that release. Never regenerate them.
"""

import pickle
import shutil

import pandas as pd
import pytest
import torch
from released.v0_4_0 import program
from support.benchmarks import without_figures

import pgdot


def test_a_pickled_optimizer_goes_on_with_the_same_noise():
    x, optimizer = pickle.loads((program.HERE / "optimizer.pickle").read_bytes())
    before = optimizer.activity.perturbations
    found = program.descend(x, optimizer)
    assert optimizer.activity.perturbations > before
    torch.testing.assert_close(found, torch.load(program.HERE / "result.pt"))


@pytest.mark.parametrize("name", program.RUNS)
@pytest.mark.slow
def test_an_interrupted_run_ends_as_an_unbroken_one(name, tmp_path):
    folder = shutil.copytree(program.HERE / "runs" / name, tmp_path / "runs")
    (stored,) = pgdot.load(folder).runs
    assert stored.status == "interrupted"
    assert stored.summary["steps"] > 0

    assert program.train(name, folder).path == stored.path
    expected = pd.read_csv(folder / "unbroken.csv").drop(columns="seconds")
    found = pd.read_csv(stored.path / "metrics.csv")[expected.columns]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_suites_benchmark_gives_its_tables_again_without_training(tmp_path):
    folder = shutil.copytree(program.HERE / "benchmark", tmp_path / "benchmark")
    before = {path: path.read_bytes() for path in folder.glob("runs/[a-z]*/*/last.ckpt")}
    with without_figures():
        result = program.benchmark(program.BENCHMARK, folder)
    assert {path: path.read_bytes() for path in folder.glob("runs/[a-z]*/*/last.ckpt")} == before
    assert set(result.final.optimizer) == {"pgdot"}
    for name in ("table.csv", "studies.csv", "varied.csv"):
        expected = pd.read_csv(program.HERE / "benchmark" / name)
        pd.testing.assert_frame_equal(pd.read_csv(folder / name)[expected.columns], expected)
