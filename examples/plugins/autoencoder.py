"""An autoencoder for images: model=autoencoder loss=reconstruction."""

import math

from torch import nn


def build(in_shape: tuple[int, ...], code: int = 8) -> nn.Module:
    size = math.prod(in_shape)
    encoder = nn.Sequential(nn.Flatten(), nn.Linear(size, 64), nn.ReLU(), nn.Linear(64, code))
    decoder = nn.Sequential(nn.Linear(code, 64), nn.ReLU(), nn.Linear(64, size))
    return nn.Sequential(encoder, decoder, nn.Unflatten(1, in_shape))
