"""The ``escape=`` group."""

import pytest
import torch
from support.command import EXAMPLES, PLUGINS, final_x, interrupt, metrics
from support.stuck import assert_identical

import pgdot
from pgdot.training import checkpoint

pytestmark = pytest.mark.slow

PLATEAU = "escape=plateau escape.patience=50 escape.push_steps=50"
BESIDE = "escape=beside escape.patience=50 escape.push_steps=50"
RESTART = "escape=restart escape.patience=50"
SADDLE = "experiment=plateau/factorisation log_every=10"
DIGITS = (
    "experiment=plateau/overfit problem.n_train=64 problem.n_test=16 problem.batch_size=32 "
    "problem.n_hidden=4 log_every=1"
)


def only(cli, line, folder):
    cli.train(f"{line} output_dir={folder}", PLUGINS)
    return cli.run(folder)


def test_plateau_frees_each_seed_as_it_would_alone_and_logs_it(cli):
    out = cli.train(f"{SADDLE} {PLATEAU} steps=220 num_seeds=2").out
    run = cli.run()
    assert "trials kept" in out and "2/2" in out and max(run.summary["final_loss"]) < 0.5
    assert [trial["kept"] for (trial,) in run.summary["plateau_trials"]] == [True, True]
    frame = metrics(run).query("seed == 1").set_index("step")
    assert frame.loss[70] == frame.loss[0] and list(frame.trials_kept[[70, 220]]) == [0, 1]
    alone = only(cli, f"{SADDLE} {PLATEAU} steps=220 seed=1", "alone")
    torch.testing.assert_close(final_x(alone)[0], final_x(run)[1])
    summary = pgdot.load("runs").summary
    assert list(summary.escape) == ["plateau"] * 2 and list(summary.trials) == [1, 1]


@pytest.mark.parametrize(
    ("fused", "compare"), [("true", torch.testing.assert_close), ("false", assert_identical)]
)
@pytest.mark.usefixtures("torch_path")
@pytest.mark.exhaustive
def test_without_a_trial_the_run_is_the_one_without_an_escape(cli, fused, compare):
    line = f"{DIGITS} epochs=20 num_seeds=2 +optimizer.fused={fused}"
    lines = (f"{line} escape={name}" for name in ("none", "plateau"))
    plain, watched = (only(cli, line, f"runs{i}") for i, line in enumerate(lines))
    assert "escape" not in plain.config and "plateau" in watched.name
    compare(final_x(plain), final_x(watched))


def test_beside_frees_each_seed_and_counts_its_extra_steps(cli):
    cli.train(f"{SADDLE} {BESIDE} steps=260 num_seeds=2")
    summary = cli.run().summary
    assert max(summary["final_loss"]) < 0.1 and summary["trials_kept"] == [1, 1]
    spent = [trial["end"] - trial["start"] - 100 for (trial,) in summary["plateau_trials"]]
    assert summary["extra_steps"] == spent  # the probation takes none


@pytest.mark.parametrize("options", ["optimizer=sgd", "model=stateful +optimizer.fused=false"])
@pytest.mark.exhaustive
def test_lost_trials_beside_a_run_leave_its_log_as_it_was(cli, options):
    line = f"experiment=plateau/noise_floor epochs=5 log_every=1 num_seeds=2 {options}"
    if "model" in options:
        line = f"{DIGITS} {options} optimizer.lr=1e-7 epochs=60 num_seeds=2"
    plain, watched = only(cli, line, "plain"), only(cli, f"{line} {BESIDE}", "runs")
    assert min(watched.summary["extra_steps"]) > 20 and watched.summary["trials_kept"] == [0, 0]
    assert_identical(final_x(plain), final_x(watched))
    expected = metrics(plain).drop(columns="grad_evals")
    assert expected.equals(metrics(watched)[expected.columns])


