"""A run's name: a readable slug, and a hash of whatever affects its result."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from pgdot.config.schema import GROUPS, LENGTHS, PROBLEMS, RUN_KEYS, Effect, Settings, keys_with

# These say where data lie or what may be refused, also as a plug-in's arguments, which no schema
# declares. The data's fingerprint stands for the first two.
_NEUTRAL_KEYS = frozenset({"problem.root", "problem.download", "optimizer.max_history_bytes"})
# The Trainer's arguments that only say what is shown or kept.
_NEUTRAL_IN_TRAINER = frozenset(
    {
        *("logger", "log_every_n_steps", "enable_autolog_hparams", "default_root_dir"),
        *("enable_checkpointing", "enable_progress_bar", "enable_model_summary", "model_registry"),
        *("profiler", "detect_anomaly", "accelerator", "limit_predict_batches"),
    }
)


def trainer_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The Trainer's arguments and the callbacks that affect the result, where there are any."""
    trainer = {
        key: value
        for key, value in (config.get("trainer") or {}).items()
        if key not in _NEUTRAL_IN_TRAINER and not (key == "strategy" and isinstance(value, str))
    }
    callbacks = {
        name: {key: value for key, value in node.items() if key != "affects_result"}
        for name, node in sorted((config.get("callbacks") or {}).items())
        if node.get("affects_result", True)
    }
    if config.get("trainer") is not None and config["problem"].get("kind") != "lightning":
        trainer = {"name": "lightning", **trainer}  # the stacked loop rounds differently
    groups = {
        "trainer": trainer,
        "callbacks": callbacks and {"name": "+".join(callbacks)} | callbacks,
    }
    return {group: node for group, node in groups.items() if node}


def result_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a resolved config that affects the result, under dotted keys."""
    keys = *GROUPS, *RUN_KEYS, "fingerprints"
    flat = _flatten({key: config[key] for key in keys if config.get(key) is not None})
    flat |= _flatten(trainer_settings(config))
    if probes := config.get("record"):  # they add to what the run stores
        flat["record.name"] = "+".join(node["name"] for node in probes)
        flat |= _flatten({node["name"]: node for node in probes if "_target_" in node}, "record.")
    ignored = _NEUTRAL_KEYS | _without_effect(Settings, flat, "")
    if problem := PROBLEMS.get(flat.get("problem.kind", "")):
        ignored |= _without_effect(problem, flat, "problem.")
    return {key: value for key, value in flat.items() if key not in ignored}


def _without_effect(model: type[BaseModel], flat: Mapping[str, Any], prefix: str) -> set[str]:
    defaults = keys_with(model, Effect.ONCE_SET).items()
    unset = [key for key, default in defaults if flat.get(prefix + key) == default]
    return {prefix + key for key in (*keys_with(model, Effect.NONE), *unset)}


def family(config: Mapping[str, Any]) -> str:
    """Equal for runs that differ in nothing but their length."""
    settings = result_settings(config)
    return json.dumps({k: v for k, v in settings.items() if k not in LENGTHS}, sort_keys=True)


def landscape_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """Equal for runs on one function from one kind of start."""
    groups = "problem", "initialization", "fingerprints.problem"
    return {key: value for key, value in result_settings(config).items() if key.startswith(groups)}


def run_name(config: Mapping[str, Any]) -> str:
    canonical = json.dumps(result_settings(config), sort_keys=True)
    groups = [g for g in GROUPS if config.get(g)]
    words = [slug(config[group]["name"]) for group in groups]
    return "-".join([*words, hashlib.sha256(canonical.encode()).hexdigest()[:10]])


def slug(text: str) -> str:
    """A piece of a file name that no shell, override or file system misreads."""
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:40] or "x"


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            flat.update(_flatten(value, f"{prefix}{key}."))
        elif key == "_target_" and isinstance(value, str):
            # Runs on the plateau study's problems keep the names that they had before it moved.
            flat[prefix + key] = value.replace(
                "pgdot.stuck.problems.", "pgdot.problems.benchmarks."
            )
        else:  # 1 and 1.0 are one setting
            whole = isinstance(value, float) and value.is_integer()
            flat[f"{prefix}{key}"] = int(value) if whole else value
    return flat
