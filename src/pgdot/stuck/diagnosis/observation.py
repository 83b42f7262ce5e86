"""Record gradients, updates, inputs and outputs during a few training steps, with hooks."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from pgdot.optim.interop.optimizers import hookable_optimizers
from pgdot.stuck.diagnosis.events import Event, Events, Sighting
from pgdot.stuck.diagnosis.operations import (
    Broadcasting,
    Call,
    LogProbabilities,
    Squashing,
    Together,
    Watcher,
    is_dense,
)
from pgdot.stuck.diagnosis.training import Training
from pgdot.stuck.replay.dependence import Dependence

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
DATA_LAYERS = (nn.Linear, nn.RNNBase, nn.RNNCellBase, *_CONVOLUTIONS)  #: whose inputs are watched
_ROUNDINGS = {"round", "floor", "ceil", "trunc", "sign", "sgn"}  # their gradient is zero
_COLLAPSED = 1e-4  # outputs that vary by less than this share of their size differ only by rounding
_SAME_NORM = 1e-3  # two norms of one gradient agree this well, also in half precision


class _Age(StrEnum):
    """Of a gradient."""

    NEW = auto()
    USED = auto()  #: by an update
    MIXED = auto()  #: a new one on top of a used one


@dataclass
class Observation:
    """Plain values and small tensors on the host. Parameters and layers go by their names."""

    used: list[str] = field(default_factory=list)  #: under autograd, in the order of first use
    moved: list[str] = field(default_factory=list)
    trained_elsewhere: list[str] = field(default_factory=list)  #: used, and in another optimizer
    #: For each parameter that has had a gradient, the rows in which it was ever not zero.
    gradients: dict[str, Tensor] = field(default_factory=dict)
    gradient_norms: list[float] = field(default_factory=list)  #: of each step
    rates: list[float] = field(default_factory=list)  #: the learning rate of each update
    #: For each layer that takes data: each feature's least value, its largest, and its mean.
    inputs: dict[str, Tensor] = field(default_factory=dict)
    #: How far the outputs vary within a batch, as a share of their size.
    output_spreads: list[float] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)  #: the names of torch's that were called
    events: Events = field(default_factory=dict)
    latest: dict[str, tuple[float, str]] = field(default_factory=dict)  #: norms, and their ``_Age``
    samples_actions: bool = False
    #: On a device that adds in no fixed order, the coarsest rounding in the forward pass.
    jitter: float = 0.0

    @property
    def is_collapsed(self) -> bool:
        return max(self.output_spreads, default=1) <= _COLLAPSED

    def state_dict(self) -> dict[str, Any]:
        events = {event.name: tuple(sighting) for event, sighting in self.events.items()}
        latest = {name: (norm, str(age)) for name, (norm, age) in self.latest.items()}
        return vars(self) | {"events": events, "latest": latest}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Observation":
        events = {Event[name]: Sighting(*sighting) for name, sighting in state["events"].items()}
        fields: dict[str, Any] = state | {"events": events}
        return cls(**fields)


def feature_dim(layer: nn.Module) -> int:
    return -1 - len(layer.kernel_size) if isinstance(layer, _CONVOLUTIONS) else -1


@contextmanager
def observing(training: Training, seen: Observation) -> Iterator[None]:
    """Add the step that runs inside to ``seen``."""
    gradients, forward = _Gradients(training, seen), _Forward(training, seen)
    before = {name: _checksum(param) for name, param in training.params.items()}
    with ExitStack() as stack:
        for name, param in training.params.items():
            if param.requires_grad:
                stack.enter_context(param.register_hook(partial(gradients.before_adding, name)))
                after = partial(gradients.after_adding, name)
                stack.enter_context(param.register_post_accumulate_grad_hook(after))
        for optimizer in hookable_optimizers(training.optimizer)[-1:]:
            stack.enter_context(optimizer.register_step_pre_hook(gradients.before_update))
            stack.enter_context(optimizer.register_step_post_hook(gradients.after_update))
        for layer in training.layers:
            if not isinstance(layer, torch.jit.ScriptModule):
                stack.enter_context(layer.register_forward_hook(forward.after_layer))
        stack.enter_context(register_module_parameter_registration_hook(forward.new_parameter))
        watchers = (
            kind(training, seen.events) for kind in (Squashing, LogProbabilities, Broadcasting)
        )
        with Together(forward, *watchers), Dependence() as dependence:
            yield
    seen.samples_actions |= dependence.samples_actions
    forward.finish()
    seen.gradient_norms.append(math.hypot(*gradients.norms.values()))
    moved = [name for name, param in training.params.items() if _checksum(param) != before[name]]
    seen.moved += [name for name in moved if name not in seen.moved]
    if not seen.rates:  # the update is written by hand
        gradients.note_update(name for name in moved if name in training.held)


@torch.no_grad()
def _checksum(param: Tensor) -> int:
    """Of its bits, so that the smallest change shows."""
    return int(param.detach().contiguous().flatten().view(torch.int16).sum())


@torch.no_grad()  # which the watchers skip
def _norm(gradient: Tensor | None) -> float:
    if gradient is None:
        return 0.0
    values = gradient.detach().coalesce().values() if gradient.is_sparse else gradient.detach()
    return float(torch.linalg.vector_norm(values))


class _Gradients:
    def __init__(self, training: Training, seen: Observation) -> None:
        self._training, self._seen = training, seen
        self.norms: dict[str, float] = {}
        self._still_there: dict[str, float] = {}  # what the new gradient is about to be added to

    def before_adding(self, name: str, _: Tensor) -> None:
        self._still_there[name] = _norm(self._training.params[name].grad)

    def after_adding(self, name: str, param: Tensor) -> None:
        norm, age = self._seen.latest.get(name, (0.0, _Age.NEW))
        still_there = self._still_there[name]
        if age == _Age.USED:
            is_kept = 0 < norm < math.inf and math.isclose(still_there, norm, rel_tol=_SAME_NORM)
            age = _Age.MIXED if is_kept else _Age.NEW
        elif not still_there:
            if name in self._training.held and 0 < norm < math.inf:
                self._seen.events[Event.GRADIENT_DISCARDED] = Sighting(where=name)
            age = _Age.NEW
        self._note(name, param, age)

    def _note(self, name: str, param: Tensor, age: str) -> None:
        assert param.grad is not None
        self.norms[name] = norm = _norm(param.grad)
        self._seen.latest[name] = norm, age
        rows = torch.tensor([norm != 0])
        if param.ndim > 1 and not param.grad.is_sparse:
            rows = param.grad.detach().flatten(1).ne(0).any(1).cpu()
        self._seen.gradients[name] = rows | self._seen.gradients.get(name, False)

    def before_update(self, _: object, args: Any, kwargs: Any) -> None:
        seen, held = self._seen, self._training.held_params
        seen.rates.append(self._training.lr())
        waiting = {name for name, (norm, age) in seen.latest.items() if norm and age != _Age.USED}
        if any(_norm(param.grad) for param in held.values()):
            seen.events[Event.UPDATE_WITH_GRADIENT] = Sighting()
        elif waiting & held.keys():
            sighting = Sighting(where=self._training.where())
            seen.events.setdefault(Event.UPDATE_WITHOUT_GRADIENT, sighting)
        if any(map(callable, (*args[1:], *kwargs.values()))):
            seen.events[Event.CLOSURE] = Sighting()
        elif not self.norms:  # the step has set the gradients itself
            for name, param in held.items():
                if param.grad is not None:
                    self._note(name, param, _Age.NEW)

    def after_update(self, *_: object) -> None:
        self.note_update(self._training.held_params)

    def note_update(self, names: Iterable[str]) -> None:
        seen = self._seen
        for name in names:
            if norm := _norm(
                self._training.params[name].grad
            ):  # a closure makes them during the update
                seen.events[Event.UPDATE_WITH_GRADIENT] = Sighting()
                # Only now is it a fault: a GAN's critic has a mixed gradient until it is cleared.
                if seen.latest.get(name, (0.0, _Age.NEW))[1] == _Age.MIXED:
                    seen.events.setdefault(Event.GRADIENT_USED_TWICE, Sighting(where=name))
            seen.latest[name] = norm, _Age.USED


class _Forward(Watcher):
    def __init__(self, training: Training, seen: Observation) -> None:
        super().__init__(training, seen.events)
        self._seen, self._is_first = seen, not seen.gradient_norms
        self._weights: dict[Tensor, None] = {}  # all that are used, also of other networks
        self._predictions: list[Tensor] = []  # what enters one of torch's losses
        self._last_output: list[Tensor] = []
        self._made: dict[Tensor, Sighting] = {}  # new parameters: in what layer, and where

    def before(self, call: Call) -> None:
        if call.name == "backward" and Event.BACKWARD not in self.events:
            self.events[Event.BACKWARD] = Sighting(where=self.training.where())

    def after_any(self, call: Call, result: Any) -> None:
        if Event.BACKWARD not in self.events:
            self._follow_cuts(call, result)
        super().after_any(call, result)

    def _follow_cuts(self, call: Call, result: Any) -> None:
        cut = next(filter(None, map(self.tag_of, call.tensors)), None)
        if call.name in ("numpy", "tolist") and cut:
            self.events.setdefault(Event.GRAPH_CUT, cut)
        if not is_dense(result) or not result.is_floating_point():
            return
        is_of_the_graph = any(t.grad_fn and t.shape == result.shape for t in call.tensors)
        takes_shape_only = call.name.endswith("_like") or call.name.startswith("new_")
        if result.requires_grad:
            if cut:
                self.report_if_trained(result, Event.GRAPH_CUT, cut)
        elif cut:
            self.tag(result, cut)
        elif is_of_the_graph and not takes_shape_only:
            self.tag(result, Sighting(where=self.training.where()))

    def after(self, call: Call, result: Tensor) -> None:
        if not result.requires_grad or call.name == "get":
            return
        self._weights |= {t: None for t in call.tensors if t.requires_grad and t.is_leaf}
        if not result.is_cpu and result.is_floating_point():
            self._seen.jitter = max(self._seen.jitter, torch.finfo(result.dtype).eps)
        if call.name in _ROUNDINGS:
            self.report_if_trained(
                result, Event.ROUNDED, Sighting(call.name, self.training.where())
            )
        is_loss = call.name.endswith("_loss") or "cross_entropy" in call.name
        if is_loss and call.name not in self._seen.losses:
            self._seen.losses.append(call.name)
        if is_loss and call.args and _is_batch(call.args[0]) and call.args[0].requires_grad:
            self._predictions.append(call.args[0].detach())

    def new_parameter(self, layer: nn.Module, _: str, param: Tensor | None) -> None:
        if param is not None and not self._is_first:  # a model may build itself at its first step
            self._made[param] = Sighting(type(layer).__name__, self.training.where())

    def after_layer(self, layer: nn.Module, args: Any, output: Any) -> None:
        if _is_batch(output) and output.requires_grad:
            self._last_output = [output.detach()]
        data = args[0] if args and isinstance(args[0], Tensor) else None
        if data is None or not data.is_floating_point() or data.grad_fn or not data.numel():
            return
        if isinstance(layer, DATA_LAYERS):
            # It fails for a vmapped or sparse tensor, say.
            with suppress(RuntimeError, NotImplementedError), torch.no_grad():
                self._note_input(self.training.layers[layer], data, feature_dim(layer))

    def _note_input(self, name: str, data: Tensor, dim: int) -> None:
        rows = data.detach().movedim(dim, -1).reshape(-1, data.shape[dim]).float()
        new = torch.tensor(torch.stack([rows.amin(0), rows.amax(0), rows.mean(0)]).tolist())
        old = self._seen.inputs.get(name, new)
        bounds = old[0].minimum(new[0]), old[1].maximum(new[1])
        self._seen.inputs[name] = torch.stack([*bounds, old[2].lerp(new[2], 0.3)])

    def finish(self) -> None:
        seen, training = self._seen, self.training
        names = [training.names[param] for param in self._weights if param in training.names]
        seen.used = list(dict.fromkeys([*seen.used, *names]))
        for param, event in self._made.items():
            if param.grad is not None and param not in training.names:
                seen.events.setdefault(Event.NEW_LAYER, event)
        if self._is_first:
            params = (p for p in self._weights if isinstance(p, nn.Parameter))
            others = [p for p in params if training.names.get(p) not in training.held]
            elsewhere = training.in_other_optimizers(others)
            seen.trained_elsewhere = [training.names.get(param, "") for param in elsewhere]
            if any(param not in training.names for param in others):
                seen.events[Event.OTHER_NETWORK] = Sighting()
            if any(not isinstance(t, nn.Parameter) for t in self._weights.keys() - training.names):
                seen.events[Event.LOOSE_WEIGHTS] = Sighting()
        for outputs in self._predictions or self._last_output:
            with suppress(RuntimeError, NotImplementedError):
                outputs = outputs.float().nan_to_num(math.nan, 0, 0)  # masked logits are −∞
                size = float(outputs.abs().max())
                spread = float(outputs.std(0).max()) / size if size else 0.0
                seen.output_spreads.append(spread if math.isfinite(spread) else math.inf)


def _is_batch(value: Any) -> bool:
    return is_dense(value) and value.is_floating_point() and value.ndim > 0 and len(value) > 1
