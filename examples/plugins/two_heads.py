"""Several outputs and a loss of one's own: a point's quadrant, and its distance from 0."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import Dataset, TensorDataset


def points(n: int = 1000) -> Dataset:
    x = torch.randn(n, 2)
    return TensorDataset(x, 2 * (x[:, 0] > 0) + (x[:, 1] > 0), x.norm(dim=1))


class TwoHeads(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(2, width), nn.ReLU())
        self.quadrant, self.distance = nn.Linear(width, 4), nn.Linear(width, 1)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.body(x)
        return self.quadrant(hidden), self.distance(hidden)[:, 0]


def weighted(outputs: tuple[Tensor, ...], targets: tuple[Tensor, ...], weight: float) -> Tensor:
    return cross_entropy(outputs[0], targets[0]) + weight * mse_loss(outputs[1], targets[1])
