"""Runs as they are read back, whatever state they are in."""

import math
from dataclasses import dataclass, field
from functools import cached_property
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
