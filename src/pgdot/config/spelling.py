"""Overrides as people type them, rewritten as Hydra needs them."""

import difflib
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from pgdot.errors import InputError

GROUPS = (
    *("optimizer", "scheduler", "escape", "problem", "model", "loss", "initialization"),
    *("logger", "launcher", "experiment"),
)
EMPTY_CHOICES = {"loss": "auto", "scheduler": "none", "escape": "none"}
_PATH_KEYS = ("output_dir", "data_dir", "problem.root")
_COLUMN_KEYS = ("problem.target", "problem.categorical", "problem.drop")
_OVERRIDE = re.compile(r"(\+{0,2})([^=]+)=(.*)", re.DOTALL)


def literal(text: str) -> str:
    """``text`` as a config's value, with nothing in it taken for an interpolation."""
    return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)


def quote(text: str) -> str:
    """The same as an override's value."""
    return QuotedString(literal(text), Quote.single).with_quotes()


def is_option(key: str) -> bool:
    """Whether it belongs to a group's choice, as ``optimizer.lr`` does."""
    return "." in key and key.partition(".")[0] in GROUPS


def nearest(word: str, known: Iterable[str]) -> str | None:
    by_form = {_form(name): name for name in known}
    matches = difflib.get_close_matches(_form(word), by_form, n=1, cutoff=0.7)
    return by_form[matches[0]] if matches else None


def respell(
    override: str, options: Callable[[str], list[str]], *, multirun: bool, is_table: bool = False
) -> str:
    """Match choices whatever their case and hyphens, and protect paths and free text.

    The keys of a table count as free text only for a table: a plug-in may have the same ones.
    """
    match = _OVERRIDE.fullmatch(override)
    if match is None:
        return override
    prefix, key, value = match.groups()
    if prefix == "+" and is_option(key):
        # Hydra would refuse the "+" for a choice that lists the key, as adamw does weight_decay.
        prefix, override = "++", f"+{override}"
    if value[:1] in ("'", '"') or re.fullmatch(r"(choice|glob)\(.*\)", value):
        return override
    if key in EMPTY_CHOICES:
        value = ",".join(EMPTY_CHOICES[key] if v == "null" else v for v in value.split(","))
    if key == "logger" and re.fullmatch(r"\[[^][]+\]", value):
        names = ",".join(_choice(key, v.strip(), options(key)) for v in value[1:-1].split(","))
        return f"{key}=[{names}]"
    if key in GROUPS and value != "null":
        if "" in map(str.strip, value.split(",")):
            names = ",".join(filter(None, map(str.strip, value.split(",")))) or "NAME"
            raise InputError(f"{override} lacks a name: write {key}={names}")
        # Every group has a default, so Hydra would refuse the "+" that its users know.
        return f"{key}={','.join(_choice(key, v, options(key)) for v in value.split(','))}"
    if is_table and key in _COLUMN_KEYS and value:
        if re.fullmatch(r"\[[^'\"]+\]", value):
            return f"{prefix}{key}=[{','.join(map(quote, value[1:-1].split(',')))}]"
        if value[0] != "[":
            return (
                f"{prefix}{key}={','.join(map(quote, value.split(',') if multirun else [value]))}"
            )
    if key in _PATH_KEYS or (is_table and key == "problem.file"):
        if not value:
            raise InputError(f"{key} is empty: give a path")
        is_list = multirun and key.startswith("problem.") and not Path(value).expanduser().exists()
        return f"{prefix}{key}={','.join(map(quote, value.split(',') if is_list else [value]))}"
    if not value.isascii() and value[0] not in "[{":
        return f"{prefix}{key}={','.join(map(quote, value.split(',')))}"
    return override


def _form(name: str) -> str:
    return re.sub(r"[-_\s]", "", name).casefold()


def _choice(group: str, value: str, options: list[str]) -> str:
    if value in options or value == "null" or "/" in value:
        return value
    for option in options:
        if _form(option) == _form(value.removesuffix(".yaml")):
            return option
    raise InputError(unknown_choice(group, value, options))


def unknown_choice(group: str, value: str, options: list[str]) -> str:
    guess = nearest(value, options)
    hint = f" Did you mean {group}={guess}?" if guess else ""
    choices = f"Choose from {', '.join(options)}, or add" if options else "Add"
    return f"unknown {group} {value!r}.{hint} {choices} your own with --config-dir"
