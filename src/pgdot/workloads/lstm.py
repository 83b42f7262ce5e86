"""``problem=small/lstm``: an LSTM (Hochreiter and Schmidhuber 1997) reads MNIST row by row."""

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from pgdot.data.official import bundled_mnist


def data() -> tuple[TensorDataset, ...]:
    """A part of the 10×10 images, so that scoring does not take longer than training."""
    mnist = bundled_mnist()
    parts = (
        (mnist.train_images[:10_000], mnist.train_labels[:10_000]),
        (mnist.train_images[-1000:], mnist.train_labels[-1000:]),
        (mnist.test_images[:2000], mnist.test_labels[:2000]),
    )
    return tuple(TensorDataset(torch.tensor(x[:, 0]), torch.tensor(y)) for x, y in parts)


class RowReader(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(10, width, batch_first=True), nn.Linear(width, 10)

    def forward(self, rows: Tensor) -> Tensor:
        return self.head(self.lstm(rows)[0][:, -1])
