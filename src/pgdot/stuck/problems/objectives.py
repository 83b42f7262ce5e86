"""Functions of one tensor. The least value of each is 0, or next to it."""

import torch
from torch import Tensor


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


_U, _V = _normal(2, 20, 3)
_LOW_RANK = _U @ _V.T / 3**0.5
_MATRIX, _SOLUTION = _normal(61, 20).split([60, 1])
_CENTRES = 7.0 * torch.cartesian_prod(torch.arange(4.0), torch.arange(3.0)).double() - 9
_POINTS = _CENTRES.repeat(20, 1) + _normal(240, 2)


def near(point: list[float], spread: float) -> Tensor:
    """A start that differs between seeds."""
    return torch.tensor(point, dtype=torch.float64) + spread * torch.randn(len(point))


def biggs6(x: Tensor) -> Tensor:
    """CUTEst's BIGGS6. From (1, 2, 1, 1, 1, 1), quasi-Newton methods end at a strict saddle."""
    t = torch.arange(1, 14, dtype=x.dtype, device=x.device) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    fit = x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp()
    return (fit - y).square().sum()


def sigmoid_plateau(x: Tensor) -> Tensor:
    """LightBench's plateau: 1 to the last digit, but for a well of radius 1 around the origin."""
    return torch.sigmoid(16 * (x.square().sum() - 1))


def factorisation(factors: Tensor) -> Tensor:
    """Fit U Vᵀ to a 20×20 matrix of rank 3. U = V = 0 is a strict saddle."""
    return (factors[0] @ factors[1].T - _LOW_RANK.to(factors.device)).square().mean()


def rastrigin(x: Tensor) -> Tensor:
    """A bowl around (1.3, …, 1.3), with a local minimum at every whole distance from there."""
    return ((x - 1.3).square() + 20 * (torch.pi * (x - 1.3)).sin().square()).sum()


def mixture(means: Tensor) -> Tensor:
    """The negative log-likelihood of twelve Gaussians, less that at the clusters' own means."""
    points = _POINTS.to(means.device)
    both = torch.stack([means, points.view(20, -1, 2).mean(0)])
    found, best = (-(points[:, None] - both[:, None]).square().sum(3) / 2).logsumexp(2).mean(1)
    return best - found


def data_points() -> Tensor:
    """The usual start for ``mixture``, from which two means often share a cluster."""
    return _POINTS[torch.randperm(len(_POINTS))[: len(_CENTRES)]]


def rosenbrock(x: Tensor) -> Tensor:
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def least_squares(x: Tensor) -> Tensor:
    """Sixty equations in twenty unknowns, which have an exact solution."""
    matrix = _MATRIX.to(x.device)
    return (matrix @ x - matrix @ _SOLUTION[0].to(x.device)).square().mean()