@pytest.mark.exhaustive
def test_a_longer_run_goes_on_with_an_open_trial_beside_it(cli):
    cli.train(f"{SADDLE} {BESIDE} steps=70")
    assert "Continuing from" in cli.train(f"{SADDLE} {BESIDE} steps=260").err
    longer = max(cli.runs(), key=lambda run: run.summary["steps"])
    straight = only(cli, f"{SADDLE} {BESIDE} steps=260", "straight")
    assert metrics(longer).equals(metrics(straight))


def test_a_restart_keeps_the_better_run(cli):
    freed = only(cli, f"{SADDLE} {RESTART} steps=200", "freed")
    assert freed.summary["final_loss"][0] < 0.1
    line = "experiment=plateau/least_squares log_every=1"
    cut = metrics(only(cli, f"{line} {RESTART} steps=400", "long")).query("resets == 1").step.min()
    kept = only(cli, f"{line} {RESTART} steps={cut + 5}", "kept")
    torch.testing.assert_close(final_x(kept), final_x(only(cli, f"{line} steps={cut}", "plain")))


@pytest.mark.exhaustive
def test_a_trial_that_diverges_is_not_the_runs_divergence(cli, tmp_path):
    (tmp_path / "precipice.py").write_text(
        "def loss(x):\n    return (0 * x + (0.005 - x.abs()).sqrt() * 0).sum() + 1\n"
    )
    problem = "problem=objective problem._target_=precipice.loss problem.start=[0] log_every=1"
    cli.train(f"{problem} optimizer=adam {PLATEAU} steps=130")
    run = cli.run()
    assert run.summary["plateau_trials"][0][0]["reason"] == "the loss was not finite"
    assert run.status == "finished" and set(metrics(run).loss) == {1} and final_x(run) == 0


@pytest.mark.parametrize("optimizer", ["pagdot", "adam_ot", "pgd_theory", "plateau/lbfgs"])
@pytest.mark.exhaustive
def test_plateau_combines_with_any_optimizer(cli, optimizer):
    quiet = "optimizer.radius=0" * (optimizer in ("pagdot", "adam_ot"))
    start = "initialization=zero_mean initialization.variance=0"
    theory = "optimizer.ell=9 optimizer.rho=9 optimizer.delta_f=1" * ("theory" in optimizer)
    cli.train(f"problem=cubic {start} optimizer={optimizer} {quiet} {theory} {PLATEAU} steps=70")
    trials = 0 if theory else 1  # its own perturbation leaves the saddle first
    assert cli.run().status == "finished" and cli.run().summary["trials"] == [trials]


@pytest.mark.parametrize(
    "line",
    [
        f"{DIGITS} {PLATEAU} model=stateful optimizer.lr=1e-7 epochs=110",
        f"{SADDLE} {PLATEAU} optimizer=plateau/lbfgs steps=200",
        f"{DIGITS} {BESIDE} model=stateful optimizer.lr=1e-7 epochs=110",
        f"{SADDLE} {BESIDE} optimizer=plateau/lbfgs steps=260",
        f"{DIGITS} {RESTART} model=stateful optimizer.lr=1e-7 epochs=110",
        f"{DIGITS} escape=gradient_noise optimizer=pgdot epochs=60",
        f"{DIGITS} escape=shrink_perturb escape.every=30 epochs=60",
        f"{DIGITS} escape=redo escape.every=30 escape.tau=0.9 model=stateful epochs=60",
    ],
    ids=[
        "plateau",
        "plateau with L-BFGS",
        "beside",
        "beside with L-BFGS",
        "restart",
        "gradient_noise",
        "shrink_perturb",
        "redo",
    ],
)
@pytest.mark.exhaustive
def test_it_is_exact_across_a_resume(cli, monkeypatch, line):
    line += " num_seeds=2 block_steps=43"
    straight = only(cli, line, "straight")
    assert interrupt(cli, monkeypatch, line).summary["steps"] in (80, 86)
    resumed = only(cli, line, "runs")
    assert metrics(resumed).equals(metrics(straight))
    assert_identical(final_x(resumed), final_x(straight))
    for trials in straight.summary.get("plateau_trials", ()):
        assert trials[0]["start"] < 86 < trials[0]["end"]


