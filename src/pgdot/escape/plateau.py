"""The class that users hold: it decides when a trial starts, and keeps the record."""

import dataclasses
import logging
import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.escape import readings
from pgdot.escape.pushes import MOVES
from pgdot.escape.reminder import Reminder
from pgdot.escape.snapshot import map_tensors
from pgdot.escape.stall import READ_EVERY, History, Plateau, Stretch
from pgdot.escape.trial import PUSH_EVERY, OpenTrial
from pgdot.escape.verdict import WINDOW, Evidence, Trial
from pgdot.optim import ranks, shards, streams

log = logging.getLogger(__name__)

_VERSION = 1


class PerturbOnPlateau:
    """When the loss stalls, try pushing the weights; undo that unless the loss ends clearly lower.

    Use it as ``ReduceLROnPlateau``, beside any optimizer. Until the first trial, training is bit
    for bit what it would have been. This method is pgdot's own, not the paper's.

    Args:
        optimizer: its parameters are pushed, and an undone trial restores its state.
        model: give it if it has buffers, such as BatchNorm's statistics, to restore them too.
        seed: of the pushes. By default ``torch.initial_seed()``, which draws nothing.
        patience: the fewest steps in which a stall is recognised.
        push_steps: how long the first trials push. Later ones take up to four times as long.
        moves: tried in turn, from "inward", "upward", "redraw", "random" and "jitter".

    >>> x = torch.zeros(2, requires_grad=True)  # a saddle point of (x₀x₁ − 1)²
    >>> optimizer = torch.optim.SGD([x], lr=0.1)
    >>> escape = PerturbOnPlateau(optimizer, seed=0)
    >>> for step in range(700):
    ...     optimizer.zero_grad()
    ...     loss = (x.prod() - 1) ** 2
    ...     loss.backward()
    ...     optimizer.step()
    ...     escape.step(loss)
    >>> escape.settle()
    >>> [trial.kept for trial in escape.trials], round(x.prod().item(), 3)
    ([True], 1.0)
    """

    _log_level = logging.INFO

    def __init__(
        self,
        optimizer: Optimizer,
        model: nn.Module | None = None,
        seed: int | None = None,
        *,
        patience: int = 300,
        push_steps: int = 300,
        moves: Sequence[str] = ("inward", "upward", "redraw", "random"),
    ) -> None:
        _check_objects(optimizer, model)
        check_options(seed, patience=patience, push_steps=push_steps, moves=moves)
        self.optimizer, self.model = optimizer, model
        self._patience, self._push_steps, self._moves = patience, push_steps, tuple(moves)
        self._seed = torch.initial_seed() if seed is None else operator.index(seed)
        self._steps = self._failures = 0
        self._next_trial = patience  # in steps of the history
        self._unread: list[readings.Value] = []
        self._history = History()
        self._trials: list[Trial] = []
        self._open: OpenTrial | None = None
        self._reminder: Reminder | None = None
        self._is_paused = False

    @property
    def trials(self) -> tuple[Trial, ...]:
        """The trials that have been decided, oldest first."""
        return tuple(self._trials)

    @property
    def in_trial(self) -> bool:
        """Whether a trial is open, so that the weights may yet be put back."""
        return self._open is not None

    @torch._disable_dynamo
    def step(self, loss: Tensor | float) -> None:
        """Call after each ``optimizer.step()``, with that step's training loss."""
        value = readings.scalar(loss)
        if self._is_paused:
            raise RuntimeError(
                "step() was called inside `with escape.decided():`: train outside it"
            )
        self._steps += 1
        if self._open is not None:
            self._go_on(self._open, value)
            return
        self._unread.append(value)
        if len(self._unread) == READ_EVERY:
            self._watch()

    def settle(self) -> None:
        """Decide an open trial now. Call it before you evaluate or save the final weights."""
        if self._open is not None:
            self._conclude(self._open.decide("settled early"))

    @contextmanager
    def decided(self) -> Iterator[None]:
        """For validation during training: inside, an open trial is set aside, and then goes on."""
        was_paused, was_aside = self._is_paused, bool(self._open and self._open.is_aside)
        self._set_aside(True)
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = was_paused
            self._set_aside(was_aside)

    def _set_aside(self, aside: bool) -> None:
        if self._open is not None:
            self._open.set_aside(aside)

    def _parameters(self) -> list[Tensor]:
        params = (p for group in self.optimizer.param_groups for p in group["params"])
        return [p for p in dict.fromkeys(params) if p.requires_grad and p.numel()]

    def _read(self, losses: list[readings.Value]) -> tuple[list[float], float, float]:
        """The losses, and over all groups the step size and the scheduler's base for it."""
        rates, planned = readings.step_sizes(self.optimizer)
        device = self.optimizer.param_groups[0]["params"][0].device
        values = readings.read([*losses, *rates, *planned], device)
        n, groups = len(losses), len(rates)
        return values[:n], sum(values[n : n + groups]), sum(values[n + groups :])

    def _watch(self) -> None:
        losses, lr, planned = self._read(self._unread)
        self._unread = []
        if not math.isfinite(mean := sum(losses) / len(losses)):
            return
        history = self._history
        history.add(mean, lr, planned)
        is_due = history.steps >= self._next_trial and history.steps_since_warm_up >= self._patience
        if is_due and lr > 0:
            plateau = history.plateau()
            if plateau and (params := self._parameters()):
                self._begin(params, plateau, lr)

    def _begin(self, params: list[Tensor], plateau: Plateau, lr: float) -> None:
        rounds, turn = divmod(self._failures, len(self._moves))
        stream = streams.advance(streams.start(self._seed), len(self._trials) << 52)
        self._open = OpenTrial(
            params,
            self.optimizer,
            self.model,
            start=self._steps,
            push_steps=math.ceil(self._push_steps / PUSH_EVERY) * PUSH_EVERY * 2 ** min(rounds, 2),
            move=self._moves[turn],
            first_lr=lr,
            stream=ranks.first_ranks((stream,), params[0].device)[0],
            evidence=Evidence(plateau, lr),
        )
        self._reminder = self._remind(self._open)
        self._open.begin()

    def _remind(self, trial: OpenTrial) -> Reminder | None:
        return Reminder(self, self.model, trial)

    def _go_on(self, trial: OpenTrial, value: readings.Value) -> None:
        if self._reminder is not None:
            self._reminder.is_saved = False
        trial.set_aside(False)  # it may have been saved inside decided()
        (loss,), lr, _ = self._read([value])
        if list(map(id, self._parameters())) != list(map(id, trial.params)):
            self._conclude(trial.close(False, "the parameters changed"))
        elif self._history.is_rise(lr):
            self._conclude(trial.decide("the step size changed"))
        elif verdict := trial.step(loss, lr):
            self._conclude(verdict)

    def _conclude(self, trial: Trial) -> None:
        self._drop_open_trial()
        self._trials.append(trial)
        if trial.kept:
            self._history.clear()
            self._failures, self._next_trial = 0, self._patience
        else:
            # The waits grow with the run and the trials do not, so their share of it shrinks.
            self._failures += 1
            wait = watched = self._history.steps
            if self._failures < len(self._moves):
                wait = min(watched // 2, 2 * self._patience)
            self._next_trial = watched + wait
        log.log(self._log_level, "Plateau trial %d, %s.", len(self._trials), trial)

    def _drop_open_trial(self) -> None:
        if self._open is not None:
            self._open.release()
        if self._reminder is not None:
            self._reminder.cancel()
        self._open = self._reminder = None

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, exact also in a trial. Under FSDP2, call it on every rank."""
        if self._reminder is not None:
            self._reminder.is_saved = True
        history = dataclasses.asdict(self._history)
        history["stretches"] = list(map(tuple, self._history.stretches))
        state = {
            "counters": (self._seed, self._steps, self._failures, self._next_trial),
            "unread": self._unread,
            "history": history,
            "trials": list(map(tuple, self._trials)),
            "open": self._open and self._open.state_dict(),
        }
        # torch.distributed.checkpoint loads into the keys of a new object, which is in no trial.
        # It takes a tuple as one value.
        whole = map_tensors(
            state, lambda t: shards.whole(t).cpu() if shards.is_sharded(t) else t.clone()
        )
        return {"version": _VERSION, "state": (whole,)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on where ``state_dict`` was taken. Load the model and the optimizer too."""
        if state_dict.get("version") != _VERSION:
            raise ValueError(
                "this is not the state of a PerturbOnPlateau, or it is from a later pgdot: "
                "load what escape.state_dict() gave"
            )
        (state,) = state_dict["state"]
        trial = state["open"] and OpenTrial.restored(
            self._parameters(), self.optimizer, self.model, state["open"]
        )
        self._drop_open_trial()
        self._open, self._reminder = trial, self._remind(trial) if trial else None
        self._seed, self._steps, self._failures, self._next_trial = state["counters"]
        self._unread, self._trials = list(state["unread"]), [Trial(*t) for t in state["trials"]]
        stretches = [Stretch(*stretch) for stretch in state["history"]["stretches"]]
        self._history = History(**state["history"] | {"stretches": stretches})


def _check_objects(optimizer: Any, model: Any) -> None:
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"PerturbOnPlateau takes an optimizer, but got {type(optimizer).__name__}: "
            "write PerturbOnPlateau(optimizer, model)"
        )
    if not isinstance(model, nn.Module | None):
        raise TypeError(f"model must be an nn.Module or None, got {type(model).__name__}")


def check_options(
    seed: Any, *, patience: Any = WINDOW, push_steps: Any = WINDOW, moves: Any = MOVES
) -> None:
    if seed is not None and not hasattr(seed, "__index__"):
        raise ValueError(f"seed must be an int or None, got {seed!r}")
    for name, value in {"patience": patience, "push_steps": push_steps}.items():
        if not isinstance(value, int) or value < WINDOW:
            raise ValueError(f"{name} must be a whole number of steps >= {WINDOW}, got {value!r}")
    if isinstance(moves, str) or not moves or not set(moves) <= set(MOVES):
        raise ValueError(f"moves must be a list of some of {', '.join(MOVES)}, got {moves!r}")
