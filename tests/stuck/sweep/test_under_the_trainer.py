"""The ``escape=`` group, and the diagnosis of a stored run, under Lightning's Trainer."""

import pytest
from support.command import PLUGINS, assert_resumes_exactly, metrics

import pgdot

STUCK = "problem=lightning problem._target_=fitted.Stuck optimizer=adam epochs=40"
ESCAPES = {
    "beside": ("escape.patience=50 escape.push_steps=50", "extra_steps"),
    "plateau": ("escape.patience=50 escape.push_steps=50 optimizer.lr=0.1", "trials"),
    "restart": ("escape.patience=50", "resets"),
    "shrink_perturb": ("escape.every=20 epochs=20", "resets"),
    "redo": ("escape.every=20 epochs=20", "resets"),
    "gradient_noise": ("epochs=20", "grad_norm"),
}


@pytest.mark.parametrize("escape", ESCAPES)
@pytest.mark.slow
def test_each_escape_acts_and_resumes(cli, monkeypatch, escape):
    options, column = ESCAPES[escape]
    assert_resumes_exactly(cli, monkeypatch, f"{STUCK} escape={escape} {options}", 100)
    assert metrics(cli.run())[column].iloc[-1] > 0.1


@pytest.mark.exhaustive
def test_trials_beside_the_run_leave_it_unchanged_until_one_wins(cli):
    line = f"{STUCK} escape=beside escape.patience=50 escape.moves=[jitter] +problem.teaching=1"
    cli.train(line, PLUGINS)
    cli.train(f"{line} escape.budget=0 output_dir=without", PLUGINS)
    found, expected = metrics(cli.run()), metrics(cli.run("without"))
    assert found.extra_steps.iloc[-1] > 50
    assert found.trials_kept.iloc[-1] == 0
    assert found.grad_evals.equals(found.step + found.extra_steps)
    of_trials = ["grad_evals", "trials", "trials_kept", "extra_steps"]
    assert found.drop(columns=of_trials).equals(expected.drop(columns=of_trials))


@pytest.mark.exhaustive
def test_the_diagnosis_of_a_stored_fit(cli):
    cli.train(f"{STUCK} epochs=5 trainer.gradient_clip_val=1", PLUGINS)
    assert pgdot.load().runs[0].diagnose(max_steps=400).causes[0] == "dead_units"
