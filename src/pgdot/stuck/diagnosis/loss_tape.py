"""Record the operations between a model's last layers and its loss, to replay them at will.

That gives the loss of one batch as a function of the last layers' outputs, however the user has
written it. Calling that function runs neither the model nor the user's code.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

from pgdot.stuck.diagnosis.operations import Call, Watcher, is_dense
from pgdot.stuck.diagnosis.training import Training

# torch's functions that apply weights. With other weights, the result of one can be anything.
_LAYERS = re.compile(r"linear|bilinear|conv(_transpose)?\dd|embedding(_bag)?|(?!local)\w+_norm")
_PRODUCTS = {"matmul", "mm", "bmm", "addmm", "mv", "einsum"}
RECURRENT = re.compile(r"(lstm|gru|rnn_tanh)(_cell)?")  #: their outputs lie between −1 and 1
_IN_PLACE = re.compile(r".*[^_]_|__(setitem|i[a-z]+)__")
_REPLAY_TOLERANCE = 0.02  # the step may have run in bfloat16, and the replay is in float32


class _Origin(Enum):
    WEIGHTS = auto()  #: computed from weights alone
    HIDDEN = auto()  #: by code that torch does not show, such as a custom autograd function


@dataclass(eq=False)
class Output:
    """What a last layer gave."""

    value: Tensor
    layer: str  #: the name of its weight, if that is known
    call: tuple[str, int]  #: the function's name, and the number of that call within the step
    is_recurrent: bool

    def rows(self, values: Tensor) -> Tensor:
        """Values of this shape, with one row for each sample or token."""
        if self.call[0].startswith("conv"):
            return values.flatten(1)
        return values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)


@dataclass(eq=False)
class Operation:
    function: Any
    call: tuple[str, int]
    arguments: Any  #: args and kwargs, with a node in the place of each tensor that has one
    result_index: int | None
    is_in_place: bool
    where: str  #: only if it maps one tensor to another of its shape, as an activation does

    @property
    def inputs(self) -> list[Any]:
        return tree_leaves(self.arguments)


class OutputLoss:
    """Call it with a tensor for each of ``outputs``."""

    def __init__(self, root: Operation | Output) -> None:
        self._root, self.outputs, self.operations = root, list[Output](), list[Operation]()
        done, todo = set(), [root]
        while todo:  # without recursion, since a loss may add up thousands of terms
            node = todo[-1]
            inputs = node.inputs if isinstance(node, Operation) else []
            if waiting := [
                n for n in inputs if isinstance(n, Operation | Output) and n not in done
            ]:
                todo += waiting
            elif todo.pop() not in done:
                done.add(node)
                (self.outputs if isinstance(node, Output) else self.operations).append(node)  # type: ignore[arg-type]

    @property
    def data(self) -> list[tuple[Operation, Tensor]]:
        """The targets, masks and weights that enter the loss, each with what takes it."""
        found = ((one, value) for one in self.operations for value in one.inputs)
        return [(one, value) for one, value in found if is_dense(value) and value.numel() > 1]

    def __call__(
        self,
        values: Sequence[Tensor],
        without: Operation | Output | None = None,
        other_data: dict[Tensor, Tensor] | None = None,
    ) -> Tensor:
        known: dict[Any, Tensor] = dict(other_data or {})
        for output, value in zip(self.outputs, values, strict=True):
            is_bounded = output.is_recurrent and output is not without
            known[output] = value.clamp(-1, 1) if is_bounded else value

        def filled(value: Any) -> Any:
            is_node = isinstance(value, Operation | Output | Tensor)
            return _widened(known.get(value, value)) if is_node else value

        for one in self.operations:
            args, kwargs = tree_map(filled, one.arguments)
            if one is without or "dropout" in one.call[0]:
                known[one] = next(filter(torch.is_tensor, tree_leaves((args, kwargs))))
                continue
            if one.is_in_place:
                args[0] = args[0].clone()
            if one.call[0] == "binary_cross_entropy":
                _check_probabilities(kwargs["input"] if "input" in kwargs else args[0])
            result = one.function(*args, **kwargs)
            result = args[0] if result is None else result
            known[one] = result if one.result_index is None else result[one.result_index]
        return known[self._root].sum()


def _check_probabilities(values: Tensor) -> None:
    """On a GPU, torch's own check is an assert that ends the process's use of the device."""
    if not ((values >= 0) & (values <= 1)).all():
        raise RuntimeError("binary_cross_entropy needs inputs between 0 and 1")


def _widened(tensor: Any) -> Any:
    return tensor.float() if tensor.dtype in (torch.half, torch.bfloat16) else tensor


class LossTape(Watcher):
    """Records up to the first ``backward()``."""

    def __init__(self, training: Training) -> None:
        super().__init__(training, {})
        self._nodes: Any = WeakIdKeyDictionary()  # so that earlier layers' outputs are freed
        self._calls: Counter[str] = Counter()
        self._overwritten: Tensor | None = None
        self._loss: tuple[Any, Tensor] | None = None

    def recorded(self) -> tuple[OutputLoss, float] | None:
        """The function and its value in the step, unless a replay gives another value."""
        if self._loss is None or not isinstance(self._loss[0], Operation | Output):
            return None
        loss, real = OutputLoss(self._loss[0]), float(self._loss[1])
        if any(operation.call[0] == "grad" for operation in loss.operations):
            return None  # it has a derivative of the model, which the outputs alone do not give
        again = float(loss([output.value for output in loss.outputs]))
        is_random = any("dropout" in operation.call[0] for operation in loss.operations)
        is_alike = math.isclose(again, real, rel_tol=_REPLAY_TOLERANCE, abs_tol=1e-6)
        return (loss, real) if is_alike or is_random or not math.isfinite(real) else None

    def before(self, call: Call) -> None:
        if self._loss is not None or not call.tensors:
            return
        first = call.tensors[0]
        if call.name == "backward":
            node = self._node(first) if first.numel() == 1 else None
            self._loss = node, first.detach().clone()
            self._nodes.clear()
        elif _IN_PLACE.fullmatch(getattr(call.function, "__name__", "")):
            is_data = not first.requires_grad and any(t.requires_grad for t in call.tensors)
            self._overwritten = first.clone() if is_data else None

    def _node(self, tensor: Tensor) -> Any:
        if not tensor.requires_grad:
            return None
        return self._nodes.get(tensor) or (_Origin.WEIGHTS if tensor.is_leaf else _Origin.HIDDEN)

    def after_any(self, call: Call, result: Any) -> None:
        overwritten, self._overwritten = self._overwritten, None
        made = call.args[0] if call.name == "setitem" else result
        parts: list[tuple[int | None, Any]]
        parts = list(enumerate(made)) if isinstance(made, tuple | list) else [(None, made)]
        parts = [(i, t) for i, t in parts if isinstance(t, Tensor) and t.grad_fn is not None]
        if self._loss is not None or not parts:
            return
        self._calls[call.name] += 1
        number = call.name, self._calls[call.name]
        nodes = [self._node(t) for t in call.tensors if t is not made or overwritten is None]
        is_recurrent = bool(RECURRENT.fullmatch(call.name))
        for index, tensor in parts:
            node: Any
            if (is_recurrent or _is_layer(call, nodes)) and is_dense(tensor):
                layer = next(filter(None, map(self.training.names.get, call.tensors)), "")
                node = Output(_widened(tensor.detach().clone()), layer, number, is_recurrent)
            elif _Origin.HIDDEN in nodes:
                node = _Origin.HIDDEN
            elif not any(isinstance(one, Operation | Output) for one in nodes):
                node = _Origin.WEIGHTS
            else:
                node = self._operation(call, number, index, tensor, overwritten)
            self._nodes[tensor] = node

    def _operation(
        self,
        call: Call,
        number: tuple[str, int],
        index: int | None,
        result: Tensor,
        overwritten: Tensor | None,
    ) -> Operation:
        def placeholder(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            if value is result and overwritten is not None:
                return overwritten
            node = self._node(value)
            return value.detach().clone() if node is _Origin.WEIGHTS else node or value

        first, *others = call.tensors
        keeps_shape = not others and result.numel() > 1 and first.shape == result.shape
        return Operation(
            call.function,
            number,
            tree_map(placeholder, (call.args, call.kwargs)),
            index,
            is_in_place=bool(call.args) and result is call.args[0],
            where=self.training.where() if keeps_shape else "",
        )


def _is_layer(call: Call, nodes: list[Any]) -> bool:
    if call.name in _PRODUCTS:
        return _Origin.WEIGHTS in nodes and any(node is not _Origin.WEIGHTS for node in nodes)
    has_weights = len(call.tensors) > 1 and any(map(_is_weight, call.tensors[1:], nodes[1:]))
    return has_weights and bool(_LAYERS.fullmatch(call.name))


def _is_weight(tensor: Tensor, node: Any) -> bool:
    """A frozen layer is a layer too."""
    return node is _Origin.WEIGHTS or isinstance(tensor, torch.nn.Parameter)


class Replacing(Watcher):
    """Changes the calls that a tape has numbered so: ``change(function, *args)`` runs instead."""

    def __init__(
        self, training: Training, calls: Sequence[tuple[str, int]], change: Callable[..., Any]
    ) -> None:
        super().__init__(training, {})
        self._chosen, self._change = set(map(tuple, calls)), change
        self._calls: Counter[str] = Counter()

    def before(self, call: Call) -> None:
        if any(tensor.requires_grad for tensor in call.tensors):
            self._calls[call.name] += 1
            if (call.name, self._calls[call.name]) in self._chosen:
                call.function = partial(self._change, call.function)
