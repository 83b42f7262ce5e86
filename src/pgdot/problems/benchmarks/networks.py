"""Small networks."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from pgdot.data.official import bundled_mnist
from pgdot.problems.benchmarks.datasets import LENGTH, TOKENS
from pgdot.problems.relu_network import ReLUNetwork


def batchnorm_convnet(in_shape: tuple[int, ...], n_classes: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(in_shape[0], 8, 3), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Flatten(), nn.LazyLinear(n_classes)),
    )


class Transformer(nn.Module):
    """One encoder layer over embedded tokens and positions."""

    def __init__(self, n_classes: int, width: int = 16) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(TOKENS, width), nn.Embedding(LENGTH, width)
        self.encoder = nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True)
        self.head = nn.Linear(width, n_classes)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.encoder(self.tokens(tokens) + self.positions.weight).mean(1))


class Relabelled(nn.Module):
    """Memorise random labels of 128 digits, and new ones every ``task_steps``.

    Units die one by one while the loss keeps moving, so the last task is learnt worse than the
    first: the loss of plasticity of Dohare et al. and Kumar et al.
    """

    images: Tensor

    def __init__(self, task_steps: int) -> None:
        super().__init__()
        self.task_steps = task_steps
        self.register_buffer("images", torch.tensor(bundled_mnist().train_images[:128]) / 255)
        self.net = ReLUNetwork(self.images.shape[1:], 10, hidden_layers=2, width=32)

    def loss(self, step: int) -> Tensor:
        task = torch.Generator().manual_seed(step // self.task_steps)
        labels = torch.randint(10, (len(self.images),), generator=task)
        return cross_entropy(self.net(self.images), labels.to(self.images.device))
