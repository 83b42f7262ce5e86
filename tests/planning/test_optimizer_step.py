"""An optimizer's step is the same in pgdot's own loop, under the Trainer and in a plain loop."""

import check_optimizers
import pytest
import torch
from check_optimizers import REFUSED, SAME, STARTS_OVER, UNSUPPORTED, WAYS, verdict
from compare_runs import differences
from support.command import PLUGINS, interrupt, interrupt_fit, metrics, weights

import pgdot

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

ROWS = "problem=dataset problem._target_=rivalry.rows problem.batch_size=8 initialization=pytorch"
TRAINER = "num_workers=0"
SAMPLE = {
    "two passes": ["SAM", "WSAM", "BSAM"],
    "second order": ["SophiaH", "AdaHessian"],
    "wrapping": ["Lookahead", "ScheduleFreeWrapper", "Magma"],
    "queues and random numbers": ["AdaShift", "Kron"],
}
OUTCOMES = {
    **{name: SAME for name in check_optimizers.classes() if name.startswith("torch.")},
    **{f"pytorch_optimizer.{name}": SAME for names in SAMPLE.values() for name in names},
    "pytorch_optimizer.WSAM": REFUSED,  # it takes the model
    "pytorch_optimizer.ScalableShampoo": STARTS_OVER,
    "pytorch_optimizer.SafeFP16Optimizer": UNSUPPORTED,
    "torch.optim.SparseAdam": REFUSED,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", OUTCOMES)
def test_it_ends_where_a_plain_loop_ends_or_is_refused(name, way):
    outcome, remark = verdict(name, way)
    assert outcome == OUTCOMES[name], remark


@pytest.mark.parametrize(
    "way", ["", "trainer.gradient_clip_val=0.01", "trainer.accumulate_grad_batches=4"]
)
def test_the_gradient_is_there_and_the_closure_repeats_all_the_steps_batches(cli, way):
    line = f"{ROWS} +model._target_=rivalry.Dropping optimizer=sgd epochs=2 {way}"
    cli.train(f"{line} optimizer._target_=rivalry.Checks", PLUGINS)
    cli.train(f"{line} output_dir=plain", PLUGINS)
    assert cli.run().summary["grad_evals"] == [24]
    assert cli.run().summary["final_loss"] == pytest.approx(cli.run("plain").summary["final_loss"])
    torch.testing.assert_close(weights(), weights("plain"))


@pytest.mark.parametrize("way", ["", TRAINER])
def test_an_optimizer_that_begins_with_the_closure_costs_one_gradient(cli, way):
    cli.train(f"{ROWS} optimizer=sgd optimizer._target_=lion_pytorch.Lion epochs=2 {way}", PLUGINS)
    assert cli.run().summary["grad_evals"] == [12]


def test_a_perturbed_optimizer_of_another_package_is_the_same_in_both_ways(cli):
    line = f"{ROWS} +model._target_=rivalry.Spare optimizer=adam_ot optimizer.grad_threshold=9"
    line += " optimizer.base_optimizer._target_=lion_pytorch.Lion optimizer.cooldown=2 epochs=2"
    cli.train(line, PLUGINS)
    cli.train(f"{line} {TRAINER} output_dir=fitted", PLUGINS)
    for folder in ("runs", "fitted"):
        assert cli.run(folder).summary["perturbations"] == [4]
        assert cli.run(folder).summary["grad_evals"] == [16]
    torch.testing.assert_close(weights(), weights("fitted"))


@pytest.mark.parametrize("optimizer", ["adamw", "pagdot +optimizer.weight_decay=1"])
def test_a_weight_that_is_never_used_does_not_decay(cli, optimizer):
    cli.train(
        f"{ROWS} +model._target_=rivalry.Spare optimizer={optimizer} num_seeds=2 epochs=2", PLUGINS
    )
    assert weights(seed=1)["spare"].tolist() == [1, 1]


def test_a_weight_that_falls_out_of_use_stays_where_it_is_and_the_run_resumes(cli, monkeypatch):
    line = f"{ROWS} +model._target_=rivalry.Fading optimizer=momentum epochs=4 num_seeds=2"
    cli.train(f"{line} {TRAINER} output_dir=fitted", PLUGINS)
    cli.train(f"{line} epochs=1", PLUGINS)
    assert "over: a step left parameters unused" in cli.train(f"{line} epochs=2", PLUGINS).err
    assert "Continuing from the shorter" in cli.train(line, PLUGINS).err
    (longest,) = (run for run in pgdot.load().runs if run.config["epochs"] == 4)
    assert longest.summary["continued_from"]
    torch.testing.assert_close(longest.model().state_dict(), weights("fitted"))


@pytest.mark.parametrize(
    "problem",
    [
        "problem=staircase steps=5",
        "problem=objective problem._target_=rivalry.bowl problem.start=[1,2] steps=5",
        "problem=module problem._target_=rivalry.Counts steps=5",
        "problem=mnist steps=5",
        f"{ROWS} +model._target_=rivalry.Normed steps=5",
        "problem=lightning problem._target_=fitted.Plain steps=5",
    ],
)
def test_create_graph_works_on_any_problem_and_is_named_where_it_is_missing(cli, problem):
    line = f"{problem} optimizer=sgd num_seeds=2"
    second_order = f"{line} optimizer._target_=pytorch_optimizer.AdaHessian optimizer.lr=0.001"
    is_rehearsed = "lightning" in problem
    said = cli.train(f"{second_order} output_dir=refused", PLUGINS, expect=2 if is_rehearsed else 1)
    assert "AdaHessian differentiates the gradients: add optimizer.create_graph=true" in said.err
    cli.train(f"{second_order} optimizer.create_graph=true output_dir=second", PLUGINS)
    assert cli.run("second").summary["grad_evals"] == [5, 5]

    cli.train(f"{line} output_dir=plain", PLUGINS)
    cli.train(f"{line} optimizer.create_graph=true", PLUGINS)
    torch.testing.assert_close(weights(seed=1), weights("plain", 1))


@pytest.mark.parametrize("way", ["block_steps=5", TRAINER])
def test_state_outside_the_state_dict_resumes_and_an_enum_damages_nothing(cli, monkeypatch, way):
    line = f"{ROWS} optimizer=sgd optimizer._target_=rivalry.Unusual epochs=2 {way}"
    if way == TRAINER:
        interrupt_fit(cli, monkeypatch, line, 9)
    else:
        interrupt(cli, monkeypatch, line)
    assert "Resuming" in cli.train(line, PLUGINS).err
    cli.train(f"{line} output_dir=unbroken", PLUGINS)
    assert differences(cli.folder / "runs", cli.folder / "unbroken") == []
    assert list(weights())


def test_under_16_mixed_the_gradient_norm_is_unscaled_also_for_a_fused_optimizer(cli):
    line = f"{ROWS} optimizer=adamw epochs=1 trainer.plugins._target_=rivalry.scaled_on_the_cpu"
    cli.train(f"{line} +optimizer.fused=true", PLUGINS)
    cli.train(f"{line} output_dir=plain", PLUGINS)
    expected = metrics(cli.run("plain")).grad_norm.item()
    assert metrics(cli.run()).grad_norm.item() == pytest.approx(expected, rel=0.01)
