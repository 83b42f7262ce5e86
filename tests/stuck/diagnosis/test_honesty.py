"""A report says only what was shown, and its advice was tried."""

import re
import warnings
from contextlib import suppress

import pytest
import torch
from support import faults
from support.faults import FAULTS, SOUND, adam, built, mlp, objective, setup, sgd
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import pgdot
from pgdot.stuck.diagnosis import causes
from pgdot.stuck.diagnosis.causes import CAUSES, Cause
from pgdot.stuck.diagnosis.experiments import Experiment, Kind


def words(report):
    return " ".join(str(report).split())


@pytest.mark.exhaustive
def test_a_run_that_does_not_learn_is_never_told_that_it_has_no_fault():
    report = built(SOUND["labels that are noise"]).diagnose()
    assert report.is_learning is False
    assert str(report).startswith("The run is not learning")
    assert "no cause found" in str(report)
    assert "no fault found" not in str(report)
    # Their cures failed, which excludes none of them.
    assert {"lr_too_high", "lr_too_low", "bad_init"} <= report.not_checked.keys()
    assert sorted([*report.ruled_out, *report.not_checked]) == sorted(CAUSES)


@pytest.mark.exhaustive
def test_a_healthy_start_that_has_fitted_only_the_average_is_not_alarmed():
    torch.manual_seed(0)
    tokens = torch.multinomial(1 / torch.arange(1, 201.0) ** 1.3, 130 * 65, replacement=True)
    model = nn.Sequential(nn.Embedding(200, 16), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 200))
    nn.init.normal_(model[0].weight, std=0.02)
    rows = iter(tokens.view(130, 65))
    run = setup(model, sgd(0.5), lambda row: F.cross_entropy(model(row[:-1]), row[1:]))
    run.batch = lambda: [next(rows)]
    report = run.diagnose()
    assert str(report).startswith("The run is learning")
    assert not report.notes
    assert "no better" not in words(report)


@pytest.mark.exhaustive
def test_the_learning_rate_of_an_update_by_hand_is_tried_as_a_factor():
    run, lr = built(setup), 1e-5

    def step(batch):
        run.model.zero_grad()
        (loss := F.cross_entropy(run.model(batch[0]), batch[1])).backward()
        for param in run.model.parameters():
            param.data.add_(param.grad, alpha=-lr)
        return loss

    run.step = step
    (finding,) = run.diagnose().findings
    assert finding.cause == "lr_too_low"
    lr *= float(re.search(r"Use (\S+) times your learning rate", finding.change)[1])
    assert run.train(200).step(run.batch()) < 1


def test_a_layer_that_is_left_out_is_never_ruled_out():
    report = built(SOUND["frozen by leaving it out"]).diagnose(max_steps=140)
    assert "not_optimized" in report.not_checked
    assert "0.weight" in report.notes[0]


def test_a_detached_part_of_the_loss_keeps_no_gradient_from_being_ruled_out():
    run = built(lambda: faults.between(lambda body, x: (h := body(x)) + h.detach()))
    assert "gradient stops" in run.diagnose(max_steps=20).not_checked["no_gradient"]


@pytest.mark.parametrize(("last", "given"), [(None, "logits"), (nn.Softmax(1), "probabilities")])
def test_nll_loss_without_a_log_is_named(last, given):
    run = faults.regression(mlp(100, 24, 10, last=last), loss=F.nll_loss, batch=faults.digits)
    report = run.diagnose()
    assert report.causes == ["output_range"]
    assert f"gets {given}" in report.findings[0].seen
    assert report.is_learning is False


@pytest.mark.exhaustive
def test_a_loss_with_the_wrong_sign_is_not_called_learning():
    run = built(lambda: faults.regression(None, adam(0.1), lambda p, y: -F.mse_loss(p, y)))
    assert "falls without bound" in words(run.diagnose())


def test_a_closure_without_zero_grad_is_named_and_cured_there():
    torch.manual_seed(0)
    x, model = torch.linspace(-3, 3, 64)[:, None], mlp(1, 16, 1, unit=nn.Tanh)
    optimizer = torch.optim.LBFGS(model.parameters(), lr=0.8, max_iter=4)

    def closure():
        (loss := F.mse_loss(model(x), x.sin())).backward()
        return loss

    (finding,) = pgdot.diagnose(optimizer, model, lambda _: optimizer.step(closure), [0]).findings
    assert finding.cause == "gradients_pile_up"
    assert "start of the closure" in finding.change
    assert float(re.search(r"the loss was (\S+)", finding.experiment)[1]) < 0.05


