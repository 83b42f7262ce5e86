"""A matrix product, an exponential and a prefetch. To follow the block, skip this file.

Numba's own loops keep too few sums in registers to rival a BLAS, and a call into one costs as much
as a product of this size. LLVM's portable vectors become whatever the processor has.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from pgdot import jit

LANES = 16  #: the width of a tile: two registers with AVX2

_F = np.float32
_INT = ir.IntType(32)
# With AVX-512, tiles of twice the width fit the registers. No sum changes its order.
_HAS_WIDE_TILES = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
_inner: Any = numba.njit(**jit.OPTIONS, no_cpython_wrapper=True)  # type: ignore[call-overload]


def _tile(height: int, width: int = LANES) -> Any:
    """``tile(c, a, b, i, j)`` sets c[i : i + height, j : j + width] to that part of a @ b."""
    vector, zeros = ir.VectorType(ir.FloatType(), width), ir.VectorType(_INT, width)(None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = [
            context.make_array(signature.args[n])(context, builder, args[n]) for n in range(3)
        ]
        rows, column = [builder.add(args[3], args[3].type(r)) for r in range(height)], args[4]

        def at(which: int, *index: Any) -> Any:
            kind = signature.args[which]
            return cgutils.get_item_pointer(context, builder, kind, arrays[which], index)

        def vector_at(which: int, row: Any) -> Any:
            return builder.bitcast(at(which, row, column), vector.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
        with cgutils.for_range(builder, builder.extract_value(arrays[2].shape, 0)) as loop:
            of_b = builder.load(vector_at(2, loop.index), align=4)
            for row, total in zip(rows, sums, strict=True):
                of_a = builder.load(at(1, row, loop.index))
                spread = builder.insert_element(vector(None), of_a, _INT(0))
                spread = builder.shuffle_vector(spread, spread, zeros)
                product = builder.fmul(spread, of_b, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for row, total in zip(rows, sums, strict=True):
            builder.store(builder.load(total), vector_at(0, row), align=4)

    return intrinsic(lambda _, c, a, b, i, j: (numba.void(c, a, b, i, j), generate))


_six, _four, _one = map(_tile, (6, 4, 1))  # six rows fill twelve of AVX2's sixteen registers
_wide_eight, _wide_four, _wide_one = (_tile(height, 2 * LANES) for height in (8, 4, 1))


@_inner
def matmul(c: Any, a: Any, b: Any) -> None:
    """c = a @ b. The rows of b and c are contiguous, and a multiple of ``LANES`` long."""
    wide = c.shape[1] - c.shape[1] % (2 * LANES) if _HAS_WIDE_TILES else 0
    for j in range(0, wide, 2 * LANES):
        i = 0
        while i < len(c):
            if len(c) - i >= 8:
                _wide_eight(c, a, b, i, j)
                i += 8
            elif len(c) - i >= 4:
                _wide_four(c, a, b, i, j)
                i += 4
            else:
                _wide_one(c, a, b, i, j)
                i += 1
    for j in range(wide, c.shape[1], LANES):
        i = 0
        while i < len(c):
            if len(c) - i >= 6 and len(c) - i != 8:
                _six(c, a, b, i, j)
                i += 6
            elif len(c) - i >= 4:
                _four(c, a, b, i, j)
                i += 4
            else:
                _one(c, a, b, i, j)
                i += 1


def _fetch(_: Any, address: Any) -> Any:
    """Start to load this address into the cache, and do not wait for it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read_soon = map(_INT, (0, 2, 1))
        builder.call(function, [builder.inttoptr(args[0], cgutils.voidptr_t), *to_read_soon])

    return numba.void(numba.int64), generate


prefetch: Any = intrinsic(_fetch)


def _scaled(_: Any, value: Any, rounded: Any) -> Any:
    """value · 2^n, where ``rounded`` has the whole number n in its last bits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        exponent = builder.add(builder.bitcast(args[1], _INT), _INT(127))
        return builder.fmul(
            args[0], builder.bitcast(builder.shl(exponent, _INT(23)), ir.FloatType())
        )

    return numba.float32(numba.float32, numba.float32), generate


_times_power_of_two: Any = intrinsic(_scaled)
_ROUNDER = _F(1.5 * 2**23)  # adding it rounds a float32 to a whole number
_LN2_HIGH = _F(355 / 512)  # so short that its multiples are exact
_LN2_LOW, _LOG2_E = _F(np.log(2) - 355 / 512), _F(1 / np.log(2))


@numba.njit(**jit.OPTIONS, fastmath={"contract"}, forceinline=True)
def exp(x: Any) -> Any:
    """To float32's precision, and without a call that would keep a loop from using vectors."""
    x = _F(-87) if x < -87 else _F(88) if x > 88 else x  # a NaN stays one
    rounded = x * _LOG2_E + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LN2_HIGH - (rounded - _ROUNDER) * _LN2_LOW
    tail = _F(1 / 24) + r * (_F(1 / 120) + r * (_F(1 / 720) + r * _F(1 / 5040)))
    series = _F(1) + r * (_F(1) + r * (_F(1 / 2) + r * (_F(1 / 6) + r * tail)))
    return _times_power_of_two(series, rounded)
