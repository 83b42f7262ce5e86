"""``problem=small/factorization``: learn a matrix of low rank as a product U V, from a small start.

It is the linear network of Saxe, McClelland and Ganguli (2014). The start lies beside a saddle
point, and gradient descent passes another for each singular value that it has yet to learn.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

SIZE = 32
SINGULAR_VALUES = np.geomspace(1, 0.003, 8)


def data() -> tuple[TensorDataset, ...]:
    """Gaussian vectors, and their products with the matrix."""
    random = np.random.RandomState(0)  # its numbers never change with NumPy's version
    shape = SIZE, len(SINGULAR_VALUES)
    left, right = (np.linalg.qr(random.standard_normal(shape))[0] for _ in range(2))
    matrix = left * SINGULAR_VALUES @ right.T
    parts = (random.standard_normal((count, SIZE)) for count in (1024, 256, 256))
    return tuple(
        TensorDataset(torch.tensor(x).float(), torch.tensor(x @ matrix.T).float()) for x in parts
    )


def build(start_scale: float) -> nn.Module:
    rank = len(SINGULAR_VALUES)
    product = nn.Sequential(nn.Linear(SIZE, rank, bias=False), nn.Linear(rank, SIZE, bias=False))
    for factor in product.parameters():
        nn.init.normal_(factor, std=start_scale)
    return product


def loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """Half the squared error, summed over a vector."""
    return (outputs - targets).square().sum(1).mean() / 2
