"""How a trial changes the weights: fresh weights, adaptive pushes, or resampling one row.

Each weight has a push of its own. While the optimizer leaves the weight where it was put, the push
keeps its direction and grows. When the optimizer moves it back, the push shrinks and turns round.
So a weight runs away from where it has spent its time if the loss is flat that way, and stays if
it is not. There is no radius to choose and no history to store.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgdot import jit
from pgdot.optim.backend import ranks, shards, streams
from pgdot.optim.backend.layout import row_norms
from pgdot.stuck.replay import fresh_weights
from pgdot.stuck.replay.bundles import Bundle, bundles, real
from pgdot.stuck.replay.fresh_weights import uniform_pairs, usual_size
from pgdot.stuck.replay.snapshot import is_shared

#: Moves that begin with fresh weights, and then push up only those that still have no gradient:
#: the share of the old weights that stays, and the size of the fresh ones against He's.
FRESH_WEIGHTS = {"redraw": (0.4, 1.0), "restart": (0.0, 1.0), "enlarge": (0.0, 3.0)}
#: The others say where the pushes point at first. "jitter" is an ablation: it forgets its
#: direction each time.
PUSH_MOVES = ("inward", "upward", "random", "jitter", *FRESH_WEIGHTS)
PUSH_EVERY = 5  #: steps

_LARGEST, _NOTICEABLE = 0.07, 1e-4  # a push and the optimizer's move, in the tensor's scale
TOP_LEVEL, FIRST_LEVEL = 25, 13  # size levels; the size doubles with every second one
HAD_GRADIENT = 64  # added to the size level once a coordinate has had a gradient
_LEAST_FOR_KERNEL = 10**6  # coordinates; with fewer, loading it takes longer than it saves
_MOST_ROWS, _ATTEMPTS_PER_ROW = 64, 12


def push_length(first: int, rounds: int) -> int:
    """In steps. It doubles after each of the first two rounds in which every move has failed."""
    return math.ceil(first / PUSH_EVERY) * PUSH_EVERY * 2 ** min(rounds, 2)


def _size(level: Tensor) -> Tensor:
    return torch.exp2((level - TOP_LEVEL) / 2).mul_(_LARGEST)


@cache
def _sizes() -> Any:
    return _size(torch.arange(2, dtype=torch.int8, device="cpu")).float().numpy()


class Pushes:
    """The pushes of one trial. ``origins`` are the weights from before it.

    For each weight it stores where the last push put it, and one byte that describes its push.
    """

    def __init__(self, params: list[Tensor], origins: list[Tensor], move: str, stream: int) -> None:
        self._params, self._origins, self._move, self._stream = params, origins, move, stream
        self._bundles = bundles(params)
        self._placed = self._gathered(params)  # by the last push
        # One int8 per coordinate. Sign: direction. Low bits: size level. Bit 6: had a gradient.
        self._codes = [torch.zeros_like(x, dtype=torch.int8) for x in self._placed]
        self._scales = [
            max(usual_size(x), row_norms([real(x)], 1).item() / math.sqrt(x.numel()))
            for x in origins
        ]

    def _parts(self) -> Iterator[tuple[Bundle, Tensor, Tensor]]:
        """Each bundle with its parts, which may be changed in place."""
        if self._is_one_vector:  # a state dict may still refer to it
            self._placed, self._codes = (
                [whole.clone() if is_shared(whole) else whole for whole in vectors]
                for vectors in (self._placed, self._codes)
            )
        return zip(self._bundles, self._split(self._placed), self._split(self._codes), strict=True)

    @cached_property
    def _is_uniform(self) -> bool:
        kinds = {(bundle.device, bundle.dtype) for bundle in self._bundles}
        return len(kinds) == 1 and not any(map(shards.is_sharded, self._params))

    @property
    def _is_one_vector(self) -> bool:
        return len(self._placed) == 1 and self._is_uniform

    def _split(self, vectors: list[Tensor]) -> list[Tensor]:
        sizes = [bundle.size for bundle in self._bundles]
        return vectors if len(vectors) == len(sizes) else list(vectors[0].split(sizes))

    def _gathered(self, tensors: list[Tensor]) -> list[Tensor]:
        """One vector if possible, since a state dict then needs no copy. Else one per bundle."""
        if not self._is_uniform:
            return [bundle.gather(tensors) for bundle in self._bundles]
        whole = real(tensors[0]).new_empty(sum(bundle.size for bundle in self._bundles))
        for bundle, part in zip(self._bundles, self._split([whole]), strict=True):
            part.copy_(bundle.gather(tensors))
        return [whole]

    def _kernel(self) -> tuple[Callable[..., None], Callable[..., None]] | None:
        whole = self._placed[0] if self._is_one_vector and self._move != "jitter" else None
        if whole is None or not whole.is_cpu or whole.dtype != torch.float32:
            return None
        return _load_kernel() if len(whole) >= _LEAST_FOR_KERNEL else None

    def _use_up_the_draw(self) -> None:
        self._stream = streams.advance(self._stream, 2 * sum(p.numel() for p in self._params))

    def begin(self, is_brief: bool = False) -> None:
        """``is_brief``: fresh weights get few pushes, so those start at their full size."""
        level = TOP_LEVEL if is_brief and self._move in FRESH_WEIGHTS else FIRST_LEVEL
        if self._move in FRESH_WEIGHTS:
            fresh_weights.draw(self._params, self._stream, *FRESH_WEIGHTS[self._move])
        for bundle, x, code in self._parts():
            x.copy_(bundle.gather(self._params))
            sign = torch.where(uniform_pairs(bundle, self._params, self._stream)[1] < 0.5, -1, 1)
            if self._move == "inward":
                sign = torch.where(x == 0, sign, -x.sign())
            elif self._move in ("upward", *FRESH_WEIGHTS):
                sign = sign.abs()
            code.copy_(sign * level)
        self._use_up_the_draw()

    def mark_coordinates_with_gradient(self, by_gradient: bool) -> None:
        """Mark the coordinates that have a gradient now, or else those that have been moved."""
        grads, kernel = [param.grad for param in self._params], self._kernel()
        for bundle, placed, code in self._parts():
            if kernel and by_gradient:
                kernel[1](bundle.gather(grads).float().numpy(), code.numpy())
                continue
            is_used = (
                bundle.gather(grads) != 0 if by_gradient else bundle.gather(self._params) != placed
            )
            code.add_(code.sign() * (is_used & (code.abs() < HAD_GRADIENT)), alpha=HAD_GRADIENT)

    def _optimizer_moves(self) -> bool:
        """Whether the optimizer itself moves the weights. On a slight slope, only our pushes do."""
        moves = False
        for bundle, placed, code in self._parts():
            distance = (bundle.gather(self._params) - placed).abs() * (code.abs() > HAD_GRADIENT)
            moves = moves or bool((distance > _NOTICEABLE * bundle.spread(self._scales)).any())
        return ranks.on_any(moves, self._params[0].device)

    def push(self, trend: int) -> None:
        """``trend`` is +1 if the loss is clearly above the plateau, -1 if below, and else 0."""
        loss_has_risen = trend > 0
        # Once the loss falls, or with fresh weights, push only the weights without a gradient.
        only_unused = self._move in FRESH_WEIGHTS or (trend < 0 and self._optimizer_moves())
        kernel = self._kernel()
        for bundle, placed, code in self._parts():
            if kernel:
                self._push_compiled(kernel[0], bundle, placed, code, loss_has_risen, only_unused)
                continue
            amount, coin = uniform_pairs(bundle, self._params, self._stream)
            sign, level, is_used = (
                code.sign(),
                code.abs() % HAD_GRADIENT,
                code.abs() > HAD_GRADIENT,
            )
            x, scale = bundle.gather(self._params), bundle.spread(self._scales)
            # How far the optimizer has moved each weight along its push, in push sizes. Weights
            # without a gradient are left out, since weight decay moves those too.
            answer = (x - placed) * (sign * is_used) / (scale * _size(level))
            is_taken_back = answer < (0 if loss_has_risen else -0.25)
            shrinks = is_taken_back | (is_used & loss_has_risen)
            level = torch.where(shrinks, level - 2, level + (answer < 1)).clamp_(1, TOP_LEVEL)
            sign = torch.where(coin < 0.5 if self._move == "jitter" else is_taken_back, -sign, sign)
            if only_unused:
                amount, level = amount * ~is_used, torch.where(is_used, FIRST_LEVEL, level)
            placed.copy_(x + 2 * amount * sign * scale * _size(level))
            bundle.scatter(placed, self._params)
            code.copy_(sign * (level + is_used * HAD_GRADIENT))
        self._use_up_the_draw()

    def _push_compiled(
        self, push: Callable[..., None], bundle: Bundle, placed: Tensor, code: Tensor, *flags: bool
    ) -> None:
        arrays, start = (bundle.gather(self._params).numpy(), placed.numpy(), code.numpy()), 0
        for piece in bundle.pieces:
            own = (array[start : start + piece.size] for array in arrays)
            stream = streams.advance(self._stream, piece.offset + piece.first)
            push(*own, _sizes(), self._scales[piece.param], stream, *flags)
            start += piece.size
        bundle.scatter(placed, self._params)

    def restore_unused_coordinates(self) -> None:
        """Put back the coordinates that never had a gradient, such as unseen embeddings."""
        for bundle, _, code in self._parts():
            x, origin = bundle.gather(self._params), bundle.gather(self._origins)
            bundle.scatter(
                torch.where(code.abs() > HAD_GRADIENT, x, origin.to(x.device)), self._params
            )

    def state_dict(self) -> dict[str, Any]:
        """In the parameters' shapes, so that it can be loaded on any number of ranks."""
        likes = [real(param.detach()) for param in self._params]
        if self._is_one_vector:
            placed, codes = (
                list(map(Tensor.view_as, whole.split([x.numel() for x in likes]), likes))
                for (whole,) in (self._placed, self._codes)
            )
        else:
            placed = list(map(torch.empty_like, likes))
            codes = [torch.empty_like(x, dtype=torch.int8) for x in placed]
            for bundle, x, code in self._parts():
                bundle.scatter(x, placed)
                bundle.scatter(code, codes)
        return {"stream": self._stream, "scales": self._scales, "placed": placed, "codes": codes}

    def resumed(self, state: dict[str, Any] | None) -> "Pushes | None":
        """These pushes at a saved state. A trial whose pushes had ended has saved none."""
        if not state:
            return None
        self._stream, self._scales = state["stream"], list(state["scales"])
        placed, codes = (
            list(map(shards.split_like, state[key], self._params)) for key in ("placed", "codes")
        )
        self._placed, self._codes = self._gathered(placed), self._gathered(codes)
        return self


