"""View a model's parameters as flat vectors of bounded length, called bundles.

Small tensors are joined, so that they take few torch calls. Large ones are cut, so that no
temporary is as large as the model. Under FSDP2 they cover this rank's shards.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pgdot.optim.backend import shards
from pgdot.optim.backend.layout import sized_for

_LENGTH = 2**16


def real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _own(tensor: Tensor) -> Tensor:
    tensor = real(shards.local(tensor))
    return tensor if tensor.ndim else tensor.unsqueeze(0)


class _Piece(NamedTuple):
    """Some rows of one parameter."""

    param: int
    rows: slice
    first: int  #: its first coordinate, within this rank's part of the parameter
    size: int
    offset: int  #: the parameter's first coordinate, within the whole model

    def of(self, tensor: Tensor) -> Tensor:
        if tensor.is_sparse:
            rows = self.rows.start, self.rows.stop - self.rows.start
            return tensor.narrow_copy(0, *rows).to_dense()
        tensor = _own(tensor)
        return tensor if tensor.numel() == self.size else tensor[self.rows]


@dataclass
class Bundle:
    """Pieces of some parameters. Its methods take lists with one tensor for each parameter."""

    pieces: list[_Piece]
    device: torch.device
    dtype: torch.dtype

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)

    def gather(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A copy. ``None`` counts as zeros."""
        return torch.cat(
            [
                torch.zeros(piece.size, device=self.device)
                if (tensor := tensors[piece.param]) is None
                else piece.of(tensor).reshape(-1)
                for piece in self.pieces
            ]
        )

    def scatter(self, vector: Tensor, tensors: Sequence[Tensor]) -> None:
        parts = vector.split([piece.size for piece in self.pieces])
        for piece, part in zip(self.pieces, parts, strict=True):
            target = piece.of(tensors[piece.param])
            target.copy_(part.view(target.shape))

    def spread(self, values: Sequence[float]) -> Tensor:
        """Each parameter's value, once for each of its coordinates."""
        chosen = torch.tensor([values[piece.param] for piece in self.pieces], device=self.device)
        sizes = [piece.size for piece in self.pieces]
        return chosen.repeat_interleave(
            torch.tensor(sizes, device=self.device), output_size=sum(sizes)
        )

    def positions(self, params: Sequence[Tensor]) -> Tensor:
        """Where each coordinate stands in the whole model."""
        if not any(shards.is_sharded(params[piece.param]) for piece in self.pieces):
            first, last = self.pieces[0], self.pieces[-1]
            span = first.offset + first.first, last.offset + last.first + last.size
            if span[1] - span[0] == self.size:
                return torch.arange(*span, device=self.device)
        parts = []
        for param, rows, start, size, offset in self.pieces:
            own = shards.positions(params[param], rows)
            if own is None:
                own = torch.arange(start, start + size, device=self.device)
            parts.append(offset + own)
        return torch.cat(parts)


def bundles(params: Sequence[Tensor]) -> list[Bundle]:
    found: list[Bundle] = []
    offsets, filled = itertools.accumulate((real(p).numel() for p in params), initial=0), 0
    for index, (x, offset) in enumerate(zip(map(_own, params), offsets, strict=False)):
        if not x.numel():  # an empty shard
            continue
        row, most = x.numel() // len(x), sized_for(x, _LENGTH)
        for top in range(0, len(x), height := max(1, most // row)):
            rows = slice(top, min(top + height, len(x)))
            piece = _Piece(index, rows, top * row, (rows.stop - top) * row, offset)
            kind = x.device, x.dtype
            if (
                not found
                or (found[-1].device, found[-1].dtype) != kind
                or filled + piece.size > most
            ):
                found.append(Bundle([], *kind))
                filled = 0
            found[-1].pieces.append(piece)
            filled += piece.size
    return found
