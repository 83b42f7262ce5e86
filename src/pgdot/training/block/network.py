"""One seed's loss and gradient on the paper's MLP, as ``problems/paper/mlp.py`` has them."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from torch import Tensor

from pgdot import jit
from pgdot.problems.paper.mlp import MLP
from pgdot.training.block.vectors import LANES, exp, matmul, prefetch

Array = np.ndarray

_F = np.float32
_AHEAD = 32
# Sums may be reordered, so that they use vectors. NaN and infinity still count.
_FREEDOMS = {"reassoc", "contract", "nsz"}
inner: Any = numba.njit(**jit.OPTIONS, no_cpython_wrapper=True, fastmath=_FREEDOMS)  # type: ignore[call-overload]


class Data(NamedTuple):
    """The inputs are ``pixels``, or else ``floats``. The model sees them times ``scale``."""

    pixels: Array
    floats: Array
    labels: Array
    scale: Any
    units: int
    classes: int
    is_relu: bool

    @classmethod
    def of(cls, problem: MLP, inputs: Tensor, labels: Tensor) -> "Data":
        array = inputs.numpy()
        kinds = (array if array.dtype == kind else np.empty((0, 0), kind) for kind in ("u1", "f4"))
        shape = problem.n_hidden, problem.n_classes, problem.activation == "relu"
        return cls._make([*kinds, labels.numpy(), _F(problem.scale), *shape])


class Scratch(NamedTuple):
    """One thread's scratch space. The units and classes in a row are padded with zeros."""

    inputs: Array  #: [batch, features]
    labels: Array  #: [batch]
    first: Array  #: [features, units]: W₁ transposed, and later its gradient
    second: Array  #: [classes, units]: W₂, and later its gradient
    second_turned: Array  #: [units, classes]
    hidden: Array  #: [batch, units]
    slopes: Array  #: [batch, units]: the gradient at the hidden units
    by_sample: Array  #: [batch, classes]: the logits
    by_class: Array  #: [classes, batch]: the logits, and later the gradient at them
    sums: Array  #: [3, batch or units]

    @classmethod
    def of(cls, batch: int, features: int, units: int, classes: int) -> "Scratch":
        wide, few = (math.ceil(n / LANES) * LANES for n in (units, classes))
        weights = (features, wide), (classes, wide), (units, few)
        shapes = *weights, (batch, wide), (batch, wide), (batch, few), (classes, batch)
        rest = map(_aligned, (*shapes, (3, max(batch, wide))))
        return cls(_aligned((batch, features)), np.zeros(batch, np.int32), *rest)


