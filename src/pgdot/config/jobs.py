"""The configs of a sweep's jobs.

Composing takes Hydra a tenth of a second. Jobs that choose the same files share one composition,
and differ by the values that are set in copies of it.
"""

import copy
from collections.abc import Mapping
from functools import cache
from typing import Any, cast

from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from pgdot.config.composer import Composer


class JobConfigs:
    """It can stand in for Hydra's config loader, in a launcher that stays in this process."""

    def __init__(self, composer: Composer, master: DictConfig) -> None:
        self._composer, self._master = composer, master
        self._loader: Any = cast(Any, composer.hydra.config_loader)
        self._parse = cache(OverridesParser.create(self._loader).parse_override)
        self._is_group = cache(self._loader.repository.group_exists)
        self._composed = cache(self._compose)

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
