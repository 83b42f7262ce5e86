"""Whatever a step changes, the extra calls of trials and diagnoses leave no trace in it."""

import copy
import warnings

import pytest
import torch
from support.steps import STEPS, network
from support.stuck import QUICK, assert_identical

import pgdot

pytestmark = pytest.mark.filterwarnings("error:PerturbOnPlateau", "error:pgdot.diagnose")


def batch(step):
    """Its targets are noise, so no trial can win."""
    return torch.randn(16, 4, generator=torch.Generator().manual_seed(step % 10))


class Loop:
    def __init__(self, name):
        self.model = network()
        self.optimizer = torch.optim.Adam(self.model.parameters(), 1e-4)
        self.train, self.kept = STEPS[name](self.model, self.optimizer)
        self.losses = []

    def run(self, steps, escape=None):
        for _ in range(steps):
            own = batch(len(self.losses))
            step = lambda own=own: self.train(own)  # noqa: E731
            self.losses.append((escape.step(step) if escape else step()).item())
        return self

    def state(self):
        grads = [param.grad for param in self.model.parameters()]
        parts = self.model.state_dict(), self.optimizer.state_dict(), grads, self.kept()
        return copy.deepcopy([*parts, self.losses, torch.get_rng_state()])


def stalled(loop, **options):
    escape = pgdot.PerturbOnPlateau(loop.optimizer, loop.model, 0, **QUICK, **options)
    for _ in range(50):
        escape.step(lambda: 1.0)
    return escape


@pytest.mark.parametrize("name", STEPS)
def test_a_trial_leaves_no_trace(name):
    loop = Loop(name).run(2)
    escape = stalled(loop, diagnose=False)
    found = loop.run(7, escape).state()
    escape.settle()
    (trial,) = escape.trials
    assert trial.reason == "settled early"
    assert trial.loss_after != trial.loss_before
    assert escape.extra_steps == 7
    assert_identical(found, Loop(name).run(9).state())


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.exhaustive
def test_a_diagnosis_at_a_stall_leaves_no_trace(name):
    loop = Loop(name).run(2)
    escape = stalled(loop)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The loss has stalled")
        found = loop.run(30, escape).state()
    assert escape.extra_steps >= 20
    assert_identical(found, Loop(name).run(32).state())


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("before", [0, 2])
@pytest.mark.exhaustive
def test_a_diagnosis_on_request_leaves_no_trace(name, before):
    loop = Loop(name).run(before)
    report = pgdot.diagnose(loop.optimizer, loop.model, loop.train, [batch(0)], max_steps=12)
    assert report.steps == 12
    assert_identical(loop.run(3).state(), Loop(name).run(before + 3).state())
