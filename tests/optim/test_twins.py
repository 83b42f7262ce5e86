"""Each optimizer takes the same steps as its plain twin."""

import itertools
import math

import pytest
import torch
from support import twins

import pgdot

WEIGHTS = (1.0, 0.5, 0.0)  # the last coordinate is flat, so its past iterates tie


def f(x):
    return sum(w * math.cos(xi) for w, xi in zip(WEIGHTS, x, strict=True))


def grad(x):
    return [-w * math.sin(xi) for w, xi in zip(WEIGHTS, x, strict=True)]


def trajectory(kind, steps, use_closure=True, **options):
    # Two tensors: the norm and d must cover both.
    parts = [torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (1, 2)]
    optimizer = kind(parts, seed=7, **options)

    def closure():
        optimizer.zero_grad()
        loss = (torch.tensor(WEIGHTS) * torch.cat(parts).cos()).sum()
        loss.backward()
        return loss

    points = []
    for _ in range(steps):
        if use_closure:
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
        points.append(torch.cat(parts).tolist())
    return optimizer, points


def assert_same(points, expected):
    for step, (ours, theirs) in enumerate(zip(points, expected, strict=True)):
        assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-11), f"step {step}"


BASE = dict(lr=0.2, radius=0.1, grad_threshold=0.05, cooldown=3)


@pytest.mark.parametrize("use_closure", [True, False])
@pytest.mark.parametrize(
    ("kind", "noise", "options"),
    [
        (pgdot.PGD, twins.ball_noise, {}),
        (pgdot.PAGD, twins.ball_noise, dict(momentum=0.5)),
        (pgdot.PGDOT, twins.occupation_noise, dict(history=7)),
        (pgdot.PGDOT, twins.occupation_noise, dict(history=None, ties="split", alpha=1.5)),
        (pgdot.PGDOT, twins.occupation_noise, dict(history=20, ties="right", window=0.04)),
        (pgdot.PGDOT, twins.occupation_noise, dict(history=5, alpha=0)),
        (pgdot.PAGDOT, twins.occupation_noise, dict(history=9, momentum=0.5, window=0.04)),
    ],
)
def test_practical_forms(kind, noise, options, use_closure):
    optimizer, points = trajectory(kind, 150, use_closure, **BASE, **options)
    twin = twins.practical(grad, [0.0] * 3, 7, noise, **BASE, **options, reevaluate=use_closure)
    assert_same(points, itertools.islice(twin, 150))
    assert 10 < optimizer.activity.perturbations < 150 / 4  # the threshold also held some back


def test_perturbed_sgd_is_pagdot():
    def wrapped(params, lr, **options):
        return pgdot.Perturbed(torch.optim.SGD(params, lr, 0.9, nesterov=True), **options)

    assert_same(trajectory(wrapped, 150, **BASE)[1], trajectory(pgdot.PAGDOT, 150, **BASE)[1])


CONSTANTS = dict(ell=1.0, rho=1.0, epsilon=0.1, c=0.7, delta=0.1, delta_f=3.0)


@pytest.mark.parametrize(
    ("kind", "noise"),
    [(pgdot.PGDTheory, twins.ball_noise), (pgdot.PGDOTTheory, twins.occupation_noise)],
)
def test_algorithm_3_returns_the_point_before_the_perturbation(kind, noise):
    expected = list(twins.algorithm_3(f, grad, [0.0] * 3, 7, noise, **CONSTANTS))
    optimizer, points = trajectory(kind, len(expected) + 5, **CONSTANTS)
    assert_same(points, expected + 5 * expected[-1:])
    assert optimizer.activity.terminated_step_by_seed == (len(expected) - 1,)
    assert optimizer.activity.perturbations == 2


@pytest.mark.parametrize(
    ("kind", "noise"),
    [(pgdot.PAGDTheory, twins.ball_noise), (pgdot.PAGDOTTheory, twins.occupation_noise)],
)
def test_algorithm_4_with_both_branches_of_nce(kind, noise):
    twin = twins.algorithm_4(f, grad, [0.0] * 3, 7, noise, **CONSTANTS)
    expected, branches = zip(*itertools.islice(twin, 80), strict=True)
    assert set(branches) == {None, "stay", "jump"}
    assert_same(trajectory(kind, 80, **CONSTANTS)[1], expected)
