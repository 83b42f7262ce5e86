"""Save the Python objects that a call can reach, each before the call can change it.

Python code reaches an object only through variables, items, and attributes that it names. So
everything is followed from the roots, except that an attribute waits until running code names it.
A trace function reports each function as it is entered, wherever that is installed. Data that the
call never touches therefore costs nothing, and is never put back.
"""

import builtins
import gc
import sys
import threading
import weakref
from array import array
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import _lru_cache_wrapper, partial
from itertools import chain
from types import (
    BuiltinMethodType,
    CodeType,
    FrameType,
    FunctionType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from pgdot.random_state import is_generator, save_generator
from pgdot.stuck.replay import holders, stand_ins
from pgdot.stuck.replay.code_facts import Origin, assigned_by, facts_of, origin_of, per_class
from pgdot.stuck.replay.draws import Draws
from pgdot.stuck.replay.interception import Interceptions, is_extra_call
from pgdot.stuck.replay.obstacles import CannotUndo, Obstacle
from pgdot.stuck.replay.other_threads import OtherThreads
from pgdot.stuck.replay.tensor_writes import TensorWrites, is_plain, region, use_memory

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, range, slice, CodeType})
_USUAL = frozenset({dict, OrderedDict, list, set})
_WRAPPERS = (partial, MethodType, BuiltinMethodType, MethodWrapperType)
_DESCRIPTORS = (staticmethod, classmethod, property)
_ABSENT: Any = object()
# A larger array is made read-only and not copied: it is nearly always a data set.
_MOST_BYTES = 2**24
_LAYERS = ("_modules", "_parameters", "_buffers")


@dataclass
class Experience:
    """What earlier calls of the same step have shown."""

    #: Code that finds a model's layers and an optimizer's groups does not always name these.
    names: set[str] = field(default_factory=lambda: {*_LAYERS, "param_groups", "state", "__call__"})
    closures: dict[int, list[weakref.ref[FunctionType]]] = field(default_factory=dict)
    replaces_data: bool = False
    shared_generators: set[str] = field(default_factory=set)  #: see ``Draws``


