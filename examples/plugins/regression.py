"""Regression: a noisy sine. Targets that are floats get the mean squared error."""

import torch
from torch.utils.data import Dataset, TensorDataset


def sine(n: int = 1000, noise: float = 0.05) -> tuple[Dataset, Dataset]:
    x = 6 * torch.rand(n, 1) - 3
    y = x.sin() + noise * torch.randn(n, 1)
    split = 4 * n // 5
    return TensorDataset(x[:split], y[:split]), TensorDataset(x[split:], y[split:])
