import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import torch
from support.benchmarks import NAME, QUIET, ROWS, benchmark, without_figures
from support.command import PLUGINS, wait_until

import pgdot
from pgdot.comparison.rerun import without_folders
from pgdot.results.runs import read_runs

PGDOT = Path(sys.executable).with_name("pgdot")


def test_the_best_setting_on_validation_runs_on_fresh_seeds_and_the_test_only_judges(
    cli, monkeypatch
):
    line = f"{ROWS} optimizer=rmsprop,adam tuning_runs=4 final_seeds=2"
    result = benchmark(line)
    tuning, final, table = result.tuning, result.final, result.table.set_index("optimizer")
    rates = tuning.groupby("optimizer")["optimizer.lr"].agg(list)
    assert len(set(rates["rmsprop"])) == 4
    assert rates["rmsprop"] == rates["adam"]
    best = tuning.loc[tuning.groupby("optimizer").val_loss.idxmin()].set_index("optimizer")
    for name, own in final.groupby("optimizer"):
        assert set(own["optimizer.lr"]) == {best["optimizer.lr"][name]}
        assert list(own.seed) == [1000, 1001]
        assert table["median"][name] == own.test_loss.median()
    assert set(tuning.seed) == {0}
    assert not any("test_loss" in run.summary for run in cli.runs("benchmark/runs/tuning"))
    assert list(table.verdict) == ["baseline", "too few seeds"]

    monkeypatch.setenv("SHIFT_TEST_LABELS", "1")
    other = benchmark(f"{line} output_dir=shifted").table
    assert list(other.settings) == list(table.settings)
    assert (other["median"] > 1.5 * table["median"].to_numpy()).all()


@pytest.mark.slow
def test_it_says_how_many_runs_grows_and_gives_a_verdict(cli):
    line = f"{QUIET} problem=linear_quadratic steps=60 optimizer.lr=0.1 final_seeds=8"
    with without_figures():
        first = cli(f"benchmark {line} optimizer=pgd tuning_runs=2 search.radius=1e-9")
    assert first.err.startswith("2 tuning runs, and then 1 final runs")
    before = {run.name: run.summary["sweep"] for run in cli.runs("benchmark/runs/tuning")}

    wider = f"{line} optimizer=pgd,pagd tuning_runs=3 search.pgd.radius=1e-9"
    result = benchmark(wider, "target.loss=-0.01")
    after = {run.name: run.summary["sweep"] for run in cli.runs("benchmark/runs/tuning")}
    assert len(after) == 6
    assert after.items() > before.items()
    assert "lr" not in result.table.settings[1]
    assert list(result.table.verdict) == ["baseline", "better"]
    assert result.table.grad_evals_to_target[1] < result.table.grad_evals_to_target[0]
    written = Path("benchmark/table.csv").read_text()
    Path("benchmark/table.csv").unlink()
    shutil.move("benchmark", "moved")
    with without_figures():
        cli("report moved")
    assert Path("moved/table.csv").read_text() == written


@pytest.mark.parametrize("schedule", ["scheduler=warmup_cosine", "experiment=plateau/warm_up"])
@pytest.mark.slow
def test_schedule_free_gets_its_own_warm_up_and_no_scheduler(cli, schedule):
    line = f"{ROWS} {schedule} optimizer=adamw,schedule_free steps=40 tuning_runs=1 final_seeds=1"
    assert list(benchmark(line).table.optimizer) == ["adamw", "schedule_free"]
    for run in pgdot.load("benchmark").runs:
        is_free = run.summary["optimizer"] == "schedule_free"
        assert ("scheduler" in run.config) == (not is_free)
        (saved,) = torch.load(run.path / "last.ckpt")["optimizer_states"]
        if is_free:
            assert saved["seeds"][0]["param_groups"][0]["warmup_steps"] == 2


@pytest.mark.slow
def test_runs_that_fail_or_diverge_rank_last_and_are_counted(cli):
    line = "problem=phase_retrieval steps=40 optimizer=fragile,gd,agd tuning_runs=4 final_seeds=2"
    ranges = "search.lr=tag(log,interval(1e-3,10))", "search.agd.lr=interval(50,60)"
    table = benchmark(line, *ranges).table.set_index("optimizer")
    assert list(table.tuning_runs_failed) == [2, 2, 4]
    assert table["optimizer.lr"]["fragile"] < 0.1
    assert table.verdict["agd"] == "no setting trained"
    assert "2 of 4 tuning runs failed or diverged" in Path("benchmark/report.html").read_text()


