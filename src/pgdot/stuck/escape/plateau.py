"""``PerturbOnPlateau``: the public class, which hands each form of ``step`` to its own part."""

import operator
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.optim.backend import ranks, shards
from pgdot.optim.interop.optimizers import nested_optimizers
from pgdot.stuck.diagnosis.report import Report
from pgdot.stuck.escape import earlier_pickles
from pgdot.stuck.escape.driver import Driver
from pgdot.stuck.escape.in_place import InPlace
from pgdot.stuck.escape.verdict import Trial
from pgdot.stuck.escape.watched_run import BUDGET, Options, WatchedRun, check_seed
from pgdot.stuck.replay.shadow import Call
from pgdot.stuck.replay.snapshot import map_tensors

Loss = TypeVar("Loss")

_VERSION = 1


class PerturbOnPlateau:
    """When the loss stalls, train a perturbed copy beside the run, and switch if it does better.

    Experimental. Give ``step`` a function with one update: the forward pass, the backward pass,
    the optimizer's step, and things like a scheduler or a weight average. Keep logging, files,
    databases and profilers outside it. Until a trial wins, training is then bit for bit what it
    would have been. It works with any optimizer. This method is pgdot's own, not the paper's.

    Args:
        optimizer: a trial copies its parameters and its state.
        model: give it, so that a trial has its own buffers too, such as BatchNorm's statistics.
        seed: of the perturbations. By default ``torch.initial_seed()``, which draws nothing.
        validate: a function that scores the model on held-out data, lower being better. A trial
            then wins only if its score is better too. What it does to the model is undone.
            Only with ``step(function)``.
        patience: the fewest steps in which a stall is recognised.
        push_steps: how long the first trials push: by default 150 steps, or 300 with
            ``step(loss)``. Later ones take up to four times as long.
        moves: tried in turn, from "restart", "enlarge", "redraw", "resample", "inward", "upward",
            "random" and "jitter". Each form of ``step`` has its own default. If you give them,
            they may also replace a run that has learnt, by the training loss alone.
        budget: the most extra calls of the function, as a share of the run's steps. A run of
            under 10,000 steps counts as one of 10,000.
        diagnose: at a stall, first look for a cause, and warn if there is one. It keeps a copy of
            the first weights in host memory. Only with ``step(function)``.
        offload: keep the waiting weights and optimizer state in host memory, for a GPU that is
            full. Each step of a trial then moves them twice. Only with ``step(function)``.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)  # a saddle point of (x₀x₁ − 1)²
        >>> optimizer = torch.optim.SGD([x], lr=0.1)
        >>> def train_step():
        ...     optimizer.zero_grad()
        ...     loss = (x.prod() - 1) ** 2
        ...     loss.backward()
        ...     optimizer.step()
        ...     return loss
        >>> escape = PerturbOnPlateau(optimizer, seed=0, diagnose=False)
        >>> for step in range(700):
        ...     loss = escape.step(train_step)
        >>> [trial.kept for trial in escape.trials], round(loss.item(), 3)
        ([True], 0.0)
    """

    def __init__(
        self,
        optimizer: Optimizer,
        model: nn.Module | None = None,
        seed: int | None = None,
        *,
        validate: Callable[[], Tensor | float] | None = None,
        patience: int = 300,
        push_steps: int | None = None,
        moves: Sequence[str] | None = None,
        budget: float = BUDGET,
        diagnose: bool = True,
        offload: bool = False,
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"PerturbOnPlateau takes an optimizer, but got {type(optimizer).__name__}: "
                "write PerturbOnPlateau(optimizer, model)"
            )
        if not isinstance(model, nn.Module | None):
            raise TypeError(f"model must be an nn.Module or None, got {type(model).__name__}")
        check_seed(seed)
        options = Options(patience, push_steps, moves, budget, diagnose, offload, validate)
        seed = torch.initial_seed() if seed is None else operator.index(seed)
        self._build(WatchedRun(optimizer, model, options, seed, next_trial=patience))

    def _build(self, run: WatchedRun) -> None:
        self._run, self._driver, self._in_place = run, Driver(run), InPlace(run)

    @property
    def optimizer(self) -> Optimizer:
        return self._run.optimizer

    @optimizer.setter
    def optimizer(self, optimizer: Optimizer) -> None:
        self._run.optimizer = optimizer

    @property
    def model(self) -> nn.Module | None:
        return self._run.model

    @model.setter
    def model(self, model: nn.Module | None) -> None:
        self._run.model = model

    @property
    def trials(self) -> tuple[Trial, ...]:
        """The trials that have been decided, oldest first."""
        return tuple(self._run.trials)

    @property
    def in_trial(self) -> bool:
        """Whether a trial is open."""
        return self._in_place.trial is not None or self._driver.in_trial

    @property
    def extra_steps(self) -> int:
        """How often trials and the diagnosis have called the function that ``step`` was given."""
        return self._driver.extra_steps

    @property
    def diagnosis(self) -> Report | None:
        """The report of the latest stall that was diagnosed."""
        return self._driver.report

    @overload
    def step(self, loss: Callable[[], Loss]) -> Loss: ...
    @overload
    def step(self, loss: Tensor | float) -> None: ...
    def step(self, loss: Any) -> Any:
        """Take a training step, given as a function that returns its loss. Returns that loss.

        While a trial is open, the function is first called on the trial's weights, and what that
        call did to your training is undone.

        Or give the loss itself, after each ``optimizer.step()``. Trials then take the place of
        your training, which can harm it, and need ``decided()`` and ``settle()``.
        """
        is_function = callable(loss)
        if self._in_place.is_paused:
            raise RuntimeError(
                "step() was called inside `with escape.decided():`: train outside it"
            )
        if self._in_place.trial is not None if is_function else self._driver.in_trial:
            raise RuntimeError(
                "step(function) and step(loss) were mixed in the middle of a trial: keep to one "
                "form, or call escape.settle() before you switch"
            )
        if is_function:
            return self._driver.step(loss)
        self._driver.settle("step() was given a loss in place of a function")
        return self._in_place.step(loss)

    def settle(self) -> None:
        """Decide an open trial now. After ``step(loss)``, call it before you use the weights."""
        self._in_place.settle()
        self._driver.settle("training ended first")

    def decided(self) -> AbstractContextManager[None]:
        """For validation with ``step(loss)``: inside, an open trial is set aside."""
        return self._in_place.decided()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, exact also in a trial. Under FSDP2, call it on every rank."""
        state = {**self._run.state_dict(), **self._driver.state_dict(), "rank": self._own_rank()}
        state["open"] = self._in_place.state_dict()
        # torch.distributed.checkpoint loads into the keys of a new object, which is in no trial.
        # It takes a tuple as one value. A trial never writes to a tensor that it has handed out.
        whole = map_tensors(
            state, lambda t: shards.whole(t).cpu() if shards.is_sharded(t) else t.detach()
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
        rank = self._own_rank()
        is_foreign = state.get("rank", rank) != rank
        if state["open"] and is_foreign:
            raise ValueError(
                f"this state holds rank {state['rank']}'s part of an open trial: under FSDP1 and "
                "ZeRO, save escape.state_dict() on every rank, or call escape.settle() first"
            )
        self._in_place.load_state_dict(state["open"])
        self._driver.load_state_dict(state, is_split=rank is not None, is_foreign=is_foreign)
        self._run.load_state_dict(state)

    def _own_rank(self) -> int | None:
        """This process's rank under FSDP1 or ZeRO, where its state is only a part. Else None."""
        is_split = ranks.several() and (
            any(map(shards.is_fsdp1, self._run.params))
            or any(
                type(member).__name__ == "ZeroRedundancyOptimizer"
                for member in nested_optimizers(self.optimizer)
            )
        )
        return torch.distributed.get_rank() if is_split else None

    # A pickle holds the constructor's arguments and the state dict, and so no private name.

    def __getstate__(self) -> dict[str, Any]:
        added = {n: v for n, v in vars(self).items() if n not in ("_run", "_driver", "_in_place")}
        added |= {"optimizer": self.optimizer, "model": self.model}
        parts = {"options": vars(self._run.options), "state": self.state_dict()}
        return {"version": _VERSION, "attributes": added, **parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._pickled = state
        # If the model or the optimizer holds this object, it is not whole yet.
        with suppress(AttributeError):
            self._unpickle()

    def __getattr__(self, name: str) -> Any:
        if "_pickled" in vars(self) and not name.startswith("__"):
            self._unpickle()
        return object.__getattribute__(self, name)

    def _unpickle(self) -> None:
        state = (
            self._pickled if "version" in self._pickled else earlier_pickles.upgraded(self._pickled)
        )
        parts, whole = dict(state["attributes"]), object.__new__(PerturbOnPlateau)
        optimizer, model = parts.pop("optimizer"), parts.pop("model")
        whole._build(WatchedRun(optimizer, model, Options(**state["options"]), seed=0))
        whole.load_state_dict(state["state"])
        vars(self).update(parts | vars(whole))
        del self._pickled

    # For loops that were written against version 0.2, and have the step only after the real one.

    def before_real_step(self, roots: Iterable[Any]) -> None:
        self._driver.begin_step()

    def after_real_step(self, loss: Any, repeat: Callable[[], Any], is_pure: bool = False) -> None:
        self._driver.repeat(Call(repeat, is_late=True))
        self._driver.end_step([loss])

    @property
    def repeats_steps(self) -> bool:
        return self._driver.repeats_steps

    def interrupt(self) -> None:
        self._driver.interrupt()

    def continue_beside(self) -> None:
        """Let a trial that is open in place of the run go on beside it."""
        if state := self._in_place.hand_over():
            self._driver.take_over(state)


def driver_of(escape: PerturbOnPlateau) -> Driver:
    """For the callbacks and the sweeps, which see a step's parts one by one."""
    return escape._driver


def in_place_of(escape: PerturbOnPlateau) -> InPlace:
    return escape._in_place
