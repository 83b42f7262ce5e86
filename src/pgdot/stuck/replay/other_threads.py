"""What other threads may write during an extra call. Putting that back would lose their work."""

import dis
import sys
import threading
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from types import BuiltinMethodType, CodeType, FrameType, FunctionType, MappingProxyType, MethodType
from typing import Any

from pgdot.random_state import is_generator
from pgdot.stuck.replay.code_facts import Origin, assigned_by, facts_of, origin_of, per_class

_CONTAINERS = list, dict, set, deque
# The methods that change a container: those that the frozen kinds lack.
_WRITING = {name for kind in _CONTAINERS for name in dir(kind) if name[0] != "_"} - {
    name for kind in (tuple, frozenset, MappingProxyType) for name in dir(kind)
}


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


class OtherThreads:
    """Judged by the code that they are in, and the functions that this code names."""

    def __init__(self) -> None:
        self.assigned: set[str] = set()  #: names of attributes and variables
        self.written: set[int] = set()  #: the ids of objects, such as a prefetcher's list
        self.generators: set[int] = set()  #: the ids of the random generators that they name
        self._scanned: set[int] = set()

    def look(self) -> None:
        tops = sys._current_frames()
        del tops[threading.get_ident()]
        # A thread that has started this one names its training loop, but does not run it.
        self._scanned = {id(frame.f_code) for frame in _stack(sys._getframe(1)) if tops}
        for frame in (frame for top in tops.values() for frame in _stack(top)):
            if frame.f_code.co_name != "<module>":
                self._scan(frame.f_code, frame.f_globals, list(frame.f_locals.items()))

    def _scan(
        self, code: CodeType, variables: dict[str, Any], found: list[tuple[str, Any]]
    ) -> None:
        """``found`` has what the code has at hand, each under its name."""
        names = facts_of(code).names
        if is_users := origin_of(variables.get("__name__")) is Origin.ANYONE:
            found += [(name, variables[name]) for name in names if name in variables]
        seen, functions = set(), [(value, None) for _, value in found]
        for _, value in found:
            if id(value) not in seen:
                seen.add(id(value))
                found += (attributes := _attributes(value, names))
                functions += [(attribute, value) for _, attribute in attributes]
        if is_users:
            self.assigned |= assigned_by(code)
            changed = _changed_by(code)
            self.written |= {id(value) for name, value in found if name in changed}
            self.generators |= _generators_in(value for _, value in found)
        containers = [value for _, value in found if issubclass(type(value), _CONTAINERS)]
        for function, owner in functions:
            if type(function) is MethodType:
                owner, function = function.__self__, function.__func__
            if type(function) is FunctionType and origin_of(function.__module__) is Origin.ANYONE:
                self._scan_call(function, owner, containers)

    def _scan_call(self, function: FunctionType, owner: Any, containers: list[Any]) -> None:
        """Any of the caller's containers may be an argument."""
        if id(code := function.__code__) not in self._scanned:
            self._scanned.add(id(code))
            arguments = code.co_varnames[: code.co_argcount]
            given = [(name, owner) for name in arguments[: owner is not None]]
            changed = _changed_by(code).intersection(arguments[len(given) :])
            given += [(name, container) for name in changed for container in containers]
            self._scan(code, function.__globals__, given + _free_variables(function))


def _generators_in(values: Iterable[Any]) -> set[int]:
    """Also behind their methods, as after ``from random import shuffle``."""
    owners = (v.__self__ if type(v) in (MethodType, BuiltinMethodType) else v for v in values)
    return {id(owner) for owner in owners if is_generator(type(owner))}


@lru_cache(4096)
def _changed_by(code: CodeType) -> frozenset[str]:
    """The names that stand on a line that changes a container."""
    lines, changing = defaultdict[object, set[str]](set), set()
    for step in dis.get_instructions(code):
        line = step.positions and step.positions.lineno
        names = step.argval if isinstance(step.argval, tuple) else [step.argval]
        if step.opname.startswith("LOAD_") and step.opname != "LOAD_CONST":
            lines[line].update(name for name in names if isinstance(name, str))
        sets_item = step.opname in ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE")
        if sets_item or (step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in _WRITING):
            changing.add(line)
    return frozenset(name for line in changing for name in lines[line])


def _attributes(value: Any, names: frozenset[str]) -> list[tuple[str, Any]]:
    tables = list(_class_tables(type(value)))
    if type(value).__dictoffset__ and not issubclass(type(value), type):
        with suppress(AttributeError):
            tables.append(object.__getattribute__(value, "__dict__"))
    return [(name, table.get(name)) for table in tables for name in names if name in table]


@per_class
def _class_tables(kind: type) -> tuple[Any, ...]:
    return tuple(b.__dict__ for b in kind.__mro__ if origin_of(b.__module__) is Origin.ANYONE)


def _free_variables(function: FunctionType) -> list[tuple[str, Any]]:
    found = []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found.append((name, cell.cell_contents))
    return found
