"""Accept overrides as people type them (any case, unquoted paths), and suggest fixes for typos."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from pgdot.errors import InputError

GROUPS = (
    *("optimizer", "scheduler", "escape", "problem", "model", "loss", "initialization"),
    *("callbacks", "logger", "launcher", "experiment"),
)
EMPTY_CHOICES = {"loss": "auto", "scheduler": "none", "escape": "none", "callbacks": "none"}
# These take the arguments of Lightning's classes or of the user's, which no file lists.
_OPEN_KEY = re.compile(
    r"(trainer|callbacks|problem\.data)\..+"
    r"|optimizer\.(weight|noise|trigger|param_groups|named_parameters|create_graph)(\..+)?"
)
_PATH_KEYS = ("output_dir", "data_dir", "problem.root")
_COLUMN_KEYS = ("problem.target", "problem.categorical", "problem.drop")
_OVERRIDE = re.compile(r"(\+{0,2})([^=]+)=(.*)", re.DOTALL)
# What other tools call our keys.
_SYNONYMS = {
    "num_seeds": ("seeds", "n_seeds"),
    "epochs": ("max_epochs", "num_epochs", "n_epochs", "num_train_epochs"),
    "steps": ("max_steps", "num_steps", "n_steps", "iterations"),
    "lr": ("learning_rate",),
    "device": ("accelerator",),
    "output_dir": ("default_root_dir", "log_dir", "save_dir"),
    "log_every": ("log_every_n_steps",),
}
_OURS = {synonym: key for key, synonyms in _SYNONYMS.items() for synonym in synonyms}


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
    if _OPEN_KEY.fullmatch(key):
        prefix, override = "++", f"++{key}={value}"
    elif prefix == "+" and is_option(key):
        # Hydra would refuse the "+" for a choice that lists the key, as adamw does weight_decay.
        prefix, override = "++", f"+{override}"
    if value[:1] in ("'", '"') or re.fullmatch(r"(choice|glob)\(.*\)", value):
        return override
    if key in EMPTY_CHOICES:
        value = ",".join(EMPTY_CHOICES[key] if v == "null" else v for v in value.split(","))
    if key in ("logger", "callbacks") and re.fullmatch(r"\[[^][]+\]", value):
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


# Advice, where an override cannot be taken as it is


def our_name(leaf: str) -> str:
    return _OURS.get(leaf, leaf)


def unknown_key(key: str, value: str, config: DictConfig) -> str:
    group, _, leaf = key.rpartition(".")
    chosen = config.hydra.runtime.choices.get(group)
    message = f"unknown key {key!r}" + (f" for {group}={chosen}." if chosen else ".")
    if group == "optimizer" and leaf in (OmegaConf.select(config, "problem.hyper") or ()):
        return f"{message} problem.hyper.{leaf}=… sets it for every optimizer that has it"
    if leaf == "_target_" and group in GROUPS:
        return f"{message} Write +{key}={value}"
    if chosen and chosen == EMPTY_CHOICES.get(group):
        return f"{message} Choose one that has it with {group}=…, or add it with +{key}={value}"
    if leaf == "weight_decay":
        return f"{message} Write +optimizer.weight_decay={value}"
    if guess := meant_key(key, config):
        return f"{message} Did you mean {guess}? Write {guess}={value}"
    if group == "initialization":
        return f"{message} zero_mean and negative_mean have a mean and a variance"
    takes_more = OmegaConf.select(config, f"{group}._target_") is not None
    more = f", and +{key}=… passes one more argument" if takes_more else ""
    return f"{message} --cfg job lists the keys{more}"


def meant_key(key: str, config: DictConfig) -> str | None:
    known = [*GROUPS, *_keys(OmegaConf.to_container(config))]
    if not key.startswith("hydra."):
        known = [name for name in known if not name.startswith("hydra.")]
    group, _, leaf = key.replace("-", "_").rpartition(".")
    leaf = our_name(leaf)
    same_leaf = [name for name in known if name.rpartition(".")[2] == leaf]
    siblings = {n.rpartition(".")[2]: n for n in known if n.rpartition(".")[0] == group}
    guess = min(same_leaf, key=len, default=None)
    guess = guess or siblings.get(nearest(leaf, siblings) or "")
    return guess or (None if siblings else nearest(key, known))


def _keys(tree: Any, prefix: str = "") -> Iterator[str]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def stray_space(words: list[str]) -> str | None:
    """Advice if the shell has split one override into several words."""
    joined: list[str] = []
    for word in words:
        continues = joined and joined[-1].endswith((",", "=")) and "=" not in word
        if continues or (joined and word.startswith((",", "="))):
            joined[-1] += word
        else:
            joined.append(word)
    mended = next((word for word in joined if word not in words), None)
    return mended and f"an override has no spaces: write {mended}"
