"""The compiled steps are held to torch's, which define them."""

import numpy as np
import pandas as pd
import pytest
import torch
from compare_runs import differences
from support.command import PLUGINS, final_x, interrupt, metrics

from pgdot.data.arrays import ImageSet
from pgdot.problems.paper.mlp import MLP
from pgdot.training.block import runner
from pgdot.training.block.vectors import exp

# Its last batch is short, and its inputs are floats.
BLOBS = "problem=blobs initialization=pytorch problem.batch_size=28 epochs=4 num_seeds=2"
STUCK = "optimizer.grad_threshold=9 optimizer.cooldown=3"


@pytest.fixture
def compiled_calls(monkeypatch):
    calls, take = [], runner.CompiledSteps.take
    monkeypatch.setattr(runner.CompiledSteps, "take", lambda *a: calls.append(a) or take(*a))
    return calls


@pytest.mark.parametrize(
    "line",
    [
        "optimizer=sgd +optimizer.weight_decay=0.1",
        "optimizer=agd optimizer.nesterov=false",
        "optimizer=agd problem.activation=sigmoid",
        "optimizer=adam +optimizer.weight_decay=0.1 problem.n_hidden=1",
        "optimizer=adamw optimizer.lr=0.01 problem.n_hidden=45",
        "optimizer=amsgrad +optimizer.betas=[0.8,0.5]",
        "optimizer=rmsprop optimizer.lr=0.01",
        f"optimizer=pgd {STUCK}",
        f"optimizer=pagd {STUCK} optimizer.reevaluate=false problem.batch_size=7",
        f"optimizer=pgdot {STUCK} optimizer.history=5 optimizer.window=0.05",
        f"optimizer=pagdot {STUCK} optimizer.ties=split optimizer.alpha=1.5",
        f"optimizer=adam_ot {STUCK} optimizer.lr=0.01",
        "optimizer=adamw optimizer.lr=0.01 scheduler=warmup_cosine scheduler.warmup=0.3",
        f"optimizer=adam_ot {STUCK} optimizer.lr=0.01 scheduler=one_cycle problem.n_hidden=70",
        "optimizer=sgd scheduler=step scheduler.step_size=1 log_every=0.5",
        "problem=mnist problem.batch_size=7001 epochs=1 initialization=negative_mean",
    ],
)
def test_a_network_takes_the_steps_that_torch_takes(cli, compiled_calls, line):
    assert_as_torch(cli, f"{BLOBS} {line}", rtol=1e-3, atol=1e-5)
    assert compiled_calls


@pytest.mark.parametrize(
    "line",
    [
        "problem=staircase problem.length=0.7 problem.dim=3 optimizer=pgdot optimizer.history=9",
        "problem=airy optimizer=pagd",
        "problem=airy optimizer=pagd scheduler=cosine",
        "problem=airy problem.n_points=1 problem.n_modes=3 optimizer=pgd",
        "problem=linear_quadratic optimizer=adam_ot",
        "problem=phase_retrieval optimizer=pagdot",
    ],
)
def test_a_formula_takes_the_steps_that_torch_takes(cli, compiled_calls, line):
    line += f" {STUCK} steps=40 log_every=7 num_seeds=3"
    assert_as_torch(cli, line, rtol=1e-10, atol=1e-13)
    assert compiled_calls
    assert min(cli.run().summary["perturbations"]) > 1


def assert_as_torch(cli, line, **tolerance):
    cli.train(line, PLUGINS)
    cli.train(f"{line} output_dir=torch compiled=false", PLUGINS)
    assert "compiled" not in cli.run("torch").summary
    found, expected = (torch.load(cli.run(name).folder.checkpoint) for name in ("runs", "torch"))
    torch.testing.assert_close(found["state_dict"], expected["state_dict"], **tolerance)
    assert found["run"].get("schedulers") == expected["run"].get("schedulers")
    (found,), (expected,) = found["optimizer_states"], expected["optimizer_states"]
    assert found["param_groups"] == expected["param_groups"]
    torch.testing.assert_close(found["state"], expected["state"], **tolerance)
    pd.testing.assert_frame_equal(metrics(cli.run()), metrics(cli.run("torch")), **tolerance)


@pytest.mark.parametrize(
    "line",
    [
        "optimizer=agd scheduler=one_cycle scheduler.cycle_momentum=true",
        "scheduler._target_=torch.optim.lr_scheduler.ReduceLROnPlateau",
        "model=stateful",
        "escape=redo",
        "optimizer.counts=moments",
        "optimizer.noise=gaussian",
    ],
)
def test_what_it_does_not_know_is_left_to_torch(cli, compiled_calls, line):
    assert "use compiled=auto" in cli.refusal(f"{BLOBS} {line} compiled=true", PLUGINS)
    cli.train(f"{BLOBS} {line}", PLUGINS)
    assert not compiled_calls


