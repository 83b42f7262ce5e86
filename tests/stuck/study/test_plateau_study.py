"""The study beyond the paper: its rules, and a miniature of it."""

import pandas as pd
import pytest
from support.made_up import curve, write_run

from pgdot.config.source import CONF_DIR
from pgdot.stuck.study import design, loops, report, schedule, scores

DECAY = design.TUNED[0]


def write(folder, **finals):
    for problem, losses in finals.items():
        write_run(folder, "gd", [curve(10, loss) for loss in losses], problem)


def short_loop():
    return loops.clamped_scale()._replace(batches=lambda _: [slice(8)] * 3)


def test_the_cases_are_the_presets_and_the_rivals_have_equal_budgets():
    presets = {path.stem for path in CONF_DIR.glob("experiment/plateau/*")}
    assert presets == {case.name for case in design.CASES}
    assert {len(set(rival.settings)) for rival in design.TUNED} == {6}


def test_freed_and_harmed_follow_the_rules(tmp_path):
    base = dict.fromkeys(("staircase", "biggs6", "mlp", "cosine"), [2] * 5)
    write(tmp_path / "base", **base, least_squares=[1e-31] * 5)
    write(
        tmp_path / "beside",
        staircase=[1.49] * 4 + [float("nan")],
        biggs6=[0] * 3 + [1.5] * 2,
        mlp=[2.03] * 3 + [9] * 2,
        cosine=[2.05] * 5,
        least_squares=[1e-29] * 5,
    )
    write(tmp_path / "weight_decay", staircase=[0] * 5)
    frame = scores.results(tmp_path)
    assert report._summary_table(frame).iloc[0, 2:].tolist() == ["1 of 2", "0 of 1", "1 of 3"]
    assert report._healthy_table(frame).PerturbOnPlateau.tolist() == ["+1.5%", "+2.5% ✗", "0"]
    assert report._stuck_table(frame)["weight decay"].tolist() == ["5/5 (0)", "n/a"]


def test_a_rival_runs_with_the_setting_that_did_best_on_the_development_half(tmp_path):
    write(scores.tuning_folder(tmp_path, design.BASE, 0), staircase=[2] * 5, mlp=[2] * 5)
    for index, (stuck, healthy) in enumerate([(2, 2), (0, 3), (1, 2), (2, 1)]):
        write(
            scores.tuning_folder(tmp_path, DECAY, index), staircase=[stuck] * 5, mlp=[healthy] * 5
        )
    ((_, final),) = schedule.final(tmp_path, DECAY, list(design.CASES), design.SEEDS)
    assert DECAY.settings[2] in final and "biggs6" not in final[0]
    sweeps = (sweep for stage in schedule.tuning(tmp_path, DECAY) for _, sweep in stage)
    tuned = ",".join(sweep[0] for sweep in sweeps).replace("=", ",")
    held_out = {f"plateau/{case.name}" for case in design.CASES if case.held_out}
    assert "plateau/mlp" in tuned and not held_out & set(tuned.split(","))


def test_rivals_get_the_steps_that_our_trials_may_take(tmp_path):
    write(tmp_path / "base", staircase=[2], rosenbrock=[2])
    cases = [case for case in design.CASES if case.name in ("staircase", "rosenbrock")]
    longer = f"steps={scores.by_problem(tmp_path / 'base')['staircase'].length + 1500}"

    def extended(method):
        sweeps = (sweep for _, sweep in schedule.final(tmp_path, method, cases, design.SEEDS))
        return [sweep[0] for sweep in sweeps if longer in sweep]

    assert extended(DECAY) == ["experiment=plateau/staircase"] and not extended(design.OURS)
    assert extended(design.RESTART) == ["experiment=plateau/staircase,plateau/rosenbrock"]


@pytest.mark.exhaustive
def test_a_miniature_gives_the_figure_and_the_tables(cli, monkeypatch):
    cases = [case for case in design.CASES if case.name in ("biggs6", "least_squares")]
    monkeypatch.setattr(schedule, "CASES", cases)
    monkeypatch.setattr(schedule, "SEEDS", "num_seeds=2 steps=5")
    monkeypatch.setattr(schedule, "EXTRA_STEPS", 5)
    monkeypatch.setattr(loops, "LOOPS", [short_loop])
    cli("reproduce --only plateau hydra/launcher=basic device=cpu")
    frame = pd.read_csv(cli.folder / "study/report_files/plateau.csv")
    assert set(frame.method) == {method.label for method in report._MAIN} - {"ReDo"}
    shown = report.loops_table(pd.read_csv(cli.folder / "study/report_files/plateau_loops.csv"))
    assert shown.PerturbOnPlateau[0].endswith("(10/10)")
    assert (cli.folder / "study/report_files/plateau.pdf").exists()
    assert "Beyond the paper" in (cli.folder / "study/report.html").read_text(encoding="utf-8")
