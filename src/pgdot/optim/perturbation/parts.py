"""The three parts of the method that a user can replace, and what each is given."""

import hashlib
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgdot.optim.backend import ranks, shards, streams

Weight = Callable[[Tensor], Tensor]
NoiseRule = Callable[["NoiseInput"], Tensor]
TriggerRule = Callable[["TriggerInput"], Tensor]


class NoiseInput:
    """What ``noise=`` is called with. It returns the push, in the shape of ``x``.

    Every tensor is ``[seeds, n]``: a row for each seed that is perturbed now, with all the weights
    of one parameter group side by side. An ordinary model is one row. Reduce over ``dim=1`` only,
    so that stacked seeds stay apart. The tensors are copies.

    Attributes:
        step: The number of steps taken so far.
        radius: The group's r.
        scale: r/√d, the most that the paper's rule moves one weight.
    """

    def __init__(
        self,
        read: Callable[[str], Tensor],
        count: Callable[[], tuple[Tensor, Tensor]],
        left_probability: Callable[[Tensor, Tensor], Tensor],
        stream: tuple[list[int], int],
        step: int,
        radius: float,
        d: int,
    ) -> None:
        self._read, self._count, self._left_probability = read, count, left_probability
        self._states, self._first = stream
        self.step, self.radius, self.scale = step, radius, radius / math.sqrt(d)
        self._unused: list[Tensor] = []
        self._pairs = 0

    @cached_property
    def x(self) -> Tensor:
        """The weights."""
        return self._read("data")

    @cached_property
    def grad(self) -> Tensor:
        """Their gradient."""
        return self._read("grad")

    @cached_property
    def _counts(self) -> tuple[Tensor, Tensor]:
        return self._count()

    @property
    def left(self) -> Tensor:
        """L, how many of each weight's past values lie to its left."""
        return self._counts[0]

    @property
    def right(self) -> Tensor:
        """R, the same to its right."""
        return self._counts[1]

    @cached_property
    def p_left(self) -> Tensor:
        """p = w(R) / (w(L) + w(R)), the chance with which the paper's rule pushes to the left."""
        return self._left_probability(*self._counts)

    def uniform(self) -> Tensor:
        """New numbers from Unif(0, 1), one for each weight, from its seed's own stream."""
        if not self._unused:
            # The first pair is the paper's rule's. Each further pair has a stream of its own.
            states = [_branch(state, self._pairs) for state in self._states]
            pair = streams.uniform_pairs(states, self._first, self.x.shape[1], self.x.device)
            self._unused, self._pairs = list(pair.to(self.x.dtype).unbind(2)), self._pairs + 1
        return self._unused.pop(0)

    def normal(self) -> Tensor:
        """The same from N(0, 1)."""
        return torch.special.ndtri(self.uniform())

    def sides(self) -> Tensor:
        """A new draw of the paper's direction: −1 with probability p, and else +1."""
        return torch.ones_like(self.x).copysign_(self.uniform() - self.p_left)


