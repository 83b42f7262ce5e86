"""What release 0.3.0 stored still opens, and goes on from wherever it was stopped.

The files in ``v0_3_0`` were made by that release. Never regenerate them.
"""

import io
import pickle
import shutil

import pandas as pd
import pytest
import torch
from released.v0_3_0 import benchmarks, program, runs
from support.benchmarks import without_figures

import pgdot

EXPECTED = torch.load(program.HERE / "result.pt")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def from_state_dicts():
    parts = program.parts()
    for part, state in zip(parts, torch.load(program.HERE / "diagnosis.pt"), strict=True):
        part.load_state_dict(state)
    return parts


def from_pickle():
    return pickle.loads((program.HERE / "diagnosis.pickle").read_bytes())


@pytest.mark.parametrize(
    "load", [from_state_dicts, pytest.param(from_pickle, marks=pytest.mark.exhaustive)]
)
@pytest.mark.slow
def test_an_escape_goes_on_from_the_middle_of_a_diagnosis(load):
    parts = load()
    assert parts[2].repeats_steps
    escape = program.train(*parts, range(program.IN_A_DIAGNOSIS, program.LAST_STEP))[2]
    assert escape.diagnosis.causes == ["dead_units"]
    assert escape.in_trial or escape.trials


def test_a_report_opens():
    report = pickle.loads((program.HERE / "report.pickle").read_bytes())
    assert report.is_learning is False
    assert "dead_units: " in str(report)


def test_a_variants_state_goes_on_with_the_same_noise():
    x, optimizer = program.variant()
    x.data, state = torch.load(program.HERE / "variant.pt")
    optimizer.load_state_dict(state)
    torch.testing.assert_close(program.descend(x, optimizer), EXPECTED["variant"])


def stored(folder, tmp_path):
    shutil.copytree(program.HERE / folder, tmp_path / "runs")
    return pgdot.load(tmp_path / "runs", config_dir=program.HERE).runs[0]


def test_a_recorded_run_keeps_its_name_and_its_path(tmp_path):
    run = stored("stacked", tmp_path)
    assert program.run(program.STACKED, tmp_path / "runs").runs[0].path == run.path
    assert run.trajectory(0).shape[1] == 4


@pytest.mark.slow
def test_an_interrupted_fit_ends_as_an_unbroken_one(tmp_path):
    run = stored("trainer", tmp_path)
    assert run.status == "interrupted"
    (resumed,) = program.run(program.TRAINER, tmp_path / "runs").runs
    assert resumed.path == run.path
    assert resumed.summary["final_loss"] == pytest.approx(EXPECTED["final_loss"], rel=1e-4)


@pytest.mark.parametrize("name", [*runs.INTERRUPTED, "compiled"])
@pytest.mark.slow
def test_an_interrupted_run_predicts_and_ends_as_an_unbroken_one(name, tmp_path):
    run = stored(f"runs/{name}", tmp_path)
    line = runs.COMPILED
    if name in runs.INTERRUPTED:
        line = runs.INTERRUPTED[name][0]
        predicted = torch.load(program.HERE / "predictions.pt")[name]
        torch.testing.assert_close(run.model()(runs.INPUTS), predicted)

    (resumed,) = runs.train(line, tmp_path / "runs").runs
    assert resumed.path == run.path
    expected = pd.read_csv(tmp_path / "runs/unbroken.csv").drop(columns="seconds")
    found = pd.read_csv(resumed.path / "metrics.csv")[expected.columns]
    rounding = 0.02 if name == "muon" else 1e-4  # Muon computes in bfloat16
    pd.testing.assert_frame_equal(found, expected, rtol=rounding, atol=1e-5)


