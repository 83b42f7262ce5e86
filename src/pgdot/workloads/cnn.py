"""``problem=small/cnn``: classify MNIST-1D (Greydanus and Kobak 2024).

The model is their CNN, with BatchNorm (Ioffe and Szegedy 2015) after each convolution.
"""

from functools import cache

import torch
from mnist1d.data import make_dataset
from torch import nn
from torch.utils.data import TensorDataset


@cache  # generating it takes seconds
def data() -> tuple[TensorDataset, ...]:
    """4,000 signals to train on and 1,000 for the test, each of 40 values in one channel."""
    made = make_dataset()
    parts = (made["x"], made["y"]), (made["x_test"], made["y_test"])
    return tuple(TensorDataset(torch.tensor(x).float()[:, None], torch.tensor(y)) for x, y in parts)


def build(channels: int, batch_norm: bool) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, size in ((1, 5), (channels, 3), (channels, 3)):
        layers.append(nn.Conv1d(inputs, channels, size, stride=2, padding=1, bias=not batch_norm))
        if batch_norm:
            layers.append(nn.BatchNorm1d(channels))
        layers.append(nn.ReLU())
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(5 * channels, 10))
