"""Iterators, queues and open files: what is taken from them or given to them cannot be put back.

So an extra call gets a copy of an iterator if one can be made, and is ended if it would take from
any other, or from a queue. What it puts into a queue or writes to an open file is dropped.
"""

import _csv
import copy
import io
import multiprocessing.queues
import queue
from collections.abc import Callable, Iterator
from types import BuiltinMethodType, FunctionType, MethodType, MethodWrapperType
from typing import Any, NoReturn

from pgdot.stuck.replay.code_facts import per_class
from pgdot.stuck.replay.interception import do_nothing, is_extra_call
from pgdot.stuck.replay.obstacles import CannotUndo, Obstacle


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise CannotUndo(Obstacle.DRAWS_BATCH, ", from a queue")


def _pretend_to_write(_: Any, text: Any) -> int:
    return len(text)


_METHODS = MethodType, BuiltinMethodType, MethodWrapperType
_OF_A_QUEUE = {"put": do_nothing, "put_nowait": do_nothing, "get": _refuse, "get_nowait": _refuse}
# For each kind, what replaces its methods. Each is given the real method first.
_CHANNELS: dict[Any, dict[str, Callable[..., Any]]] = {
    io.IOBase: {"write": _pretend_to_write, "writelines": do_nothing, "truncate": do_nothing},
    _csv.Writer: {"writerow": do_nothing, "writerows": do_nothing},
    queue.Queue | queue.SimpleQueue: _OF_A_QUEUE,
    multiprocessing.queues.Queue | multiprocessing.queues.SimpleQueue: _OF_A_QUEUE,
}


@per_class
def methods_to_replace(kind: type) -> dict[str, Callable[..., Any]] | None:
    return next((methods for known, methods in _CHANNELS.items() if issubclass(kind, known)), None)


@per_class
def _is_native_iterator(kind: type) -> bool:
    """One that is written in Python is undone like any other object."""
    is_channel = methods_to_replace(kind) is not None
    is_iterator = issubclass(kind, Iterator) and not isinstance(kind.__next__, FunctionType)
    return is_iterator and not is_channel


@per_class
def may_need_stand_in(kind: type) -> bool:
    has_no_attributes = methods_to_replace(kind) is not None and not kind.__dictoffset__
    return kind in _METHODS or has_no_attributes or _is_native_iterator(kind)


class StandIns:
    """For what must be replaced whole, by whatever holds it."""

    def __init__(self) -> None:
        self._all: dict[int, _StandIn] = {}

    def of(self, value: Any, name: object) -> Any:
        """None if it needs none."""
        if type(value) in _METHODS:  # as after write = file.write
            kind = type(owner := value.__self__)
            is_replaced = getattr(value, "__name__", "") in (methods_to_replace(kind) or ())
            if is_replaced or _is_native_iterator(kind):
                return getattr(self._made_for(owner, name), value.__name__)
            return None
        return self._made_for(value, name) if may_need_stand_in(type(value)) else None

    def _made_for(self, real: Any, name: object) -> "_StandIn":
        is_iterator = _is_native_iterator(type(real))
        made = _IteratorStandIn(real, name) if is_iterator else _StandIn(real)
        return self._all.setdefault(id(real), made)

    def is_iterator(self, stand_in: Any) -> bool:
        return isinstance(getattr(stand_in, "__self__", stand_in), _IteratorStandIn)

    def clear(self) -> None:
        self._all = {}


class _StandIn:
    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._real, name)
        if (other := (methods_to_replace(type(self._real)) or {}).get(name)) is None:
            return found
        return lambda *a, **k: other(found, *a, **k) if is_extra_call() else found(*a, **k)


class _IteratorStandIn(_StandIn):
    def __init__(self, real: Iterator[Any], name: object) -> None:
        super().__init__(real)
        self._copy: Iterator[Any] | None = None
        is_users_name = isinstance(name, str) and not name.startswith("_")
        self._detail = f", with next({name})" if is_users_name else ""

    def __iter__(self) -> "_IteratorStandIn":
        return self

    def __next__(self) -> Any:
        return next(self._advancing())

    def send(self, value: Any) -> Any:
        return self._advancing().send(value)

    def _advancing(self) -> Any:
        if not is_extra_call():
            return self._real
        if self._copy is None:
            self._copy = _independent_copy(self._real)
        if self._copy is None:
            raise CannotUndo(Obstacle.DRAWS_BATCH, self._detail)
        return self._copy


def _independent_copy(iterator: Iterator[Any]) -> Iterator[Any] | None:
    """Of a counter, or of a place in a list. A copy of zip(), say, would share its iterators."""
    try:
        arguments = iterator.__reduce__()[1]
    except TypeError:
        return None
    is_whole = all(type(one) in (int, float, range, list, tuple) for one in arguments)
    is_chain = type(iterator).__name__ == "chain"  # it keeps its iterators in its state
    return copy.copy(iterator) if is_whole and not is_chain else None
