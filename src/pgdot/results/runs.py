"""Runs as they are read back, whatever state they are in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from pgdot.errors import InputError
from pgdot.results import identity, tally
from pgdot.results.folder import COMPLETE, RunFolder, find_runs


@dataclass
class Run:
    """``status`` is the summary's, or ``skipped``, ``refused`` or ``unreadable``."""

    status: str
    folder: RunFolder | None
    summary: dict[str, Any] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    #: What readers have derived from its files, so that they parse them once.
    cache: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def read(cls, folder: RunFolder) -> "Run":
        try:
            summary = folder.read_summary() or {"status": "pending"}
            if summary["status"] == "running" and folder.is_abandoned():
                summary = folder.read_summary() or summary  # it may have ended just now
                summary["status"] = summary["status"].replace("running", "interrupted")
            return cls(summary["status"], folder, summary, folder.read_config())
        except InputError as error:
            return cls("unreadable", folder, {"error": str(error)})

    @property
    def name(self) -> str:
        """Its folder's name, or for a refused job its overrides."""
        return self.folder.path.name if self.folder else str(self.summary.get("overrides"))

    @property
    def complete(self) -> bool:
        return self.summary.get("status") in COMPLETE

    @cached_property
    def settings(self) -> dict[str, Any]:
        groups = [g for g in ("problem", "optimizer", "initialization") if g in self.summary]
        names = {f"{group}.name": self.summary[group] for group in groups} if self.config else {}
        return names | identity.result_settings(self.config)

    def median(self, key: str, missing: float = math.inf) -> float:
        return tally.median(self.summary.get(key) or [None], missing)


def read_runs(root: Path) -> list[Run]:
    return [Run.read(folder) for folder in find_runs(root)]


def no_runs(root: Path) -> InputError:
    return InputError(f"{root} holds no runs: give the output_dir of pgdot train")


def is_about_optimizer(key: str) -> bool:
    return key.startswith(
        ("optimizer.", "scheduler.", "escape.", "fingerprints.optimizer", "fingerprints.scheduler")
    )


def differences(settings: Sequence[dict[str, Any]]) -> list[str]:
    """For each entry, the settings that tell it from the others on its problem."""

    @cache
    def keys(problem: str, optimizer: str) -> list[str]:
        rivals = [own for own in settings if own.get("problem.name") == problem]
        variants = [own for own in rivals if own.get("optimizer.name") == optimizer]
        shared = [key for key in varying_keys(rivals) if not is_about_optimizer(key)]
        return shared + [key for key in varying_keys(variants) if is_about_optimizer(key)]

    return [describe(s, keys(s.get("problem.name"), s.get("optimizer.name"))) for s in settings]


def varying_keys(settings: Sequence[dict[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for own in settings for key in own)
    varying = [key for key in keys if len({repr(own.get(key)) for own in settings}) > 1]
    # A group's name says enough where it accounts for every difference within the group.
    for group in ("initialization", "model", "loss", "scheduler", "escape"):
        inner = [key for key in varying if key.startswith(f"{group}.")]
        forms = {tuple(repr(own.get(key)) for key in inner) for own in settings}
        if len(forms) == len({own.get(f"{group}.name") for own in settings}):
            varying = [key for key in varying if key not in inner or key == f"{group}.name"]
    return varying


def short_name(key: str) -> str:
    return key.removesuffix(".name").rpartition(".")[2]


def describe(settings: dict[str, Any], keys: Sequence[str]) -> str:
    words = []
    for key in keys:
        if key in settings:
            value, short = settings[key], short_name(key)
            words.append(
                f"{short}={value:.10g}" if isinstance(value, float) else f"{short}={value}"
            )
    return " ".join(words)
