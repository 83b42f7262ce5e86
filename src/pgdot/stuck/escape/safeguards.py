"""A lower training loss is not always better. What else a trial must show, before it may win."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import partial
from itertools import pairwise
from statistics import fmean, median, stdev
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook

from pgdot.optim.backend import ranks
from pgdot.stuck.escape.stall import Plateau
from pgdot.stuck.escape.watched_run import WatchedRun
from pgdot.stuck.replay import host_scalars
from pgdot.stuck.replay.dependence import Dependence
from pgdot.stuck.replay.shadow import Call, Repetition, ShadowRun
from pgdot.stuck.replay.undo import for_good

LOOKS = 10  #: steps, for each of the two measurements below

# Fitting all the noise in its targets gains a regression 4 times the noise of batches of 32, and
# 16 times that of batches of 512.
_TIMES_THE_NOISE = 20
# A trial may still replace a run that has learnt next to nothing, as a very deep network does.
_TIMES_THE_LEARNT = 10


class Notice(StrEnum):
    """The warnings that are given once."""

    VALIDATE_FAILED = auto()
    KEPT_WHAT_WAS_LEARNT = auto()


class Safeguards:
    def __init__(self, run: WatchedRun) -> None:
        self._run = run
        #: The user's function, or else a trainer's own. That one may find that it has no number.
        self.validation = Call(run.options.validate) if run.options.validate else None
        self.warned: set[str] = set()

    @property
    def trusts_the_user(self) -> bool:
        """Whether the user has said how to measure progress."""
        return self._run.options.validate is not None

    @property
    def protects_what_was_learnt(self) -> bool:
        return self.validation is None and self._run.options.moves is None

    def validate(self, shadow: ShadowRun) -> tuple[float, float] | str | None:
        """The scores of the run and of the copy, or why there are none. None: there is no data."""
        assert self.validation is not None
        function, scores = self.validation.function, []
        score = partial(_score, function, self.trusts_the_user)
        call = self.validation._replace(function=score, may_delegate=True)  # as metrics often do
        for at_the_copy in (False, True):
            shadow.look(call, found := Repetition(), at_the_copy=at_the_copy)
            if found.failure:
                return str(found.failure).replace("its step", "it", 1)
            if ranks.on_any(not found.losses, self._run.device):
                self.validation = None
                return None
            scores += host_scalars.read(found.losses, self._run.device)
        real, own = scores
        return "it returned NaN for your own weights" if math.isnan(real) else (real, own)

    def warn_once(self, notice: Notice, message: str) -> None:
        if notice not in self.warned:
            self.warned.add(notice.value)
            warnings.warn(message, stacklevel=1)


def _score(validate: Callable[[], Any], is_required: bool) -> Any:
    score = validate()
    return host_scalars.scalar(score, "validate") if is_required or score is not None else None


@dataclass
class Scrutiny:
    """What one trial has seen of the loss."""

    watched: int = 0  #: steps
    is_no_measure: bool = False
    other_weights: float | None = None  #: their checksum
    #: How much higher the real run's loss was when its samples were shuffled inside the model.
    rises: list[float] = field(default_factory=list)
    can_shuffle: bool = True

    def watching(self, call: Call, run: WatchedRun) -> Call:
        """For a step of the copy: look for sampled actions, and a critic that keeps changing."""

        def watched() -> Any:
            with Dependence() as seen:
                loss = call.function()
            with for_good():
                own = {*run.params, *(run.model.parameters() if run.model is not None else ())}
                checksum = seen.checksum_of_others(own)
            has_changed = self.other_weights not in (None, checksum) and call.ends_step
            self.is_no_measure |= seen.samples_actions or has_changed
            self.other_weights = checksum if call.ends_step else self.other_weights
            return loss

        self.watched += call.ends_step
        return call._replace(function=watched, roots=(call.function, *call.roots))

    @property
    def needs_shuffling(self) -> bool:
        return self.can_shuffle and len(self.rises) < LOOKS

    def shuffling(self, call: Call) -> Call:
        """For a step on the real weights. A model that ignores its input keeps its loss."""

        def shuffled() -> Any:
            layers, generator = set(), torch.Generator().manual_seed(len(self.rises))

            def shuffle(layer: nn.Module, _: Any, output: Any) -> Any:
                if next(layer.parameters(recurse=False), None) is None:
                    return None
                sizes = output.shape[:-1] if isinstance(output, Tensor) else ()
                for dim in (dim for dim, size in enumerate(sizes) if size > 1):
                    layers.add(layer)
                    order = torch.randperm(sizes[dim], generator=generator)
                    return output.index_select(dim, order.to(output.device))
                return None

            with register_module_forward_hook(shuffle):
                loss = call.function()
            self.can_shuffle &= bool(layers)
            return loss

        return call._replace(function=shuffled, roots=(call.function, *call.roots))

    def least_gain(self, losses: list[float], plateau: Plateau) -> float:
        """For which a run with these latest losses may be given up, unvalidated."""
        noise = median([abs(a - b) for a, b in pairwise(losses)] or [0])
        learnt = math.inf
        if not self.can_shuffle:
            learnt = plateau.descent - 3 * plateau.spread
        elif len(self.rises) == LOOKS:
            learnt = fmean(self.rises) - 3 * stdev(self.rises) / math.sqrt(LOOKS)
        return min(_TIMES_THE_NOISE * noise, _TIMES_THE_LEARNT * learnt)