class PythonState:
    def __init__(
        self,
        experience: Experience,
        interceptions: Interceptions,
        writes: TensorWrites,
        draws: Draws,
    ) -> None:
        self._draws = draws
        self._experience, self._names, self._writes = experience, experience.names, writes
        self._interceptions, self._threads = interceptions, OtherThreads()
        self._seen: dict[int, Any] = {}  # each is held, so that its id is not used again
        self._todo: list[Any] = []
        self._is_walking = False
        self.entered: dict[int, CodeType] = {}  # by id: two modules may have equal code
        self._known: set[int] = set()  # the code of functions whose closures are saved, or are new
        # What is put back. A table has attributes or variables, and comes with its old content.
        self._tables: dict[int, tuple[Any, dict[str, Any]]] = {}
        self._modules: set[int] = set()  # the ids of the tables that hold global variables
        self._containers: dict[int, tuple[Any, Any]] = {}
        self._tensors: dict[int, tuple[Tensor, Tensor, bool, Tensor | None]] = {}
        self._constants: list[tuple[Tensor, Tensor | None]] = []  # with their gradients
        self._classes: list[tuple[Any, type]] = []  # a lazy layer changes its own when it is run
        self._others: list[Callable[[], Any]] = []
        self._locked: list[np.ndarray] = []
        self._waiting: list[tuple[Any, dict[str, Any]]] = []  # the tables to follow by name
        self._stand_ins, self._replaced = stand_ins.StandIns(), list[tuple[int, Any]]()
        self.older_nodes: set[Any] = set()  #: of autograd's graphs from before the call

    # Watching the call

    def start(self, roots: Iterable[Any]) -> None:
        self._interceptions.add(builtins, "getattr", self._getattr)
        self._interceptions.add(builtins, "vars", self._vars, in_all_threads=True)
        self._walk(self._begin, roots)

    def _begin(self, roots: Iterable[Any]) -> None:
        self._threads.look()  # in the walk, since a garbage collection can hang it in Python 3.11
        self._todo += roots

    def enter(self, frame: FrameType) -> None:
        """Call it when a function is first entered, before it runs."""
        self._walk(self._enter, frame)

    def _enter(self, frame: FrameType) -> None:
        code, variables = frame.f_code, frame.f_globals
        facts, home = facts_of(code), variables.get("__name__")
        self._known.update(map(id, facts.inner))
        if str(home).startswith("pgdot.stuck.replay"):
            return
        self._name(facts.names)
        if facts.replaces_data and not self._experience.replaces_data:
            self._experience.replaces_data = True
            for tensor, _ in self._constants:
                self.save_tensor(tensor)
        if origin_of(home) is not Origin.ANYONE:
            return
        self._modules.add(id(variables))
        old = self._save_table(variables)
        self._follow(variables, {name: old[name] for name in facts.names if name in old})
        if facts.imports:
            self._todo += filter(None, map(sys.modules.get, code.co_names))
        if set(code.co_freevars) - {"__class__"} and id(code) not in self._known:
            self._todo += self._closures_of(code)
        if "__dict__" in code.co_names:  # as with vars(), it may take any attribute
            for value in list(frame.f_locals.values()):
                self._name_all(value)

    def _closures_of(self, code: CodeType) -> list[Any]:
        """For a function that only native code holds, such as a hook. The search is slow."""
        known = self._experience.closures
        if id(code) not in known or not all(ref() for ref in known[id(code)]):
            holders = (one for one in gc.get_referrers(code) if type(one) is FunctionType)
            known[id(code)] = list(map(weakref.ref, holders))
        return [ref() for ref in known[id(code)]]

    def _getattr(self, real: Callable[..., Any], owner: Any, name: str, *default: Any) -> Any:
        if name not in self._names and not self._is_walking:
            self._walk(self._name, {name})
        return real(owner, name, *default)

    def _vars(self, real: Callable[..., Any], *owner: Any) -> Any:
        if not owner:  # in any thread, the real one would give this function's own variables
            return sys._getframe(2).f_locals
        caller = sys._getframe(2).f_globals.get("__name__")
        if is_extra_call() and not self._is_walking and origin_of(caller) is not Origin.MACHINERY:
            self._walk(self._name_all, *owner)
        return real(*owner)

    def _name_all(self, owner: Any) -> None:
        if id(owner) in self._seen:
            with suppress(AttributeError, TypeError):
                self._name(set(object.__getattribute__(owner, "__dict__")))

    def _name(self, names: Any) -> None:
        if new := names - self._names:
            self._names |= new
            for table, old in list(self._waiting):
                if not old.keys().isdisjoint(new):
                    self._follow(table, {name: old[name] for name in new if name in old})

    # Following objects

    def _walk(self, begin: Callable[[Any], Any], argument: Any) -> None:
        trace, collects = sys.gettrace(), gc.isenabled()
        try:
            sys.settrace(None)
        except RuntimeError:  # a finalizer runs inside settrace() itself, and is not the step's
            return
        self._is_walking = True
        try:
            gc.disable()  # so many copies would set off one collection after another
            with torch._C.DisableTorchFunction():
                begin(argument)
                todo, seen = self._todo, self._seen
                while todo:
                    if type(value := todo.pop()) not in _ATOMS and id(value) not in seen:
                        seen[id(value)] = value
                        for visit in _visits(type(value)):
                            visit(self, value)
        finally:
            self._is_walking = False
            (gc.enable if collects else gc.disable)()
            sys.settrace(trace)

    def _follow(self, holder: Any, content: Any) -> None:
        """``content`` is a copy of what ``holder`` holds. It is None if it cannot be changed."""
        values = content.values() if isinstance(content, dict) else content
        if not (kinds := set(map(type, values)) - _ATOMS):
            return
        if kinds == {tuple}:  # as in a data set, which is worth a faster way
            tuples = (value for value in values if type(value) is tuple)
            self._follow(None, list(chain.from_iterable(tuples)))
        elif any(map(stand_ins.may_need_stand_in, kinds)):
            for key, value in content.items() if isinstance(content, dict) else enumerate(content):
                if (stand_in := self._stand_ins.of(value, key)) is None:
                    self._todo.append(value)
                elif holder is not None and not isinstance(holder, set):
                    holder[key] = stand_in
                    self._replaced.append((id(holder), key))
                elif self._stand_ins.is_iterator(stand_in):
                    raise CannotUndo(Obstacle.DRAWS_BATCH, ", or holds an iterator in a tuple")
        else:
            self._todo += values

    def _save_table(self, table: Any) -> dict[str, Any]:
        if id(table) not in self._tables:
            earlier = self._containers.pop(id(table), None)
            self._tables[id(table)] = table, earlier[1] if earlier else table.copy()
        return self._tables[id(table)][1]

    def _follow_by_name(self, table: Any) -> None:
        self._waiting.append((table, old := self._save_table(table)))
        self._follow(table, {name: old[name] for name in self._names.intersection(old)})

    def save(self, container: Any) -> Any:
        """A dict, a list or the like, but not what it holds. Returns a copy from before."""
        if known := self._containers.get(id(container)) or self._tables.get(id(container)):
            return known[1]
        old = holders.content_of(container)
        self._containers[id(container)] = container, old
        return old

    def save_tensor(self, tensor: Tensor) -> None:
        """Which memory it uses, and its gradient. ``TensorWrites`` saves its values."""
        if id(tensor) not in self._tensors:
            data = tensor.data if is_plain(tensor) else tensor
            self._tensors[id(tensor)] = tensor, data, tensor.requires_grad, tensor.grad

    def _visit_container(self, container: Any) -> None:
        old = self.save(container)
        if old and not isinstance(container, bytearray | array):
            self._follow(container, old)
            if isinstance(container, dict):
                self._follow(None, [key for key in old if type(key) not in _ATOMS])

    def _visit_tuple(self, items: Any) -> None:
        self._follow(None, items)

    def _visit_tensor(self, tensor: Tensor) -> None:
        if nn.parameter.is_lazy(tensor):
            return
        if tensor.grad_fn is not None:
            if not (tensor._base is not None and tensor._base.is_leaf):  # a view is made anew
                self.older_nodes.add(tensor.grad_fn)
        elif tensor.requires_grad or type(tensor) is not Tensor or self._experience.replaces_data:
            self.save_tensor(tensor)
            self._todo += tensor._backward_hooks, tensor._post_accumulate_grad_hooks
            if tensor.__dict__ or type(tensor) is nn.Parameter:
                self._follow_by_name(tensor.__dict__)
        else:
            self._constants.append((tensor, tensor.grad))

    def _visit_array(self, values: np.ndarray) -> None:
        if not values.flags.writeable or id(values) in self._threads.written:
            return
        with suppress(ValueError):  # it could not be made writable again
            if values.nbytes > _MOST_BYTES:
                values.flags.writeable = True
                self._locked.append(values)
                values.flags.writeable = False
                return
        self._writes.save_array(values)
        if values.dtype == object:
            self._follow(None, values.ravel().tolist())

    def _visit_generator(self, generator: Any) -> None:
        if id(generator) in self._threads.generators:
            raise CannotUndo(Obstacle.SHARED_GENERATOR)
        if not self._draws.note_generator(generator):
            self._others.append(save_generator(generator).restore)

    def _visit_channel(self, channel: Any) -> None:
        for name, replacement in (stand_ins.methods_to_replace(type(channel)) or {}).items():
            self._interceptions.add(channel, name, replacement)
        with suppress(AttributeError, OSError, ValueError):  # if it is a file that is being read
            if not channel.writable():
                self._others.append(partial(_seek, channel, channel.tell()))

    def _visit_function(self, function: FunctionType) -> None:
        if origin_of(function.__module__) is Origin.MACHINERY and not function.__dict__:
            return
        code = function.__code__
        self._known.add(id(code))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if name != "__class__" and id(cell) not in self._seen:
                self._seen[id(cell)] = cell
                self._follow(table := holders.Cell(name, cell), self._save_table(table))
        self._todo += function.__defaults__, function.__kwdefaults__
        self._follow_by_name(function.__dict__)

    def _visit_wrapper(self, wrapper: Any) -> None:
        self._follow(None, [one for one in gc.get_referents(wrapper) if one is not type(wrapper)])

    def _visit_cache(self, function: Any) -> None:
        """The results that it hands out, but not the cache itself, which native code keeps."""
        if origin_of(function.__module__) is Origin.ANYONE:
            for part in gc.get_referents(function):
                self._todo += part.values() if type(part) is dict else [part]

    def _visit_reference(self, reference: weakref.ref[Any]) -> None:
        self._todo.append(reference())

    def _visit_proxy(self, proxy: Any) -> None:
        with suppress(ReferenceError):
            self._todo.append(proxy.__repr__.__self__)

    def _visit_module(self, module: ModuleType) -> None:
        variables = ModuleType.__getattribute__(module, "__dict__")
        if origin_of(variables.get("__name__")) is Origin.ANYONE:
            self._modules.add(id(variables))
            self._follow_by_name(variables)

    def _visit_class(self, kind: type) -> None:
        if origin_of(kind.__module__) is Origin.ANYONE:
            self._follow_by_name(holders.Attributes(kind))
        self._todo += kind.__bases__

    def _visit_object(self, value: Any) -> None:
        self._todo.append(kind := type(value))
        self._classes.append((value, kind))
        if holders.slots_of(kind):
            self._follow_by_name(holders.Attributes(value))
        with suppress(AttributeError):
            base: Any = threading.local if issubclass(kind, threading.local) else object
            self._follow_by_name(base.__getattribute__(value, "__dict__"))

    def _visit_loader(self, loader: DataLoader[Any]) -> None:
        """Iterating it would restart its persistent workers, in the middle of the user's epoch."""
        self._save_table(loader.__dict__)
        loader._iterator = None

    def has_reached(self, kind: type) -> bool:
        return any(issubclass(type(value), kind) for value in self._seen.values())

    def reached_modules(self) -> list[nn.Module]:
        return [value for value in self._seen.values() if issubclass(type(value), nn.Module)]

    @property
    def has_locked_arrays(self) -> bool:
        return bool(self._locked)

    # Putting back

    def restore(self) -> None:
        """If interrupted, call it again."""
        for value, kind in self._classes:
            if type(value) is not kind:
                object.__setattr__(value, "__class__", kind)
        for table, old in self._tables.values():
            if not holders.is_as_it_was(now := table if type(table) is dict else table.copy(), old):
                self._restore_table(table, now.copy(), old)
        for container, old in self._containers.values():
            if id(container) in self._threads.written:
                for key in (key for place, key in self._replaced if place == id(container)):
                    container[key] = old[key]
            elif type(container) not in _USUAL or old or container:
                holders.restore_container(container, old)
        for tensor, grad in self._constants:
            if tensor.requires_grad and tensor.is_leaf:
                tensor.requires_grad = False
            if tensor.is_leaf and tensor.grad is not grad:
                tensor.grad = grad
        for parts in self._tensors.values():
            _restore_tensor(*parts)
        for locked in sorted(self._locked, key=lambda values: values.base is not None):
            locked.flags.writeable = True
        for restore in self._others:
            restore()

    def _restore_table(self, table: Any, now: dict[str, Any], old: dict[str, Any]) -> None:
        changed = [
            n for n in now.keys() | old.keys() if now.get(n, _ABSENT) is not old.get(n, _ABSENT)
        ]
        theirs = self._threads.assigned.intersection(changed)
        if theirs:
            theirs = theirs.difference(*map(assigned_by, self.entered.values()))
        for name in changed:
            if id(table) in self._modules:  # an import stays done
                is_import = name not in old and isinstance(now[name], ModuleType)
                if name not in self._names or is_import:
                    continue
            if name in theirs and (id(table), name) not in self._replaced:
                continue
            if name in old:
                table[name] = old[name]
            else:
                del table[name]

    def clear(self) -> None:
        """Let go of the user's objects now, and not when the garbage collector comes."""
        self._stand_ins.clear()
        self.older_nodes.clear()
        self._seen, self._tables, self._containers, self._tensors = {}, {}, {}, {}
        self._todo, self._constants, self._others, self._waiting = [], [], [], []
        self._classes = []


