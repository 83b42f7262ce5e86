"""The interface between a problem and the training loop: ``Problem`` and its ``Evaluator``."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pgdot.errors import blaming
from pgdot.problems import seeding

_MOST_KEPT_SAMPLES = 2**16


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
    encoding: Mapping[str, Any] = MappingProxyType({})  #: of a table; see ``data.arrays.Samples``
    closed_form = False  #: whether the gradient needs no autograd
    has_users_code = False
    is_reusable = True  #: whether runs may share it, since it holds no user's object with a state
    roles: Mapping[str, str] = MappingProxyType({"x": "hidden"})  #: of each shape, by its name

    @property
    def d(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def layout(self) -> dict[str, Any]:
        """Plain values that describe the model, so that it can be rebuilt without the data."""
        return {"shapes": self.shapes, **self.encoding}

    def in_steps(self, length: int) -> int:
        """The steps in a length from the config, which counts epochs where there are any."""
        return length * (self.steps_per_epoch or 1)

    def next_logged(self, step: int, log_every: float) -> int:
        """The first logged step after this one."""
        whole = self.in_steps(math.ceil(log_every))
        position, part = step % whole, math.ceil(whole * min(1, log_every))
        return step - position + min(whole, position - position % part + part)

    def start(self, seed: int) -> Tensor:
        """The problem's own starting point, ``[d]``."""
        raise NotImplementedError

    def normal_start(self, seed: int, mean: float, variance: float) -> Tensor:
        draw = seeding.generator(seed, "start").normal(mean, math.sqrt(variance), self.d)
        return torch.from_numpy(draw).to(self.dtype)

    def evaluator(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> "Evaluator":
        raise NotImplementedError

    def traced_roles(self) -> dict[str, str]:
        """What a forward pass adds to ``roles``."""
        return {}

    def smoothness(self) -> Smoothness | None:
        """Constants for the theory forms, where they are known."""
        return None

    @property
    def least_flops(self) -> int:
        """Of one seed's forward pass, if each sample meets each weight only once."""
        epochs = getattr(self, "epochs", None)
        return 2 * self.d * (epochs.batch_size if epochs else 1)

    @cached_property
    def flops(self) -> int:
        """The same as torch counts them on the CPU, which is for products and convolutions."""
        from torch.utils.flop_counter import FlopCounterMode  # it imports Triton

        with (
            blaming("the problem fails on the CPU", "set device=cuda"),
            FlopCounterMode(display=False) as counter,
            torch.enable_grad(),
        ):
            self._forward_once()
        return int(counter.get_total_flops())

    def _forward_once(self) -> None:
        """Only for a user's code."""

    def working_bytes(self) -> int:
        """Roughly the memory that one seed's evaluation takes."""
        return 8 * self.d * self.dtype.itemsize

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of ``x``, which is ``[..., d]``, in the problem's shapes."""
        parts = x.split([math.prod(shape) for shape in self.shapes], -1)
        return [p.view((*x.shape[:-1], *s)) for p, s in zip(parts, self.shapes, strict=True)]


class Evaluator:
    """The optimizer's closure: a problem bound to one run's iterates and their gradient."""

    state: Any = None  #: something with a state dict, such as the seeds' modules

    def __init__(self, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        self.x, self.grad, self.seeds = x, grad, seeds
        self.step = 0
        self.epoch_losses: list[Tensor] = []  #: where there are epochs; saved with the run
        #: For each seed, the places in ``shapes`` that its latest gradient did not reach.
        self.unused: list[set[int]] = [set() for _ in seeds]
        self.has_left_unused = False  #: whether any ever had one
        self._losses = x.new_zeros(len(x))
        self._of_all, self._of_each = 0, [0.0] * len(x)  # the gradients so far

    @property
    def grad_evals(self) -> list[float]:
        """How many gradients each seed's training has taken. NaN if a checkpoint did not say."""
        return [own if math.isnan(own) else int(self._of_all + own) for own in self._of_each]

    def count_gradients(self, by_seed: Sequence[float]) -> None:
        """Those that were taken without this closure."""
        self._of_each = [old + new for old, new in zip(self._of_each, by_seed, strict=True)]

    def select(self, step: int) -> None:
        """Move to a step, and so to its mini-batch."""
        self.step = step

    def __call__(self) -> Tensor:
        """Every seed's loss. The gradient is overwritten."""
        self._of_all += 1
        self._losses = self._evaluate_all()
        return self._losses

    def reevaluate(self, rows: list[int]) -> Tensor:
        """As a call, when only the given ascending rows have moved."""
        if len(rows) == len(self.x):
            return self()
        for row in rows:
            self._of_each[row] += 1
        index = torch.from_numpy(np.array(rows)).to(self.x.device)  # thrice torch.tensor's speed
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

    def module_loss(self, module: Any, row: int) -> Tensor:
        """The loss of a plain module on that seed's batch, for autograd."""
        raise NotImplementedError

    def note_unused(self, rows: list[int], grads: Sequence[Tensor | None]) -> None:
        unused = {place for place, grad in enumerate(grads) if grad is None}
        self.has_left_unused |= bool(unused)
        for row in rows:
            self.unused[row] = unused

    def own_parameters(self, row: int, point: list[Tensor]) -> list[Tensor]:
        """Copies of a seed's point, as ``with_graph`` and ``training_loss`` need them."""
        return [nn.Parameter(part.clone()) for part in point]

    @torch.enable_grad()
    def with_graph(self, row: int, params: list[Tensor]) -> tuple[Tensor, Sequence[Tensor | None]]:
        """A seed's loss, and gradients that can be differentiated. ``x`` must equal ``params``."""
        self._of_each[row] += 1
        loss = self._loss_at(row, params)
        grads = torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
        self.grad[row] = flat_gradient(params, grads).detach()
        return loss.detach().to(self.x.dtype), grads

    def training_loss(self, params: list[Tensor]) -> Tensor:
        """The only seed's, for autograd, at the parameters that ``own_parameters`` gave."""
        self._of_all += 1
        return self._loss_at(0, params)

    def _loss_at(self, row: int, params: list[Tensor]) -> Tensor:
        return self.module_loss(lambda: params[0], row)

    def measuring(self, is_averaged: bool) -> AbstractContextManager[Any]:
        """Nothing inside it changes the training. ``is_averaged`` is for an optimizer's eval()."""
        return nullcontext()

    def some_steps(self, count: int) -> range:
        """At most so many, whose batches are a fair sample of the present ones."""
        return range(max(0, self.step + 1 - count), self.step + 1)

    def took_step(self, losses: Tensor) -> None:
        """Note the losses from before the step that was just taken."""

    def took_steps(self, first: int, losses: Tensor) -> None:
        """Note steps that were taken without this closure. ``losses`` is ``[steps, seeds]``."""
        self.step = first
        self.took_step(losses.contiguous())
        self.select(first + len(losses) - 1)

    def measure(self) -> dict[str, Tensor]:
        """What is logged now: for each column, one value per seed."""
        counted, values = self._of_all, {"loss": self.current_loss()}
        self._of_all = counted
        values["grad_norm"] = torch.linalg.vector_norm(self.grad, dim=1)
        return values | self.scores()

    def scores(self) -> dict[str, Tensor]:
        return {
            f"{stage}_{name}": score
            for stage in ("val", "test")
            for name, score in zip(("loss", "accuracy"), self.scores_on(stage), strict=False)
        }

    def current_loss(self) -> Tensor:
        return self()

    def scores_on(self, stage: str) -> tuple[Tensor, ...]:
        """Per seed: the loss if there is such a set, and the accuracy if it has classes."""
        return ()

    def state_dict(self) -> dict[str, Any]:
        """Whatever a resumed run needs besides ``x``."""
        return self.state.state_dict() if self.state else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.state:
            self.state.load_state_dict(state)


def flat_gradient(
    params: Sequence[Tensor], grads: Sequence[Tensor | None], start: int = 0
) -> Tensor:
    """With zeros where there is none. The dimensions before ``start`` stay."""
    pairs = zip(params, grads, strict=True)
    parts = [torch.zeros_like(param) if grad is None else grad for param, grad in pairs]
    return torch.cat([part.reshape(*part.shape[:start], -1) for part in parts], start)


# Mini-batches


def _order(n_samples: int, seed: int, epoch: int) -> np.ndarray:
    return seeding.generator(seed, "order", epoch).permutation(n_samples).astype(np.int32)


_kept_order = lru_cache(128)(_order)  # the runs of a study share their seeds


class Epochs:
    """How ``n_samples`` are cut into batches."""

    def __init__(
        self, n_samples: int, batch_size: int, *, shuffle: bool = True, drop_last: bool = False
    ) -> None:
        self.n_samples, self.batch_size = n_samples, min(batch_size, n_samples)
        self._shuffle = shuffle
        self.used = n_samples - (n_samples % self.batch_size if drop_last else 0)
        self.steps = math.ceil(self.used / self.batch_size)

    def order(self, seed: int, epoch: int) -> np.ndarray:
        if not self._shuffle:
            return np.arange(self.used)
        shuffled = _kept_order if self.n_samples <= _MOST_KEPT_SAMPLES else _order
        return shuffled(self.n_samples, seed, epoch)[: self.used]

    def shares(self) -> Tensor:
        """Each batch's share of an epoch; the last may be short."""
        left = self.used - self.batch_size * torch.arange(self.steps)
        return left.clamp_max(self.batch_size).double() / self.used


class EpochEvaluator(Evaluator):
    """Logs the mean of the epoch's batch losses so far, which costs no further pass."""

    def __init__(self, epochs: Epochs, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(x, grad, seeds)
        self.epochs, self._shares = epochs, epochs.shares().to(x.device).unsqueeze(1)
        self._shuffled: tuple[int, Tensor] | None = None  # an epoch, and each seed's order in it

    def orders(self, epoch: int) -> Tensor:
        """The numbers of that epoch's samples, ``[seeds, samples]``."""
        if self._shuffled is None or self._shuffled[0] != epoch:
            self._shuffled, orders = None, np.empty((len(self.seeds), self.epochs.used), np.int32)
            for row, seed in enumerate(self.seeds):
                orders[row] = self.epochs.order(seed, epoch)
            self._shuffled = epoch, torch.from_numpy(orders).to(self.x.device)
        return self._shuffled[1]

    def samples(self) -> Tensor:
        """The numbers of this step's samples, ``[seeds, batch]``."""
        (epoch, position), size = divmod(self.step, self.epochs.steps), self.epochs.batch_size
        return self.orders(epoch)[:, position * size : (position + 1) * size]

    def some_steps(self, count: int) -> range:
        first = self.step - self.step % self.epochs.steps
        return range(first, first + min(count, self.epochs.steps))

    def took_step(self, losses: Tensor) -> None:
        if self.step % self.epochs.steps == 0:
            self.epoch_losses.clear()
        self.epoch_losses.append(losses)

    def current_loss(self) -> Tensor:
        losses = torch.vstack(self.epoch_losses)
        if len(losses) < self.epochs.steps:
            return losses.double().mean(0)
        return (losses * self._shares).sum(0)
