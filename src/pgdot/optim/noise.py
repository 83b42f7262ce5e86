"""The two noise rules. Each adds noise to some rows of some parameters, in place."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pgdot.optim import occupation, streams
from pgdot.optim.history import State
from pgdot.optim.layout import pieces, row_norms, working_dtype
from pgdot.optim.options import Options


class Member(NamedTuple):
    """A parameter that takes part in this step, with its group's options."""

    param: Tensor
    options: Options
    state: State
    group: int


class Draw(NamedTuple):
    """The rows to perturb, their streams' states, and the shape ``[height, d]`` of the iterate."""

    rows: list[int]
    states: list[int]
    height: int
    d: int


def add_occupation_noise(members: list[Member], draw: Draw) -> None:
    """Move each coordinate by r/√d · Unif(0, 1): left with probability p, else right."""
    first = 0
    for param, options, state, _ in members:
        x = param.reshape(draw.height, -1)
        noise = x.new_empty((len(draw.rows), x.shape[1]), dtype=working_dtype(x))
        for piece in pieces(draw.rows, x):
            counts = occupation.count(state, x, piece, options)
            p = occupation.left_probability(*counts, options["alpha"])
            position = first + piece.columns.start
            u = streams.uniform_pairs(draw.states[piece.place], position, piece.width, x.device)
            length, coin = u.unbind(2)
            # coin - p is negative with probability p.
            torch.copysign(length, coin - p, out=noise[piece.place, piece.columns])
        _add(param, noise.mul_(options["radius"] / math.sqrt(draw.d)), draw)
        first += x.shape[1]


def add_ball_noise(members: list[Member], draw: Draw) -> None:
    """Add a point uniform in the ball of radius r: a normal direction times r · U^(1/d)."""
    first, normals = 0, []
    for param, *_ in members:
        width = param.numel() // draw.height
        normal = param.new_empty((len(draw.rows), width), dtype=working_dtype(param))
        for piece in pieces(list(range(len(draw.rows))), normal):
            out = normal[piece.place, piece.columns]
            position = first + piece.columns.start
            u = streams.uniform_pairs(draw.states[piece.place], position, piece.width, out.device)
            out.copy_(u[..., 0]).mul_(2).sub_(1).erfinv_()
        normals.append(normal)
        first += width
    norms = row_norms(normals, len(draw.rows))
    u = streams.uniform_pairs(draw.states, first, 1, norms.device)[..., 0].to(norms.dtype)
    scale = u ** (1 / first) / norms.unsqueeze(1)
    for (param, options, *_), normal in zip(members, normals, strict=True):
        _add(param, normal.mul_(scale.to(normal) * options["radius"]), draw)


def _add(param: Tensor, noise: Tensor, draw: Draw) -> None:
    if len(draw.rows) == draw.height:
        param.add_(noise.view(param.shape))
    else:
        index = torch.tensor(draw.rows, device=param.device)
        param.index_add_(0, index, noise.view(-1, *param.shape[1:]).to(param.dtype))
