"""What a piece of Python code can touch, and whose code it is."""

import dis
import sys
import sysconfig
from collections.abc import Callable
from enum import Enum, auto
from functools import cache, lru_cache
from types import CodeType
from typing import NamedTuple, TypeVar

Found = TypeVar("Found")

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_IMPORT = dis.opmap["IMPORT_NAME"]
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF", "DELETE_ATTR", "DELETE_GLOBAL")


def per_class(function: Callable[[type], Found]) -> Callable[[type], Found]:
    """A cache that lets go of old classes, since some programs make them as they run."""
    return lru_cache(4096)(function)


class Origin(Enum):
    """Where a module is installed plays no part: any package may be the user's own."""

    ANYONE = auto()  #: its variables and its objects are undone
    FRAMEWORK = auto()  #: its objects are undone, as a scheduler is. Its variables are caches.
    MACHINERY = auto()  #: neither: half of its state is in native code, or in another process


# The longest prefix of a module's name decides.
_ORIGINS = {
    **dict.fromkeys(
        ("builtins", "types", "collections", "argparse", "functools"), Origin.FRAMEWORK
    ),
    **dict.fromkeys(("_thread", "torch", "pgdot.optim", "pgdot.problems"), Origin.FRAMEWORK),
    **dict.fromkeys(("pgdot.reference", "pgdot.rivals", "pgdot.variants"), Origin.FRAMEWORK),
    **dict.fromkeys(("pgdot.schedules", "pgdot.stuck.problems"), Origin.FRAMEWORK),
    **dict.fromkeys(("pgdot", "numpy", "numba", "llvmlite", "triton", "jax"), Origin.MACHINERY),
    **dict.fromkeys(("wandb", "torch._dynamo", "torch._inductor", "torch._ops"), Origin.MACHINERY),
    "torch.distributed.fsdp": Origin.MACHINERY,
}


@cache
def origin_of(module: object) -> Origin:
    """``module`` is a module's name."""
    name = str(module)
    while name not in _ORIGINS and "." in name:
        name = name.rpartition(".")[0]
    if name in _ORIGINS:
        return _ORIGINS[name]
    if name not in sys.stdlib_module_names:
        return Origin.ANYONE
    file = getattr(sys.modules.get(name), "__file__", None) or _STANDARD_LIBRARY
    return Origin.MACHINERY if file.startswith(_STANDARD_LIBRARY) else Origin.ANYONE


class CodeFacts(NamedTuple):
    names: frozenset[str]  #: of the variables and attributes that it mentions, also as strings
    inner: tuple[CodeType, ...]  #: the functions that it defines
    imports: bool
    replaces_data: bool  #: whether it has ``x.data = …``


_FACTS: dict[int, tuple[CodeType, CodeFacts]] = {}  # by id, since code is slow to hash


def facts_of(code: CodeType) -> CodeFacts:
    if id(code) not in _FACTS:
        _FACTS[id(code)] = code, _read(code)
    return _FACTS[id(code)][1]


def _read(code: CodeType) -> CodeFacts:
    names, inner, constants = {code.co_name, *code.co_names}, [], list(code.co_consts)
    for constant in constants:
        if isinstance(constant, CodeType):
            inner.append(constant)
        elif isinstance(constant, tuple | frozenset):
            constants += constant
        elif isinstance(constant, str) and constant.isidentifier():
            names.add(constant)
    replaces_data = "data" in code.co_names and "data" in assigned_by(code)
    return CodeFacts(frozenset(names), tuple(inner), _IMPORT in code.co_code[::2], replaces_data)


@lru_cache(2**14)
def assigned_by(code: CodeType) -> frozenset[str]:
    """The attributes and outer variables that it sets."""
    return frozenset(step.argval for step in dis.get_instructions(code) if step.opname in _STORES)