# The push as Numba loops, for float32 on the CPU. They repeat ``Pushes.push`` with the same
# operations in the same order, so that the two round alike.

Array = np.ndarray

_GAMMA = np.uint64(streams.GAMMA % 2**64)
_TIMES_1, _TIMES_2 = (np.uint64(multiplier % 2**64) for multiplier in streams.MULTIPLIERS)
_SHIFT_1, _SHIFT_2, _SHIFT_3 = map(np.uint64, streams.SHIFTS)


def _push_loop(
    x: Array,
    placed: Array,
    codes: Array,
    sizes: Array,
    scale: float,
    stream: int,
    loss_has_risen: bool,
    only_unused: bool,
) -> None:
    """``stream`` stands before the first coordinate. ``sizes`` are those of levels 0 and 1.

    It has no branches and no table, so that it can be vectorised.
    """
    real, whole = np.float32, np.int32
    even, odd, limit = sizes[0], sizes[1], real(0 if loss_has_risen else -0.25)
    for i in range(len(x)):
        z = np.uint64(stream) + np.uint64(i + 1) * _GAMMA
        z = (z ^ (z >> _SHIFT_1)) * _TIMES_1
        z = (z ^ (z >> _SHIFT_2)) * _TIMES_2
        z ^= z >> _SHIFT_3
        amount = real(whole(whole(z) & 0x7FFFFE | 1)) * real(2**-23)
        code = whole(codes[i])
        sign, level = whole(2 * (code > 0) - 1), whole(abs(code) & (HAD_GRADIENT - 1))
        is_used = abs(code) > HAD_GRADIENT
        size = (odd if level & 1 else even) * real(whole(1 << (level >> 1)))
        answer = (x[i] - placed[i]) * real(whole(sign * is_used)) / (scale * size)
        is_taken_back, rests = answer < limit, only_unused & is_used
        shrinks = is_taken_back | (is_used & loss_has_risen)
        level = whole(min(max(level - 2 * shrinks + ((answer < 1) & ~shrinks), 1), TOP_LEVEL))
        level = whole(level + rests * (FIRST_LEVEL - level))
        sign = whole(sign * (1 - 2 * is_taken_back))
        size = (odd if level & 1 else even) * real(whole(1 << (level >> 1)))
        placed[i] = x[i] + real(2) * amount * real(whole(sign * ~rests)) * scale * size
        codes[i] = sign * (level + HAD_GRADIENT * is_used)


