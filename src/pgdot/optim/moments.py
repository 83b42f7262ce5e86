"""Occupation counts estimated from two numbers a coordinate. Ours, not the paper's."""

import math

import torch
from torch import Tensor

from pgdot.optim import shards
from pgdot.optim.history import State
from pgdot.optim.layout import Piece, stretches, working_dtype
from pgdot.optim.options import LEFT_SHARE_OF_TIES, Options

KEYS = ("mean", "variance")


def start(state: State, x: Tensor, options: Options) -> None:
    """Begin with no iterates."""
    for key in KEYS:
        layout = torch.contiguous_format
        state[key] = torch.zeros_like(x, dtype=working_dtype(x), memory_format=layout)


def fits(state: State, x: Tensor) -> bool:
    return bool(state["mean"].shape == x.shape)


def follow(state: State, x: Tensor) -> None:
    """Bring the moments to the device and shards of ``x``."""
    for key in KEYS:
        state[key] = shards.split_like(state[key].to(working_dtype(x)), x)


def record(state: State, x: Tensor, options: Options) -> None:
    """Fold ``x`` into an exponentially weighted mean and variance."""
    if not state["recorded"]:
        state["mean"].copy_(x)
        return
    length, window = options["history"], options["window"]
    # A plain average until the weights have the mean age of a ring of t_count iterates.
    rate = max(1 / (state["recorded"] + 1), 0 if length is None else 2 / (length + 1))
    for here, mean, variance in stretches(x, state["mean"], state["variance"]):
        offset = here - mean
        if window != math.inf:
            # What lies beyond the window is forgotten: x drags the mean along, at most h behind.
            near = offset.clamp(-window, window)
            mean.add_(offset.sub_(near))
            offset = near
        mean.add_(offset, alpha=rate)
        variance.addcmul_(offset, offset, value=rate).mul_(1 - rate)


def count(state: State, x: Tensor, piece: Piece, options: Options) -> tuple[Tensor, Tensor]:
    """L and R for a piece of ``x``, as if the past were normal with the stored moments."""
    here = piece.of(x).to(working_dtype(x))
    if not state["recorded"]:
        return torch.zeros_like(here), torch.zeros_like(here)
    total = min(state["recorded"], options["history"] or math.inf)
    mean, variance = (piece.of(shards.local(state[key]).view(x.shape)) for key in KEYS)
    offset, spread = here - mean, variance.sqrt()
    # 0 / 0 is a coordinate that never moved: every past iterate ties.
    share = torch.special.ndtr(offset / spread).nan_to_num_(LEFT_SHARE_OF_TIES[options["ties"]])
    return total * share, total * (1 - share)
