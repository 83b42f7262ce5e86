"""``problem=small/pinn``: a physics-informed network solves u'' = f, with u(0) = u(1) = 0.

The boundary values are built into the trial function, as by Lagaris, Likas and Fotiadis (1998).
The second derivative in the loss makes it ill-conditioned.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

FREQUENCY = 3 * math.pi  # the solution is sin(FREQUENCY · x)


def data() -> tuple[TensorDataset, ...]:
    """Evenly spaced points, which the three sets do not share, with f / FREQUENCY²."""
    parts = ((np.arange(count)[:, None] + 0.5) / count for count in (64, 100, 250))
    return tuple(
        TensorDataset(torch.tensor(x).float(), torch.tensor(-np.sin(FREQUENCY * x)).float())
        for x in parts
    )


class Curvature(nn.Module):
    """Gives u'' / FREQUENCY², so that the mean squared error is that of the equation."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        )

    def solution(self, x: Tensor) -> Tensor:
        return x * (1 - x) * self.net(2 * x - 1)

    @torch.enable_grad()
    def forward(self, x: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self.solution(x).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return bend / FREQUENCY**2