@pytest.mark.slow
def test_a_best_value_at_the_edge_is_a_warning(cli):
    line = "problem=phase_retrieval steps=40 optimizer=gd tuning_runs=3 final_seeds=1"
    assert benchmark(line, "search.lr=interval(1e-4,1e-3)").table.at_edge[0] == "lr"
    assert "at the upper edge of the values tried" in Path("benchmark/report.html").read_text()


@pytest.mark.slow
def test_a_module_without_validation_is_split_and_chosen_on_its_own_value(cli):
    line = "problem=lightning problem._target_=compared.NoValidation epochs=1 optimizer=sgd"
    result = benchmark(f"{line} tuning_runs=3 final_seeds=1 select=margin mode=max")
    best = result.tuning.loc[result.tuning.margin.idxmax()]
    assert result.table["optimizer.lr"][0] == best["optimizer.lr"]
    assert result.table.metric[0] == "margin"
    assert result.final.val_loss.notna().all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("select=test_accuracy", "would choose on the test set"),
        ("callbacks=early_stopping callbacks.early_stopping.monitor=test_loss", "on the test set"),
        ("select=val_acuracy", "never logs 'val_acuracy'. Did you mean val_accuracy?"),
        ("val_share=0", "never logs 'val_loss'"),
        ("target.wrong=1", "never logs 'wrong'"),
        ("target=0.3", "write target.val_loss=0.3"),
        ("search.radius=1,2", "adam on rows: optimizer cannot be built"),
        ("'search.pgdot.lr=interval(-1,1)'", "optimizer.lr=-1.0"),
        ("search.pgdot.ties=left,up,right", "optimizer.ties='up'"),
        ("'search.lr=interval(2,1)'", "the lower one first"),
        ("baseline=adamw", "write baseline=adam"),
        ("optimizer=adam,adam", "there twice"),
        ("tuning_runs=0", "tuning_runs=0: it should be greater"),
        ("tuning_run=3", "write tuning_runs=3"),
        ("num_seeds=3", "use final_seeds"),
        ("studys=3", "write studies=3"),
        ("studies=1000000000", "less than or equal to 1000"),
        ("final_seeds=1000000000", "less than or equal to 10000"),
        ("tuning_runs=1000000000", "the limit is 100,000"),
        ("'search.lr=range(1,1000000000)'", "over 100,000 values"),
        ("'epochs=range(1,1000000000)'", "more than 100,000 runs"),
        ("search.scheduler.warmup=0,0.1", "belongs to no scheduler"),
        ("search.problem.hyper.lr=0.1,0.2", "another key overrides it"),
        ("model=cnn problem=mnist search.problem.n_hidden=4,8", "n_hidden has no effect"),
        ("search.batch_size=8,16", "write search.problem.batch_size"),
        ("search.threads=1,2", "search.threads has no effect"),
        ("search.optimizer=sgd,adam", "compare them with optimizer=A,B"),
        ("search.adam.betas.2=0.9,0.99", "has no element 2"),
        ("vary.adamw.lr=0.1,0.2", "adamw is no optimizer of this benchmark"),
        ("vary.momentum.lr=0.1,0.2", "momentum is no optimizer of this benchmark"),
        ("vary.mine.noise.boost=0,2", "mine is no optimizer of this benchmark"),
        ("'vary.lr=interval(0,1)'", "write A,B,C"),
        ("vary.pgdot.ties=left,up", "optimizer.ties='up'"),
        ("vary.radius=1,2", "adam on rows: optimizer cannot be built"),
    ],
)
def test_bad_input_is_refused_before_any_training(cli, words, message):
    line = f"benchmark {QUIET} {ROWS} optimizer=pgdot,adam tuning_runs=4 {words}"
    assert message in cli(line, PLUGINS, expect=2).err
    assert not list(cli.folder.rglob("last.ckpt"))