@per_class
def _visits(kind: type) -> tuple[Callable[[PythonState, Any], None], ...]:
    """What there is to save of an object of this class."""
    state = PythonState
    alone: dict[Any, Callable[[PythonState, Any], None]] = {
        Tensor: state._visit_tensor,
        np.ndarray: state._visit_array,
        FunctionType: state._visit_function,
        ModuleType: state._visit_module,
        type: state._visit_class,
        _lru_cache_wrapper: state._visit_cache,
        weakref.ref: state._visit_reference,
        weakref.ProxyTypes: state._visit_proxy,
    }
    if visit := next((visit for known, visit in alone.items() if issubclass(kind, known)), None):
        return (visit,)
    if is_generator(kind):
        return (state._visit_generator,)
    if stand_ins.methods_to_replace(kind):
        return (state._visit_channel,)
    is_trained = issubclass(kind, nn.Module | torch.optim.Optimizer)
    has_other_base = any(origin_of(base.__module__) is Origin.ANYONE for base in kind.__mro__)
    if origin_of(kind.__module__) is Origin.MACHINERY and not (is_trained or has_other_base):
        return ()
    besides: dict[Any, Callable[[PythonState, Any], None]] = {
        (dict, *holders.SEQUENCES): state._visit_container,
        (tuple, frozenset): state._visit_tuple,
        (*_WRAPPERS, *_DESCRIPTORS): state._visit_wrapper,
        DataLoader: state._visit_loader,
    }
    visits = [visit for known, visit in besides.items() if issubclass(kind, known)]
    is_bare = kind in (
        dict,
        OrderedDict,
        tuple,
        frozenset,
        *holders.SEQUENCES,
        *_WRAPPERS,
        *_DESCRIPTORS,
    )
    return (*visits, *[state._visit_object] * (not is_bare))


def _restore_tensor(tensor: Tensor, data: Tensor, needs_grad: bool, grad: Tensor | None) -> None:
    if region(tensor) != region(data):
        use_memory(tensor, data)
    if tensor.is_leaf:
        if tensor.requires_grad != needs_grad:
            tensor.requires_grad = needs_grad
        if tensor.grad is not grad:
            tensor.grad = grad


def _seek(file: Any, place: int) -> None:
    if not file.closed:
        file.seek(place)
