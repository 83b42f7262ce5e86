"""The two noise rules. Each adds noise to some rows of some parameters, in place."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pgdot.optim import occupation, shards, streams
from pgdot.optim.layout import Piece, pieces, row_norms, working_dtype
from pgdot.optim.members import Member


class Draw(NamedTuple):
    """The rows to perturb, their streams' states, and the shape ``[height, d]`` of the iterate."""

    rows: list[int]
    states: list[int]
    height: int
    d: int


def _uniforms(draw: Draw, piece: Piece, first: int, places: Tensor | None, like: Tensor) -> Tensor:
    """Two numbers a coordinate. They depend on its place in the whole model, not on the rank."""
    states = draw.states[piece.place]
    if places is None:
        return streams.uniform_pairs(states, first + piece.columns.start, piece.width, like.device)
    return streams.uniform_pairs(states, first, places[piece.columns], like.device)


def add_occupation_noise(members: list[Member], draw: Draw) -> None:
    """Move each coordinate by r/√d · Unif(0, 1): left with probability p, else right."""
    first = 0
    for param, options, state, _ in members:
        x, places = shards.local(param).reshape(draw.height, -1), shards.positions(param)
        noise = x.new_empty((len(draw.rows), x.shape[1]), dtype=working_dtype(x))
        for piece in pieces(draw.rows, x):
            counts = occupation.count(state, x, piece, options)
            p = occupation.left_probability(*counts, options["alpha"])
            length, coin = _uniforms(draw, piece, first, places, x).unbind(2)
            # coin - p is negative with probability p.
            torch.copysign(length, coin - p, out=noise[piece.place, piece.columns])
        _add(shards.local(param), noise.mul_(options["radius"] / math.sqrt(draw.d)), draw)
        first += param.numel() // draw.height


def add_ball_noise(members: list[Member], draw: Draw) -> None:
    """Add a point uniform in the ball of radius r: a normal direction times r · U^(1/d)."""
    first, normals, rows = 0, [], len(draw.rows)
    for param, *_ in members:
        like = param if rows == draw.height else param[:rows]
        layout, places = torch.contiguous_format, shards.positions(param)
        normals.append(torch.empty_like(like, dtype=working_dtype(param), memory_format=layout))
        normal = shards.local(normals[-1]).view(rows, -1)
        for piece in pieces(list(range(rows)), normal):
            u = _uniforms(draw, piece, first, places, normal)
            normal[piece.place, piece.columns].copy_(u[..., 0]).mul_(2).sub_(1).erfinv_()
        first += param.numel() // draw.height
    norms = row_norms(normals, rows)
    u = streams.uniform_pairs(draw.states, first, 1, norms.device)[..., 0].to(norms.dtype)
    scale = u ** (1 / first) / norms.unsqueeze(1)
    for (param, options, *_), normal in zip(members, normals, strict=True):
        noise = shards.local(normal).view(rows, -1)
        _add(shards.local(param), noise.mul_(scale.to(noise) * options["radius"]), draw)


def _add(param: Tensor, noise: Tensor, draw: Draw) -> None:
    if len(draw.rows) == draw.height:
        param.add_(noise.view(param.shape))
    else:
        index = torch.tensor(draw.rows, device=param.device)
        param.index_add_(0, index, noise.view(-1, *param.shape[1:]).to(param.dtype))