def test_experiments_with_their_own_optimizers_have_no_common_baseline(cli):
    (cli.folder / "experiment").mkdir()
    for name in ("gd", "adam"):
        choices = f"defaults: [override /problem: staircase, override /optimizer: {name}]"
        (cli.folder / f"experiment/with_{name}.yaml").write_text(choices)
    refused = cli("benchmark experiment=with_gd,with_adam --config-dir=.", expect=2)
    assert "the baseline gd does not run on with_adam" in refused.err


@pytest.mark.parametrize(
    ("override", "portable"),
    [
        ("problem.file=/home/a b/x.csv", "problem.file=x.csv"),
        ("problem.root='~/a/pictures/',/b", "problem.root='pictures/',b"),
        (r"problem.file=C:\data\x.csv", "problem.file=x.csv"),
        ("problem.file=data/x.csv", "problem.file=data/x.csv"),
        ("+problem.url=https://a/b", "+problem.url=https://a/b"),
    ],
)
def test_only_absolute_paths_lose_their_folders(override, portable):
    assert without_folders(override) == portable


@pytest.mark.slow
def test_the_folder_is_ready_for_a_paper_and_a_co_author_gets_the_same_table(cli):
    mine = cli.folder / "mine"
    (mine / "optimizer").mkdir(parents=True)
    (mine / "helper.py").write_text("from lion_pytorch import Lion\n")
    (mine / "rival.py").write_text("import helper\n\nclass Mine(helper.Lion): ...\n")
    (mine / "optimizer/own_one.yaml").write_text(f"_target_: rival.Mine\nname: '{NAME}'\n", "utf-8")
    git = ["git", "-C", mine, "-c", "user.name=x", "-c", "user.email=x@example.org"]
    for words in (["init"], ["add", "."], ["commit", "-m", "x"]):
        subprocess.run([*git, *words], check=True, capture_output=True)
    line = "problem=staircase steps=30 optimizer=gd,own_one tuning_runs=2 final_seeds=2"
    words = [*f"{QUIET} {line}".split(), f"data_dir={cli.folder}", f"--config-dir={mine}"]
    done = subprocess.run([PGDOT, "benchmark", *words], capture_output=True, text=True)
    assert NAME in done.stdout, done.stderr

    root = Path("benchmark")
    shutil.rmtree(root / "runs")
    for path in filter(Path.is_file, root.rglob("*")):
        assert os.fsencode(cli.folder) not in path.read_bytes(), path
    assert "&lt;b&gt;" in (root / "report.html").read_text("utf-8")
    assert len(list(root.glob("report_files/*.pdf"))) == 5 + 1
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True)
    assert commit.startswith(
        json.loads((root / "rerun/provenance.json").read_text())["your_commit"]
    )
    assert "lion-pytorch==" in (root / "rerun/versions.txt").read_text()

    shutil.rmtree(mine)
    path = {"PATH": f"{PGDOT.parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", root / "rerun/run.sh"], check=True, env=os.environ | path)
    assert (root / "rerun/benchmark/table.csv").read_bytes() == (root / "table.csv").read_bytes()


@pytest.mark.slow
def test_killed_at_random_moments_it_ends_with_the_same_table(cli):
    line = f"{ROWS} optimizer=pgdot,adam epochs=30 studies=2 tuning_runs=2 final_seeds=1"
    line += " checkpoint_seconds=0 block_steps=20"
    command = [PGDOT, "benchmark", *f"{QUIET} {line}".split(), PLUGINS]
    runs, delays = Path("benchmark/runs"), random.Random(0)
    for finished in (2, 9):
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_until(
            lambda n=finished: runs.exists() and sum(r.complete for r in read_runs(runs)) >= n
        )
        time.sleep(delays.uniform(0, 0.2))
        process.send_signal(signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL
    benchmark(line)
    benchmark(line, "output_dir=unbroken")
    killed, unbroken = (pd.read_csv(f"{name}/table.csv") for name in ("benchmark", "unbroken"))
    pd.testing.assert_frame_equal(killed, unbroken, check_exact=True)
    assert Path("benchmark/table.tex").read_text() == Path("unbroken/table.tex").read_text()
