"""What both forms of the escape have in common: the run, the options, and the trials so far."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.optim.backend import ranks, streams
from pgdot.stuck.escape.moves import PUSH_MOVES
from pgdot.stuck.escape.stall import StallMonitor
from pgdot.stuck.escape.verdict import WINDOW, Trial
from pgdot.stuck.replay.shadow import ShadowRun

log = logging.getLogger(__name__)

MOVES = (*PUSH_MOVES, "resample")
BUDGET = 0.15


@dataclass(frozen=True)
class Options:
    """The keywords of ``PerturbOnPlateau``."""

    patience: int = 300
    push_steps: int | None = None
    moves: Any = None
    budget: float = BUDGET
    diagnose: bool = True
    offload: bool = False
    validate: Callable[[], Any] | None = None

    def __post_init__(self) -> None:
        for name in ("diagnose", "offload"):
            if not isinstance(value := getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, got {value!r}")
        for name in ("patience", *["push_steps"] * (self.push_steps is not None)):
            if not isinstance(value := getattr(self, name), int) or value < WINDOW:
                raise ValueError(
                    f"{name} must be a whole number of steps >= {WINDOW}, got {value!r}"
                )
        budget, moves = self.budget, self.moves
        if isinstance(budget, bool) or not isinstance(budget, Real) or not 0 <= budget <= 1:
            raise ValueError(f"budget must be a share of the steps, from 0 to 1, got {budget!r}")
        if moves is not None and (isinstance(moves, str) or not moves or set(moves) - set(MOVES)):
            raise ValueError(f"moves must be a list of some of {', '.join(MOVES)}, got {moves!r}")
        if not (self.validate is None or callable(self.validate)):
            raise ValueError(
                f"validate must be a function, got {type(self.validate).__name__}: "
                "write validate=lambda: validation_loss()"
            )
        object.__setattr__(self, "moves", moves and tuple(moves))


def check_seed(seed: Any) -> None:
    if seed is not None and not hasattr(seed, "__index__"):
        raise ValueError(f"seed must be an int or None, got {seed!r}")


@dataclass
class WatchedRun:
    optimizer: Optimizer
    model: nn.Module | None
    options: Options
    seed: int
    steps: int = 0
    trials: list[Trial] = field(default_factory=list)
    failures: int = 0  #: since the last win
    next_trial: int = 0  #: in steps of the history
    monitor: StallMonitor = field(default_factory=StallMonitor)
    shared_generators: set[str] = field(default_factory=set)  #: that other threads draw from
    # For a sweep, whose optimizer may hold a seed as one vector, and whose summary has its trials.
    layers: list[Tensor] | None = None
    log_level: int | None = None

    @property
    def params(self) -> list[Tensor]:
        if self.layers is not None:
            return self.layers
        params = (p for group in self.optimizer.param_groups for p in group["params"])
        return [p for p in dict.fromkeys(params) if p.requires_grad and p.numel()]

    @property
    def device(self) -> torch.device:
        params = (p for group in self.optimizer.param_groups for p in group["params"])
        return next((param.device for param in params), torch.device("cpu"))

    def copy(self, params: list[Tensor]) -> ShadowRun:
        offload = self.options.offload
        return ShadowRun(params, self.optimizer, self.model, offload, self.shared_generators)

    def next_stream(self) -> int:
        """Of the next trial's random numbers."""
        stream = streams.advance(streams.start(self.seed), len(self.trials) << 52)
        return ranks.first_ranks((stream,), self.device)[0]

    def record(self, trial: Trial, wait: Callable[[], int]) -> None:
        """After a lost trial, the next one waits for ``wait()`` steps."""
        self.trials.append(trial)
        if trial.kept:
            self.monitor.clear()
            self.failures, self.next_trial = 0, self.options.patience
        else:
            self.failures += 1
            self.next_trial = self.monitor.history.steps + wait()
        log.log(self.log_level or logging.INFO, "Plateau trial %d, %s.", len(self.trials), trial)

    def announce_switch(self, move: str, before: float, after: float) -> None:
        log.log(
            self.log_level or logging.WARNING,
            "At step %d PerturbOnPlateau has switched to the weights of a trial (move %r), whose "
            "loss is %.4g where yours was %.4g.",
            *(self.steps, move, after, before),
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "counters": (self.seed, self.steps, self.failures, self.next_trial),
            "trials": list(map(tuple, self.trials)),
            **self.monitor.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.seed, self.steps, self.failures, self.next_trial = state["counters"]
        self.trials = [Trial(*trial) for trial in state["trials"]]
        self.monitor.load_state_dict(state)
