"""``problem=small/autoencoder``: squeeze MNIST through a narrow code.

It is the deep autoencoder of Hinton and Salakhutdinov (2006), made smaller, with tanh units, and
with Glorot's initialization in place of their pretraining.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from pgdot.data.official import bundled_mnist


def data() -> tuple[TensorDataset, ...]:
    """A part of the 10×10 images. Without targets, the inputs are the targets."""
    mnist = bundled_mnist()
    parts = mnist.train_images[:10_000], mnist.train_images[-500:], mnist.test_images[:1000]
    return tuple(TensorDataset(torch.tensor(images).flatten(1)) for images in parts)


def build(widths: Sequence[int]) -> nn.Module:
    """``widths`` are the encoder's, down to the code. The code and the output are linear."""

    def half(sizes: Sequence[int]) -> nn.Module:
        layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.Tanh())]
        return nn.Sequential(*layers[:-1])

    network = nn.Sequential(half([100, *widths]), half([*reversed(widths), 100]))
    for layer in network.modules():
        if isinstance(layer, nn.Linear):
            nn.init.xavier_uniform_(layer.weight, nn.init.calculate_gain("tanh"))
            nn.init.zeros_(layer.bias)
    return network


def loss(logits: Tensor, images: Tensor) -> Tensor:
    """The squared error of an image, summed over its pixels."""
    return (logits.sigmoid() - images).square().sum(1).mean()
