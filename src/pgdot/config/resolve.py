"""Check one job's composed config, and turn it into settings."""

from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import ValidationError

from pgdot.config import schema
from pgdot.config.source import CONF_DIR
from pgdot.errors import InputError

_NAMED = ("problem", "model", "optimizer", "initialization")
_TAGGED = ("problem", "optimizer", "initialization", "logger")


def to_settings(config: DictConfig, choices: Mapping[str, Any]) -> schema.Settings:
    """``choices`` has the file chosen from each group, which gives the default names."""
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    if OmegaConf.select(job, "problem.hyper") is None:
        raise InputError(
            f"the problem {choices.get('problem')!r} builds on no other: start its file with "
            "'defaults: [objective, _self_]', or name dataset, image_folder or mnist there"
        )
    try:
        values: Any = OmegaConf.to_container(job, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        key, cause = error.full_key, str(error).splitlines()[0]
        missing = cause.startswith("Missing mandatory")
        raise InputError(
            f"{key} is not set: add {key}=…" if missing else f"{key}: {cause}"
        ) from None
    for group in _NAMED:
        if isinstance(values.get(group), dict):
            values[group] = {"name": choices.get(group) or group, **values[group]}
    try:
        settings = schema.Settings.model_validate(values)
    except ValidationError as error:
        raise InputError("; ".join(map(_describe, error.errors()[:3]))) from None
    return _settle(settings)


def _describe(error: Mapping[str, Any]) -> str:
    path = [str(part) for part in error["loc"]]
    if len(path) > 2 and path[0] in _TAGGED:
        del path[1]  # the variant of the union
    key = ".".join(path)
    if error["type"] == "extra_forbidden":
        return f"unknown key {key!r}: remove it, or correct its spelling"
    if error["type"] == "missing":
        return f"{key} is not set: add it"
    wanted = error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f"{key}={error['input']!r}: it {wanted}"


def _settle(settings: schema.Settings) -> schema.Settings:
    """Resolve what depends on the kind of problem, so that equal runs have equal settings."""
    start = settings.initialization
    if isinstance(settings.problem, schema.Images):
        settings.steps, length = None, "epochs"
        if start.kind == "paper" and settings.model is None:
            preset: Any = OmegaConf.load(CONF_DIR / "initialization" / "negative_mean.yaml")
            settings.initialization = schema.NormalStart(name="negative_mean", **preset)
        elif start.kind == "paper":
            settings.initialization = schema.OwnStart(name="pytorch", kind="pytorch")
    else:
        settings.epochs, length = None, "steps"
        if settings.model is not None or start.kind == "pytorch":
            key = "model" if settings.model else "initialization=pytorch"
            raise InputError(
                f"{key} is for image problems, and {settings.problem.name} is not one: leave it out"
            )
    if getattr(settings, length) is None:
        raise InputError(f"{length} is not set: add {length}=…")
    return settings
