"""Small networks that get stuck, or train healthily, in known ways."""

import copy
import math
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from pgdot.data.official import bundled_mnist
from pgdot.problems.relu_network import ReLUNetwork
from pgdot.stuck.problems.datasets import LENGTH, TOKENS


def batchnorm_convnet(in_shape: tuple[int, ...], n_classes: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(in_shape[0], 8, 3), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Flatten(), nn.LazyLinear(n_classes)),
    )


def sigmoid_network(in_shape: tuple[int, ...], n_classes: int) -> nn.Module:
    """Glorot and Bengio: through five layers of sigmoids, hardly any signal arrives."""
    layers: list[nn.Module] = [nn.Flatten()]
    for fan_in in (math.prod(in_shape), 24, 24, 24, 24):
        layers += nn.Linear(fan_in, 24), nn.Sigmoid()
    return nn.Sequential(*layers, nn.Linear(24, n_classes))


@cache
@torch.inference_mode(False)
@torch.enable_grad()
def _pretrained() -> nn.Module:
    mnist = bundled_mnist()
    images = torch.tensor(mnist.train_images[:32_000]).flatten(1) / 255
    labels = torch.tensor(mnist.train_labels[:32_000]).long()
    with torch.random.fork_rng(devices=()):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Flatten(), nn.Linear(100, 48), nn.ReLU(), nn.Linear(48, 10))
    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    for x, y in list(zip(images.split(128), labels.split(128), strict=True)) * 3:
        cross_entropy(net(x), y).backward()
        optimizer.step()
        optimizer.zero_grad()
    return net


def pretrained_mlp() -> nn.Module:
    """An MLP that has been trained on the first images of MNIST. Every seed gets the same."""
    return copy.deepcopy(_pretrained())


class Xor(nn.Module):
    """Exclusive or with two hidden units, the fewest that can learn it."""

    corners: Tensor

    def __init__(self, sigmoid: bool) -> None:
        super().__init__()
        self.register_buffer("corners", torch.cartesian_prod(*[torch.arange(2.0)] * 2))
        hidden, last = (nn.Sigmoid(), nn.Sigmoid()) if sigmoid else (nn.ReLU(), nn.Identity())
        self.net = nn.Sequential(nn.Linear(2, 2), hidden, nn.Linear(2, 1), last)

    def loss(self) -> Tensor:
        return (self.net(self.corners)[:, 0] - self.corners.sum(1) % 2).square().mean()


class Curriculum(nn.Module):
    """Classify 256 digits under noise that grows, so that the loss rises while it learns."""

    images: Tensor
    labels: Tensor

    def __init__(self, noise_per_step: float) -> None:
        super().__init__()
        self.noise_per_step, mnist = noise_per_step, bundled_mnist()
        self.register_buffer("images", torch.tensor(mnist.train_images[:256]) / 255)
        self.register_buffer("labels", torch.tensor(mnist.train_labels[:256]).long())
        self.net = ReLUNetwork(self.images.shape[1:], 10, hidden_layers=1, width=32)

    def loss(self, step: int) -> Tensor:
        noise = self.noise_per_step * step * torch.randn_like(self.images)
        return cross_entropy(self.net(self.images + noise), self.labels)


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