@pytest.mark.exhaustive
@pytest.mark.parametrize("steps", [0, 200])
def test_the_advised_learning_rate_trains_as_well_as_adams_default(steps):
    def network(lr):
        return built(lambda: setup(mlp(100, 24, 24, 10), adam(lr)))

    def final_loss(run):
        run.train(300)
        return sum(run.step(run.batch()).item() for _ in range(20))

    change = network(3).train(steps).diagnose().findings[0].change
    advised = float(re.search(r"lr near ([\d.e-]+\d)", change)[1])
    assert final_loss(network(advised)) < final_loss(network(1e-3))
    assert ("give first_weights" in change) == bool(steps)


def half_adam():
    model = mlp(100, 24, 10).half()
    return setup(model, loss=lambda x, y: F.cross_entropy(model(x.half()), y))


def ctc():
    model, labels = mlp(100, 6), torch.ones(1, 3, dtype=torch.long)
    return setup(
        model, loss=lambda x, _: F.ctc_loss(model(x[:4, None]).log_softmax(2), labels, [4], [3])
    )


def all_frozen():
    run = setup()
    run.model.requires_grad_(False)
    run.batch = lambda: (faults.digits()[0].requires_grad_(), faults.digits()[1])
    return run


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        pytest.param(half_adam, "eps=0.0001", marks=pytest.mark.exhaustive),
        pytest.param(ctc, "more frames", marks=pytest.mark.exhaustive),
        (all_frozen, "requires_grad_(True)"),
        (lambda: faults.regression(mlp(3, 8, 1, last=nn.Softmax(1))), "raw output to mse_loss"),
    ],
)
def test_the_advice_fits_what_was_seen(build, advice):
    assert advice in built(build).diagnose().findings[0].change


@pytest.mark.parametrize("offset", [0, 1])
def test_the_way_into_a_flat_step_is_no_minimum(offset):
    """Its Hessian is positive, but the loss falls on beyond it."""
    run = objective(lambda x: offset + (x**3).sum(), [0.004], sgd(1e-9))
    assert "this point is flat" in words(run.diagnose())


@pytest.mark.exhaustive
def test_the_escape_says_once_that_a_run_has_never_learnt():
    run = built(SOUND["plain"])
    escape = run.escape(patience=100, budget=0.05)
    with warnings.catch_warnings(record=True, action="always") as said:
        for step in range(600):  # a warm-up by hand, which is far too long
            run.optimizer.param_groups[0]["lr"] = 1e-3 * (step + 1) / 2e6
            run.train(1, escape)
    (warning,) = [" ".join(str(one.message).split()) for one in said]
    assert "has found no cause. The run is not learning" in warning


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The loss has stalled")
@pytest.mark.parametrize(
    "cause",
    ["target_range", "output_range", "sorted_data", "samples_mixed", "target_scale", "bad_init"],
)
def test_a_stall_gets_the_same_cause_as_a_request(cause):
    run = built(next(iter(FAULTS[cause].values())))
    escape = run.escape(patience=100)
    for _ in range(150):
        if escape.diagnosis and escape.diagnosis.causes:
            break
        run.train(10, escape)
    assert escape.diagnosis.causes[0] == cause


# A contributor's mistakes


def swallows_everything(case):
    with suppress(Exception):
        case.run(Kind.SAME_AGAIN, 2)
    return causes.RULED_OUT


def test_a_check_cannot_swallow_the_wait_for_its_experiment(monkeypatch):
    monkeypatch.setattr(causes, "_CHECKS", [Cause("saddle", swallows_everything, "root")])
    assert "limit of 10" in built(setup).diagnose(max_steps=10).not_checked["saddle"]


def test_a_check_that_returns_nothing_rules_nothing_out(monkeypatch):
    monkeypatch.setattr(causes, "_CHECKS", [Cause("saddle", lambda case: None, "root")])
    assert "must return" in built(setup).diagnose(max_steps=10).not_checked["saddle"]


def test_experiments_that_differ_do_not_share_an_outcome():
    one = Experiment(Kind.TRAINING, 60, lr=0.101)
    others = one._replace(lr=0.102), one._replace(start="first"), one._replace(kind=Kind.HESSIAN)
    assert len({experiment.key for experiment in (one, *others)}) == 4


@pytest.mark.parametrize(("rows", "shuffle"), [(9000, True), (3000, False)])
@pytest.mark.slow
def test_one_label_throughout_is_not_blamed_on_the_order(rows, shuffle):
    run = built(lambda: faults.setup(faults.mlp(100, 10)))
    data = TensorDataset(torch.randn(rows, 100), torch.zeros(rows, dtype=torch.long))
    loader = DataLoader(data, 32, shuffle=shuffle)
    report = pgdot.diagnose(run.optimizer, run.model, run.step, loader, max_steps=300)
    assert "sorted_data" in report.ruled_out
    assert any("check the labels" in note for note in report.notes)
