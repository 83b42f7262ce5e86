"""The meta algorithm (Algorithms 1 and 2): perturb when stuck, then take the base step."""

import copy
import inspect
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pgdot.optim import state_dicts
from pgdot.optim.activity import Activity
from pgdot.optim.backend import ranks, streams
from pgdot.optim.backend.layout import (
    ActiveParam,
    State,
    active_params,
    check_stacked,
    gradients,
    row_norms,
)
from pgdot.optim.interop import callers
from pgdot.optim.interop.callers import never_compiled
from pgdot.optim.interop.closures import Closure, Evaluation, call, call_and_watch
from pgdot.optim.options import MAX_HISTORY_BYTES, Options, check_names, check_values
from pgdot.optim.perturbation import history
from pgdot.optim.perturbation.history import HistoryLimitError
from pgdot.optim.perturbation.noise import Draw, add_ball_noise, add_occupation_noise
from pgdot.optim.perturbation.own_noise import add_own_noise
from pgdot.optim.perturbation.parts import (
    NoiseRule,
    Parts,
    TriggerInput,
    TriggerRule,
    Weight,
    check_same,
    checked_verdict,
)
from pgdot.optim.perturbation.trigger import GradNormReader, TriggerState

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Seed = int | Sequence[int] | None


class PerturbedOptimizer(Optimizer):
    """The base class: perturb when stuck, then take the step that a subclass gives in ``_descend``.

    With a sequence of seeds, dimension 0 of every parameter counts independent runs. Each such
    row has its own gradient norm, cooldown and random stream; an ordinary model is one row.
    A closure of stacked seeds may have a method ``reevaluate(rows)``, which must overwrite the
    gradient of just those rows. It is then called in place of a second full evaluation.

    All that changes from step to step is in ``state`` and ``param_groups``, where other tools look
    for it. The counters and random streams are in the first group.
    """

    _counters_key = "perturbation"
    _latest_counters: Any = None
    # As defaults, since an optimizer that an earlier release pickled lacks them.
    _parts = Parts()
    _described_parts: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        methods = (
            getattr(inspect.unwrap(m), "__code__", None)
            for m in vars(cls).values()
            if inspect.isfunction(m)
        )
        if "perturb" in vars(cls) and not any(
            code and "perturb" in code.co_names for code in methods
        ):
            warnings.warn(
                f"{cls.__name__}.perturb is never called: only pgdot.reference has that method. "
                "Give your rule as noise=, as in 'Your own variant' in the manual",
                stacklevel=2,
            )

    def __init__(
        self,
        params: Params,
        defaults: dict[str, Any],
        seed: Seed,
        reevaluate: bool,
        max_history_bytes: int = MAX_HISTORY_BYTES,
        *,
        weight: Weight | None = None,
        noise: NoiseRule | None = None,
        trigger: TriggerRule | None = None,
    ) -> None:
        check_values({**self._options(defaults), "max_history_bytes": max_history_bytes})
        self._parts = Parts(weight, noise, trigger)
        self._parts.check(self._options(defaults))
        self._described_parts = self._parts.described()
        seeds = streams.seeds_from(seed)
        self._stacked = isinstance(seed, Sequence)
        self._height = len(seeds)
        self._uses_history = "counts" in self._options(defaults)
        self._reevaluate = reevaluate
        self._max_history_bytes = max_history_bytes
        self._ranks_may_differ = seed is None
        self._gauge = GradNormReader()
        counters = (0,) * len(seeds), (), tuple(map(streams.start, seeds))
        self._first_counters = TriggerState(0, *counters, self._described_parts, ({},))
        super().__init__(params, defaults)

    @property
    def activity(self) -> Activity:
        """A read-only view: the perturbations so far, and the current L, R and p."""
        return Activity(self)

    @property
    def _trigger(self) -> TriggerState:
        held = self._held_counters()
        trigger = TriggerState(
            held["step"], held["perturbations"], held["t_noise"], held["streams"]
        )
        if "parts" in held:
            trigger.parts, trigger.memory = held["parts"], held["memory"]
        return trigger

    @_trigger.setter
    def _trigger(self, trigger: TriggerState) -> None:
        self.param_groups[0][self._counters_key] = self._latest_counters = trigger.as_dict()

    def _held_counters(self) -> dict[str, Any]:
        """From the first group. If the user has replaced that group, it gets the latest ones."""
        return self.param_groups[0].setdefault(self._counters_key, self._latest_counters)

    @property
    def _own_state(self) -> dict[Tensor, State]:
        return self.state

    # Inductor miscompiles the wrapping int64 arithmetic of the random streams, and the counters
    # would make it compile again at every step.
    @never_compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the closure's loss from before any perturbation.

        After a perturbation the closure is called again, so that the step uses the gradient at
        the new point. Without a closure, or under gradient accumulation, the step uses the
        gradient at hand.
        """
        groups = self._groups()
        if not self._own_state and self._is_mock_step(groups, closure):
            return None
        return self._evaluate_and_descend(groups, closure)

    @torch.no_grad()
    def _evaluate_and_descend(self, groups: list[Options], closure: Closure | None) -> Any:
        armed = self._is_armed(groups)
        first = self._evaluate(closure, watch=armed)
        members = self._members(groups)
        loss = self._perturb_and_record(members, groups if armed else [], closure, first)
        self._descend(members, closure, loss)
        self._count_step()
        return first.loss

    def _is_armed(self, groups: list[Options]) -> bool:
        """Whether this step must read the gradient's norm. A user's trigger sees every step's."""
        return self._parts.trigger is not None or self._trigger.armed(groups)

    def _descend(self, members: list[ActiveParam], closure: Closure | None, loss: Any) -> None:
        """The base step, from the point x_t at which the closure gave ``loss``.

        ``members`` has a tuple ``(param, options, state, group)`` for each parameter to update.
        """
        raise NotImplementedError

    def _create_state(self, members: list[ActiveParam]) -> None:
        """Give the base step's state the keys and shapes that it will have. The lr is 0."""
        self._descend(members, None, None)

    @torch.no_grad()
    def _is_mock_step(self, groups: list[Options], closure: Closure | None) -> bool:
        """Distributed checkpointing takes a dummy first step to create the state. Do only that."""
        callers.refuse_partial_view(type(self).__name__, self._all_params())
        if closure is not None or not callers.is_checkpointing():
            return False
        members = self._members(groups)
        self._prepare_histories(members)
        self._create_state(members)
        return True

    def _groups(self) -> list[Options]:
        return [self._options(group) for group in self.param_groups]

    def _options(self, group: dict[str, Any]) -> Options:
        return group

    def _all_params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _terminated_steps(self) -> tuple[int | None, ...]:
        return (None,) * self._height

    def _record_of(self, param: Tensor) -> tuple[Options, State]:
        """A parameter's options, and a shallow copy of its state."""
        for options in map(self._options, self.param_groups):
            if any(p is param for p in options["params"]):
                return options, dict(self._own_state.get(param, {}))
        raise ValueError("this tensor is not one of the optimizer's parameters")

    def _count_step(self) -> None:
        held = self._held_counters()
        self._latest_counters = {**held, "step": held["step"] + 1}
        self.param_groups[0][self._counters_key] = self._latest_counters

    def _evaluate(self, closure: Closure | None, watch: bool) -> Evaluation:
        if closure is None:
            return Evaluation()
        if not watch or hasattr(closure, "reevaluate"):
            return Evaluation(call(closure), repeatable=watch, unseen=False)
        return call_and_watch(closure, self._all_params())

    def _evaluate_again(self, closure: Closure, rows: list[int]) -> Any:
        if hasattr(closure, "reevaluate"):
            return closure.reevaluate(rows)
        Optimizer.zero_grad(self, set_to_none=False)
        return call(closure)

    def _members(self, groups: list[Options]) -> list[ActiveParam]:
        return active_params(groups, self._own_state, type(self).__name__)

    def _perturb_and_record(
        self,
        members: list[ActiveParam],
        armed: list[Options],
        closure: Closure | None,
        first: Evaluation,
        norms: Tensor | None = None,
    ) -> Any:
        """Perturb if stuck, and add x to the history. Returns the loss at the new x.

        ``armed`` is all groups if any is past its cooldown, else empty. ``norms`` replaces ‖g‖.
        """
        self._prepare_histories(members)
        rows = self._perturb(members, armed, first, norms) if armed and members else []
        again = rows and first.repeatable and self._reevaluate
        loss = self._evaluate_again(closure, rows) if closure and again else first.loss
        if self._uses_history:
            history.record(members)
        return loss

    def _prepare_histories(self, members: list[ActiveParam]) -> None:
        if not self._uses_history:
            return
        needed = 0
        for param, options, state, _ in members:
            try:
                history.prepare(state, param, options)
            except torch.OutOfMemoryError:
                raise history.too_large(members) from None
            if options["history"] is None and options["counts"] == "exact":
                needed += (state["recorded"] + 1) * param.numel() * param.element_size()
        if needed > self._max_history_bytes:
            raise HistoryLimitError(
                f"at step {self._trigger.step} the full history would pass max_history_bytes = "
                f"{self._max_history_bytes:,}: raise that limit, or use a practical form with a "
                "finite history or counts='moments'"
            )

    def _gradient_norms(self, members: list[ActiveParam]) -> Tensor:
        return row_norms(gradients(members), self._height)

    def _perturb(
        self,
        members: list[ActiveParam],
        groups: list[Options],
        first: Evaluation,
        norms: Tensor | None,
    ) -> list[int]:
        """Perturb the rows that are stuck, and return them."""
        trigger = self._trigger
        if self._ranks_may_differ:
            trigger.streams = ranks.first_ranks(trigger.streams, members[0].param.device)
            self._trigger, self._ranks_may_differ = trigger, False
        d = sum(member.param.numel() for member in members) // self._height
        norms = self._gradient_norms(members) if norms is None else norms
        sizes = self._gauge.read(norms, first.raw_norm, members, d, trigger.step)
        verdict = None
        if self._parts.trigger is not None:
            memory = copy.deepcopy(trigger.memory[0])  # a state dict may refer to the old one
            threshold = members[0].options["grad_threshold"]
            now = TriggerInput(trigger.step, sizes, first.loss, threshold, memory)
            verdict = checked_verdict(self._parts.trigger(now), self._height)
            self._trigger = trigger = replace(trigger, memory=(now.state,))
        stuck = {
            index: rows
            for index in dict.fromkeys(member.group for member in members)
            if (rows := trigger.stuck(index, groups[index], sizes, verdict))
        }
        if not stuck:
            return []
        if first.unseen and verdict is None:
            self._gauge.warn_if_clipped(members, sizes)
        states = list(trigger.streams)
        for rows in dict.fromkeys(stuck.values()):
            chosen = [member for member in members if stuck.get(member.group) == rows]
            self._add_noise(chosen, Draw(list(rows), [states[r] for r in rows], self._height, d))
            for row in rows:
                states[row] = streams.advance(states[row], d + 1)
        self._trigger = trigger.fired(stuck, states)
        return sorted(set().union(*stuck.values()))

    def _add_noise(self, members: list[ActiveParam], draw: Draw) -> None:
        if self._parts.weight is not None or self._parts.noise is not None:
            add_own_noise(members, draw, self._parts, self._trigger.step)
        else:
            (add_occupation_noise if self._uses_history else add_ball_noise)(members, draw)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, with options of its own. It starts with an empty history."""
        check_names(param_group, self.defaults)
        check_values({key: param_group.get(key, value) for key, value in self.defaults.items()})
        super().add_param_group(param_group)
        self._join(self.param_groups[-1])

    def _join(self, group: dict[str, Any]) -> None:
        callers.refuse_partial_view(type(self).__name__, group["params"])
        # The counters live in the first group. Before it exists, they are in an attribute.
        self._trigger = (vars(self).pop("_first_counters", None) or self._trigger).with_new_group()
        if self._stacked:
            check_stacked(group["params"], self._height)

    def state_dict(self) -> dict[str, Any]:
        """torch's state dict. The key ``"perturbation"`` repeats the first group's counters."""
        self._held_counters()
        return state_dicts.for_saving(super().state_dict(), self._counters_key)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue exactly where ``state_dict`` was taken. It is copied, never shared."""
        saved = state_dicts.for_loading(state_dict, self._counters_key)
        if state_dicts.seed_count(saved, self._counters_key) != self._height:
            raise ValueError(
                f"this is not the state of a {type(self).__name__} with {self._height} seed(s): "
                "load it into an optimizer built like the one that saved it"
            )
        check_same(self._described_parts, state_dicts.described_parts(saved, self._counters_key))
        super().load_state_dict(saved)
        state_dicts.finish_loading(self._own_state, self._all_params(), saved)

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only defaults, state and param_groups. Hooks and patches stay behind.
        own = {
            name: value
            for name, value in vars(self).items()
            if name.startswith("_") and not name.startswith("_optimizer_") and not callable(value)
        }
        return {**super().__getstate__(), **own, "state": self._own_state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_streams" in state:
            state_dicts.upgrade_pickled(vars(self), self._counters_key)
            self._gauge = GradNormReader()