@pytest.mark.parametrize("name", runs.FINISHED)
def test_a_run_on_a_problem_of_the_plateau_study_keeps_its_name(name, tmp_path):
    run = stored(f"runs/{name}", tmp_path)
    before = (run.path / "last.ckpt").read_bytes()
    (found,) = runs.train(runs.FINISHED[name], tmp_path / "runs").runs
    assert found.path == run.path
    assert (found.path / "last.ckpt").read_bytes() == before
    assert list(run.model().parameters())


def test_other_pickles_open():
    objects = pickle.loads((program.HERE / "objects.pickle").read_bytes())
    assert objects["model"].loss().item() == pytest.approx(0.7559, abs=1e-3)
    assert isinstance(objects["callback"], pgdot.PerturbOnPlateauCallback)
    assert isinstance(objects["trial"], pgdot.Trial)


def test_the_old_modules_of_the_tools_for_stuck_training_are_the_new_ones():
    from pgdot.integrations.lightning import PerturbOnPlateauCallback

    assert PerturbOnPlateauCallback is pgdot.PerturbOnPlateauCallback


@pytest.fixture
def no_figures():
    with without_figures():
        yield


def copy_of_benchmark(name, tmp_path):
    return shutil.copytree(program.HERE / "benchmarks" / name, tmp_path / "benchmark")


def assert_has(found, stored_file):
    """Later releases may add columns. The default target has been corrected."""
    expected = pd.read_csv(stored_file)
    if stored_file.name in ("data_table.csv", "data_costs.csv"):
        assert set(expected) <= set(found)
        to_target = ["target", "seeds_reached", "grad_evals_to_target", "step", "grad_evals"]
        expected = expected.drop(columns=[*to_target, "seconds"], errors="ignore")
    found = pd.read_csv(io.StringIO(found.to_csv(index=False)))
    pd.testing.assert_frame_equal(found[expected.columns], expected)


@pytest.mark.parametrize("name", benchmarks.BENCHMARKS)
@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_benchmark_gives_its_frames_again_without_training(name, tmp_path):
    folder = copy_of_benchmark(name, tmp_path)
    before = {path: path.read_bytes() for path in folder.rglob("last.ckpt")}
    as_stored = ["search.schedule_free.warmup_steps=null"] if name == "data" else []
    result = benchmarks.benchmark(name, folder, *as_stored)
    assert {path: path.read_bytes() for path in folder.rglob("last.ckpt")} == before
    for frame in ("table", "tuning", "final", "costs"):
        assert_has(getattr(result, frame), program.HERE / f"benchmarks/{name}_{frame}.csv")


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_benchmark_does_not_take_schedule_free_without_a_warm_up_for_finished(tmp_path):
    folder = copy_of_benchmark("data", tmp_path)
    before = {path.name for path in folder.glob("runs/*/*")}
    final = benchmarks.benchmark("data", folder).final
    is_stored = final.set_index("optimizer")["run"].isin(before)
    assert is_stored["adamw"].all()
    assert not is_stored["schedule_free"].any()


@pytest.mark.slow
def test_a_benchmarks_page_is_made_from_its_folder_alone(cli):
    folder = copy_of_benchmark("function", cli.folder)
    (folder / "table.csv").unlink()
    cli("report", folder)
    assert_has(pd.read_csv(folder / "table.csv"), program.HERE / "benchmarks/function/table.csv")
    assert "these settings" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_benchmark_grows_by_studies_and_keeps_its_ranges_and_its_table(tmp_path):
    folder = copy_of_benchmark("function", tmp_path)
    before = {path.name for path in folder.glob("runs/*/*")}
    for studies in (2, 3):
        result = benchmarks.benchmark("function", folder, f"studies={studies}")
        for frame in (result.tuning, result.final):
            assert frame.run.isin(before).equals(frame.study == 0)
    kept = (folder / "earlier/1/table.tex").read_bytes()
    assert kept == (program.HERE / "benchmarks/function/table.tex").read_bytes()
    assert "search.pgdot.lr=tag(log, interval(1e-4, 1))" in (folder / "rerun/run.sh").read_text()
