"""Example 4: a perceptron with one hidden layer, and its gradient in closed form."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from pgdot.data.images import ImageSet
from pgdot.problems import seeding
from pgdot.problems.base import Evaluator
from pgdot.problems.classification import BatchEvaluator, Classification

Activation = Literal["relu", "sigmoid"]


class MLP(Classification):
    """x is (W₁, b₁, W₂, b₂), shaped as in ``nn.Linear``.

    Activations are ``[seeds, units, batch]``: the batch is the long, contiguous dimension, so
    the softmax and the bias sums vectorise.
    """

    closed_form = True

    def __init__(
        self,
        images: ImageSet,
        batch_size: int = 128,
        standardize: bool = False,
        n_hidden: int = 32,
        activation: Activation = "relu",
    ) -> None:
        super().__init__(images, batch_size, standardize)
        self.n_hidden, self.activation = n_hidden, activation
        features, classes = math.prod(self.in_shape), self.n_classes
        self.shapes = [(n_hidden, features), (n_hidden,), (classes, n_hidden), (classes,)]

    def start(self, seed: int) -> Tensor:
        """``nn.Linear``'s default: uniform within ±1/√fan_in."""
        x = torch.from_numpy(seeding.generator(seed, "start").uniform(-1, 1, self.d))
        fans = [math.prod(self.in_shape)] * 2 + [self.n_hidden] * 2
        for part, fan_in in zip(self.split(x), fans, strict=True):
            part /= math.sqrt(fan_in)
        return x.to(self.dtype)

    def layers(self, x: Tensor) -> list[Tensor]:
        """Views of ``x``, with the biases as columns."""
        w1, b1, w2, b2 = self.split(x)
        return [w1, b1.unsqueeze(2), w2, b2.unsqueeze(2)]

    def forward(self, layers: Sequence[Tensor], inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Hidden activations and logits for ``[seeds, batch, features]`` inputs."""
        w1, b1, w2, b2 = layers
        hidden = torch.baddbmm(b1, w1, inputs.mT, alpha=self.scale)
        hidden = hidden.relu_() if self.activation == "relu" else hidden.sigmoid_()
        return hidden, torch.baddbmm(b2, w2, hidden)

    def loss(self, x: Tensor, inputs: Tensor, labels: Tensor) -> Tensor:
        """Each seed's mean cross-entropy, for autograd."""
        _, logits = self.forward(self.layers(x), inputs)
        return cross_entropy(logits, labels, reduction="none").mean(1)

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> Evaluator:
        return _MLPEvaluator(self, x, grad, seeds)

    def working_bytes(self) -> int:
        return super().working_bytes() + 16 * self.batch_size * (self.n_hidden + self.n_classes)


class _MLPEvaluator(BatchEvaluator):
    problem: MLP

    def __init__(self, problem: MLP, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(problem, x, grad, seeds)
        self._layers = problem.layers(x)
        self._minus_one = x.new_full((1, 1, 1), -1).expand(len(x), 1, problem.batch_size)

    def _evaluate_all(self) -> Tensor:
        return self._backpropagate(self._layers, self.inputs, self.labels, self.grad)

    def _evaluate_rows(self, rows: list[int], index: Tensor) -> tuple[Tensor, Tensor]:
        x, inputs, labels = (t.index_select(0, index) for t in (self.x, self.inputs, self.labels))
        grad = torch.empty_like(x)
        return self._backpropagate(self.problem.layers(x), inputs, labels, grad), grad

    def _backpropagate(
        self, layers: list[Tensor], inputs: Tensor, labels: Tensor, grad: Tensor
    ) -> Tensor:
        problem, size = self.problem, inputs.shape[1]
        hidden, logits = problem.forward(layers, inputs)
        log_p = logits.log_softmax(1)
        losses = log_p.gather(1, labels).sum((1, 2)).div_(-size)
        d_logits = log_p.exp_().scatter_add_(1, labels, self._minus_one).div_(size)
        d_hidden = torch.bmm(layers[2].mT, d_logits)
        if problem.activation == "relu":
            d_hidden = torch.ops.aten.threshold_backward.default(d_hidden, hidden, 0)
        else:
            d_hidden = torch.ops.aten.sigmoid_backward.default(d_hidden, hidden)
        d_w1 = torch.bmm(d_hidden, inputs).mul_(problem.scale)
        d_w2 = torch.bmm(d_logits, hidden.mT)
        torch.cat((d_w1.flatten(1), d_hidden.sum(2), d_w2.flatten(1), d_logits.sum(2)), 1, out=grad)
        return losses

    def _logits(self, inputs: Tensor) -> Iterator[Tensor]:
        for row in range(len(self.x)):
            layers = [layer[row : row + 1] for layer in self._layers]
            yield self.problem.forward(layers, inputs.unsqueeze(0))[1][0]
