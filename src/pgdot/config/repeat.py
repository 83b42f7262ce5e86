"""Build the shell command that trains a stored run again, for the report."""

import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from pgdot.config.schema import GROUPS, RUN_KEYS
from pgdot.config.source import CONF_DIR
from pgdot.config.spelling import quote

_NOT_REPEATED = ("output_dir", "fresh", "launcher")
_TOP_KEYS = (*RUN_KEYS, "data_dir")
_FILES = {"normal": "zero_mean"}  # a file of each kind, where it is not named after it


def worth_repeating(overrides: Iterable[str]) -> list[str]:
    """A job's overrides, without those that belong to the sweep."""
    return [o for o in overrides if o.lstrip("+").partition("=")[0] not in _NOT_REPEATED]


def command(config: Mapping[str, Any], summary: Mapping[str, Any], output_dir: Path) -> str:
    """The job as it was typed, or where the run did not keep that, with every setting."""
    config_dir = summary.get("config_dir")
    words = summary.get("typed")
    if not isinstance(words, list):
        words = list(_spelled_out(config, config_dir))
    flags = [f"--config-dir={config_dir}"] if config_dir else []
    place = f"output_dir={_value(str(output_dir))}"
    return shlex.join(["pgdot", "train", *flags, *map(str, words), place])


@cache
def _has_file(config_dir: str | None, group: str, name: str) -> bool:
    folders = (CONF_DIR, *([Path(config_dir)] if config_dir else ()))
    is_plain = re.fullmatch(r"[\w/-]{1,200}", name, re.ASCII) is not None
    return is_plain and any((folder / group / f"{name}.yaml").is_file() for folder in folders)


def _spelled_out(config: Mapping[str, Any], config_dir: str | None) -> Iterator[str]:
    for group in GROUPS:
        if not isinstance(node := config.get(group), Mapping):
            continue
        name, kind = str(node.get("name")), node.get("kind")
        if _has_file(config_dir, group, name):
            yield f"{group}={name}"
            node = {key: value for key, value in node.items() if key not in ("name", "kind")}
        elif kind:
            yield f"{group}={_FILES.get(kind, kind)}"
        elif group == "optimizer":
            yield "optimizer=sgd"  # it has the fewest keys
        yield from _settings(group, node)
    for group in ("trainer", "callbacks"):
        yield from _settings(group, config.get(group) or {})
    if record := config.get("record"):
        yield f"record={_value([node if '_target_' in node else node['name'] for node in record])}"
    if config.get("trainer") == {}:
        yield "++trainer.devices=null"  # any key asks for the Trainer
    yield from (f"{key}={_value(config[key])}" for key in _TOP_KEYS if config.get(key) is not None)


def _settings(prefix: str, node: Mapping[str, Any]) -> Iterator[str]:
    for key, value in node.items():
        if isinstance(value, Mapping) and value:
            yield from _settings(f"{prefix}.{key}", value)
        else:
            yield f"++{prefix}.{key}={_value(value)}"


def _value(value: Any) -> str:
    """In Hydra's grammar."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_value, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, int | float):
        return repr(value)
    is_word = re.fullmatch(r"[A-Za-z/][\w./-]*", text := str(value), re.ASCII)
    is_keyword = text.lower() in ("null", "true", "false", "inf", "nan")
    return text if is_word and not is_keyword else quote(text)
