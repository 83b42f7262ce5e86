"""A network whose loss stays flat, and pgdot's diagnosis of it."""

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import pgdot
from pgdot.stuck.problems.datasets import digits

torch.manual_seed(0)
loader = DataLoader(digits(10_000, 0)[0], batch_size=64, shuffle=True)
layers = nn.Linear(100, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 10)
model = nn.Sequential(nn.Flatten(), *layers)
optimizer = torch.optim.Adam(model.parameters(), lr=0.6)


def train_step(batch: list[Tensor]) -> Tensor:
    optimizer.zero_grad()
    loss = nn.functional.cross_entropy(model(batch[0]), batch[1])
    loss.backward()
    optimizer.step()
    return loss


print(pgdot.diagnose(optimizer, model, train_step, loader))
