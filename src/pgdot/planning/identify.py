"""Find a job's run folder, from its settings and from hashes of its data and the user's code.

A finished job ends here. So this loads no torch, unless the job has plug-ins.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from importlib.machinery import PathFinder
from importlib.util import cache_from_source
from pathlib import Path, PurePath
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from pgdot.config import schema
from pgdot.config.schema import GROUPS
from pgdot.data.arrays import ImageSet
from pgdot.planning import plugins
from pgdot.planning.load_data import encoding_of, live_data, load_data
from pgdot.results import identity
from pgdot.results.folder import RunFolder

_TRAP = (
    "Starting from the paper's trap, N(−1, 0.01), where most optimizers stay stuck. "
    "For the usual start, add initialization=pytorch."
)
# Their versions are in the summary; an upgrade should not make every run a new one.
_LIBRARIES = frozenset({"pgdot", "torch", "torchvision", "numpy", "builtins"})
_USUAL_BASES = {
    "object",
    "Module",
    "Sequential",
    "Dataset",
    "LightningModule",
    "LightningDataModule",
}
_PLUMBING = {"__dict__", "__weakref__", "__annotations__", "__abstractmethods__", "_abc_impl"}
# Where decorators, properties and partial functions keep what they were given.
_HOLDERS = ("__wrapped__", "fget", "fset", "func", "args", "keywords")
_loaded: dict[str, bytes] = {}  # each module's text when it was last imported for a run


class Identity(NamedTuple):
    config: dict[str, Any]  #: what config.yaml holds
    folder: RunFolder
    remark: str | None  #: what the user should know about the way the job was understood


def identify(settings: schema.Settings) -> Identity:
    forget_edited_modules()
    data, remark = load_data(settings), encoding_of(settings).get("about")
    if settings.has_default_start and settings.initialization.kind == "normal":
        if not isinstance(data, ImageSet):  # only the data tells that it is not for a classifier
            settings.start_as_usual()
        elif not isinstance(settings.problem, schema.Official):
            remark = _TRAP
    config = settings.plain()
    if settings.model is not None:  # these describe the MLP that it replaces
        del config["problem"]["n_hidden"], config["problem"]["activation"]
    config["fingerprints"] = code_fingerprints(config) | (
        {"data": data.fingerprint} if data else {}
    )
    if live := live_data(settings):
        config["fingerprints"]["data_sizes"] = live.lengths
    return Identity(config, RunFolder(settings.output_dir / identity.run_name(config)), remark)


# Hashes of the users' code that a config names, so that an edit makes a new run


def code_fingerprints(config: Mapping[str, Any]) -> dict[str, str]:
    found = {}
    nodes = {group: config.get(group) for group in (*GROUPS, "record")} | identity.trainer_settings(
        config
    )
    for group, node in nodes.items():
        # Stored runs of a module from Lightning's own package are named after its file.
        libraries = (
            _LIBRARIES if group in GROUPS else _LIBRARIES | {"lightning", "pytorch_lightning"}
        )
        targets = {t for t in targets_in(node) if t.partition(".")[0] not in libraries}
        if sources := list(filter(None, map(_source, sorted(targets)))):
            found[f"{group}_code"] = hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]
    return found


def forget_edited_modules() -> None:
    """Unload plug-ins whose files were edited, so that a notebook does not run their old code."""
    for name in list(_loaded):
        if name not in sys.modules:
            del _loaded[name]
        elif _is_outdated(sys.modules[name]):
            del _loaded[name]
            Path(cache_from_source(str(sys.modules.pop(name).__file__))).unlink(missing_ok=True)


def has_users_code(config: Mapping[str, Any]) -> bool:
    return not all(target.startswith(("pgdot.", "torch.")) for target in targets_in(config))


def targets_in(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from targets_in(item)


def _source(target: str) -> bytes:
    name = target.rpartition(".")[0]
    if name not in sys.modules:
        plugins.seed_imports()
    decorated = plugins.locate("config", target)
    found = inspect.unwrap(decorated)
    if name != "__main__" and name in sys.modules and (text := _text(sys.modules[name])):
        _loaded[name] = text
    text = _text(inspect.getmodule(found))
    return repr(_compiled(decorated)).encode() if not text and name == "__main__" else text


def _text(module: ModuleType | None) -> bytes:
    file = Path(getattr(module, "__file__", None) or "")
    return file.read_bytes().replace(b"\r\n", b"\n") if file.is_file() else b""


def _is_outdated(module: ModuleType) -> bool:
    """Whether its file has changed, or another of that name would be found first."""
    spec = None if "." in module.__name__ else PathFinder.find_spec(module.__name__)
    is_hidden = spec is not None and spec.origin != module.__file__
    return is_hidden or _text(module) != _loaded[module.__name__]


def _compiled(value: Any, seen: tuple[Any, ...] = ()) -> Any:
    """The bytecode and constants of a notebook's function or class, which has no file to hash.

    Rare parts, such as closures, are added only if present, so that stored runs keep their names.
    """
    if value is None or isinstance(value, int | float | str | bytes | complex | Enum | PurePath):
        return value
    if any(value is other for other in seen):
        return "itself"
    seen = (*seen, value)

    def each(parts: Iterable[Any]) -> list[Any]:
        return [_compiled(part, seen) for part in parts]

    is_function = inspect.isfunction(value)  # a wrapper has the __module__ of what it wraps
    home = value.__globals__.get("__name__") if is_function else getattr(value, "__module__", None)
    is_from_a_cell = home == "__main__" or home not in sys.modules
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, each(value.co_consts)
    if inspect.isclass(value) and is_from_a_cell:
        bases = [base for base in value.__bases__ if base.__name__ not in _USUAL_BASES]
        parts = [
            (name, None if name in _PLUMBING else _compiled(p, seen))
            for name, p in vars(value).items()
        ]
        return parts + each(bases)
    if is_function and is_from_a_cell:
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        closure = [cell.cell_contents for name, cell in cells if name != "__class__"]
        rest = each(filter(None, [value.__kwdefaults__, closure]))
        return _compiled(value.__code__), each(value.__defaults__ or ()), *rest
    if isinstance(value, tuple | list):
        return (tuple if isinstance(value, tuple) else list)(each(value))
    if isinstance(value, Mapping):
        return each(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(repr, each(value)))
    if not inspect.isclass(value) and (held := [n for n in _HOLDERS if hasattr(value, n)]):
        parts = each(getattr(value, name) for name in held)
        return parts[0] if len(parts) == 1 else parts
    if hasattr(value, "tolist") and not inspect.isclass(value):
        return value.tolist()
    return re.sub(r" at 0x\w+", "", repr(value))  # such as nn.ReLU, or a dtype
