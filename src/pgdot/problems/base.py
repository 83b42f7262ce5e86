"""What training needs from a problem."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pgdot.problems import seeding


class Smoothness(NamedTuple):
    """On ``region``: ‖∇²f‖ ≤ ell, ‖∇³f‖ ≤ rho, and f varies by at most delta_f."""

    ell: float
    rho: float
    delta_f: float
    region: str


class Problem(nn.Module):
    """An objective and its data. The iterates belong to the run, not to the problem."""

    shapes: list[tuple[int, ...]]  #: the tensors that one seed's d coordinates stand for
    dtype = torch.float64
    escape_level: float | None = None
    steps_per_epoch: int | None = None  #: None where every step sees the whole objective
    closed_form = False  #: whether the gradient needs no autograd

    @property
    def d(self) -> int:
        return sum(map(math.prod, self.shapes))

    def start(self, seed: int) -> Tensor:
        """The problem's own starting point, ``[d]``."""
        raise NotImplementedError

    def normal_start(self, seed: int, mean: float, variance: float) -> Tensor:
        draw = seeding.generator(seed, "start").normal(mean, math.sqrt(variance), self.d)
        return torch.from_numpy(draw).to(self.dtype)

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> "Evaluator":
        raise NotImplementedError

    def smoothness(self) -> Smoothness | None:
        """Constants for the theory forms, where they are known."""
        return None

    def working_bytes(self) -> int:
        """Roughly the memory that one seed's evaluation takes."""
        return 8 * self.d * self.dtype.itemsize

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of ``x``, which is ``[..., d]``, in the problem's shapes."""
        parts = x.split([math.prod(shape) for shape in self.shapes], -1)
        return [p.view((*x.shape[:-1], *s)) for p, s in zip(parts, self.shapes, strict=True)]


class Evaluator:
    """The optimizer's closure: a problem bound to one run's iterates and their gradient."""

    def __init__(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        self.x, self.grad, self.seeds = x, grad, seeds
        self.step = 0
        self._losses = x.new_zeros(len(x))

    def select(self, step: int) -> None:
        """Move to a step, and so to its mini-batch."""
        self.step = step

    def __call__(self) -> Tensor:
        """Every seed's loss. The gradient is overwritten."""
        self._losses = self._evaluate_all()
        return self._losses

    def reevaluate(self, rows: list[int]) -> Tensor:
        """As a call, when only the given ascending rows have moved."""
        if len(rows) == len(self.x):
            return self()
        index = torch.tensor(rows, device=self.x.device)
        losses, grad = self._evaluate_rows(rows, index)
        self.grad.index_copy_(0, index, grad)
        self._losses = self._losses.index_copy(0, index, losses)
        return self._losses

    def _evaluate_all(self) -> Tensor:
        rows = list(range(len(self.x)))
        losses, grad = self._evaluate_rows(rows, torch.arange(len(rows), device=self.x.device))
        self.grad.copy_(grad)
        return losses

    def _evaluate_rows(self, rows: list[int], index: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def test_metrics(self) -> tuple[Tensor, Tensor] | None:
        """Test loss and accuracy per seed, where there is a test set."""
        return None

    def state_dict(self) -> dict[str, Any]:
        """Whatever a resumed run needs besides ``x``."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
