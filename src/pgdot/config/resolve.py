"""Validate one job's composed config against the schema, and turn it into ``Settings``."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import ValidationError

from pgdot.config import schema, spelling, trainer_options, variants, wandb_options
from pgdot.config.schema import GROUPS
from pgdot.config.source import CONF_DIR
from pgdot.config.spelling import EMPTY_CHOICES
from pgdot.errors import InputError

SEARCH_KEY = "_search_"  #: in an optimizer's config: its search space, which is no part of a run
OWN_SCHEDULE_KEY = "_own_schedule_"  #: there too: a benchmark then gives it no scheduler
SKIP_KEY = (
    "_skip_"  #: in the logger's config: a benchmark sets it for the runs that it does not log
)
_TAGGED = ("problem", "optimizer", "escape", "initialization", "logger")


def to_settings(config: DictConfig, choices: Mapping[str, Any]) -> schema.Settings:
    """``choices`` has the file chosen from each group, which gives the default names."""
    keys = [str(key) for key in config if key != "hydra"]
    job = OmegaConf.masked_copy(config, keys) if len(keys) < len(config) else config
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
    for group in ("loss", "scheduler"):
        _settle_optional(values, group, choices.get(group) in (EMPTY_CHOICES[group], None))
    _settle_escape(values)
    for key, default in schema.keys_with(schema.Settings, schema.Effect.ONCE_SET).items():
        if values.get(key) in (None, default):
            values.pop(key, None)
    if isinstance(values.get("optimizer"), dict):
        values["optimizer"].pop(SEARCH_KEY, None)
        values["optimizer"].pop(OWN_SCHEDULE_KEY, None)
    variants.settle_parts(values.get("optimizer"))
    variants.settle_record(values)
    has_own_epochs = values.get("epochs") and not OmegaConf.is_interpolation(job, "epochs")
    if values.get("steps") is not None and not has_own_epochs:
        values["epochs"] = None
    trainer_options.settle(values, bool(has_own_epochs))
    for group in GROUPS:
        if isinstance(values.get(group), dict):
            values[group] = {"name": choices.get(group) or group, **values[group]}
    if isinstance(values.get("logger"), dict):
        values["logger"] = _settle_logger(values["logger"])
    try:
        settings = schema.Settings.model_validate(values)
    except ValidationError as error:
        raise InputError("; ".join(map(_describe, error.errors()[:3]))) from None
    return _settle(settings)


def _settle_optional(values: dict[str, Any], group: str, is_default: bool) -> None:
    """Without a ``_target_`` the group is left out, and so stays out of a run's identity."""
    node = values.get(group)
    if not isinstance(node, dict):
        return
    if node.get("_target_") is not None:
        if is_default:
            node.setdefault("name", str(node["_target_"]).rpartition(".")[2])
    elif options := [key for key, value in node.items() if value is not None]:
        raise InputError(
            f"{group}.{min(options)} belongs to no {group}: add {group}=… or {group}._target_=…"
        )
    else:
        del values[group]


def _settle_escape(values: dict[str, Any]) -> None:
    """``escape=none`` is left out too."""
    if isinstance(node := values.get("escape"), dict) and node.get("kind") == "none":
        if options := node.keys() - {"kind"}:
            raise InputError(f"escape.{min(options)} belongs to no escape: add escape=…")
        del values["escape"]


def _settle_logger(node: dict[str, Any]) -> dict[str, Any]:
    """Sort out what several files of the group have merged: W&B's keys, and other loggers."""
    if node.pop(SKIP_KEY, False):
        return {"kind": "none"}
    own = schema.WandB.model_fields if node.get("kind") == "wandb" else ("kind",)
    if node.get("_target_") is None:
        node.pop("_target_", None)
    names = [k for k, v in node.items() if isinstance(v, dict) and v.get("_target_")]
    others = {name: node.pop(name) for name in names}
    if "_target_" in node:
        others["logger"] = {key: node.pop(key) for key in list(node) if key not in own}
    if others:
        node = {"kind": "none", **node, "others": others}
    return wandb_options.with_environment(node) if node.get("kind") == "wandb" else node


def _describe(error: Mapping[str, Any]) -> str:
    path = [str(part) for part in error["loc"]]
    if len(path) > 2 and path[0] in _TAGGED:
        del path[1]  # the variant of the union
    key = ".".join(path)
    if error["type"] == "extra_forbidden":
        given = error["input"] if isinstance(error["input"], dict) else {path[-1]: error["input"]}
        for leaf, value in given.items():
            if (ours := spelling.our_name(leaf)) in schema.Settings.model_fields:
                return f"unknown key {key!r}: write {ours}={value}"
        return f"unknown key {key!r}: remove it, or correct its spelling"
    if error["type"].startswith("union_tag"):
        ours = ", ".join(sorted(path.stem for path in (CONF_DIR / key).glob("*.yaml")))
        return (
            f"this {key} is of no kind that pgdot knows: choose from {ours}, or build on one by "
            "starting your file with 'defaults: [NAME, _self_]'"
        )
    if error["type"] == "missing":
        return f"{key} is not set: add it"
    wanted = error["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f"{key}={error['input']!r}: it {wanted}"


def _settle(settings: schema.Settings) -> schema.Settings:
    """Resolve what depends on the kind of problem, so that equal runs have equal settings."""
    problem, start = settings.problem, settings.initialization
    has_data = isinstance(problem, schema.WithData)
    is_network = has_data or isinstance(problem, schema.OwnLoss | schema.Lightning)
    for key, given in {
        "model": settings.model and not has_data,
        "loss": settings.loss and not has_data,
        "initialization=pytorch": start.kind == "pytorch" and not is_network,
    }.items():
        if given:
            raise InputError(
                f"{key} is for image problems, tables and data sets, and {problem.name} is none of "
                "them: leave it out"
            )
    if isinstance(settings.escape, schema.ReDo) and not is_network:
        raise InputError(
            f"escape=redo recycles a network's units, and {problem.name} has none: choose another"
        )
    trainer_options.check(settings)
    if is_network and start.kind == "paper":
        settings._has_default_start = True
        settings.start_as_usual()
        is_papers = isinstance(problem, schema.Images) and problem.kind != "fashion_mnist"
        if is_papers and not settings.model and not settings.loss:
            settings.initialization = schema.NormalStart(name="negative_mean", **_trap())
    if has_data or isinstance(problem, schema.Lightning):
        length = "epochs"
        if settings.epochs:
            settings.steps = None
    else:
        settings.epochs, length = None, "steps"
    if settings.log_every < 1 and length == "steps":
        raise InputError(
            f"{problem.name} has no epochs, so log_every counts steps: write 1 or more"
        )
    if not (settings.epochs or settings.steps):
        raise InputError(f"{length} is not set: add {length}=…")
    return settings


@cache
def _trap() -> dict[str, Any]:
    return yaml.safe_load((CONF_DIR / "initialization" / "negative_mean.yaml").read_bytes())
