"""Copy what an object holds, and put that back, for each kind of holder that Python has."""

from array import array
from collections import OrderedDict, deque
from contextlib import suppress
from operator import is_
from types import CellType, MemberDescriptorType
from typing import Any

from pgdot.stuck.replay.code_facts import per_class

SEQUENCES = (list, set, deque, bytearray, array)


class Attributes:
    """Of a class, or the slots of an object, as a dict."""

    def __init__(self, owner: Any) -> None:
        self._owner, self._is_class = owner, isinstance(owner, type)

    def copy(self) -> dict[str, Any]:
        if self._is_class:
            return dict(self._owner.__dict__)
        found = {}
        for name, slot in slots_of(type(self._owner)).items():
            with suppress(AttributeError):  # not yet assigned
                found[name] = slot.__get__(self._owner)
        return found

    def __setitem__(self, name: str, value: Any) -> None:
        (type if self._is_class else object).__setattr__(self._owner, name, value)

    def __delitem__(self, name: str) -> None:
        (type if self._is_class else object).__delattr__(self._owner, name)


class Cell:
    """A closure's variable, as a dict."""

    def __init__(self, name: str, cell: CellType) -> None:
        self._name, self._cell = name, cell

    def copy(self) -> dict[str, Any]:
        try:
            return {self._name: self._cell.cell_contents}
        except ValueError:  # not yet assigned
            return {}

    def __setitem__(self, _: str, value: Any) -> None:
        self._cell.cell_contents = value

    def __delitem__(self, _: str) -> None:
        del self._cell.cell_contents


@per_class
def slots_of(kind: type) -> dict[str, Any]:
    tables = (base.__dict__ for base in kind.__mro__ if "__slots__" in base.__dict__)
    return {n: v for table in tables for n, v in table.items() if type(v) is MemberDescriptorType}


# A subclass may do anything in its own methods, so these use those of the built-in class.


def _built_in(container: Any) -> Any:
    kinds = OrderedDict, dict, *SEQUENCES
    return next(kind for kind in kinds if issubclass(type(container), kind))


def content_of(container: Any) -> Any:
    if type(container) in (dict, list):
        return container.copy()
    kind = _built_in(container)
    return dict(kind.items(container)) if issubclass(kind, dict) else list(kind.__iter__(container))


def is_as_it_was(now: Any, old: Any) -> bool:
    is_same = len(now) == len(old) and all(map(is_, now, old))
    return is_same and (type(old) is list or all(map(is_, now.values(), old.values())))


def restore_container(container: Any, old: Any) -> None:
    if is_as_it_was(now := content_of(container), old):
        return
    kind = _built_in(container)
    if kind in (bytearray, array):
        container[:] = bytes(old) if kind is bytearray else array(container.typecode, old)
    elif not issubclass(kind, dict):
        kind.clear(container)
        (kind.update if kind is set else kind.extend)(container, old)
    else:
        is_in_order = len(now) >= len(old) and all(map(is_, now, old))
        for key in list(now)[len(old) if is_in_order else 0 :]:
            kind.__delitem__(container, key)
        for key, value in old.items():
            kind.__setitem__(container, key, value)
