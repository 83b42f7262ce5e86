"""The loss as a function of the last layers' outputs, and what free outputs show."""

import pytest
import torch
from support.faults import bce_by_hand, dice, mlp
from torch import nn
from torch.nn import functional as F

from pgdot.stuck.diagnosis import free_outputs
from pgdot.stuck.diagnosis.causes.data import order_of
from pgdot.stuck.diagnosis.loss_tape import LossTape
from pgdot.stuck.diagnosis.training import Training

X = torch.randn(32, 3, generator=torch.Generator().manual_seed(0))
LABELS = (X > 0).float()


def recorded(loss):
    torch.manual_seed(0)
    model = mlp(3, 8, 3)
    with LossTape(Training(torch.optim.SGD(model.parameters()), model)) as tape:
        loss(model(X), model).backward()
    return tape.recorded()


def in_place(outputs, _):
    total, outputs = torch.zeros(()), outputs.clone()
    outputs[:, 0] = outputs[:, 1] * 2
    for column in F.relu(outputs, inplace=True).unbind(1):
        total += column.square().mean()
    return total


LOSSES = {
    "torch's": lambda outputs, _: F.cross_entropy(outputs, X.argmax(1)),
    "by hand": lambda outputs, _: dice(outputs, LABELS),
    "in place": in_place,
    "with a penalty": lambda o, model: o.mT.abs().mean() + model[0].weight.square().sum(),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_replay_gives_the_loss_of_other_outputs(name):
    loss, _ = recorded(LOSSES[name])
    torch.manual_seed(0)
    model, others = mlp(3, 8, 3), torch.randn(32, 3)
    for _ in range(2):  # the first must change nothing
        torch.testing.assert_close(loss([others]), LOSSES[name](others, model).detach())


def test_a_loss_that_torch_does_not_show_is_not_replayed():
    class Hidden(torch.autograd.Function):
        forward = staticmethod(lambda _, x: x * 2)
        backward = staticmethod(lambda _, gradient: gradient * 2)

    assert recorded(lambda outputs, _: Hidden.apply(outputs).mean() + outputs.mean()) is None


@pytest.mark.parametrize(
    ("loss", "is_bad"),
    [
        (lambda o: F.binary_cross_entropy_with_logits(o, 255 * LABELS), True),
        (lambda o: bce_by_hand(o, 2 * LABELS - 1), True),
        (lambda o: dice(o, 255 * LABELS), True),
        (lambda o: bce_by_hand(o, X.sigmoid()), False),
        (lambda o: F.poisson_nll_loss(o, 40 * LABELS), False),
        (lambda o: F.poisson_nll_loss(F.softplus(o), 40 * LABELS, log_input=False), False),
        (lambda o: F.gaussian_nll_loss(o[:, 0], 9 * X[:, 0], o[:, 1].exp()), False),
        (lambda o: -(X[:, 0] * o.log_softmax(1)[:, 0]).mean(), False),  # a policy gradient
        (lambda o: -F.cosine_similarity(o, X).mean(), False),
    ],
)
def test_only_a_loss_that_should_not_be_negative_blames_its_targets(loss, is_bad):
    probe = free_outputs.probe(*recorded(lambda outputs, _: loss(outputs)))
    assert bool(probe.bad_targets) == is_bad


def test_the_floor_of_a_relu_is_the_error_of_the_negative_targets():
    probe = free_outputs.probe(*recorded(lambda outputs, _: F.mse_loss(outputs.relu(), X)))
    assert probe.floor == pytest.approx(X.clamp(max=0).square().mean().item(), rel=0.02)
    assert probe.activation.call == ("relu", 2)
    assert probe.activation.targets == pytest.approx((X.min().item(), X.max().item()), rel=0.01)


def test_free_outputs_reach_far_targets():
    probe = free_outputs.probe(*recorded(lambda o, _: nn.L1Loss()(o, 1e9 * (X + 3))))
    assert probe.scale.needs_large
    torch.testing.assert_close(
        probe.scale.mean[0].float(), 1e9 * (X + 3).mean(0), rtol=0.02, atol=0
    )


@pytest.mark.parametrize(("is_sorted", "least", "most"), [(True, 0.8, 1), (False, -0.1, 0.1)])
def test_sorted_labels_vary_between_batches(is_sorted, least, most):
    labels = torch.randint(3, (640,), generator=torch.Generator().manual_seed(0))
    readings = [
        free_outputs.read(*recorded(lambda outputs, _, y=y: F.cross_entropy(outputs, y)))
        for y in (labels.sort().values if is_sorted else labels).split(32)
    ]
    assert least <= order_of(readings).between <= most