def _aligned(shape: tuple[int, int]) -> Array:
    """A vector that straddles two cache lines takes two loads."""
    padded = np.zeros(math.prod(shape) + LANES, _F)
    return padded[-padded.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


@inner
def gather(data: Data, samples: Array, number: int, scratch: Scratch) -> int:
    """Fill the scratch space with that batch of the samples, and return its size."""
    inputs, labels, samples = (
        scratch.inputs,
        scratch.labels,
        samples[number * len(scratch.labels) :],
    )
    pixels, floats, scale = data.pixels, data.floats, data.scale
    start = pixels.ctypes.data if len(pixels) else floats.ctypes.data
    row_bytes, n = inputs.shape[1] * (1 if len(pixels) else 4), min(len(labels), len(samples))
    for i in range(n):
        if i + _AHEAD < len(samples):  # shuffled samples are not in the cache
            later = np.int64(samples[i + _AHEAD])
            prefetch(np.int64(data.labels.ctypes.data) + 8 * later)
            for offset in range(0, min(row_bytes + 63, 256), 64):
                prefetch(np.int64(start) + row_bytes * later + min(offset, row_bytes - 1))
        sample = numba.uint32(samples[i])
        labels[i] = data.labels[sample]
        if len(pixels):
            for j in range(inputs.shape[1]):
                inputs[i, j] = _F(pixels[sample, j]) * scale
        else:
            for j in range(inputs.shape[1]):
                inputs[i, j] = floats[sample, j] * scale
    return n


@inner
def _parts(x: Array, features: int, units: int, classes: int) -> tuple[Array, ...]:
    b1, w2, b2 = units * features, units * (features + 1), len(x) - classes
    return x[:b1].reshape(units, features), x[b1:w2], x[w2:b2].reshape(classes, units), x[b2:]


@inner
def _transpose(into: Array, source: Array, rows: int, columns: int) -> None:
    """Four rows at a time, which halves the time of one."""
    for j in range(columns // 4):
        for i in range(rows):
            for k in range(4):
                into[i, numba.uint64(4 * j + k)] = source[numba.uint64(4 * j + k), i]
    for j in range(columns // 4 * 4, columns):
        for i in range(rows):
            into[i, j] = source[j, i]


@inner
def _forward(x: Array, data: Data, n: int, scratch: Scratch) -> None:
    units, classes, features = data.units, data.classes, scratch.inputs.shape[1]
    w1, b1, w2, b2 = _parts(x, features, units, classes)
    hidden, logits = scratch.hidden[:n], scratch.by_class
    _transpose(scratch.first, w1, features, units)
    matmul(hidden, scratch.inputs, scratch.first)
    for i in range(n):
        if data.is_relu:
            for u in range(units):
                value = hidden[i, u] + b1[u]
                hidden[i, u] = _F(0) if value < 0 else value  # keeps a NaN, which max may not
        else:
            for u in range(units):
                hidden[i, u] = _F(1) / (_F(1) + exp(-hidden[i, u] - b1[u]))
    _transpose(scratch.second_turned, w2, units, classes)
    matmul(scratch.by_sample[:n], hidden, scratch.second_turned)
    _transpose(logits, scratch.by_sample, classes, n)
    for c in range(classes):
        bias = b2[c]
        for i in range(n):
            logits[c, i] += bias


@inner
def _largest(n: int, scratch: Scratch) -> None:
    """Put each sample's largest logit in ``sums[0]``."""
    logits, top = scratch.by_class, scratch.sums[0]
    top[:] = -np.inf
    for c in range(len(logits)):
        for i in range(n):
            top[i] = logits[c, i] if logits[c, i] > top[i] else top[i]


@inner
def _cross_entropy(n: int, scratch: Scratch) -> Any:
    """The mean loss. The logits become its gradient, (softmax − one-hot) / n."""
    logits, labels, top, total = scratch.by_class, scratch.labels, scratch.sums[0], scratch.sums[1]
    loss, share = _F(0), _F(1) / _F(n)
    _largest(n, scratch)
    total[:] = 0
    for i in range(n):
        loss += top[i] - logits[numba.uint32(labels[i]), i]
    for c in range(len(logits)):
        for i in range(n):
            logits[c, i] = exp(logits[c, i] - top[i])
            total[i] += logits[c, i]
    for first in range(0, n, 16):  # one logarithm for sixteen sums, which are from 1 to classes
        product = 1.0
        for i in range(first, min(first + 16, n)):
            product *= total[numba.uint64(i)]
        loss += _F(math.log(product))
    for i in range(n):
        total[i] = share / total[i]
    for c in range(len(logits)):
        for i in range(n):
            logits[c, i] = logits[c, i] * total[i] - (share if labels[i] == c else _F(0))
    return loss * share


@inner
def loss_and_gradient(data: Data, x: Array, grad: Array, n: int, scratch: Scratch) -> Any:
    """On the first ``n`` samples in the scratch space."""
    units, classes, features = data.units, data.classes, scratch.inputs.shape[1]
    _forward(x, data, n, scratch)
    loss = _cross_entropy(n, scratch)
    d_w1, d_b1, d_w2, d_b2 = _parts(grad, features, units, classes)
    hidden, slopes, d_logits, second = (
        scratch.hidden[:n],
        scratch.slopes[:n],
        scratch.by_class,
        scratch.second,
    )
    w2 = _parts(x, features, units, classes)[2]
    for c in range(classes):
        for u in range(units):
            second[c, u] = w2[c, u]
    matmul(slopes, d_logits.T, second)
    matmul(second, d_logits, hidden)
    for c in range(classes):
        total = _F(0)
        for i in range(n):
            total += d_logits[c, i]
        d_b2[c] = total
        for u in range(units):
            d_w2[c, u] = second[c, u]
    for u in range(units):
        d_b1[u] = 0
    for i in range(n):
        if data.is_relu:
            for u in range(units):
                slope = _F(0) if hidden[i, u] <= 0 else slopes[i, u]
                slopes[i, u], d_b1[u] = slope, d_b1[u] + slope
        else:
            for u in range(units):
                slope = slopes[i, u] * hidden[i, u] * (_F(1) - hidden[i, u])
                slopes[i, u], d_b1[u] = slope, d_b1[u] + slope
    matmul(scratch.first, scratch.inputs.T, slopes)
    _transpose(d_w1, scratch.first, units, features)
    return loss


def score(data: Data, scratch: Scratch, rows: Array, x: Array, means: Array) -> None:
    """These seeds' loss and accuracy on all the data, as ``classification.loss_and_accuracy``."""
    logits, top, winners = scratch.by_class, scratch.sums[0], scratch.sums[1]
    samples = np.arange(len(data.labels)).astype(np.int32)
    for row in rows:
        loss = hits = 0.0
        for number in range(math.ceil(len(samples) / len(scratch.labels))):
            n = gather(data, samples, number, scratch)
            _forward(x[row], data, n, scratch)
            _largest(n, scratch)
            winners[:] = 0
            for c in range(len(logits)):
                for i in range(n):
                    winners[i] += _F(logits[c, i] == top[i])
            for i in range(n):
                is_a_winner = logits[numba.uint32(scratch.labels[i]), i] == top[i]
                hits += (1.0 if is_a_winner else 0.0) / winners[i]  # NaN once it has diverged
            loss += n * _cross_entropy(n, scratch)
        means[0, row], means[1, row] = loss / len(samples), hits / len(samples)
