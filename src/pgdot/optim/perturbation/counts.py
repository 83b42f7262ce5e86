"""The occupation counts L and R of Section 4, and the probability p that follows from them.

This torch code defines them. ``kernel.py`` and ``gpu_kernel.py`` in ``backend`` repeat it.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from pgdot.optim.backend import shards
from pgdot.optim.backend.layout import (
    MOMENTS,
    Piece,
    State,
    filled_buffers,
    sized_for,
    working_dtype,
)
from pgdot.optim.options import LEFT_SHARE_OF_TIES, Options
from pgdot.optim.perturbation.parts import Weight, log_weight_table, log_weights

_BLOCK = 2**18  # stored numbers compared at once


def left_probability(left: Tensor, right: Tensor, alpha: float) -> Tensor:
    """p = w(R) / (w(L) + w(R)) with w(n) = 1 + n^alpha.

    Every term is first divided by the largest, max(1, L, R)^alpha, so nothing can overflow.
    """
    terms = torch.stack((torch.ones_like(left), left, right))
    one, left, right = _power(terms.div_(terms.amax(0)), alpha)
    w_left, w_right = left.add_(one), right.add_(one)
    return w_right.div_(w_left.add_(w_right))


def left_probability_with(
    weight: Weight | None, options: Options, recorded: int
) -> Callable[[Tensor, Tensor], Tensor]:
    """p as a function of L and R, for any w, after so many recorded steps.

    It is sigmoid(log w(R) - log w(L)), with the logarithms in float64, where w has room to grow.
    """
    if weight is None:
        return partial(left_probability, alpha=options["alpha"])
    if options["counts"] != "exact":
        return lambda left, right: _by_function(weight, left, right)
    table, per_unit = log_weight_table(weight, options["history"] or recorded, options["ties"])

    def by_table(left: Tensor, right: Tensor) -> Tensor:
        logs = table.to(left.device, torch.float32 if left.is_mps else torch.float64)
        of_left, of_right = (logs.take((counts * per_unit).long()) for counts in (left, right))
        return of_right.sub_(of_left).sigmoid_().to(left.dtype)

    return by_table


def _by_function(weight: Weight, left: Tensor, right: Tensor) -> Tensor:
    counts = torch.stack((left, right))
    of_left, of_right = log_weights(weight, (counts.cpu() if left.is_mps else counts).double())
    return (of_right - of_left).sigmoid_().to(left)


def _power(base: Tensor, exponent: float) -> Tensor:
    """By squaring where that is possible: ``pow`` takes ten times as long."""
    if exponent != int(exponent) or not 2 <= exponent <= 32:
        return base**exponent
    result = base
    for bit in f"{int(exponent):b}"[1:]:
        result = result * result
        if bit == "1":
            result *= base
    return result


def count(state: State, x: Tensor, piece: Piece, options: Options) -> tuple[Tensor, Tensor]:
    """How many past values lie to the left (L) and right (R), for a piece of the matrix ``x``."""
    if options["counts"] != "exact":
        return _estimate(state, x, piece, options)
    is_long = _stored(state, options) * piece.width >= sized_for(x, _BLOCK // 4)
    if is_long and isinstance(piece.rows, list):
        # Long rows are read in place, one by one. Short ones are cheaper gathered.
        rows = [piece._replace(rows=slice(row, row + 1)) for row in piece.rows]
        lefts, rights = zip(*(count(state, x, row, options) for row in rows), strict=True)
        return torch.cat(lefts), torch.cat(rights)
    here = piece.of(x)
    dtype, window, ties = working_dtype(x), options["window"], options["ties"]
    left = torch.zeros_like(here, dtype=dtype)
    far_left: Tensor | int = 0
    far_right: Tensor | int = 0
    total, scratch = 0, None
    for block in _blocks(state, x.shape, max(1, sized_for(x, _BLOCK) // here.numel())):
        past = piece.of(block)
        total += len(past)
        # A comparison is vectorised only when it writes the dtype that it reads.
        if scratch is None or len(scratch) != len(past):
            scratch = past.new_empty(past.shape)
        if ties != "right":
            left += torch.le(past, here, out=scratch).sum(0, dtype=dtype)
        if ties != "left":
            left += torch.lt(past, here, out=scratch).sum(0, dtype=dtype)
        if window != math.inf:
            # The difference keeps x where x - h would lose it to rounding.
            offset = past.to(dtype) - here
            far_left = far_left + torch.lt(offset, -window, out=scratch).sum(0, dtype=dtype)
            far_right = far_right + offset.gt_(window).sum(0)
    if ties == "split":
        left /= 2
    if window == math.inf:
        return left, total - left
    return left - far_left, total - left - far_right


def _stored(state: State, options: Options) -> int:
    return int(min(state["recorded"], options["history"] or math.inf))


def _blocks(state: State, shape: torch.Size, slots: int) -> Iterator[Tensor]:
    """The filled slots as views ``[at most slots, rows, coordinates]``."""
    for buffer, length in filled_buffers(state):
        past = shards.local(buffer).view(-1, *shape)
        for first in range(0, length, slots):
            yield past[first : min(first + slots, length)]


def _estimate(state: State, x: Tensor, piece: Piece, options: Options) -> tuple[Tensor, Tensor]:
    """L and R as if the past were normal with the stored moments. Ours, not the paper's."""
    here = piece.of(x).to(working_dtype(x))
    if not state["recorded"]:
        return torch.zeros_like(here), torch.zeros_like(here)
    total = _stored(state, options)
    mean, variance = (piece.of(shards.local(state[key]).view(x.shape)) for key in MOMENTS)
    offset, spread = here - mean, variance.sqrt()
    # 0 / 0 is a coordinate that never moved: every past iterate ties.
    share = torch.special.ndtr(offset / spread).nan_to_num_(LEFT_SHARE_OF_TIES[options["ties"]])
    return total * share, total * (1 - share)
