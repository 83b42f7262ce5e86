"""Sum up an epoch's training losses, and all that the module logs in training."""

import math
import operator
from typing import Any

import torch
from torch import Tensor

from pgdot.lightning_internals import Loops, around
from pgdot.optim.backend import ranks

_LOSS = ""  # no module logs this name
_COMBINE: dict[str, Any] = {"sum": operator.add, "max": max, "min": min}  # besides the mean
_MOST_WAITING = 1000  # values wait on their device, since reading one stalls a GPU


class EpochLog:
    """Lightning keeps only the latest of the values that are logged at each step."""

    def __init__(self, loops: Loops) -> None:
        self._loops = loops
        self.weight = 1  #: of what is logged now: the batch's size, or 0 in a repeated evaluation
        self._waiting: list[tuple[str, Tensor | float, int, Any]] = []
        self._sums: dict[str, tuple[float, int, str]] = {}  # with the weight and the reduction
        self._metrics: dict[str, Any] = {}  # the torchmetrics objects that were logged
        self._computed: dict[str, float] = {}
        self._is_over = False
        self._lightnings: dict[str, dict[str, Tensor]] = {}  # its own sums, before a resume
        around(loops.logged, "log", self._log)

    def add_loss(self, loss: Tensor, weight: int) -> None:
        self._add(_LOSS, loss, weight, "mean")

    def _add(self, name: str, value: Tensor, weight: int, reduce: Any) -> None:
        self._waiting.append(
            (name, value.item() if value.is_cpu else value.detach(), weight, reduce)
        )
        if len(self._waiting) > _MOST_WAITING:
            self._add_up()

    def _log(self, log: Any, hook: str, name: str, value: Any, **options: Any) -> None:
        if not self.weight:
            return
        if self._lightnings and (total := self._lightnings.pop(f"{hook}.{name}", None)):
            log(hook, name, value, **options)  # which makes the entry
            self._loops.set_epoch_total(f"{hook}.{name}", total)
        log(hook, name, value, **options)
        if isinstance(value, Tensor):
            weight = options["batch_size"] or self.weight
            self._add(name, value, weight, options["reduce_fx"])
        else:
            self._metrics[name] = value
            if self._is_over:
                self.compute_metrics()

    def _add_up(self) -> None:
        """One by one and in float64, so that it does not matter when this is done."""
        for name, value, weight, reduce in self._waiting:
            how = str(getattr(reduce, "__name__", reduce)).lower()
            self._sums[name] = _combined(self._sums.get(name), float(value), weight, how)
        self._waiting = []

    def compute_metrics(self) -> None:
        """Call it after the last batch, before a hook or Lightning resets them."""
        self._is_over = True
        for name, metric in self._metrics.items():
            value = metric.compute() if metric.update_count else None
            if isinstance(value, Tensor) and value.numel() == 1:
                self._computed[name] = value.item()
        self._metrics = {}

    def loss(self) -> float | None:
        """Over all ranks, so each must call it. None if no step had a loss."""
        return self.values().get(_LOSS)

    def values(self) -> dict[str, float]:
        self._add_up()
        totals: dict[str, tuple[float, int, str]] = {}
        for sums in ranks.gathered(self._sums):
            for name, (total, weight, how) in sums.items():
                old, old_weight, _ = totals.get(name, (None, 0, how))
                total = total if old is None else _COMBINE.get(how, operator.add)(old, total)
                totals[name] = total, old_weight + weight, how
        means = {n: t if how in _COMBINE else t / w for n, (t, w, how) in totals.items()}
        return means | self._computed

    def so_far(self) -> tuple[float | None, dict[str, float]]:
        """The loss, and the logged values."""
        values = self.values()
        return values.pop(_LOSS, None), values

    def end_epoch(self) -> tuple[float | None, dict[str, float]]:
        found = self.so_far()
        self._sums, self._computed, self._lightnings, self._is_over = {}, {}, {}, False
        return found

    def state_dict(self) -> dict[str, Any]:
        self._add_up()
        return {
            "sums": dict(self._sums),
            "lightning": self._loops.epoch_totals() | self._lightnings,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._waiting, self._sums = [], dict(state["sums"])
        self._lightnings = dict(state["lightning"])


def _combined(
    old: tuple[float, int, str] | None, value: float, weight: int, how: str
) -> tuple[float, int, str]:
    if how in _COMBINE:
        return _COMBINE[how](old[0], value) if old else value, 1, how
    total, count, _ = old or (0.0, 0, how)
    return total + weight * value, count + weight, "mean"


def sums_of(losses: list[float], batch_size: int, logged: dict[str, Any]) -> dict[str, Any]:
    """The state after batches with these losses. ``logged`` has a total and a weight by name."""
    sums = {name: (total, weight, "mean") for name, (total, weight) in logged.items()}
    if losses:
        sums[_LOSS] = batch_size * math.fsum(losses), batch_size * len(losses), "mean"
    return {"sums": sums, "lightning": {}}


def gradient_norm(optimizer: torch.optim.Optimizer, scale: float) -> Tensor | None:
    grads = [p.grad for g in optimizer.param_groups for p in g["params"] if p.grad is not None]
    dense = [grad.coalesce().values() if grad.is_sparse else grad for grad in grads]
    norms = [torch.linalg.vector_norm(grad.detach()).cpu().double() for grad in dense]
    return torch.linalg.vector_norm(torch.stack(norms)) / scale if norms else None
