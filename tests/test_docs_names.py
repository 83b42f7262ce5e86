"""Each file, key and choice that the manual names exists."""

import ast
import inspect
import re
from functools import cache

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import yaml
from support.command import ROOT
from torch.distributed.checkpoint.state_dict import StateDictOptions

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
CONFIG_DIRS = ROOT / "conf", ROOT / "examples/plugins"
GROUPS = {folder.name for folder in (ROOT / "conf").iterdir() if folder.is_dir()}
#: What the manual's keys reach beyond pgdot.
OTHERS = (
    *(pl.Trainer, pl.callbacks.EarlyStopping, torch.optim.SGD, torch.optim.Adam),
    *(torch.nn.HuberLoss, torch.nn.RNNBase, torch.utils.data.DataLoader, torch.load),
    *(torch.compile, StateDictOptions, pd.read_csv),
)


def read(path):
    return path.read_text(encoding="utf-8")


def code_in(text):
    """Inline code, and the commands in blocks."""
    prose = re.sub(r"```.*?```|`eval .*?`", "", text, flags=re.DOTALL)
    return [*re.findall(r"`([^`\n]+)`", prose), *re.findall(r"^pgdot .*", text, re.MULTILINE)]


@cache
def files():
    """Those of the repository, and those that the guides have the reader write."""
    folders = "conf", "docs", "examples", "scripts", "src", "tests"
    found = [*ROOT.iterdir(), *(path for name in folders for path in (ROOT / name).rglob("*"))]
    readers = re.findall(r"^# (mine/\S+)", "\n".join(map(read, PAGES)), re.MULTILINE)
    return [path.as_posix() for path in found] + [f"/{name}" for name in readers]


@cache
def source():
    return [ast.parse(read(path)) for path in (ROOT / "src").rglob("*.py")]


@cache
def strings():
    constants = (
        n.value for tree in source() for n in ast.walk(tree) if isinstance(n, ast.Constant)
    )
    return {part for text in constants if isinstance(text, str) for part in text.split("/")}


def keys_in(node):
    if isinstance(node, dict):
        return {str(key) for key in node}.union(*map(keys_in, node.values()))
    return set()


@cache
def declared():
    """The keys of config files, and the names of fields and arguments."""
    texts = [read(path) for folder in CONFIG_DIRS for path in folder.rglob("*.yaml")]
    texts += re.findall(r"```yaml\n(.*?)```", "\n".join(map(read, PAGES)), re.DOTALL)
    names = GROUPS.union(*(keys_in(yaml.safe_load(text)) for text in texts))
    for node in (node for tree in source() for node in ast.walk(tree)):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.ClassDef):
            names |= {one.target.id for one in node.body if isinstance(one, ast.AnnAssign)}
    return names.union(*(inspect.signature(other).parameters for other in OTHERS))


def has_file(name):
    return any(path.endswith(f"/{name}") for path in files())


def is_a_placeholder(word):
    return bool(re.search(r"[A-Z]{3}|_N\b|[…*]|\bmine\b", word))


def missing_in(text):
    for code in code_in(text):
        for name in re.findall(r"(?<![\w./-])[\w./-]+\.(?:py|yaml|sh|js|csv|tex|json|npz)\b", code):
            last = name.rpartition("/")[2]
            is_written = not name.endswith(".py") and {last, last.partition(".")[0]} & strings()
            if not (has_file(name) or is_written or is_a_placeholder(name)):
                yield name
        for key, value in re.findall(r"(?<![\w.-])([a-z_][\w.]*)=([\w/,…-]*)", code):
            last = key.rpartition(".")[2]
            is_known = last in declared() or ("." in key and last in strings())
            if not (is_known or last.isdecimal() or is_a_placeholder(last)):
                yield key
            elif key in GROUPS and not is_a_placeholder(value):
                choices = filter(None, value.split(","))
                yield from (f"{key}={c}" for c in choices if not has_file(f"{key}/{c}.yaml"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_what_a_page_names_exists(page):
    assert list(missing_in(read(page))) == []


def test_wrong_names_are_found():
    text = "`confirming.py`, `optimizer.radious=1` and `optimizer=pgdot,adamz`, but `epochs=2`"
    assert list(missing_in(text)) == ["confirming.py", "optimizer.radious", "optimizer=adamz"]
