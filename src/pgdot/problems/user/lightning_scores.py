"""Which of a ``LightningModule``'s logged values are its loss and its accuracy."""

import logging
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from pgdot.errors import InputError
from pgdot.results.columns import COLUMNS

log = logging.getLogger(__name__)

# A logged value with one of these names is stored as "module/NAME".
_TAKEN_NAMES = {"step", "seed", *(name for name, one in COLUMNS.items() if one.is_reserved)}
_WORDS = {"loss": {"loss"}, "accuracy": {"acc", "accuracy"}}
_PLAIN_WORDS = {
    *("val", "valid", "validation", "eval", "test", "dev"),
    *("epoch", "total", "mean", "avg"),
}
_PARTS = {"reg", "kl", "kld", "aux", "penalty", "decay", "best", "std", "step"}  # never the whole


def column_of(name: str) -> str:
    """A logged value's CSV heading, prefixed if it is one of ours or looks like a formula."""
    name = " ".join(name.split())
    return f"module/{name}" if name in _TAKEN_NAMES or name.startswith(tuple("=+-@")) else name


def batch_size(batch: Any) -> int:
    """The length of the batch's first tensor, or 0 if it has none."""
    if isinstance(batch, Tensor):
        return batch.shape[0] if batch.ndim else 1
    parts = batch.values() if isinstance(batch, Mapping) else batch
    for part in parts if isinstance(batch, list | tuple | Mapping) else ():
        if size := batch_size(part):
            return size
    return 0


def loss_in(output: Any) -> Tensor | None:
    """In what a step returns."""
    if not isinstance(output, Tensor) and isinstance(output, Mapping):
        output = output.get("loss")
    return output if isinstance(output, Tensor) and output.numel() == 1 else None


@dataclass
class Evaluation:
    """One pass over the validation or the test set."""

    logged: dict[str, float] = field(default_factory=dict)
    total: float = 0.0  #: of the losses that the step has returned, weighted by their batches
    size: int = 0

    def add_batch(self, output: Any, batch: Any) -> None:
        if (loss := loss_in(output)) is not None:
            size = batch_size(batch) or 1
            self.total, self.size = self.total + size * loss.item(), self.size + size

    def add_results(self, results: list[Mapping[str, Any]]) -> None:
        self.logged |= {name: float(value) for one in results for name, value in one.items()}

    @property
    def returned(self) -> float:
        return self.total / self.size if self.size else math.nan


@dataclass
class Sources:
    """For the validation or the test."""

    names: dict[str, str] = field(default_factory=dict)  #: of "loss" and "accuracy", if logged
    loss_from: str | None = None  #: "returned" or "training_step", if no loss is logged

    @classmethod
    def found_in(cls, found: Evaluation, named: Mapping[str, str | None], stage: str) -> "Sources":
        """``named`` has the user's choices. One that this stage does not log is passed over."""
        sources, candidates = cls(), {}
        for score in _WORDS:
            candidates[score] = _candidates(score, found)
            if (name := named.get(score)) not in found.logged:
                name = _only_source(score, candidates[score], found)
            if name is not None:
                sources.names[score] = name
            elif candidates[score]:
                log.warning(
                    "There is no %s_%s, since it is not clear whether that is %s. "
                    "problem.val_%s_from=NAME says.",
                    *(stage, score, " or ".join(map(repr, candidates[score])), score),
                )
        if not candidates["loss"] and "loss" not in sources.names:
            is_returned = found.size and not candidates["accuracy"]
            sources.loss_from = "returned" if is_returned else "training_step"
        return sources

    def scores(self, found: Evaluation, stage: str) -> dict[str, float]:
        """Under the names ``STAGE_loss`` and ``STAGE_accuracy``."""
        scores = {"loss": found.returned} if self.loss_from and found.size else {}
        scores |= {score: found.logged.get(name, math.nan) for score, name in self.names.items()}
        return {f"{stage}_{score}": value for score, value in scores.items()}


def check_named(named: Mapping[str, str | None], *found: Evaluation) -> None:
    logged = [name for one in found for name in one.logged]
    for score, name in named.items():
        if name is not None and name not in logged:
            raise InputError(
                f"problem.val_{score}_from: validation logs no {name!r}. "
                f"Choose from {', '.join(map(repr, logged)) or 'what it is made to log'}"
            )


def _words(name: str) -> set[str]:
    return set(map(str.lower, re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", name)))


def _candidates(score: str, found: Evaluation) -> list[str]:
    return [name for name in found.logged if _words(name) & _WORDS[score]]


def _only_source(score: str, names: list[str], found: Evaluation) -> str | None:
    plain = [name for name in names if _words(name) <= _WORDS[score] | _PLAIN_WORDS]
    returned = []  # the names under which the loss that the step returns is also logged
    if score == "loss":
        returned = [n for n in names if math.isclose(found.logged[n], found.returned, rel_tol=1e-4)]
    lone = [name for name in names if len(names) == 1 and not _words(name) & _PARTS]
    for candidates in (plain, [n for n in returned if n in plain or not plain], lone):
        if len(candidates) == 1:
            return candidates[0]
    return None
