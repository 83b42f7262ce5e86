"""A small convolutional network."""

from torch import nn


def build(in_shape: tuple[int, int, int], n_classes: int, width: int = 8) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(in_shape[0], width, 3),
        nn.ReLU(),
        nn.Conv2d(width, 2 * width, 3, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.LazyLinear(n_classes),
    )
