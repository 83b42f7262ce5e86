"""Data, a model and a LightningModule for the runs and benchmarks of release 0.3.0."""

import os
import signal

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

calls = 0


def count_call():
    """It presses Ctrl-C in one training call."""
    global calls
    calls += 1
    if os.environ.get("CTRL_C_AT") == str(calls):
        del os.environ["CTRL_C_AT"]
        signal.raise_signal(signal.SIGINT)


def points(n, seed):
    x = torch.randn(n, 3, generator=torch.Generator().manual_seed(seed))
    return TensorDataset(x, (x[:, 0] + x[:, 1] > 0).long())


def blobs():
    return points(400, 0), points(60, 1)


class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 2))

    def forward(self, x):
        if self.training and torch.is_grad_enabled():
            count_call()
        return super().forward(x)


class Classifier(pl.LightningModule):
    def __init__(self, stuck=False):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 6), nn.ReLU(), nn.Linear(6, 2))
        if stuck:
            nn.init.constant_(self.net[0].bias, -9)

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        if os.environ.get("CTRL_C_AT") == str(self.global_step):
            del os.environ["CTRL_C_AT"]
            signal.raise_signal(signal.SIGINT)
        return cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", cross_entropy(self(batch[0]), batch[1]))

    def test_step(self, batch, batch_idx):
        self.log("test_loss", cross_entropy(self(batch[0]), batch[1]))

    def train_dataloader(self):
        return DataLoader(points(160, 0), batch_size=16, shuffle=True)

    def val_dataloader(self):
        return DataLoader(points(32, 1), batch_size=32)

    def test_dataloader(self):
        return DataLoader(points(32, 2), batch_size=32)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.05)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
        return [optimizer], [{"scheduler": scheduler, "monitor": "val_loss"}]
