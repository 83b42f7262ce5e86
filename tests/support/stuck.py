"""Small training loops with a ``PerturbOnPlateau``."""

import copy
import io

import torch
from torch import nn

from pgdot import PerturbOnPlateau

QUICK = dict(patience=50, push_steps=50)


def network(*, dead=False, batchnorm=False, dtype=torch.float64):
    torch.manual_seed(0)
    first = [nn.BatchNorm1d(3)] if batchnorm else []
    net = nn.Sequential(*first, nn.Linear(3, 6), nn.ReLU(), nn.Linear(6, 1)).to(dtype)
    if dead:
        nn.init.constant_(net[-3].bias, -2)
        with torch.no_grad():
            net[-3].weight.mul_(0.1)
    return net


def batch(step, dtype=torch.float64):
    x = torch.randn(16, 3, generator=torch.Generator().manual_seed(step), dtype=torch.float64)
    return x.to(dtype), x[:, :1].to(dtype)


class Loop:
    """``reported`` turns the step and its loss into what the escape is told."""

    def __init__(self, net=None, make=None, reported=lambda step, loss: loss, seed=0, **options):
        self.net = network(dead=True) if net is None else net
        self.optimizer = (make or (lambda p: torch.optim.Adam(p, 0.02)))(self.net.parameters())
        self.escape = PerturbOnPlateau(self.optimizer, self.net, seed, **options)
        self.reported, self.steps, self.rows = reported, 0, slice(None)

    def closure(self):
        self.optimizer.zero_grad()
        x, y = batch(self.steps, next(self.net.parameters()).dtype)
        loss = (self.net(x[self.rows]) - y[self.rows]).square().mean()
        loss.backward()
        return loss

    def step(self):
        loss = self.closure()
        self.optimizer.step(self.closure) if self.needs_closure else self.optimizer.step()
        self.before = self.state() if self.watch and not self.escape.in_trial else self.before
        self.escape.step(self.reported(self.steps, loss))
        self.steps += 1

    watch, before = False, None  # the state just before the latest trial

    @property
    def needs_closure(self):
        return isinstance(self.optimizer, torch.optim.LBFGS) or hasattr(
            self.optimizer, "first_step"
        )

    def run(self, steps):
        for _ in range(steps):
            self.step()
        return self

    def until(self, condition, most=3000):
        while not condition(self.escape):
            assert self.steps < most
            self.step()
        return self

    def state(self):
        inner = getattr(self.optimizer, "base_optimizer", self.optimizer)
        parts = self.net, self.optimizer, inner
        return copy.deepcopy([part.state_dict() for part in parts])


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(found, dict):
        assert found.keys() == expected.keys()
        for key in found:
            assert_identical(found[key], expected[key])
    elif isinstance(found, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    elif isinstance(found, torch.Tensor):
        assert found.dtype == expected.dtype and torch.equal(found, expected)
    else:
        assert found == expected


def saved_and_loaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def flat(step, loss):
    """A loss that never moves, so that every trial fails."""
    return 1.0


def in_trial(escape):
    return escape.in_trial


def decided(escape):
    return escape.trials