def _mark_loop(gradient: Array, codes: Array) -> None:
    for i in range(len(codes)):
        code = codes[i]
        is_new = (gradient[i] != 0) & (abs(code) < HAD_GRADIENT)
        codes[i] = code + (HAD_GRADIENT if code > 0 else -HAD_GRADIENT) * is_new


@jit.optional
def _load_kernel() -> tuple[Callable[..., None], Callable[..., None]]:
    push = "void(f4[::1], f4[::1], i1[::1], f4[::1], f4, i8, b1, b1)"
    return jit.build(_push_loop, push), jit.build(_mark_loop, "void(f4[::1], i1[::1])")


# The move "resample" searches for one row of weights that does better somewhere else. A spare
# component of a mixture gains nothing from small pushes, and a restart would lose all the other
# rows. Each step tries the real run's weights with one row drawn anew: enough for a small model.


def _rows(param: Tensor) -> int:
    return len(param) if param.ndim else 1


def resampling_attempts(params: list[Tensor]) -> int:
    """How many rows are worth trying. 0 for a model with too many rows."""
    rows = sum(map(_rows, params))
    return _ATTEMPTS_PER_ROW * rows if rows <= _MOST_ROWS else 0


def resample(params: list[Tensor], origins: list[Tensor], stream: int, attempt: int) -> None:
    """Set ``params`` to ``origins``, but for one row, which gets the spread of its tensor."""
    for param, origin in zip(params, origins, strict=True):
        param.copy_(origin)
    ends = list(itertools.accumulate(map(_rows, params)))
    # The rows take turns, so that none is missed.
    index = next(i for i, end in enumerate(ends) if attempt % ends[-1] < end)
    whole = shards.whole(origins[index]).clone(memory_format=torch.contiguous_format)
    values = real(whole).view(_rows(whole), -1)
    row = values[attempt % ends[-1] - ends[index]]
    draw = streams.uniform_pairs([stream], attempt << 32, len(row), row.device)[0, :, 0]
    spread = values.std() if len(values) > 1 else values.abs().max()
    row.copy_(values.mean() + (2 * draw - 1) * math.sqrt(3) * spread)
    params[index].copy_(shards.split_like(whole, params[index]))
