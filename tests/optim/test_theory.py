"""From a strict saddle, the theory forms reach a point that the exact Hessian confirms."""

import math

import pytest
import torch

import pgdot

SEEDS, EPSILON, DELTA = 100, 0.05, 0.1
ROTATION = torch.linalg.qr(torch.randn(5, 5, generator=torch.Generator().manual_seed(0)).double()).Q
SIGNS = torch.tensor([1, 0.5, -1, -1, -0.5])


def cosines(x):
    return (SIGNS * (x @ ROTATION).cos()).sum(-1)


def double_well(x):
    return x[..., 0] ** 2 / 2 + (x[..., 1] ** 2 - 1) ** 2 / 4


FUNCTIONS = {
    "cosines": (cosines, 5, dict(ell=1, rho=1, delta_f=8)),  # everywhere
    "double_well": (double_well, 2, dict(ell=5.75, rho=9, delta_f=0.25)),  # for |x₂| ≤ 1.5
}


def is_second_order(f, x, rho):
    small = torch.vmap(torch.func.grad(f))(x).norm(dim=1) <= EPSILON
    lowest = torch.linalg.eigvalsh(torch.vmap(torch.func.jacrev(torch.func.grad(f)))(x))[:, 0]
    return small & (lowest >= -math.sqrt(rho * EPSILON))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("name", ["PGDTheory", "PGDOTTheory", "PAGDTheory", "PAGDOTTheory", "GD"])
@pytest.mark.slow
def test_escape_from_the_saddle_itself(name, function):
    f, d, constants = FUNCTIONS[function]
    x = torch.zeros(SEEDS, d, dtype=torch.float64, requires_grad=True)
    if name == "GD":
        optimizer = torch.optim.SGD([x], lr=1 / constants["ell"])
    else:
        kind = getattr(pgdot, name)
        optimizer = kind([x], **constants, epsilon=EPSILON, delta=DELTA, seed=range(SEEDS))

    def closure():
        optimizer.zero_grad()
        losses = f(x)
        losses.sum().backward()
        return losses

    for _ in range(800 if name.startswith("PG") else 200):
        optimizer.step(closure)
    share = is_second_order(f, x.detach(), constants["rho"]).double().mean()
    assert share == 0 if name == "GD" else share >= 1 - DELTA
    if name.startswith("PG"):
        assert optimizer.activity.terminated


def test_epsilon_outside_the_theorem_is_refused():
    with pytest.raises(ValueError, match="at most"):
        pgdot.PGDOTTheory([torch.zeros(1)], ell=1, rho=1, epsilon=2, delta_f=1)
