"""Fit U Vᵀ to a 20×20 matrix of rank 3. U = V = 0 is a strict saddle."""

import torch
from torch import Tensor

_random = torch.Generator().manual_seed(0)
_U, _V = torch.randn(2, 20, 3, generator=_random, dtype=torch.float64)
TARGET = _U @ _V.T / 3**0.5


def loss(factors: Tensor) -> Tensor:
    u, v = factors
    return (u @ v.T - TARGET.to(factors.device)).square().mean()
