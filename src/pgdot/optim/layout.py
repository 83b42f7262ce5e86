"""Parameters seen as ``[rows, coordinates]``, and cut into pieces that fit the cache."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from pgdot.optim import shards

_PIECE = 2**15  # coordinates
_STRETCH = 2**17


def sized_for(tensor: Tensor, size: int) -> int:
    """A GPU wants few, large kernels, where a CPU wants what fits its cache."""
    return size if tensor.is_cpu else 64 * size


def stretches(*tensors: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """Matching views of equal-shaped tensors, so that several passes read memory only once."""
    if shards.is_sharded(tensors[0]):
        tensors = tuple(map(shards.local, tensors))
    first = tensors[0]
    if (
        first.numel() <= 8 * _STRETCH
        or not first.is_cpu
        or not all(t.is_contiguous() for t in tensors)
    ):
        return (tensors,)
    return zip(*(t.view(-1).split(_STRETCH) for t in tensors), strict=True)


def working_dtype(param: Tensor) -> torch.dtype:
    """Counts, norms and noise need at least float32, whatever the parameter has."""
    return torch.float64 if param.dtype == torch.float64 else torch.float32


class Piece(NamedTuple):
    """Some columns of some rows. ``place`` is where these rows stand among the chosen ones."""

    place: slice
    rows: slice | list[int]
    columns: slice

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start)

    def of(self, tensor: Tensor) -> Tensor:
        """This piece of a tensor whose last two dimensions are rows and coordinates."""
        if isinstance(self.rows, slice):
            return tensor[..., self.rows, self.columns]
        return tensor[..., self.columns].index_select(
            -2, torch.tensor(self.rows, device=tensor.device)
        )


def pieces(rows: list[int], matrix: Tensor) -> Iterator[Piece]:
    """Cover the given ascending rows of a matrix."""
    width, size = matrix.shape[1], sized_for(matrix, _PIECE)
    height = max(1, size // max(1, width))  # a rank's shard may be empty
    for top in range(0, len(rows), height):
        chosen = rows[top : top + height]
        adjacent = chosen[-1] - chosen[0] == len(chosen) - 1
        index = slice(chosen[0], chosen[-1] + 1) if adjacent else chosen
        for left in range(0, width, size):
            yield Piece(slice(top, top + height), index, slice(left, min(left + size, width)))


def row_norms(tensors: list[Tensor], rows: int) -> Tensor:
    """The Euclidean norm of each row, over all the tensors together, and all their shards."""
    norms: list[Tensor] = []
    sharded: dict[object, list[Tensor]] = {}  # one message between ranks for each arrangement
    for t in tensors:
        if rows > 1:
            norms.append(vector_norm(t.reshape(rows, -1), dim=1, dtype=working_dtype(t)))
        elif shards.is_sharded(t):
            sharded.setdefault(shards.arrangement(t), []).append(t)
        else:
            norms.append(vector_norm(t, dtype=working_dtype(t)).unsqueeze(0))
    for alike in sharded.values():
        squares = row_norms(list(map(shards.local, alike)), 1).square()
        norms.append(shards.combined(squares, alike[0]).sqrt())
    if len(norms) == 1:
        return norms[0]
    return vector_norm(torch.stack([n.to(norms[0].device) for n in norms]), dim=0)


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """One value per row, shaped to broadcast against a parameter."""
    return values.to(like.device).reshape([-1] + [1] * (like.ndim - 1) if like.ndim else [])
