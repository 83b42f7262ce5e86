"""A ReLU network so deep and narrow that its usual initialization is almost flat."""

import math

from torch import nn


def build(in_shape: tuple[int, ...], n_classes: int, depth: int = 16, width: int = 8) -> nn.Module:
    layers: list[nn.Module] = [nn.Flatten()]
    for fan_in in [math.prod(in_shape)] + [width] * (depth - 1):
        layers += [nn.Linear(fan_in, width), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(width, n_classes))