def _branch(state: int, number: int) -> int:
    if not number:
        return state
    digest = hashlib.blake2b(f"{state}/{number}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


class TriggerInput:
    """What ``trigger=`` is called with, at every step. It returns a bool tensor ``[seeds]``.

    A seed is perturbed if its entry is true and its ``cooldown`` has passed.

    Attributes:
        step: The number of steps taken so far.
        grad_norm: Each seed's ‖g‖, as float64 on the CPU. An ordinary model is one seed.
        grad_threshold: The optimizer's. The paper's rule is ``grad_norm <= grad_threshold``.
        state: A dict for what the trigger wants to remember, which is empty at first. Keep tensors
            and numbers in it: it is saved with the optimizer.
    """

    def __init__(
        self, step: int, norms: list[float], loss: Any, threshold: float, state: dict[str, Any]
    ) -> None:
        self.step, self.grad_threshold, self.state, self._loss = step, threshold, state, loss
        self.grad_norm = torch.tensor(norms, dtype=torch.float64, device="cpu")

    @cached_property
    def loss(self) -> Tensor:
        """Each seed's loss, in the same form. Under DDP it is the mean over the ranks."""
        if self._loss is None:
            raise RuntimeError(
                "the trigger reads the loss, and step() was not given one: "
                "write optimizer.step(closure), or optimizer.step(lambda: loss)"
            )
        loss = ranks.mean(torch.as_tensor(shards.whole(self._loss)).detach())
        if loss.numel() != len(self.grad_norm):
            raise RuntimeError(
                f"the closure must return {len(self.grad_norm)} loss(es), one per seed"
            )
        return loss.cpu().to(torch.float64, copy=True).flatten()


class Parts(NamedTuple):
    """None stands for the paper's."""

    weight: Weight | None = None
    noise: NoiseRule | None = None
    trigger: TriggerRule | None = None

    def check(self, options: Any) -> None:
        """``options`` are the optimizer's defaults."""
        for name, part in self._asdict().items():
            if part is not None and (not callable(part) or isinstance(part, type)):
                advice = f"write {part.__name__}()" if isinstance(part, type) else "give a function"
                raise TypeError(f"{name} cannot be {part!r}: {advice}")
        if "counts" not in options and (self.weight or self.noise):
            raise TypeError("weight and noise need a history: use PGDOT, PAGDOT or Perturbed")
        if self.weight and options["alpha"] != 5:
            raise ValueError("alpha belongs to the paper's weight function: give alpha or weight")
        if self.weight:
            log_weight_table(self.weight, options["history"] or 1, options["ties"])

    def described(self) -> tuple[str, ...]:
        """Text that tells these parts from others. A state dict holds it in place of code."""
        found = [f"{name}={_name(part)}" for name, part in self._asdict().items() if part]
        if self.weight:  # by its values, since that is all that matters of it
            values = log_weights(self.weight, torch.arange(2.0, dtype=torch.float64, device="cpu"))
            found[0] += ", with w(0) = {:.6g} and w(1) = {:.6g}".format(*values.exp().tolist())
        return tuple(found)


def check_same(own: tuple[str, ...], saved: tuple[str, ...]) -> None:
    if own != saved:
        theirs, ours = (" and ".join(names) or "the paper's parts" for names in (saved, own))
        raise ValueError(
            f"this state is from an optimizer with {theirs}, and this one has {ours}. A state "
            "dict holds no code: give the optimizer the same weight, noise and trigger"
        )


def _name(part: Any) -> str:
    """Without its module, which may be ``__main__`` in one program and not in the next."""
    if isinstance(part, partial):
        name, options = _name(part.func), part.keywords
    elif hasattr(part, "__name__"):
        code = getattr(part, "__code__", None)
        is_lambda = code is not None and part.__name__ == "<lambda>"
        words = (*code.co_names, *filter(_is_plain, code.co_consts)) if code and is_lambda else ()
        return f"<lambda: {' '.join(map(str, words))}>" if is_lambda else str(part.__name__)
    else:
        name, options = type(part).__name__, getattr(part, "__dict__", {})
    plain = (f"{key}={value!r}" for key, value in sorted(options.items()) if _is_plain(value))
    return f"{name}({', '.join(plain)})"


def _is_plain(value: Any) -> bool:
    return isinstance(value, int | float | str)


# The weight function


def log_weights(weight: Weight, counts: Tensor) -> Tensor:
    """log w(n), for counts in float64. A weight with a method ``log`` gives that itself."""
    own_log = getattr(weight, "log", None)
    values = (own_log or weight)(counts.clone())
    if not isinstance(values, Tensor) or values.shape != counts.shape:
        got = (
            f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        )
        raise ValueError(
            f"weight must return a tensor of its argument's shape {tuple(counts.shape)}, but "
            f"returned {got}: compute it with torch operations on each count"
        )
    logs = values.double() if own_log else values.double().log()
    if not (is_valid := logs.isfinite() | counts.isnan()).all():
        count, value = counts[~is_valid][0].item(), values[~is_valid][0].item()
        advice = "add 1 to it"
        if value == math.inf:
            advice = "let it grow more slowly, or give it a method log(n)"
        name = "log w" if own_log else "w"
        raise ValueError(
            f"weight must be positive and finite, but {name}({count:g}) = {value:g}: {advice}"
        )
    return logs


def log_weight_table(weight: Weight, most: int, ties: str) -> tuple[Tensor, int]:
    """For every count up to ``most``, and the entries to a unit: split ties count in halves."""
    per_unit = 2 if ties == "split" else 1
    counts = torch.arange(int(most) * per_unit + 1, dtype=torch.float64, device="cpu") / per_unit
    return log_weights(weight, counts), per_unit


def checked_verdict(verdict: Any, height: int) -> list[bool]:
    """What a trigger has returned. One bool stands for all seeds."""
    found = torch.as_tensor(verdict) if isinstance(verdict, bool | Tensor) else None
    if found is None or found.dtype != torch.bool or found.shape not in ((), (height,)):
        got = type(verdict).__name__ if found is None else f"{found.dtype} {tuple(found.shape)}"
        raise ValueError(
            f"trigger must return a bool tensor of shape ({height},), one for each seed, but "
            f"returned {got}: end it with a comparison"
        )
    return list(found.expand(height).tolist())
