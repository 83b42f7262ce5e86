"""Move the weights: by occupation counts (PGDOT, equation 1), or uniformly in a ball (PGD)."""

import importlib.util
import math
import warnings
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgdot.optim.backend import compiled, gpu, shards, streams
from pgdot.optim.backend.layout import (
    ActiveParam,
    Piece,
    group_key,
    pieces,
    row_norms,
    working_dtype,
)
from pgdot.optim.backend.packs import Pack, Placed, packs, place
from pgdot.optim.perturbation.counts import count, left_probability_with
from pgdot.optim.perturbation.parts import Weight

_SAMPLE_RULES = (
    {"ties": "left", "window": math.inf, "alpha": 5},
    {"ties": "split", "window": 0.3, "alpha": 31},
)


class Draw(NamedTuple):
    """The rows to perturb, their streams' states, and the shape ``[height, d]`` of the iterate."""

    rows: list[int]
    states: list[int]
    height: int
    d: int

    def step(self, member: ActiveParam) -> float:
        """r/√d, the most that occupation noise moves one of the member's coordinates."""
        return member.options["radius"] / math.sqrt(self.d)


def add_occupation_noise(members: list[ActiveParam], draw: Draw) -> None:
    """Move each coordinate by r/√d · Unif(0, 1): left with probability p, else right."""
    for_kernels: dict[tuple[ModuleType, object], list[Placed]] = {}
    for_torch = []
    for member, first in place(members, draw.height):
        if kernel := _kernel_for(member, draw):
            for_kernels.setdefault((kernel, group_key(member)), []).append((member, first))
        else:
            for_torch.append((member, first))
    for (kernel, _), placed in for_kernels.items():
        kernel.perturb(placed, draw.rows, draw.states, draw.height, draw.step(placed[0][0]))
    _perturb_with_torch(for_torch, draw)


def _perturb_with_torch(placed: list[Placed], draw: Draw) -> None:
    for pack in packs(placed, draw.height):
        pack.add(signed_uniforms(pack, draw).mul_(draw.step(pack.members[0])), draw.rows)


def _kernel_for(member: ActiveParam, draw: Draw) -> ModuleType | None:
    param = member.param
    if compiled.takes(param, member.options, member.state):
        return compiled
    if gpu.can_serve(member, len(draw.rows), draw.height) and is_trusted(param.device, param.dtype):
        return gpu
    return None


@cache
def is_trusted(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether Triton's kernel compiles on this machine, and gives torch's bits on a sample."""
    if importlib.util.find_spec("triton") is None:  # torch comes without it, as on Windows
        return False
    try:
        if all(_agrees(device, dtype, rule) for rule in _SAMPLE_RULES):
            return True
        trouble = "does not give torch's numbers"
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        trouble = f"does not run ({type(error).__name__}: {first_line[:200]})"
    warnings.warn(
        f"pgdot's Triton kernel for {dtype} on {device} {trouble}, so the slower torch code "
        f"perturbs. Its noise is the same. {gpu.SWITCH}=0 skips this attempt.",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


def _agrees(device: torch.device, dtype: torch.dtype, rule: dict[str, Any]) -> bool:
    options = rule | {"counts": "exact", "history": 6, "radius": 20.0}
    widths = gpu.BLOCK + 300, 3
    draw = Draw([0, 1], [streams.start(0), streams.start(1)], 2, sum(widths))

    def sample() -> list[Placed]:
        members = []
        for width in widths:  # eighths, so that many tie
            values = streams.bits([width], 0, 7 * 2 * width, device).view(7, 2, width) % 9 / 8
            state = {"history": values[1:].to(dtype), "recorded": 5}
            members.append(ActiveParam(values[0].to(dtype), options, state, 0))
        return place(members, draw.height)

    by_kernel, by_torch = sample(), sample()
    gpu.perturb(by_kernel, draw.rows, draw.states, draw.height, draw.step(by_kernel[0][0]))
    _perturb_with_torch(by_torch, draw)
    pairs = zip(by_kernel, by_torch, strict=True)
    return all(torch.equal(one.param, other.param) for (one, _), (other, _) in pairs)


def signed_uniforms(pack: Pack, draw: Draw, weight: Weight | None = None) -> Tensor:
    options, x, past, places = pack.members[0].options, pack.matrix(), pack.record(), pack.places()
    noise = x.new_empty((len(draw.rows), x.shape[1]), dtype=working_dtype(x))
    left_probability = left_probability_with(weight, options, past["recorded"])
    for piece in pieces(draw.rows, x):
        p = left_probability(*count(past, x, piece, options))
        length, coin = _uniforms(draw, piece, pack.firsts[0], places, x).unbind(2)
        # coin - p is negative with probability p.
        torch.copysign(length, coin - p, out=noise[piece.place, piece.columns])
    return noise


def add_ball_noise(members: list[ActiveParam], draw: Draw) -> None:
    """Add a point uniform in the ball of radius r: a normal direction times r · U^(1/d)."""
    joined = packs(place(members, draw.height), draw.height)
    normals = [_normals(pack, draw) for pack in joined]
    # Summed parameter by parameter, so that the packing does not change the rounding.
    parts = {
        first: shards.holding(part, member.param)
        for pack, normal in zip(joined, normals, strict=True)
        for member, first, part in zip(pack.members, pack.firsts, pack.split(normal), strict=True)
    }
    norms = row_norms([parts[first] for first in sorted(parts)], len(draw.rows))
    d = sum(member.param.numel() for member in members) // draw.height
    u = streams.uniform_pairs(draw.states, d, 1, norms.device)[..., 0].to(norms.dtype)
    scale = u ** (1 / d) / norms.unsqueeze(1)
    for pack, normal in zip(joined, normals, strict=True):
        pack.add(normal.mul_(scale.to(normal) * pack.members[0].options["radius"]), draw.rows)


def _normals(pack: Pack, draw: Draw) -> Tensor:
    like, places, rows = pack.params[0], pack.places(), len(draw.rows)
    normal = like.new_empty((rows, sum(pack.widths)), dtype=working_dtype(like))
    for piece in pieces(list(range(rows)), normal):
        u = _uniforms(draw, piece, pack.firsts[0], places, normal)
        normal[piece.place, piece.columns].copy_(u[..., 0]).mul_(2).sub_(1).erfinv_()
    return normal


def _uniforms(draw: Draw, piece: Piece, first: int, places: Tensor | None, like: Tensor) -> Tensor:
    """Two random numbers per coordinate, which are the same however the model is sharded."""
    states = draw.states[piece.place]
    if places is None:
        return streams.uniform_pairs(states, first + piece.columns.start, piece.width, like.device)
    return streams.uniform_pairs(states, first, places[piece.columns], like.device)
