"""A longer run goes on from a finished, shorter one, and equals a straight run bit for bit."""

import os
import shutil

import pytest
from compare_runs import differences
from support import wandb_files
from support.command import PLUGINS, interrupt

pytestmark = pytest.mark.slow

STAIRS = "problem=staircase num_seeds=3"


def files(run):
    return {path.name: path.read_bytes() for path in run.folder.path.iterdir()}


def longest(cli):
    return max(cli.runs(), key=lambda run: run.summary["total_steps"])


@pytest.mark.parametrize(
    ("line", "short", "long"),
    [
        (STAIRS, "steps=200", "steps=500"),
        (f"{STAIRS} log_every=100 scheduler=step", "steps=395", "steps=600"),
        (
            f"{STAIRS} initialization=zero_mean initialization.variance=1 log_every=50",
            "steps=45",
            "steps=99",
        ),
        (
            "problem.batch_size=5000 optimizer=pagdot num_seeds=2 log_every=2",
            "epochs=1",
            "epochs=3",
        ),
        ("problem=blobs model=stateful optimizer=adam_ot log_every=2", "epochs=3", "epochs=6"),
        ("problem=module problem._target_=kinds.Normed num_seeds=2", "steps=15", "steps=30"),
        ("problem=lightning problem._target_=kinds.Lit", "epochs=1", "epochs=3"),
        ("problem=wells optimizer=lbfgs problem._target_=fixtures.noisy", "steps=7", "steps=20"),
    ],
)
def test_it_equals_a_straight_run_and_the_shorter_stays(cli, line, short, long):
    cli.train(f"{line} {short}", PLUGINS)
    before = files(shorter := cli.run())
    assert (
        f"Continuing from the shorter run {shorter.name}"
        in cli.train(f"{line} {long}", PLUGINS).err
    )
    assert files(shorter) == before and longest(cli).summary["continued_from"] == shorter.name
    shutil.rmtree(shorter.folder.path)
    cli.train(f"{line} {long} output_dir=straight", PLUGINS)
    assert differences(cli.folder / "runs", cli.folder / "straight") == []


def test_a_sweep_goes_on_from_the_longest_that_is_shorter(cli):
    cli.train(f"-m {STAIRS} steps=20,90,40,60")
    runs = {run.settings["steps"]: run for run in cli.runs()}
    origins = {n: run.summary.get("continued_from") for n, run in runs.items()}
    assert origins == {20: None, 90: runs[20].name, 40: runs[20].name, 60: runs[40].name}


@pytest.mark.parametrize("more", ["optimizer.lr=0.2", "seed=1", "log_every=5", "fresh=true"])
def test_other_settings_start_afresh(cli, more):
    cli.train(f"{STAIRS} steps=20")
    cli.train(f"{STAIRS} steps=40 {more}")
    assert "continued_from" not in longest(cli).summary


@pytest.mark.parametrize("scheduler", ["cosine", "one_cycle"])
def test_a_schedule_that_depends_on_the_length_starts_afresh_and_says_why(cli, scheduler):
    result = cli.train(f"-m {STAIRS} steps=20,40 scheduler={scheduler}")
    assert "the schedule depends on the length" in result.err
    assert "continued_from" not in longest(cli).summary


@pytest.mark.parametrize("file", ["last.ckpt", "metrics.csv"])
def test_a_damaged_shorter_run_is_passed_over(cli, file):
    cli.train(f"{STAIRS} steps=20")
    os.truncate(cli.run().folder.path / file, 60)
    assert f"{file} is damaged" in cli.train(f"{STAIRS} steps=40").err
    assert longest(cli).status == "finished" and "continued_from" not in longest(cli).summary


def test_the_origin_outlasts_an_interruption(cli, monkeypatch):
    cli.train(f"{STAIRS} steps=20")
    name = cli.run().name
    interrupt(cli, monkeypatch, f"{STAIRS} steps=200 block_steps=30", at=50)
    cli.train(f"{STAIRS} steps=200")
    assert longest(cli).summary["continued_from"] == name


def test_wandb_gets_the_whole_curve(cli):
    cli.train(f"-m {STAIRS} steps=20,40 logger=wandb")
    [(_, _, history, _)] = wandb_files.read(longest(cli))
    assert [row["step"] for row in history if "loss" in row] == [0, 10, 20, 30, 40]
