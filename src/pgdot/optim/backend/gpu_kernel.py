"""The occupation rule as one Triton launch: count, p, random numbers and the move.

It repeats the torch path, with the same operations in the same order, so that the two give the
same bits. ``gpu.py`` launches it.
"""

import triton
import triton.language as tl

from pgdot.optim.backend import streams

#: A fused multiply-add would round once where torch does twice.
OPTIONS = {"enable_fp_fusion": False}

_GAMMA = tl.constexpr(streams.GAMMA % 2**64)
_TIMES_1, _TIMES_2 = (tl.constexpr(multiplier % 2**64) for multiplier in streams.MULTIPLIERS)
_SHIFT_1, _SHIFT_2, _SHIFT_3 = map(tl.constexpr, streams.SHIFTS)
_ENTRY = tl.constexpr(5)  # the numbers in a row of the table


@triton.jit
def _entry_of(table, count, block):
    """The last of the table's rows whose first block is not after this one."""
    low, high = count * 0, count
    while high - low > 1:
        middle = (low + high) // 2
        has_begun = tl.load(table + _ENTRY * middle) <= block
        low = tl.where(has_begun, middle, low)
        high = tl.where(has_begun, high, middle)
    return table + _ENTRY * low


@triton.jit
def _power(base, exponent):
    """As ``counts._power``, for a whole exponent under 64."""
    result = tl.full(base.shape, 1.0, tl.float32)
    for bit in tl.static_range(5, -1, -1):
        result = result * result * tl.where((exponent >> bit) & 1 == 1, base, 1.0)
    return result


@triton.jit
def _uniform(bits):
    """As ``streams.uniform_pairs``, from the low half of a number."""
    return ((bits & 0x7FFFFF) | 1).to(tl.float32) * 2.0**-23


@triton.jit(do_not_specialize=["count", "height", "slots", "alpha"])
def perturb(
    table,
    count,
    rows,
    height,
    slots,
    alpha,
    tie,
    window,
    step,
    REAL: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Add occupation noise to contiguous tensors. Program (i, j) takes block i of chosen row j.

    Args:
        table: For each of ``count`` tensors: the number of its first block, its address, that of
            its ring, the length of a row, and its first place in the random stream.
        rows: For each row to perturb, of ``height``: its number, and its stream's state.
        slots: How many of a ring's are filled.
        tie: The share of a tie that counts as left.
        step: r/√d.
    """
    block, chosen = tl.program_id(0).to(tl.int64), rows + 2 * tl.program_id(1)
    entry = _entry_of(table, count, block)
    width = tl.load(entry + 3)
    column = (block - tl.load(entry)) * BLOCK + tl.arange(0, BLOCK)
    inside, place = column < width, tl.load(chosen) * width + column
    x = tl.load(entry + 1).to(tl.pointer_type(REAL)) + place
    past = tl.load(entry + 2).to(tl.pointer_type(REAL)) + place

    here = tl.load(x, inside, 0.0).to(tl.float32)
    left, right = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    for _ in range(slots):
        there = tl.load(past, inside, 0.0).to(tl.float32)
        share = tl.where(there < here, 1.0, tl.where(there == here, tie, 0.0))
        left += tl.where(there - here < -window, 0.0, share)
        right += tl.where(there - here > window, 0.0, 1.0 - share)
        past += width * height

    ones = tl.full((BLOCK,), 1.0, tl.float32)
    largest = tl.maximum(ones, tl.maximum(left, right))
    one = _power(tl.div_rn(ones, largest), alpha)
    w_left = _power(tl.div_rn(left, largest), alpha) + one
    w_right = _power(tl.div_rn(right, largest), alpha) + one

    z = tl.load(chosen + 1).to(tl.uint64) + (tl.load(entry + 4) + column + 1).to(tl.uint64) * _GAMMA
    z = (z ^ (z >> _SHIFT_1)) * _TIMES_1
    z = (z ^ (z >> _SHIFT_2)) * _TIMES_2
    z = z ^ (z >> _SHIFT_3)
    length, goes_left = _uniform(z), _uniform(z >> 32) < tl.div_rn(w_right, w_left + w_right)
    tl.store(x, (here + tl.where(goes_left, -length, length) * step).to(REAL), inside)
