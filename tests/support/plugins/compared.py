"""For the tests of validation, costs and benchmarks."""

import os
import time
from pathlib import Path
from unittest.mock import Mock

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

SEEN = Mock(train=set(), eval=set())  # a dict would be undone where training_step validates


def numbered(first, n, shift=0):
    """The last input is a thousandth of the row's number."""
    rows, labels = torch.arange(first, first + n), torch.arange(n) % 3
    points = torch.randn(n, 3, generator=torch.manual_seed(first)) + 2 * torch.eye(3)[labels]
    return TensorDataset(torch.cat([points, rows[:, None] / 1000], 1), (labels + shift) % 3)


def rows(own_split=False):
    train, test = numbered(0, 100), numbered(200, 30, int(os.environ.get("SHIFT_TEST_LABELS", 0)))
    return (train, numbered(100, 20), test) if own_split else (train, test)


class Watcher(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3))
        self.register_buffer("unstackable", torch.zeros(1))

    def forward(self, inputs):
        numbers = (1000 * inputs[:, -1]).round().int().tolist()
        if len(numbers) > 3:  # not the batch that tries the model out
            (SEEN.train if self.training else SEEN.eval).update(numbers)
        return super().forward(inputs)


class NoValidation(pl.LightningModule):
    def __init__(self, sampler=False):
        super().__init__()
        self.net, self.sampler = Watcher(), sampler

    def training_step(self, batch):
        self.log("margin", (logits := self.net(batch[0])).std(), on_epoch=True, on_step=False)
        return cross_entropy(logits, batch[1])

    def train_dataloader(self):
        order = {"sampler": WeightedRandomSampler([1] * 100, 100)} if self.sampler else {}
        return DataLoader(numbered(0, 100), 20, **order or {"shuffle": True})


class Fragile(torch.optim.SGD):
    def step(self, closure=None):
        if self.defaults["lr"] > 0.1:
            raise RuntimeError("too fast")
        return super().step(closure)


def by_name(params, lr):
    return torch.optim.SGD([p for name, p in params if name.endswith("bias")], lr)


class WaitsForAnother(torch.optim.SGD):
    """It goes on once two processes have stepped."""

    def step(self, closure=None):
        Path(f"process-{os.getpid()}").touch()
        deadline = time.monotonic() + 180
        while len(list(Path().glob("process-*"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)
        return super().step(closure)
