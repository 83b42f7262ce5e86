"""See whether one sample's output depends on the other samples of its batch."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from pgdot.stuck.diagnosis.loss_tape import RECURRENT
from pgdot.stuck.diagnosis.operations import Call, Watcher, is_dense
from pgdot.stuck.diagnosis.training import Training
from pgdot.stuck.replay.draws import seed_devices_in_use

_MOST_MODULES = 4  # that the step calls itself
_ROUNDING = 100  # times the outputs' precision: a smaller change may come from another kernel
_MOST_ROUNDING = 0.1  # of their size, or nothing would show in bfloat16


class Mixing(NamedTuple):
    module: str
    is_whole_model: bool
    #: For each of the input's first two axes that could be the batch's: how much one sample's
    #: output changed when it replaced all others, as a share of how much the others' changed.
    shares: dict[int, float]
    shape: list[int]  #: of the input
    is_by_design: bool  #: as where data says which samples meet, such as a graph's edges


@contextmanager
def measuring(training: Training, results: dict[str, Any]) -> Iterator[None]:
    """After the step, call the modules again that it called itself, on changed inputs."""
    calls: dict[nn.Module, Any] = {}
    running: list[nn.Module] = []

    def enter(module: nn.Module, args: Any, kwargs: Any) -> None:
        if not running and torch.is_grad_enabled():
            calls.setdefault(module, tree_map(_detached, (args, kwargs)))
        running.append(module)

    def leave(*_: object) -> None:
        running.pop()

    with ExitStack() as stack:
        for layer in training.layers:
            if next(layer.parameters(), None) is not None:
                stack.enter_context(layer.register_forward_pre_hook(enter, with_kwargs=True))
                stack.enter_context(layer.register_forward_hook(leave, always_call=True))
        yield
    trained = {param for param in training.names if param.requires_grad}
    for module, arguments in list(calls.items())[:_MOST_MODULES]:
        is_whole = trained <= set(module.parameters())
        if found := _measure(training, module, arguments, is_whole):
            results[found.module] = tuple(found)


def _detached(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else value


def _measure(
    training: Training, module: nn.Module, arguments: Any, is_whole: bool
) -> Mixing | None:
    inputs = [value for value in tree_leaves(arguments) if is_dense(value) and value.ndim]
    if not inputs:
        return None
    shape = max(inputs, key=Tensor.numel).shape
    # Only single layers, since a whole model may take another path or give another result.
    modes = {
        part: part.training for part in module.modules() if next(part.children(), None) is None
    }
    links, shares = _Links(training, {}), {}
    try:
        for part in modes:  # BatchNorm mixes samples by design
            part.training = False
        output = partial(_output, module)
        with links:
            plain = output(arguments)
        repeats = plain is not None and torch.allclose(plain, output(arguments))
        if plain is not None and not repeats:  # it may draw noise in eval mode too
            output = partial(_output, module, is_seeded=True)
            plain = output(arguments)
            # One that carries a hidden state from call to call still changes by itself.
            repeats = torch.allclose(plain, output(arguments))
        for axis in range(min(2, len(shape))) if repeats else ():
            repeat = partial(_repeat_one, shape, axis)
            with suppress(RuntimeError, IndexError, ValueError):  # lengths no longer fit, say
                changed = output(tree_map(repeat, arguments))
                if (share := _share(plain, changed, shape[axis])) is not None:
                    shares[axis] = share
    finally:
        for part, mode in modes.items():
            part.training = mode
    return Mixing(training.describe(module), is_whole, shares, list(shape), links.were_seen)


def _output(module: nn.Module, arguments: Any, is_seeded: bool = False) -> Any:
    args, kwargs = tree_map(_detached, arguments)
    if is_seeded:
        seed_devices_in_use(0)
    found = (value for value in tree_leaves(module(*args, **kwargs)) if is_dense(value))
    return next((t.detach() for t in found if t.is_floating_point() and t.ndim), None)


def _repeat_one(shape: torch.Size, axis: int, value: Any) -> Any:
    """The middle one, since a recurrent layer's first output depends on no other."""
    if not is_dense(value) or value.shape != shape:
        return value
    return value.narrow(axis, shape[axis] // 2, 1).expand(shape).contiguous()


def _share(plain: Tensor, changed: Tensor, samples: int) -> float | None:
    """The least for any way in which the output may hold its samples. None if nothing changed."""
    if samples < 2 or plain.shape != changed.shape:
        return None
    change = (changed.float() - plain.float()).abs().nan_to_num(0, 0, 0)
    size = plain.float().nan_to_num(0, 0, 0).abs().max()
    precision = torch.finfo(plain.dtype).eps
    if not change.max() > min(_MOST_ROUNDING, _ROUNDING * precision) * size:
        return None
    shares = []
    for axis, length in enumerate(plain.shape):
        if length % samples == 0:
            along = change.movedim(axis, 0)
            first, last = along.unflatten(0, (samples, -1)), along.unflatten(0, (-1, samples))
            shares += [first[samples // 2].mean(), last[:, samples // 2].mean()]
    if not shares:
        return math.inf
    return float(min(shares) / change.mean()) if min(shares) > precision * size else 0.0


class _Links(Watcher):
    """Looks for hidden values that are indexed by data, or multiplied by a matrix of data.

    And for an RNN that reads a single sequence, whose rows may be steps in time and not samples.
    """

    were_seen = False

    def after(self, call: Call, result: Tensor) -> None:
        if not result.is_floating_point() or "embedding" in call.name:
            return
        data = [t for t in call.tensors if not t.requires_grad and t.ndim]
        weights = (t for t in call.tensors if isinstance(t, nn.Parameter))
        if call.name == "batch_norm":  # without running statistics it mixes in eval mode too
            self.were_seen |= bool(call.kwargs.get("training"))
        elif RECURRENT.fullmatch(call.name) and not call.name.endswith("_cell"):
            rows = call.tensors[0].shape[:-1]
            self.were_seen |= rows.numel() == max(rows, default=1)
        elif "mm" in call.name or call.name in ("matmul", "rmatmul", "einsum"):
            self.were_seen |= bool(data) and next(weights, None) is None
        elif any(word in call.name for word in ("getitem", "index", "gather", "scatter")):
            self.were_seen |= any(t.dtype in (torch.int64, torch.int32) for t in data)
