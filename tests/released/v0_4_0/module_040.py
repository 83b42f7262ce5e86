"""The data and the model of the runs beside this file."""

import os
import signal

import torch
from torch import nn

calls = 0


def blobs():
    x = torch.linspace(-9, 9, 600).view(200, 3).sin()
    return torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long())


class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 2))

    def forward(self, x):
        global calls
        calls += 1
        if os.environ.get("CTRL_C_AT") == str(calls):
            signal.raise_signal(signal.SIGINT)
        return super().forward(x)
