"""All that an optimizer of another package remembers, as a checkpoint can hold it.

Many keep counters, queues or inner optimizers outside their ``state_dict``, or put enums into it.
So their attributes are saved too, and are written back into an optimizer that was built alike.
"""

import sys
from collections import defaultdict, deque
from collections.abc import Sequence
from enum import Enum
from operator import attrgetter
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves

from pgdot.optim.interop.optimizers import all_param_groups, nested_optimizers
from pgdot.random_state import is_generator, save_generator
from pgdot.training.checkpoint import PLAIN, StartOver, is_kept_whole

_COMPLETE = ("torch", "pgdot")  # the state dicts of these packages hold everything
_MISSING = object()


def save(optimizer: Optimizer) -> dict[str, Any] | None:
    """What is needed besides its state dict, if anything."""
    packages = {_package(one) for one in nested_optimizers(optimizer)}
    is_whole = is_kept_whole(optimizer.state_dict())
    if is_whole and packages <= set(_COMPLETE):
        return None
    attributes = _Writer(_parameters(optimizer), packages).write(optimizer)
    return {"has_state_dict": is_whole, "attributes": attributes}


def load(optimizers: Sequence[Optimizer], states: list[Any], more: list[Any] | None) -> None:
    """``more`` has what ``save`` gave for each. Earlier releases saved only the state dicts."""
    for optimizer, state, own in zip(optimizers, states, more or [None] * len(states), strict=True):
        if own is None:
            optimizer.load_state_dict(state)
            continue
        if own["has_state_dict"] and _has_own_loading(optimizer):
            optimizer.load_state_dict(state)  # it may make objects that the attributes then fill
        _Reader(_parameters(optimizer), type(optimizer).__name__).read(own["attributes"], optimizer)


def _has_own_loading(optimizer: Optimizer) -> bool:
    """torch's would part the groups of a wrapper from those of the optimizer inside it."""
    return type(optimizer).load_state_dict is not Optimizer.load_state_dict


def _package(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _parameters(optimizer: Optimizer) -> list[Tensor]:
    return list(dict.fromkeys(p for group in all_param_groups(optimizer) for p in group["params"]))


def _attributes(value: Any) -> dict[str, Any]:
    """Without torch's hooks."""
    return {name: item for name, item in vars(value).items() if not name.startswith("_optimizer_")}


class _Writer:
    """Gives a plain value as it is, and any other as its kind, its number and its content."""

    def __init__(self, params: list[Tensor], packages: set[str]) -> None:
        self._packages = packages - {"torch"}
        self._seen = {id(param): (number, param) for number, param in enumerate(params)}
        self._of_params = set(self._seen)

    def write(self, value: Any) -> Any:
        if type(value) is int and value in self._of_params:  # as the key of a parameter's state
            return ["id", self._seen[value][0], None]
        if type(value) in PLAIN:
            return value
        if id(value) in self._seen:
            return ["again", self._seen[id(value)][0], None]
        number = len(self._seen)
        self._seen[id(value)] = number, value
        kind, content = self._content(value)
        return [kind, number, content]

    def _content(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, Tensor):
            return "tensor", [value.detach(), value.is_cpu]
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            return "array", [np.asarray(value), isinstance(value, np.generic)]
        if isinstance(value, Enum):
            return "enum", [type(value).__module__, type(value).__qualname__, value.name]
        if is_generator(type(value)):
            return "generator", self.write(save_generator(value).state)
        if type(value) in (list, tuple, set, deque):
            return type(value).__name__, [*map(self.write, value), getattr(value, "maxlen", None)]
        if isinstance(value, dict):
            pairs = [[self.write(key), self.write(item)] for key, item in value.items()]
            return "dict", [pairs, isinstance(value, defaultdict)]
        is_helper = _package(value) in self._packages and not isinstance(value, nn.Module)
        if isinstance(value, Optimizer) or (is_helper and hasattr(value, "__dict__")):
            return "object", {name: self.write(item) for name, item in _attributes(value).items()}
        return "other", type(value).__name__  # such as a function, or the model


class _Reader:
    """Fills the containers and objects that are there, since others may refer to them."""

    def __init__(self, params: list[Tensor], name: str) -> None:
        self._device, self._name = params[0].device, name
        self._seen: dict[int, Any] = dict(enumerate(params))

    def read(self, saved: Any, present: Any = _MISSING) -> Any:
        if not isinstance(saved, list):
            return saved
        kind, number, content = saved
        if kind == "again":
            return self._seen[number]
        if kind == "id":
            return id(self._seen[number])
        if kind == "dict":
            return self._dict(number, content[0], content[1], present)
        if kind in ("list", "tuple", "set", "deque"):
            value = self._sequence(kind, content, present)
        elif kind == "tensor":
            value = content[0] if content[1] else content[0].to(self._device)
        elif kind == "array":
            value = content[0][()] if content[1] else content[0]
        elif kind == "enum":
            value = _member(*content)
        elif present is _MISSING or present is None:
            raise StartOver(f"{self._name} makes objects as it runs, which no checkpoint can hold")
        else:
            value = self._seen[number] = present
            if kind == "generator":
                save_generator(present).set(self.read(content))
            elif kind == "object":
                for name, item in content.items():
                    vars(present)[name] = self.read(item, vars(present).get(name, _MISSING))
        self._seen[number] = value
        return value

    def _dict(self, number: int, pairs: list[Any], has_default: bool, present: Any) -> Any:
        if has_default and not isinstance(present, defaultdict):
            raise StartOver(f"{self._name} makes objects as it runs, which no checkpoint can hold")
        table = self._seen[number] = present if isinstance(present, dict) else {}
        before = dict(table)
        table.clear()
        for saved_key, item in pairs:
            key = self.read(saved_key)
            table[key] = self.read(item, before.get(key, _MISSING))
        return table

    def _sequence(self, kind: str, content: list[Any], present: Any) -> Any:
        *saved, longest = content
        before = dict(enumerate(present)) if isinstance(present, list | tuple | deque) else {}
        items = [self.read(item, before.get(place, _MISSING)) for place, item in enumerate(saved)]
        if kind == "deque":
            return deque(items, longest)
        if kind == "list" and isinstance(present, list):
            present[:] = items
            return present
        return {"list": list, "tuple": tuple, "set": set}[kind](items)


def _member(module: str, name: str, member: str) -> Enum:
    """A checkpoint's names are looked up only in what is already imported, and never called."""
    try:
        return attrgetter(name)(sys.modules[module]).__members__[member]
    except (KeyError, AttributeError):
        raise StartOver(f"its optimizer's {name} cannot be found again") from None


def size_in_bytes(optimizers: Sequence[Optimizer]) -> int:
    """The memory of all the tensors and arrays that they keep, apart from the parameters."""
    kept = tree_leaves([save(optimizer) or optimizer.state_dict() for optimizer in optimizers])
    params = [param for optimizer in optimizers for param in _parameters(optimizer)]
    of_model = _storages([*params, *(param.grad for param in params)])
    sizes = [size for place, size in _storages(kept).items() if place not in of_model]
    return sum(sizes) + sum(one.nbytes for one in kept if isinstance(one, np.ndarray))


def _storages(values: list[Any]) -> dict[int, int]:
    """The bytes at each address, so that views count once."""
    dense = (one for one in values if isinstance(one, Tensor) and not one.is_sparse)
    return {own.data_ptr(): own.nbytes() for own in (one.untyped_storage() for one in dense)}
