"""A physics-informed network: it learns u' = -u with u(0) = 1, from the equation alone."""

import torch
from torch import Tensor, nn


class Decay(nn.Module):
    def __init__(self, width: int = 16, n_points: int = 64) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.n_points = n_points

    def forward(self, t: Tensor) -> Tensor:
        return self.net(t)

    def loss(self) -> Tensor:
        device = next(self.parameters()).device
        t = (2 * torch.rand(self.n_points, 1, device=device)).requires_grad_()
        u = self(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        start = self(torch.zeros(1, 1, device=device))
        return (slope + u).square().mean() + (start - 1).square().mean()
