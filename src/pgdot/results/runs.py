"""Read runs back from their folders, whatever state they are in, and sort them for display."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from pgdot.errors import InputError
from pgdot.results import identity
from pgdot.results.columns import column
from pgdot.results.folder import COMPLETE, RunFolder, find_runs
from pgdot.results.metrics import median, read_rows

Value = TypeVar("Value")

_FIRST = ("problem.name", "optimizer.name")
_LAST = ("seed", "num_seeds")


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

    def named_truly(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """Without a test set, a module's ``test_`` scores are copies of its validation's."""
        is_module = self.settings.get("problem.kind") == "lightning"
        if not is_module or self.summary.get("has_test_set"):
            return dict(values)
        copies = {"test_loss": "val_loss", "test_accuracy": "val_accuracy"}
        renamed = {copies[name]: value for name, value in values.items() if name in copies}
        return {name: value for name, value in values.items() if name not in copies} | renamed

    @cached_property
    def outcomes(self) -> dict[str, Any]:
        """The summary, as tables and charts show it."""
        return self.named_truly(self.summary)

    def final(self, name: str) -> list[float | None]:
        """Each seed's last logged value, or a list of the summary. None where it has diverged."""
        name, seeds = "final_loss" if name == "loss" else name, self.summary.get("seeds", [0])
        if found := self.outcomes.get(name) or self.summary.get("logged", {}).get(name):
            return list(found)
        is_only_in_rows = column(name).is_reserved and not column(name).in_summary
        if not (is_only_in_rows and self.folder and self.complete):
            return [None] * len(seeds)
        last = ([*read_rows(self.folder.metrics, seed).values()][-1] for seed in seeds)
        return [row.get(name) if math.isfinite(row["loss"]) else None for row in last]

    def median(self, name: str, missing: float = math.inf) -> float:
        return median(self.final(name), missing)


def read_runs(root: Path) -> list[Run]:
    return [Run.read(folder) for folder in find_runs(root)]


def no_runs(root: Path) -> InputError:
    return InputError(f"{root} holds no runs: give the output_dir of pgdot train")


def sort_key(value: Any) -> tuple[Any, ...]:
    """Sorts values of any types: nothing, numbers, and text, in which "w8" is before "w16"."""
    if value is None:
        return (0,)
    if isinstance(value, int | float) and value == value:
        return 1, value
    if isinstance(value, list):
        return 3, *map(sort_key, value)
    parts = re.split(r"([0-9]{1,30})", str(value))
    return 2, *(int(part) if i % 2 else part for i, part in enumerate(parts))


def in_order(runs: Iterable[Run]) -> list[Run]:
    """Those without settings, such as damaged ones, come last."""
    runs = list(runs)
    seen: dict[str, set[str]] = {}
    for run in runs:
        for key, value in run.settings.items():
            seen.setdefault(key, set()).add(repr(value))
    keys = [key for key in seen if len(seen[key]) > 1 or any(key not in r.settings for r in runs)]
    keys.sort(key=lambda key: (key in _LAST, key not in _FIRST, not key.endswith(".name")))

    def place(settings: Mapping[str, Any]) -> tuple[Any, ...]:
        return not settings, *(sort_key(settings.get(key)) for key in keys)

    return sorted(runs, key=lambda run: place(run.settings))
