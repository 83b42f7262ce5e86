"""Rewind the global random generators after a call, but never over another thread's draws.

A prefetching thread would get the same numbers again, and so repeat its batches. A generator that
moves between two draws of this thread has been used by another, and is left where it is.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from pgdot.random_state import GeneratorState, behind_modules, global_generators
from pgdot.stuck.replay.interception import Interceptions, this_thread
from pgdot.stuck.replay.obstacles import CannotUndo, Obstacle

# The variable in which each library keeps its generator. Code that names it can draw unseen.
_VARIABLES = {
    "cpu": "default_generator",
    "cuda": "default_generators",
    "mps": "_mps_get_default_generator",
    "random": "_inst",
    "numpy.random": "_rand",
}
_READ_ONLY = ("default_rng", "get_bit_generator", "get_state", "getstate")


class Draws:
    """For one call. ``shared`` has the generators that other threads were seen to use, and grows.

    ``names`` grows with those in the call's code. It is None if that code is not traced.
    """

    def __init__(self, shared: set[str], names: Set[str] | None) -> None:
        self._shared, self._names = shared, names
        self._start = global_generators()
        self._last = dict(self._start)  # as this thread has left each
        self._modules = behind_modules()
        self._objects = {id(generator): name for name, generator in self._modules.items()}
        self._objects[id(torch.default_generator)] = "cpu"
        self._drawn: set[str] = set()
        self._held: set[str] = set()  # the call has their methods, and can draw unseen
        self._moved: set[str] = set()  # between two draws of this thread
        self._changing: set[str] = set()  # by this thread, if Ctrl-C comes before it is noted
        self._interceptions, self._outer = Interceptions(), this_thread.draws
        self.is_watching = False

    def watch(self) -> None:
        """The caller sends torch's operators through ``run_operator``."""
        self.is_watching, this_thread.draws = threading.active_count() > 1, self
        if not self.is_watching:
            return
        for name in self._modules:
            module, wrapper = sys.modules[name], partial(self._call_function, name)
            for function in _drawing_functions(module):
                self._interceptions.add(module, function, wrapper, in_all_threads=True)

    def note_generator(self, generator: Any) -> bool:
        """Of one that the call can reach. Returns whether it is a global one."""
        name = self._objects.get(id(generator))
        if name is None:
            return False
        self._held.add(name)
        self.claim(name)
        return True

    def claim(self, name: str) -> None:
        """End an extra call that is about to use a generator which cannot be rewound."""
        if self._names is not None and self._is_shared(name):
            self._shared.add(name)
            raise CannotUndo(Obstacle.SHARED_GENERATOR)

    def draw_on_all_devices(self, function: Callable[[], Any]) -> None:
        for name in self._start.keys() - self._modules.keys():
            function = partial(self.draw, name, function)
        function()

    def draw(self, name: str, function: Callable[[], Any]) -> Any:
        if name not in self._last:  # its device was not in use when the call began
            return function()
        with _untraced():
            if self._last[name].has_advanced:
                self._moved.add(name)
                self._last[name] = self._last[name].renewed()
        self.claim(name)
        self._changing.add(name)
        try:
            return function()
        finally:
            with _untraced():
                if self._last[name].has_advanced:
                    self._drawn.add(name)
                    self._last[name] = self._last[name].renewed()
                self._changing.discard(name)

    def _call_function(self, name: str, real: Callable[..., Any], *args: Any, **more: Any) -> Any:
        if this_thread.draws is self:
            return self.draw(name, partial(real, *args, **more))
        if this_thread.draws is None:  # and not an inner call's
            self._shared.add(name)
        return real(*args, **more)

    def _is_shared(self, name: str) -> bool:
        if not self.is_watching:
            return False
        if self._names is None:
            may_draw_unseen = name in self._modules or name in self._drawn
        else:
            variable = _VARIABLES[name.partition(":")[0]]
            may_draw_unseen = name in self._held or variable in self._names
        return name in self._shared or (name in self._moved and not may_draw_unseen)

    def go_on_from(self, states: dict[str, GeneratorState]) -> None:
        """From what ``rewind`` returned for an earlier call."""
        for name, state in states.items():
            if not self._is_shared(name):
                self._restore(name, state)

    def _restore(self, name: str, state: GeneratorState) -> None:
        self._changing.add(name)
        state.restore()
        self._last[name] = state
        self._changing.discard(name)

    def rewind(self) -> dict[str, GeneratorState]:
        """Returns those that this thread has advanced, as it left them. It can be repeated."""
        self._interceptions.clear()
        this_thread.draws = self._outer
        advanced = {}
        for name, start in self._start.items():
            if name not in self._changing and self._last[name].has_advanced:
                self._moved.add(name)
            if self._is_shared(name):
                self._shared.add(name)
            elif start.has_advanced:
                advanced[name] = start.renewed()
                self._restore(name, start)
        return advanced


@cache
def _drawing_functions(module: ModuleType) -> list[str]:
    names = (name for name in module.__all__ if name not in _READ_ONLY)
    return [name for name in names if not isinstance(getattr(module, name), type)]


@contextmanager
def _untraced() -> Iterator[None]:
    """Reading a generator's state names its variable, as if the user's code had."""
    trace = sys.gettrace()
    sys.settrace(None)
    try:
        yield
    finally:
        sys.settrace(trace)


def is_random(op: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(op, "tags", ())


def run_operator(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """For one that ``is_random``."""
    draws = this_thread.draws
    if draws is None or not draws.is_watching:
        return op(*args, **kwargs)
    given = {argument.name: argument.default_value for argument in op._schema.arguments}
    given |= dict(zip(given, args, strict=False)) | kwargs
    if given.get("generator") is not None or given.get("dropout_p") == 0:  # as in attention
        return op(*args, **kwargs)
    tensors = (value for value in args if isinstance(value, Tensor))
    device = torch.device(given.get("device") or next((t.device for t in tensors), "cpu"))
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    name = "cpu" if device.type == "cpu" else f"{device.type}:{device.index or 0}"
    return draws.draw(name, partial(op, *args, **kwargs))


class _RandomOperators(TorchDispatchMode):
    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_random(op):
            return run_operator(op, args, kwargs or {})
        return op(*args, **kwargs or {})


@contextmanager
def rewinding(shared: set[str], states: dict[str, GeneratorState]) -> Iterator[None]:
    """For code that is not traced. It draws on from ``states``, which then has where it ended."""
    draws = Draws(shared, None)
    try:
        draws.watch()
        draws.go_on_from(states)
        with _RandomOperators() if draws.is_watching else nullcontext():
            yield
    finally:
        states |= draws.rewind()


def seed_devices_in_use(seed: int) -> None:
    """Unlike ``torch.manual_seed``, it leaves no seed waiting for a GPU that is not yet in use."""

    def set_seeds() -> None:
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            torch.mps.manual_seed(seed)

    if this_thread.draws is None:
        set_seeds()
    else:  # or it would look like another thread's draw
        this_thread.draws.draw_on_all_devices(set_seeds)
