"""Parameters seen as ``[rows, coordinates]``, and cut into pieces that fit the cache."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_PIECE = 2**15  # coordinates
_STRETCH = 2**17


def sized_for(tensor: Tensor, size: int) -> int:
    """A GPU wants few, large kernels, where a CPU wants what fits its cache."""
    return size if tensor.is_cpu else 64 * size


def stretches(*tensors: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """Matching views of equal-shaped tensors, so that several passes read memory only once."""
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
    height = max(1, size // width)
    for top in range(0, len(rows), height):
        chosen = rows[top : top + height]
        adjacent = chosen[-1] - chosen[0] == len(chosen) - 1
        index = slice(chosen[0], chosen[-1] + 1) if adjacent else chosen
        for left in range(0, width, size):
            yield Piece(slice(top, top + height), index, slice(left, min(left + size, width)))


def row_norms(tensors: list[Tensor], rows: int) -> Tensor:
    """The Euclidean norm of each row, over all the tensors together."""
    norms = [
        torch.linalg.vector_norm(t, dtype=working_dtype(t)).unsqueeze(0)
        if rows == 1
        else torch.linalg.vector_norm(t.reshape(rows, -1), dim=1, dtype=working_dtype(t))
        for t in tensors
    ]
    if len(norms) == 1:
        return norms[0]
    return torch.linalg.vector_norm(torch.stack([n.to(norms[0].device) for n in norms]), dim=0)


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """One value per row, shaped to broadcast against a parameter."""
    return values.to(like.device).reshape([-1] + [1] * (like.ndim - 1) if like.ndim else [])
