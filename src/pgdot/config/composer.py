"""Hydra, set up for pgdot's config tree, with its errors made short.

``hydra.main`` cannot compose a sweep's jobs before it launches them, so this module holds the
objects behind it. They are internal to Hydra, which is why its version is pinned to 1.3.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pgdot.config import spelling
from pgdot.config.source import CONF_DIR, TextConfigSource
from pgdot.errors import InputError

__all__ = ["Composer", "get_args_parser", "make_importable"]


def make_importable(folders: list[str]) -> None:
    """Let ``_target_`` find users' files, without hiding any installed package."""
    sys.path.extend(folder for folder in folders if folder not in sys.path)


class Composer:
    def __init__(self, config_dir: str | None = None, config_name: str | None = None) -> None:
        self.config_name = config_name or "config"
        self.import_folders = [str(Path.cwd())]
        version.setbase("1.3")
        search_path = create_config_search_path(str(CONF_DIR))
        if config_dir is not None:
            folder = Path(config_dir).expanduser().resolve()
            if not folder.is_dir():
                raise InputError(
                    f"--config-dir: {folder} is not a folder. Give your configs' folder"
                )
            SourcesRegistry.instance().register(TextConfigSource)
            search_path.prepend("command-line", f"text://{folder}", SearchPathQuery("schema"))
            self.import_folders.insert(0, str(folder))
        GlobalHydra.instance().clear()
        self.hydra = Hydra.create_main_hydra2("pgdot", search_path)
        make_importable(self.import_folders)

    def options(self, group: str) -> list[str]:
        return [o for o in self.hydra.config_loader.get_group_options(group) if o[0] != "."]

    def master(self, overrides: list[str], multirun: bool) -> DictConfig:
        """The config of the command as a whole, in which swept keys have their defaults."""
        with self.short_errors(overrides):
            mode = RunMode.MULTIRUN if multirun else RunMode.RUN
            return self.hydra.compose_config(self.config_name, overrides, mode)

    def grid(self, master: DictConfig) -> list[DictConfig] | None:
        """The config of each job of a sweep; None if a sweeper chooses the jobs as it goes."""
        if not master.hydra.sweeper._target_.endswith(".BasicSweeper"):
            return None
        presets = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
        overrides = [*presets, *_raw(master.hydra.overrides.task)]
        loader = self.hydra.config_loader
        with self.short_errors(overrides):
            parsed = OverridesParser.create(loader).parse_overrides(overrides)
            jobs = BasicSweeper.split_arguments(parsed, None)[0]
        configs = []
        for job in jobs:
            with self.short_errors(job):
                configs.append(loader.load_sweep_config(master, job))
        return configs

    @contextmanager
    def short_errors(self, overrides: list[str]) -> Iterator[None]:
        try:
            yield
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            if isinstance(error.__cause__, InputError):
                raise error.__cause__ from None
            raise InputError(self._explain(error, overrides)) from None

    def _explain(self, error: Exception, overrides: list[str]) -> str:
        text = str(error).strip()
        if isinstance(error, OverrideParseException):
            return (
                f"cannot read {error.override!r}: write key=value without spaces around the =, "
                "and put a value with special characters in quotes, as in \"key='a (b)'\""
            )
        if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
            group, _, value = str(error.missing_cfg_file).rpartition("/")
            if (group, value) == ("hydra/sweeper", "optuna"):
                return "the Optuna sweeper is not installed: install pgdot with the extra [tune]"
            return spelling.unknown_choice(group, value, self.options(group))
        if match := re.match(r"Ambiguous value for argument '(.*)'", text):
            return f"{match[1]} names several values: add -m to run them all"
        if match := re.match(r"Could not override '(.*?)'", text):
            return self._unknown_key(match[1], overrides)
        return " ".join(text.splitlines()[:2]) or repr(error.__cause__)

    def _unknown_key(self, key: str, overrides: list[str]) -> str:
        choices = [o for o in overrides if o.split("=")[0] in spelling.GROUPS]
        config = self.hydra.compose_config(self.config_name, choices, RunMode.MULTIRUN)
        known = [*spelling.GROUPS, *_keys(OmegaConf.to_container(config))]
        if not key.startswith("hydra."):
            known = [name for name in known if not name.startswith("hydra.")]
        group, _, leaf = key.rpartition(".")
        chosen = config.hydra.runtime.choices.get(group)
        message = f"unknown key {key!r}" + (f" for {group}={chosen}." if chosen else ".")
        same_leaf = [name for name in known if name.rpartition(".")[2] == leaf]
        if group == "optimizer" and f"problem.hyper.{leaf}" in same_leaf:
            return f"{message} problem.hyper.{leaf}=… sets it for every optimizer that has it"
        siblings = {n.rpartition(".")[2]: n for n in known if n.rpartition(".")[0] == group}
        guess = min(same_leaf, key=len, default=None) or siblings.get(
            spelling.nearest(leaf, siblings) or ""
        )
        if guess := guess or (None if siblings else spelling.nearest(key, known)):
            return f"{message} Did you mean {guess}?"
        if group == "initialization":
            return f"{message} zero_mean and negative_mean have a mean and a variance"
        takes_more = OmegaConf.select(config, f"{group}._target_") is not None
        more = f", and +{key}=… passes one more argument" if takes_more else ""
        return f"{message} --cfg job lists the keys{more}"


def _raw(node: Any) -> list[str]:
    return [str(item) for item in OmegaConf.to_container(node, resolve=False) or ()]


def _keys(tree: Any, prefix: str = "") -> Iterator[str]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"
