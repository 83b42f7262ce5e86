"""Example 4: a perceptron with one hidden layer."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from pgdot.data.arrays import ImageSet
from pgdot.problems import seeding
from pgdot.problems.base import EpochEvaluator, Epochs, Evaluator, Problem
from pgdot.problems.classification import as_inputs, escape_level, loss_and_accuracy

Activation = Literal["relu", "sigmoid"]

_KEPT_SHAPES = 8  # buffers for evaluating some of the seeds again, by their number
Bound = Callable[[], Tensor]


def default_start(shapes: list[tuple[int, ...]], seed: int) -> Tensor:
    """``nn.Linear``'s default: uniform within ±1/√fan_in. The shapes are of W₁, b₁, W₂ and b₂."""
    sizes = list(map(math.prod, shapes))
    x = torch.from_numpy(seeding.generator(seed, "start").uniform(-1, 1, sum(sizes)))
    for part, fan_in in zip(x.split(sizes), [shapes[0][1]] * 2 + [shapes[2][1]] * 2, strict=True):
        part /= math.sqrt(fan_in)
    return x.float()


class MLP(Problem):
    """x is (W₁, b₁, W₂, b₂), shaped as in ``nn.Linear``.

    Activations are ``[seeds, units, batch]``: the batch is the long, contiguous dimension, so
    the softmax and the bias sums vectorise.
    """

    closed_form, dtype = True, torch.float32
    steps_per_epoch: int
    train_inputs: Tensor
    train_labels: Tensor
    test_inputs: Tensor
    test_labels: Tensor

    def __init__(
        self,
        images: ImageSet,
        batch_size: int = 128,
        standardize: bool = False,
        n_hidden: int = 32,
        activation: Activation = "relu",
    ) -> None:
        super().__init__()
        self.in_shape, self.n_classes = images.train_images.shape[1:], images.n_classes
        self.epochs = Epochs(len(images.train_labels), batch_size)
        self.steps_per_epoch, self.escape_level = self.epochs.steps, escape_level(self.n_classes)
        self.n_hidden, self.activation = n_hidden, activation
        features, classes = math.prod(self.in_shape), self.n_classes
        self.shapes = [(n_hidden, features), (n_hidden,), (classes, n_hidden), (classes,)]
        self.roles = {"1.weight": "hidden", "1.bias": "vectors"}
        self.roles |= {"3.weight": "output", "3.bias": "vectors"}
        inputs = as_inputs(images, standardize)
        self.scale, self._scaling = inputs.scale, inputs.scaling
        val_labels = images.val[1] if images.val else images.train_labels[:0]
        for name, tensor in {
            "val_inputs": inputs.val.flatten(1),
            "val_labels": torch.from_numpy(val_labels).long(),
            "train_inputs": inputs.train.flatten(1),
            "test_inputs": inputs.test.flatten(1),
            "train_labels": torch.from_numpy(images.train_labels).long(),
            "test_labels": torch.from_numpy(images.test_labels).long(),
        }.items():
            self.register_buffer(name, tensor.contiguous(), persistent=False)

    @property
    def layout(self) -> dict[str, Any]:
        shape = {"in_shape": self.in_shape, "n_classes": self.n_classes}
        return {**super().layout, **shape, **self._scaling}

    def start(self, seed: int) -> Tensor:
        return default_start(self.shapes, seed)

    def activations(self, x: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Hidden units and logits, given ``[seeds, batch, features]`` or shared inputs."""
        w1, b1, w2, b2 = self.split(x)
        columns = inputs.mT.expand(len(x), -1, -1)
        hidden = torch.baddbmm(b1.unsqueeze(2), w1, columns, alpha=self.scale)
        hidden = hidden.relu_() if self.activation == "relu" else hidden.sigmoid_()
        return hidden, torch.baddbmm(b2.unsqueeze(2), w2, hidden)

    def loss(self, x: Tensor, inputs: Tensor, labels: Tensor) -> Tensor:
        """Each seed's mean cross-entropy, for autograd."""
        return cross_entropy(self.activations(x, inputs)[1], labels, reduction="none").mean(1)

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> Evaluator:
        return MLPEvaluator(self, x, grad, seeds)

    def working_bytes(self) -> int:
        per_sample = 10 * math.prod(self.in_shape) + 16 * (self.n_hidden + self.n_classes)
        orders = 16 * self.epochs.n_samples
        return super().working_bytes() + self.epochs.batch_size * per_sample + orders


class MLPEvaluator(EpochEvaluator):
    """Gathers each step's batch into buffers that are made once."""

    inputs: Tensor  #: ``[seeds, batch, features]``, unscaled
    labels: Tensor  #: ``[seeds, 1, batch]``

    def __init__(self, problem: MLP, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(problem.epochs, x, grad, seeds)
        self.problem = problem
        self._data, self._targets = problem.train_inputs, problem.train_labels
        size = problem.epochs.batch_size
        self._buffers = {n: self._allocate(n) for n in (size, len(self._data) % size)}
        self._whole: dict[int, Bound] = {}  # by batch size
        self._partial = lru_cache(_KEPT_SHAPES)(self._bind_rows)
        #: of inputs and labels; the compiled steps put their own here
        self.score: Callable[..., tuple[Tensor, ...]] = partial(loss_and_accuracy, self._logits)

    def _allocate(self, size: int) -> tuple[Tensor, ...]:
        n_seeds, features = len(self.seeds), self._data.shape[1]
        stored = self._data.new_empty((n_seeds * size, features))
        inputs = stored if stored.dtype == self.x.dtype else self.x.new_empty(stored.shape)
        labels = self._targets.new_empty(n_seeds * size)
        shaped = inputs.view(n_seeds, size, features), labels.view(n_seeds, 1, size)
        return stored, inputs, labels, *shaped

    def select(self, step: int) -> None:
        self.step = step
        samples = self.samples()
        stored, inputs, labels, self.inputs, self.labels = self._buffers[samples.shape[1]]
        torch.index_select(self._data, 0, samples := samples.flatten(), out=stored)
        torch.index_select(self._targets, 0, samples, out=labels)
        if inputs is not stored:
            inputs.copy_(stored)

    def _evaluate_all(self) -> Tensor:
        size = self.inputs.shape[1]
        if size not in self._whole:
            tensors = self.x, self.inputs, self.labels, self.grad
            self._whole[size] = _bind_gradient(self.problem, *tensors)
        return self._whole[size]()

    def _evaluate_rows(self, rows: list[int], index: Tensor) -> tuple[Tensor, Tensor]:
        copies, grad, evaluate = self._partial(len(rows), self.inputs.shape[1])
        for source, copy in zip((self.x, self.inputs, self.labels), copies, strict=True):
            torch.index_select(source, 0, index, out=copy)
        return evaluate(), grad

    def _bind_rows(self, count: int, size: int) -> tuple[list[Tensor], Tensor, Bound]:
        x, inputs, labels = (
            torch.empty_like(t[:count]) for t in (self.x, self.inputs, self.labels)
        )
        grad = torch.empty_like(x)
        return [x, inputs, labels], grad, _bind_gradient(self.problem, x, inputs, labels, grad)

    def module_loss(self, module: Any, row: int) -> Tensor:
        images = (self.inputs[row] * self.problem.scale).unflatten(-1, self.problem.in_shape)
        return cross_entropy(module(images), self.labels[row, 0])

    def _loss_at(self, row: int, params: list[Tensor]) -> Tensor:
        x = torch.cat([param.flatten() for param in params])
        return self.problem.loss(x[None], self.inputs[row], self.labels[row])[0]

    def scores_on(self, stage: str) -> tuple[Tensor, ...]:
        inputs, labels = (self.problem.get_buffer(f"{stage}_{n}") for n in ("inputs", "labels"))
        return self.score(inputs, labels) if len(inputs) else ()

    def _logits(self, inputs: Tensor) -> Tensor:
        inputs = inputs.to(self.x.dtype)
        return torch.cat([self.problem.activations(x, inputs)[1] for x in self.x.split(4)])


# The loss and gradient in closed form. At this size a call into torch costs as much as its
# arithmetic, so every view and buffer is made once, and a function is returned that uses them.


def _bind_gradient(problem: MLP, x: Tensor, inputs: Tensor, labels: Tensor, grad: Tensor) -> Bound:
    """A function that gives the losses and fills ``grad`` from what the other tensors then hold."""
    (seeds, size, _), scale, relu = inputs.shape, problem.scale, problem.activation == "relu"
    w1, b1, w2, b2 = problem.split(x)
    b1, b2, w2_t, inputs_t = b1.unsqueeze(2), b2.unsqueeze(2), w2.mT, inputs.mT
    hidden, d_hidden = x.new_empty((2, seeds, problem.n_hidden, size))
    logits, d_logits = x.new_empty((2, seeds, problem.n_classes, size))
    hidden_t, picked = hidden.mT, x.new_empty((seeds, 1, size))
    picked_rows, mean_weights = picked[:, 0], x.new_full((size,), -1 / size)
    minus_one, batch_size = torch.full_like(picked, -1), x.new_tensor(size)
    # bmm is fast only into contiguous memory, which the parts of grad are for one seed alone.
    parts = [part if seeds == 1 else x.new_empty(part.shape) for part in problem.split(grad)]
    (d_w1, d_b1, d_w2, d_b2), flat_parts = parts, [part.flatten(1) for part in parts]
    aten = torch.ops.aten

    def loss_and_gradient() -> Tensor:
        torch.baddbmm(b1, w1, inputs_t, alpha=scale, out=hidden)
        hidden.relu_() if relu else hidden.sigmoid_()
        torch.baddbmm(b2, w2, hidden, out=logits)
        torch.log_softmax(logits, 1, out=d_logits)
        torch.gather(d_logits, 1, labels, out=picked)
        d_logits.exp_().scatter_add_(1, labels, minus_one).div_(batch_size)  # softmax - one-hot
        torch.bmm(d_logits, hidden_t, out=d_w2)
        torch.sum(d_logits, 2, out=d_b2)
        torch.bmm(w2_t, d_logits, out=d_hidden)
        if relu:
            aten.threshold_backward.grad_input(d_hidden, hidden, 0, grad_input=d_hidden)
        else:
            aten.sigmoid_backward.grad_input(d_hidden, hidden, grad_input=d_hidden)
        d_w1.baddbmm_(d_hidden, inputs, beta=0, alpha=scale)
        torch.sum(d_hidden, 2, out=d_b1)
        if seeds > 1:
            torch.cat(flat_parts, 1, out=grad)
        return picked_rows.mv(mean_weights)

    return loss_and_gradient
