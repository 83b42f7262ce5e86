"""Which key of the config a ``search.`` or a ``vary.`` means, for one optimizer on one problem."""

import dis
import inspect
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from omegaconf import DictConfig, OmegaConf

from pgdot.comparison import search
from pgdot.comparison.search import Range
from pgdot.config import schema, spelling
from pgdot.config.resolve import OWN_SCHEDULE_KEY, SEARCH_KEY
from pgdot.errors import InputError
from pgdot.planning import plugins

_OPTIMIZER = "optimizer."


def short(path: str) -> str:
    """Tables, and the draws, know an optimizer's own key without its group."""
    return path.removeprefix(_OPTIMIZER)


@dataclass
class Keys:
    """Its methods give each key with its whole path, such as ``optimizer.lr``."""

    config: DictConfig
    name: str  #: of the optimizer
    names: set[str]  #: of all optimizers in the benchmark
    others: set[str]  #: of those that could have been
    #: The lists of which an element is set, and that the config leaves to a default.
    lists: dict[str, str] = field(default_factory=dict)

    def by_default(self) -> dict[str, Range]:
        """Those of the optimizer's file, and its learning rate."""
        node = self._value("optimizer")
        own = node.get(SEARCH_KEY) or {}
        if not isinstance(own, dict):
            raise InputError(
                f"{SEARCH_KEY} of {self.name} needs keys, as in lr: {search.LEARNING_RATES}"
            )
        given = {"lr": search.LEARNING_RATES} if self._takes("lr") else {}
        return self._ranges(SEARCH_KEY, given | dict(_flattened(own)), {})

    def typed(
        self, head: str, given: Mapping[str, str], before: Mapping[str, Range]
    ) -> dict[str, Range]:
        """``before``, with what is given to all optimizers, and then what is given to this one."""
        mine = f"{self.name}."
        of_all = {k: v for k, v in given.items() if not k.startswith(self._prefixes)}
        for key in of_all:
            self._check_owner(head, key)
        own = {key.removeprefix(mine): v for key, v in given.items() if key.startswith(mine)}
        return self._ranges(head, own, self._ranges(head, of_all, before))

    @property
    def _prefixes(self) -> tuple[str, ...]:
        return tuple(f"{name}." for name in self.names)

    def _check_owner(self, head: str, key: str) -> None:
        first, _, rest = key.partition(".")
        is_key = first in schema.Settings.model_fields or first == "param_groups"
        is_absent = first in self.others and not rest.isdecimal()
        if rest and not is_key and (is_absent or not self._takes(first)):
            raise InputError(
                f"{head}.{key}: {first} is no optimizer of this benchmark, and no key of "
                f"{self.name}. Choose from {', '.join(sorted(self.names))}, or add it to optimizer="
            )

    def _ranges(
        self, head: str, given: Mapping[str, Any], before: Mapping[str, Range]
    ) -> dict[str, Range]:
        found = dict(before)
        for key, value in given.items():
            path = self._path(key)
            if path in ("problem", "optimizer", "experiment"):
                raise InputError(f"{head}.{key} is not possible: compare them with {key}=A,B")
            if path.partition(".")[0] == "scheduler" and self.has_own_schedule:
                continue
            if value is None or (value == "null" and head != "vary"):
                found.pop(path, None)
                continue
            self._check_element(head, path)
            self._check_group(head, path)
            found[path] = self._range(f"{head}.{key}", path, value)
        return found

    @property
    def has_own_schedule(self) -> bool:
        return bool(self.config.optimizer.get(OWN_SCHEDULE_KEY))

    def _path(self, key: str) -> str:
        key = re.sub(r"\[(\d+)\]", r".\1", key)
        if key.startswith(_OPTIMIZER):
            return key
        first = key.partition(".")[0]
        is_general = first in (*schema.Settings.model_fields, *spelling.GROUPS)
        return key if is_general and not self._takes(first) else _OPTIMIZER + key

    def _range(self, key: str, path: str, given: Any) -> Range:
        """A list is a set of choices, unless the key itself takes such a list."""
        is_typed = isinstance(given, str)
        found = Range.parse(key, given if is_typed else search.as_text(given))
        items = search.parsed(found.text) if found.choices == (found.text,) else None
        if not isinstance(items, list):
            return found
        present = self._value(path)
        takes_list = isinstance(present, list | tuple) or (present is None and is_typed)
        if takes_list and not (items and all(isinstance(item, list) for item in items)):
            return found
        return Range.parse(key, ",".join(map(search.as_text, items)))

    def _check_group(self, head: str, path: str) -> None:
        """For a key of another group, such as ``batch_size``, that the optimizer would refuse."""
        key, taken = short(path), self._parameters("optimizer").values()
        if key == path or self._takes(key) or any(one.kind is one.VAR_KEYWORD for one in taken):
            return
        for group in ("problem", "model", "scheduler"):
            if key in (self.config.get(group) or ()):
                raise InputError(f"{self.name} takes no {key}: write {head}.{group}.{key}")

    def _check_element(self, head: str, path: str) -> None:
        whole, _, place = path.rpartition(".")
        if not place.isdecimal():
            return
        items = self._value(whole)
        if not isinstance(items, list | tuple) or int(place) >= len(items):
            raise InputError(
                f"{head}.{short(path)}: {short(whole)} of {self.name} has no element {place}. "
                f"They count from 0, and +{whole}=[…] sets the list"
            )
        if OmegaConf.select(self.config, whole) is None:
            self.lists[whole] = search.as_text(items)

    def _value(self, path: str) -> Any:
        """From the config, or else the default of the class that takes it."""
        value = OmegaConf.select(self.config, path)
        if OmegaConf.is_config(value):
            return OmegaConf.to_container(value, resolve=True)
        owner, _, leaf = path.rpartition(".")
        if value is None and (parameter := self._parameters(owner).get(leaf)):
            return parameter.default
        return value

    def _target(self, owner: str) -> Any:
        node = OmegaConf.select(self.config, owner) if owner else None
        target = node.get("_target_") if isinstance(node, DictConfig) else None
        return plugins.locate(owner, str(target)) if target else None

    def _parameters(self, owner: str) -> Mapping[str, inspect.Parameter]:
        target = self._target(owner)
        return inspect.signature(target).parameters if target else {}

    def _takes(self, key: str) -> bool:
        return key in self.config.optimizer or key in self._parameters("optimizer")

    def check_is_read(self, head: str, path: str, built: list[type]) -> None:
        """Many optimizers take any keyword. ``built`` has its class, and those that it wraps."""
        owner, _, leaf = path.rpartition(".")
        is_ours = leaf in (
            "_target_",
            "interval",
            "elementwise",
            "create_graph",
            "named_parameters",
        )
        if is_ours or owner not in ("optimizer", "optimizer.base_optimizer", "scheduler"):
            return
        target = self._target(owner)
        if not target or leaf in self._parameters(owner):
            return
        uses = _uses_of_keywords(target)
        is_only_stored = uses == {"DICT_UPDATE"} and target in built and not _mention(built, leaf)
        if uses == set() or is_only_stored:
            known = [*self._parameters(owner), *(f"problem.{key}" for key in self.config.problem)]
            guess = spelling.nearest(leaf, known)
            raise InputError(
                f"{head}.{short(path)} has no effect, since {target.__name__} ignores {leaf}: "
                + (f"write {head}.{guess}" if guess else "remove it")
            )


def _flattened(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _uses_of_keywords(target: Any) -> set[str] | None:
    """The instructions that its code applies to its ``**kwargs``. None if that cannot be told."""
    function = target.__init__ if inspect.isclass(target) else target
    if not inspect.isfunction(function):
        return None
    code = function.__code__
    rest = inspect.getargs(code).varkw
    if rest is None or rest in code.co_cellvars or "locals" in code.co_names:
        return None
    found = set()
    for one, following in itertools.pairwise(dis.get_instructions(code)):
        # From Python 3.13 on, one instruction may name two variables.
        names = one.argval if isinstance(one.argval, tuple) else [one.argval]
        if one.opcode in dis.haslocal and rest in names:
            found.add(following.opname)
    return found


def _mention(classes: list[type], word: str) -> bool:
    """Whether it is in the files of these classes or of their bases, or one cannot be read."""
    modules = {inspect.getmodule(base) for kind in classes for base in kind.__mro__[:-1]}
    try:
        return any(module is None or word in inspect.getsource(module) for module in modules)
    except (OSError, TypeError):
        return True
