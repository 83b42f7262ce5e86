"""What the paper's MLP and users' classifiers share: input scaling, scores and the escape level."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgdot.data.arrays import ImageSet, Samples

TEST_BATCH = 1000


class Inputs(NamedTuple):
    """A stored input times ``scale`` is what the model sees."""

    train: Tensor
    val: Tensor  #: empty if there is no such set, like the next
    test: Tensor
    scale: float
    scaling: dict[str, Any]  #: the mean and std that were taken out, if any


@lru_cache(2)  # the jobs of a sweep share them
def as_inputs(data: ImageSet | Samples, standardize: bool) -> Inputs:
    data = data.as_samples if isinstance(data, ImageSet) else data
    train, test = torch.from_numpy(data.train_inputs), torch.from_numpy(data.test_inputs)
    val = torch.from_numpy(data.val[0]) if data.val else train[:0]
    # uint8 stays uint8: a batch is gathered from a quarter of the memory.
    scale = 1 / 255 if train.dtype == torch.uint8 else 1.0
    if not standardize:
        return Inputs(train, val, test, scale, {})
    std, mean = torch.std_mean(train.float(), [0, *range(2, train.ndim)], keepdim=True)
    std = std.clamp_min(1e-12)
    scaling = {"mean": (mean * scale).tolist(), "std": (std * scale).tolist()}
    train, val, test = ((part - mean) / std for part in (train, val, test))
    return Inputs(train, val, test, 1.0, scaling)


def loss_and_accuracy(
    logits_of: Callable[[Tensor], Tensor], inputs: Tensor, labels: Tensor
) -> tuple[Tensor, ...]:
    """Each seed's cross-entropy and accuracy. ``logits_of`` gives ``[seeds, classes, batch]``."""
    if not len(inputs):
        return ()
    totals: Any = 0
    for batch, own in zip(inputs.split(TEST_BATCH), labels.long().split(TEST_BATCH), strict=True):
        log_p = logits_of(batch).log_softmax(1)
        picked = log_p.gather(1, own.expand(len(log_p), 1, -1))[:, 0]
        loss, best = -picked.sum(1), log_p.amax(1, keepdim=True)
        # Tied classes share the credit, which is also several times faster than argmax.
        winners = log_p.eq_(best).sum(1)
        totals = totals + torch.stack([loss, picked.eq_(best[:, 0]).div_(winners).sum(1)])
    return tuple(in_float64(totals) / len(inputs))


def in_float64(values: Tensor) -> Tensor:
    """Apple's MPS has no such type, so there they move to the CPU first."""
    return (values.cpu() if values.is_mps else values).double()


def escape_level(n_classes: int) -> float:
    """A little under the loss of guessing."""
    return math.log(max(n_classes, 2)) - 0.1