@pytest.mark.parametrize(("steps", "continues"), [(70, False), (210, True)])
@pytest.mark.exhaustive
def test_a_longer_run_goes_on_unless_a_trial_was_cut_short(cli, steps, continues):
    cli.train(f"{SADDLE} {PLATEAU} steps={steps}")
    said = cli.train(f"{SADDLE} {PLATEAU} steps=230").err
    assert ("Continuing from" if continues else "cut a plateau trial short") in said
    longer = max(cli.runs(), key=lambda run: run.summary["steps"])
    straight = only(cli, f"{SADDLE} {PLATEAU} steps=230", "straight")
    assert metrics(longer).equals(metrics(straight))


def test_gradient_noise_has_the_published_variance(cli):
    flat = "problem=staircase problem.dim=4000 initialization=zero_mean initialization.variance=0"
    cli.train(f"{flat} optimizer=gd optimizer.lr=1e-3 escape=gradient_noise escape.eta=2 steps=9")
    expected = sum(2 / (1 + t) ** 0.55 for t in range(9)) * 1e-6
    assert final_x(cli.run()).var().item() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("optimizer", ["sgd", "plateau/lbfgs"])
def test_shrink_and_perturb_follows_its_rule(cli, optimizer):
    still = f"{DIGITS} optimizer={optimizer} epochs=2 escape=shrink_perturb escape.every=3"
    still += " initialization=negative_mean initialization.variance=0 optimizer.lr=0"
    cli.train(still, *["optimizer.line_search_fn=null"] * (optimizer != "sgd"))
    fresh = (final_x(cli.run())[0, :400] + 0.4) / 0.1
    assert 0.09 < fresh.abs().max() < 0.1001 and list(metrics(cli.run()).resets) == [0, 1]


@pytest.mark.parametrize("model", ["", "model=convnet"])
def test_redo_recycles_dormant_units_and_their_moments(cli, model):
    line = f"{DIGITS} {model} initialization=negative_mean optimizer.lr=0 epochs=2 num_seeds=2"
    cli.train(f"{line} escape=redo escape.every=3 escape.tau=0", EXAMPLES)
    results = pgdot.load("runs", config_dir=EXAMPLES.removeprefix("--config-dir="))
    first, *_, last, _ = results.runs[0].model(1).parameters()
    assert abs(first.mean()) < 0.1 and first.all() and not last.any()


def test_redo_leaves_active_units_alone(cli):
    line = f"{DIGITS} epochs=3 num_seeds=2"
    plain = final_x(only(cli, line, "plain"))
    run = only(cli, f"{line} escape=redo escape.every=5 escape.tau=0.99", "runs")
    changed = (final_x(run) - plain)[:, :400].view(2, 4, 100).abs().amax(2) > 0.02
    assert changed.sum(1).tolist() == list(metrics(run).resets[-2:]) and not changed.all(1).any()
    state = checkpoint.load(run.folder.checkpoint)["optimizer_states"][0]["state"][0]
    moved = state["exp_avg_sq"][:, :400].view(2, 4, 100).any(2)
    assert changed.any() and not moved[changed].any() and moved[~changed].all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("problem=staircase escape=redo", "has none"),
        ("escape=plateu", "Did you mean escape=plateau"),
        ("escape=plateau escape.patience=3", "escape.patience=3"),
        ("escape=plateau escape.moves=[up]", "'upward'"),
        ("+escape.every=3", "belongs to no escape"),
        ("experiment=plateau/abs1d", "abs_1d"),
    ],
)
def test_bad_input(cli, line, message):
    assert message in cli.refusal(line)
