"""Hashes of the users' code that a config names, so that an edit makes a new run."""

import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from importlib.machinery import PathFinder
from importlib.util import cache_from_source
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from pgdot.planning import plugins
from pgdot.results.identity import GROUPS

# Their versions are in the summary; an upgrade should not make every run a new one.
_LIBRARIES = frozenset({"pgdot", "torch", "torchvision", "numpy", "builtins"})
_loaded: dict[str, bytes] = {}  # each module's text when it was last imported for a run


def of_code(config: Mapping[str, Any]) -> dict[str, str]:
    found = {}
    for group in GROUPS:
        targets = {t for t in _targets(config.get(group)) if t.partition(".")[0] not in _LIBRARIES}
        if sources := list(filter(None, map(_source, sorted(targets)))):
            found[f"{group}_code"] = hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]
    return found


def forget_edited() -> None:
    """A notebook outlives edits, and the old code must not run under the new code's name."""
    for name in list(_loaded):
        if name not in sys.modules:
            del _loaded[name]
        elif _is_outdated(sys.modules[name]):
            del _loaded[name]
            Path(cache_from_source(str(sys.modules.pop(name).__file__))).unlink(missing_ok=True)


def _targets(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _targets(item)


def _source(target: str) -> bytes:
    name = target.rpartition(".")[0]
    if name not in sys.modules:
        plugins.seed_imports()
    found = inspect.unwrap(plugins.locate("config", target))
    if name != "__main__" and name in sys.modules and (text := _text(sys.modules[name])):
        _loaded[name] = text
    text = _text(inspect.getmodule(found))
    return repr(_compiled(found)).encode() if not text and name == "__main__" else text


def _text(module: ModuleType | None) -> bytes:
    file = Path(getattr(module, "__file__", None) or "")
    return file.read_bytes().replace(b"\r\n", b"\n") if file.is_file() else b""


def _is_outdated(module: ModuleType) -> bool:
    """Whether its file has changed, or another of that name would be found first."""
    spec = None if "." in module.__name__ else PathFinder.find_spec(module.__name__)
    is_hidden = spec is not None and spec.origin != module.__file__
    return is_hidden or _text(module) != _loaded[module.__name__]


def _compiled(value: Any) -> Any:
    """What stands for the text of a function or class from a notebook, which has no file."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, list(map(_compiled, value.co_consts))
    if inspect.isfunction(value):
        return _compiled(value.__code__), list(map(_compiled, value.__defaults__ or ()))
    if inspect.isclass(value):
        return [
            (name, _compiled(part))
            for name, part in vars(value).items()
            if not inspect.isclass(part)
        ]
    return value if isinstance(value, int | float | str | tuple) else None
