"""BatchNorm's statistics for other weights than those that it was trained with."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import nn

BATCHES = 50  #: as the authors of schedule-free training advise


def learning_layers(module: nn.Module) -> list[Any]:
    """Those whose statistics follow the training."""
    layers = (m for m in module.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm))
    return [layer for layer in layers if layer.training and layer.track_running_stats]


@contextmanager
def recomputing(module: nn.Module, undoing: AbstractContextManager[Any]) -> Iterator[None]:
    """The statistics become the means over the batches inside. ``undoing`` puts all else back."""
    layers = learning_layers(module)
    with undoing:
        for layer in layers:
            layer.momentum = None  # a plain mean, in which the first batch replaces the old value
            layer.num_batches_tracked.zero_()
        yield
        fresh = [(layer.running_mean.clone(), layer.running_var.clone()) for layer in layers]
    with torch.no_grad():
        for layer, (mean, variance) in zip(layers, fresh, strict=True):
            layer.running_mean.copy_(mean)
            layer.running_var.copy_(variance)