@pytest.mark.parametrize(
    "problem", [BLOBS, f"{BLOBS} scheduler=warmup_cosine", "problem=airy steps=30 log_every=4"]
)
@pytest.mark.slow
def test_blocks_threads_and_an_interruption_change_no_bit(cli, monkeypatch, problem):
    monkeypatch.setattr(runner, "_SECONDS_FOR_THREADS", 0)
    line = f"{problem} optimizer=pagdot {STUCK} num_seeds=3"
    interrupt(cli, monkeypatch, f"{line} block_steps=5")
    cli.train(f"{line} block_steps=1", PLUGINS)
    cli.train(f"{line} output_dir=unbroken", PLUGINS)
    assert differences(cli.folder / "unbroken", cli.folder / "runs") == []
    cli.train(f"{line} output_dir=threads threads=2", PLUGINS)
    assert torch.equal(final_x(cli.run("threads")), final_x(cli.run()))


def test_a_short_run_loads_nothing_and_a_long_one_does_not_start_from_it(
    cli, monkeypatch, compiled_calls
):
    monkeypatch.setattr("pgdot.optim.backend.compiled.SECONDS_TO_LOAD", 0.01)
    with monkeypatch.context() as patch:
        patch.setattr(runner, "load", pytest.fail)
        cli.train(f"{BLOBS} epochs=1", PLUGINS)
    assert "Continuing" not in cli.train(f"{BLOBS} epochs=20", PLUGINS).err
    assert compiled_calls


def test_the_whole_command_decides_also_where_most_of_it_is_finished(cli, monkeypatch):
    monkeypatch.setattr("pgdot.optim.backend.compiled.SECONDS_TO_LOAD", 0.01)
    line = "-m problem=staircase optimizer=gd steps=20"
    cli.train(f"{line} seed=0,1")
    cli.train(f"{line} seed=0,1,2")
    cli.train(f"{line} seed=3 compiled=true")
    found = {run.summary["seeds"][0]: "compiled" in run.summary for run in cli.runs()}
    assert found == {0: False, 1: False, 2: True, 3: True}


@pytest.mark.parametrize(("first", "then"), [("true", "false"), ("false", "true")])
def test_a_resumed_run_keeps_its_choice(cli, monkeypatch, first, then):
    line = f"{BLOBS} optimizer=adam block_steps=5"
    interrupt(cli, monkeypatch, f"{line} compiled={first}")
    cli.train(f"{line} compiled={then}", PLUGINS)
    cli.train(f"{line} compiled={first} output_dir=unbroken", PLUGINS)
    assert torch.equal(final_x(cli.run()), final_x(cli.run("unbroken")))
    cli.train(f"{line} compiled={then} output_dir=other", PLUGINS)
    assert not torch.equal(final_x(cli.run()), final_x(cli.run("other")))


@pytest.mark.parametrize(
    "problem",
    [BLOBS, f"{BLOBS} problem.activation=sigmoid", "problem=staircase", "problem=airy"],
)
def test_a_seed_that_overflows_is_marked_as_diverged(cli, compiled_calls, problem):
    cli.train(f"{problem} optimizer=sgd +optimizer.weight_decay=1e9", PLUGINS)
    assert compiled_calls
    assert cli.run().status == "diverged"


@pytest.mark.parametrize("units", [1, 5, 33])
@pytest.mark.parametrize("batch", [1, 17, 50])
@pytest.mark.parametrize("weights", ["usual", "dead", "tied", "large", "nan"])
def test_the_gradient_and_the_scores_equal_torchs(units, batch, weights):
    random = np.random.default_rng(0)
    pixels, labels = random.integers(0, 256, (70, 3, 2, 2), "u1"), random.integers(0, 4, 70)
    problem = MLP(ImageSet(pixels[:50], labels[:50], pixels[50:], labels[50:]), batch, False, units)
    x = problem.start(0)[None]
    x = {"dead": x - 2, "tied": 0 * x, "large": 30 * x.abs()}.get(weights, x)
    x[0, 0] += torch.nan if weights == "nan" else 0
    evaluator = problem.evaluator(x, torch.zeros_like(x), [0])
    evaluator.select(0)
    expected = evaluator(), evaluator.grad.clone(), evaluator.scores_on("test")

    evaluator.grad.fill_(torch.inf)
    steps = runner.CompiledSteps(problem, evaluator, torch.optim.SGD([x], lr=0), x)
    scores = evaluator.scores_on("test")
    steps.take(0, 1, seconds=1)
    found = evaluator.epoch_losses[0][0], evaluator.grad, scores
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-5, equal_nan=True)


def test_the_exponential_has_the_precision_of_float32():
    x = np.linspace(-87, 88, 2001, dtype=np.float32)
    assert list(map(exp, x)) == pytest.approx(np.exp(x.astype(float)), rel=2e-7, abs=0)
    assert np.isnan(exp(np.float32("nan")))
