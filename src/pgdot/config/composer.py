"""Compose configs with Hydra, for a whole command and for each of its jobs, with short errors.

``hydra.main`` cannot compose a sweep's jobs before it launches them, so this module uses the
objects behind it. They are internal to Hydra, which is why its version is pinned to 1.3.
"""

import argparse
import copy
import importlib
import itertools
import math
import re
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra._internal.utils import get_args_parser as hydras_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import (
    ConfigCompositionException,
    HydraException,
    MissingConfigException,
    OverrideParseException,
)
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pgdot.config import spelling
from pgdot.config.source import CONF_DIR, TextConfigSource
from pgdot.errors import InputError

MOST_RUNS = 100_000  #: of one command, which holds them all in memory
_added: list[str] = []
_of_latest_sweep: dict[uuid.UUID, "JobConfigs"] = {}


def get_args_parser() -> argparse.ArgumentParser:
    """One of Hydra's help texts is no string, which argparse refuses from Python 3.14 on."""
    kind: Any = argparse.ArgumentParser
    own = vars(kind).get("_check_help")
    kind._check_help = lambda *_: None
    try:
        return hydras_parser()
    finally:
        del kind._check_help
        if own is not None:
            kind._check_help = own


def make_importable(folders: list[str]) -> None:
    """Let ``_target_`` find users' files, without hiding any installed package."""
    # An earlier command's folders go, or its model.py would hide this command's.
    sys.path[:] = [folder for folder in sys.path if folder not in _added]
    _added[:] = [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    sys.path.extend(_added)
    importlib.invalidate_caches()


class Composer:
    def __init__(self, config_dir: str | None = None, config_name: str | None = None) -> None:
        self.config_name = config_name or "config"
        self.config_dir = config_dir and str(Path(config_dir).expanduser().resolve())
        self.import_folders = [str(Path.cwd())]
        version.setbase("1.3")
        TextConfigSource.loaded.clear()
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

    def respell(self, overrides: list[str], multirun: bool) -> list[str]:
        """Overrides as people type them, rewritten as Hydra needs them."""
        if advice := spelling.stray_space(overrides):
            raise InputError(advice)
        is_table = any(o.lstrip("+").lower() == "problem=table" for o in overrides)
        respell = partial(
            spelling.respell, options=self.options, multirun=multirun, is_table=is_table
        )
        return list(map(respell, overrides))

    def master(self, overrides: list[str], multirun: bool) -> DictConfig:
        """Hydra's *master* config: that of the whole command, with the defaults for swept keys."""
        with self.short_errors(overrides):
            mode = RunMode.MULTIRUN if multirun else RunMode.RUN
            return self.hydra.compose_config(self.config_name, overrides, mode)

    def sweep_master(self, overrides: list[str]) -> DictConfig:
        """The master of a sweep.

        Hydra applies a single value to the master, where a swept group has its default choice. A
        key that does not fit there becomes a sweep over one value, and so is checked in each job.
        """
        deferred = list(overrides)
        with self.short_errors(overrides):
            while True:
                try:
                    master = self.hydra.compose_config(self.config_name, deferred, RunMode.MULTIRUN)
                    break
                except ConfigCompositionException as error:
                    if not _defer(str(error), deferred):
                        raise
        swept = (o.partition("=") for o in [*_presets(master), *overrides])
        if deferred != overrides and not any(
            k in spelling.GROUPS and set(v) & set(",(") for k, _, v in swept
        ):
            self.master(overrides, multirun=True)  # every job has the master's choices: a mistake
        return master

    def grid(self, master: DictConfig) -> list[list[str]] | None:
        """The overrides of each job of a sweep; None if a sweeper chooses the jobs as it goes."""
        if not master.hydra.sweeper._target_.endswith(".BasicSweeper"):
            return None
        typed = OmegaConf.to_container(master.hydra.overrides.task, resolve=False) or ()
        overrides = [*_presets(master), *map(str, typed)]
        loader = self.hydra.config_loader
        with self.short_errors(overrides):
            parsed = OverridesParser.create(loader).parse_overrides(overrides)
            sweeps = {one.get_key_element(): one for one in parsed}.values()
            if math.prod(len(swept_values(one)) for one in sweeps) > MOST_RUNS:
                raise InputError(
                    f"this sweep has more than {MOST_RUNS:,} runs, the limit: give fewer values"
                )
            return BasicSweeper.split_arguments(parsed, None)[0]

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
            typed = dict(override.partition("=")[::2] for override in overrides)
            return self.explain_key(match[1], typed.get(match[1], "…"), overrides)
        return " ".join(text.splitlines()[:2]) or repr(error.__cause__)

    def explain_key(self, key: str, value: str, overrides: list[str]) -> str:
        """Why there is no such key, given the choices among the overrides."""
        choices = [o for o in overrides if o.split("=")[0] in spelling.GROUPS]
        config = self.hydra.compose_config(self.config_name, choices, RunMode.MULTIRUN)
        return spelling.unknown_key(key, value, config)


def swept_values(override: Override) -> list[str]:
    """As text. Of a huge range, only one more than ``MOST_RUNS``."""
    if not override.is_discrete_sweep():
        return [override.input_line.partition("=")[2] if override.input_line else ""]
    return list(itertools.islice(override.sweep_string_iterator(), MOST_RUNS + 1))


def _defer(error: str, overrides: list[str]) -> bool:
    """Make the override that the error names a sweep. Returns whether there was one."""
    match = re.match(r"Could not override '(.*?)'", error)
    if not match or not spelling.is_option(match[1]):
        return False
    for index, override in enumerate(overrides):
        key, _, value = override.partition("=")
        if key == match[1] and value and not value.startswith("choice("):
            overrides[index] = f"{key}=choice({value})"
            return True
    return False


def _presets(master: DictConfig) -> list[str]:
    return [f"{key}={value}" for key, value in (master.hydra.sweeper.get("params") or {}).items()]


class JobConfigs:
    """The config of each job of a sweep. It also replaces Hydra's loader on this machine.

    Composing takes Hydra a tenth of a second. So jobs that choose the same files share one
    composition, and set their values in copies of it.
    """

    def __init__(self, composer: Composer, master: DictConfig) -> None:
        self._composer, self._master = composer, master
        self._loader: Any = cast(Any, composer.hydra.config_loader)
        self._parse = cache(OverridesParser.create(self._loader).parse_override)
        self._is_group = cache(self._loader.repository.group_exists)
        self._composed, self._id = cache(self._compose), uuid.uuid4()

    def __reduce__(self) -> Any:
        return _in_this_worker, (self._id, self._composer, self._master)

    def _compose(self, choices: tuple[str, ...]) -> tuple[DictConfig, DictConfig]:
        """With and without the ``hydra`` node, which is most of a config."""
        whole = self._loader.load_sweep_config(self._master, list(choices))
        task = OmegaConf.masked_copy(whole, [key for key in whole if key != "hydra"])
        OmegaConf.set_struct(task, True)
        OmegaConf.copy_cache(whole, task)
        return whole, task

    def _split(self, job: list[str]) -> tuple[tuple[str, ...], list[Override]]:
        def is_choice(text: str) -> bool:
            override = self._parse(text)
            return self._is_group(override.key_or_group) and not isinstance(override.value(), dict)

        return tuple(filter(is_choice, job)), [self._parse(o) for o in job if not is_choice(o)]

    def task(self, job: list[str]) -> tuple[DictConfig, Mapping[str, Any]]:
        """The job's config without Hydra's own part, and the file chosen from each group."""
        with self._composer.short_errors(job):
            choices, values = self._split(job)
            whole, task = self._composed(choices)
            ConfigLoaderImpl._apply_overrides_to_config(values, config := copy.deepcopy(task))
        return config, whole.hydra.runtime.choices

    def load_sweep_config(self, master: DictConfig, job: list[str]) -> DictConfig:
        choices, values = self._split(job)
        config = copy.deepcopy(self._composed(choices)[0])
        ConfigLoaderImpl._apply_overrides_to_config(values, config)
        hydra, naming = config.hydra, config.hydra.job.config.override_dirname
        hydra.overrides.task = job
        hydra.job.override_dirname = get_overrides_dirname(
            list(map(self._parse, job)), naming.exclude_keys, naming.item_sep, naming.kv_sep
        )
        hydra.run.dir = hydra.sweep.dir = OmegaConf.to_container(master.hydra.sweep)["dir"]  # type: ignore[index,call-overload]
        return config


def _in_this_worker(sweep: uuid.UUID, composer: Composer, master: DictConfig) -> JobConfigs:
    """Each job arrives with a copy. The first one stays, and keeps what it has composed."""
    if sweep not in _of_latest_sweep:
        _of_latest_sweep.clear()
        _of_latest_sweep[sweep] = JobConfigs(composer, master)
    return _of_latest_sweep[sweep]
