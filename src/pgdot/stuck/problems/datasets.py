"""Small data sets. pgdot seeds the global generator before it calls these."""

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from pgdot.data.official import bundled_mnist

TOKENS, LENGTH, CLASSES = 64, 6, 8


def _split(inputs: Tensor, targets: Tensor, n_train: int) -> tuple[Dataset, Dataset]:
    train, test = slice(n_train), slice(n_train, None)
    return TensorDataset(inputs[train], targets[train]), TensorDataset(inputs[test], targets[test])


def absolute_value(dim: int) -> Dataset:
    """Lu et al.'s |x|, or (|x₁ + x₂|, |x₁ − x₂|), on 3,000 points within ±√3."""
    x = (2 * torch.rand(3000, dim) - 1) * 3**0.5
    return TensorDataset(x, (x if dim == 1 else x @ torch.tensor([[1.0, 1], [1, -1]])).abs())


def digits(n_train: int, n_test: int, negate: bool = False) -> tuple[Dataset, Dataset]:
    """The first images of MNIST at 10×10."""
    mnist = bundled_mnist()

    def part(images: Tensor, labels: Tensor) -> Dataset:
        return TensorDataset(images / (-255 if negate else 255), labels.long())

    return (
        part(*map(torch.tensor, (mnist.train_images[:n_train], mnist.train_labels[:n_train]))),
        part(*map(torch.tensor, (mnist.test_images[:n_test], mnist.test_labels[:n_test]))),
    )


def smeared_digits(n_train: int, n_test: int) -> tuple[Dataset, Dataset]:
    """The last images of MNIST, each blended with itself one row lower."""
    mnist = bundled_mnist()

    def part(images: Tensor, labels: Tensor) -> Dataset:
        return TensorDataset((images / 255).lerp(images.roll(1, -2) / 255, 0.35), labels.long())

    return (
        part(*map(torch.tensor, (mnist.train_images[-n_train:], mnist.train_labels[-n_train:]))),
        part(*map(torch.tensor, (mnist.test_images[-n_test:], mnist.test_labels[-n_test:]))),
    )


def parity(bits: int, used: int) -> tuple[Dataset, Dataset]:
    """Barak et al.: the class is the parity of the first few of many bits."""
    x = torch.randint(2, (9000, bits))
    return _split(2.0 * x - 1, x[:, :used].sum(1) % 2, 8000)


def noisy_line() -> tuple[Dataset, Dataset]:
    """A linear function of 20 inputs, plus noise of variance 0.25."""
    x = torch.randn(4000, 20)
    return _split(x, x @ torch.randn(20, 1) / 20**0.5 + 0.5 * torch.randn(4000, 1), 2000)


def sequences() -> tuple[Dataset, Dataset]:
    """The class is that of the largest token, but for a tenth of random labels.

    A quarter of the tokens never occur.
    """
    tokens = torch.randint(3 * TOKENS // 4, (5000, LENGTH))
    labels = tokens.amax(1) % CLASSES
    labels = labels.where(torch.rand(5000) > 0.1, torch.randint(CLASSES, (5000,)))
    return _split(tokens, labels, 4000)
