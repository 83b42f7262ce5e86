"""The meta algorithm (Algorithms 1 and 2): perturb when stuck, then take the base step."""

import copy
import dataclasses
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pgdot.optim import moments, occupation, ranks, resolution, streams
from pgdot.optim.activity import Activity
from pgdot.optim.closure import Closure, call, call_and_watch
from pgdot.optim.history import HistoryLimitError
from pgdot.optim.layout import row_norms, working_dtype
from pgdot.optim.noise import Draw, Member, add_ball_noise, add_occupation_noise
from pgdot.optim.options import MAX_HISTORY_BYTES, Options, check_names, check_values
from pgdot.optim.trigger import Trigger

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Seed = int | Sequence[int] | None


class PerturbedOptimizer(Optimizer):
    """The trigger and the noise, around a base step that a subclass supplies.

    With a sequence of seeds, dimension 0 of every parameter counts independent runs. Each such
    row has its own gradient norm, cooldown and random stream; an ordinary model is one row.
    A closure of stacked seeds may have a method ``reevaluate(rows)``, which must overwrite the
    gradient of just those rows. It is then called in place of a second full evaluation.
    """

    def __init__(
        self,
        params: Params,
        defaults: dict[str, Any],
        seed: Seed,
        reevaluate: bool,
        max_history_bytes: int = MAX_HISTORY_BYTES,
    ) -> None:
        check_values({**self._options(defaults), "max_history_bytes": max_history_bytes})
        seeds = _seeds(seed)
        self._stacked = isinstance(seed, Sequence)
        self._height = len(seeds)
        self._uses_history = "counts" in self._options(defaults)
        self._reevaluate = reevaluate
        self._max_history_bytes = max_history_bytes
        self._streams = [streams.start(s) for s in seeds]
        self._ranks_may_differ = seed is None
        self._trigger = Trigger([0] * self._height)
        self._next_resolution_check: float = 0
        super().__init__(params, defaults)

    @property
    def activity(self) -> Activity:
        """A read-only view: the perturbations so far, and the current L, R and p."""
        return Activity(self)

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the closure's loss from before any perturbation.

        After a perturbation the closure is called again, so that the step uses the gradient at
        the new point. Without a closure, or under gradient accumulation, the step uses the
        gradient at hand.
        """
        groups = self._groups()
        armed = self._trigger.armed(groups)
        loss, repeatable = self._evaluate(closure, watch=armed and self._reevaluate)
        members = self._members(groups)
        if self._uses_history:
            self._prepare_histories(members)
        rows = self._perturb(members, groups) if armed and members else []
        current = self._evaluate_again(closure, rows) if closure and rows and repeatable else loss
        if self._uses_history:
            for param, options, state, _ in members:
                occupation.record(state, param, options)
        self._descend(members, closure, current)
        self._trigger.step += 1
        return loss

    def _descend(self, members: list[Member], closure: Closure | None, loss: Any) -> None:
        """The base step, from the point x_t at which the closure gave ``loss``."""
        raise NotImplementedError

    def _groups(self) -> list[Options]:
        return [self._options(group) for group in self.param_groups]

    def _options(self, group: dict[str, Any]) -> Options:
        return group

    def _terminated_steps(self) -> tuple[int | None, ...]:
        return (None,) * self._height

    def _evaluate(self, closure: Closure | None, watch: bool) -> tuple[Any, bool]:
        if closure is None:
            return None, False
        if not watch or hasattr(closure, "reevaluate"):
            return call(closure), watch
        return call_and_watch(closure, [p for g in self.param_groups for p in g["params"]])

    def _evaluate_again(self, closure: Closure, rows: list[int]) -> Any:
        if hasattr(closure, "reevaluate"):
            return closure.reevaluate(rows)
        self.zero_grad(set_to_none=False)
        return call(closure)

    def _members(self, groups: list[Options]) -> list[Member]:
        members = []
        for index, options in enumerate(groups):
            for param in options["params"]:
                grad = param.grad
                if grad is None or not param.requires_grad or not param.numel():
                    continue
                if grad.layout != torch.strided or grad.is_complex():
                    kind = "complex" if grad.is_complex() else "sparse"
                    raise RuntimeError(
                        f"{type(self).__name__} does not support {kind} gradients: "
                        "give that parameter to another optimizer"
                    )
                members.append(Member(param, options, self.state[param], index))
        return members

    def _prepare_histories(self, members: list[Member]) -> None:
        needed = 0
        for param, options, state, _ in members:
            occupation.prepare(state, param, options)
            if options["history"] is None and options["counts"] == "exact":
                needed += (state["recorded"] + 1) * param.nbytes
        if needed > self._max_history_bytes:
            raise HistoryLimitError(
                f"at step {self._trigger.step} the full history would pass max_history_bytes = "
                f"{self._max_history_bytes:,}: raise that limit, or use a practical form with a "
                "finite history or counts='moments'"
            )

    def _gradient_norms(self, members: list[Member]) -> Tensor:
        return row_norms([m.param.grad for m in members if m.param.grad is not None], self._height)

    def _perturb(self, members: list[Member], groups: list[Options]) -> list[int]:
        """Perturb the rows that are stuck, and return them."""
        if self._ranks_may_differ:
            self._streams = ranks.first_ranks(self._streams, members[0].param.device)
            self._ranks_may_differ = False
        d = sum(member.param.numel() for member in members) // self._height
        norms = self._read_norms(members, d)
        stuck: dict[tuple[int, ...], list[Member]] = {}
        for index in dict.fromkeys(member.group for member in members):
            if fired := self._trigger.fire(index, groups[index], norms):
                stuck.setdefault(tuple(fired), []).extend(m for m in members if m.group == index)
        if not stuck:
            return []
        for rows, chosen in stuck.items():
            self._add_noise(
                chosen, Draw(list(rows), [self._streams[r] for r in rows], self._height, d)
            )
            for row in rows:
                self._streams[row] = streams.advance(self._streams[row], d + 1)
        perturbed = sorted(set().union(*stuck))
        for row in perturbed:
            self._trigger.perturbations[row] += 1
        return perturbed

    def _add_noise(self, members: list[Member], draw: Draw) -> None:
        (add_occupation_noise if self._uses_history else add_ball_noise)(members, draw)

    def _read_norms(self, members: list[Member], d: int) -> list[float]:
        """The step's one host read. Now and then the check of the dtype's resolution shares it."""
        norms = self._gradient_norms(members)
        if self._trigger.step < self._next_resolution_check:
            return norms.tolist()
        sizes = [size.to(norms) for size in resolution.magnitudes(members, self._height)]
        values = torch.cat([norms, *sizes]).tolist()
        warned = resolution.warn_if_lost(members, values[self._height :], d)
        self._next_resolution_check = (
            torch.inf if warned else self._trigger.step + resolution.RECHECK_STEPS
        )
        return values[: self._height]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, with options of its own. It starts with an empty history."""
        check_names(param_group, self.defaults, only_near_misses=False)
        check_values({**self.defaults, **param_group})
        super().add_param_group(param_group)
        self._join(self.param_groups[-1])

    def _join(self, group: dict[str, Any]) -> None:
        self._trigger.add_group()
        for param in group["params"]:
            if self._stacked and param.shape[:1] != (self._height,):
                raise ValueError(
                    f"with {self._height} seeds, dimension 0 of every parameter must be "
                    f"{self._height}, but one has shape {tuple(param.shape)}: "
                    "stack the seeds' parameters, or pass one int as seed"
                )

    def state_dict(self) -> dict[str, Any]:
        """torch's state dict, plus the counters and random streams under ``"perturbation"``."""
        own = {"streams": list(self._streams), "trigger": dataclasses.asdict(self._trigger)}
        return {**super().state_dict(), "perturbation": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue exactly where ``state_dict`` was taken. It is copied, never shared."""
        own = state_dict.get("perturbation")
        if own is None or len(own["streams"]) != self._height:
            raise ValueError(
                f"this is not the state of a {type(self).__name__} with {self._height} seed(s): "
                "load it into an optimizer built like the one that saved it"
            )
        saved = copy.deepcopy(state_dict)
        super().load_state_dict(saved)
        self._streams = saved["perturbation"]["streams"]
        self._trigger = Trigger(**saved["perturbation"]["trigger"])
        # torch has cast every tensor to its parameter's dtype, which may be too narrow.
        for group, saved_group in zip(self.param_groups, saved["param_groups"], strict=True):
            for param, index in zip(group["params"], saved_group["params"], strict=True):
                for key, value in saved["state"].get(index, {}).items():
                    if key in moments.KEYS:
                        self.state[param][key] = value.to(param.device, working_dtype(param))

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only defaults, state and param_groups. Hooks and patches stay behind.
        own = {
            name: value
            for name, value in vars(self).items()
            if name.startswith("_") and not name.startswith("_optimizer_") and not callable(value)
        }
        return {**super().__getstate__(), **own}


def _seeds(seed: Seed) -> list[int]:
    if seed is None:
        return [int(torch.randint(2**62, (), device="cpu"))]
    try:
        seeds = [operator.index(s) for s in (seed if isinstance(seed, Sequence) else [seed])]
    except TypeError:
        seeds = []
    if not seeds:
        raise ValueError(f"seed must be an int, a non-empty list of ints or None, got {seed!r}")
    return seeds
