"""Which runs belong together. Only runs that differ in nothing but their seeds are pooled."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pgdot.results.folder import damaged
from pgdot.results.runs import Run, describe, differences, is_about_optimizer, varying_keys

_MOST_POINTS = 600


@dataclass
class Series:
    """One optimizer with one setting on one problem: every distinct seed that was run."""

    settings: dict[str, Any]
    runs: list[Run]
    label: str = ""

    @property
    def optimizer(self) -> str:
        return str(self.settings["optimizer.name"])

    @cached_property
    def _sources(self) -> dict[int, tuple[Run, int]]:
        """Where each seed's result is. A seed that two runs cover counts once."""
        found = {s: (run, i) for run in self.runs for i, s in enumerate(run.summary["seeds"])}
        return dict(sorted(found.items()))

    @property
    def seeds(self) -> list[int]:
        return list(self._sources)

    @property
    def length(self) -> int:
        return max(run.summary.get("total_steps", run.summary["steps"]) for run in self.runs)

    @property
    def steps_per_epoch(self) -> int | None:
        return self.runs[0].summary.get("steps_per_epoch")

    @property
    def escape_level(self) -> float | None:
        return self.runs[0].summary.get("escape_level")

    def values(self, key: str, missing: float = np.inf) -> np.ndarray:
        """A summary's list over seeds. By default, diverging and never escaping are infinite."""
        found = (
            run.summary[key][i] if key in run.summary else None for run, i in self._sources.values()
        )
        return np.array([missing if value is None else value for value in found], dtype=float)

    def losses(self) -> pd.DataFrame:
        """Loss by logged step and seed: infinite once diverged, constant once terminated."""
        frame = pd.concat([read_losses(run) for run in self.runs], axis=1).sort_index().ffill()
        return frame.loc[:, ~frame.columns.duplicated(keep="last")]


@dataclass
class Panel:
    """The series that share a problem, a start and a length, and so can be compared."""

    title: str
    series: list[Series]


def read_losses(run: Run) -> pd.DataFrame:
    if "losses" not in run.cache:
        run.cache["losses"] = _thinned_losses(run)
    return run.cache["losses"]


def _thinned_losses(run: Run) -> pd.DataFrame:
    """Evenly spaced logged steps and the last one, so that a long run takes no more memory."""
    assert run.folder is not None
    summary = run.summary
    interval = run.settings.get("log_every", 1) * (summary.get("steps_per_epoch") or 1)
    stride = math.ceil(summary.get("total_steps", 1) / interval / _MOST_POINTS)
    try:
        columns = ["step", "seed", "loss"]
        with pd.read_csv(run.folder.metrics, usecols=columns, chunksize=50_000) as chunks:
            rows = pd.concat(
                c[
                    (c.step % (stride * interval) == 0)
                    | (c.step == summary["steps"])
                    | (stride == 1)
                ]
                for c in chunks
            )
        frame = rows.pivot(index="step", columns="seed", values="loss").astype(float)
    except (OSError, ValueError, TypeError) as error:
        raise damaged(run.folder.metrics, type(error).__name__) from error
    if frame.empty:
        raise damaged(run.folder.metrics, "it has no rows")
    return frame.mask((~np.isfinite(frame)).cummax(), np.inf)


def _split(
    items: Iterable[Any], part: Callable[[Any], dict[str, Any]]
) -> list[tuple[dict[str, Any], list[Any]]]:
    groups: dict[str, tuple[dict[str, Any], list[Any]]] = {}
    for item in items:
        shared = part(item)
        groups.setdefault(json.dumps(shared, sort_keys=True), (shared, []))[1].append(item)
    return list(groups.values())


def to_series(runs: Iterable[Run]) -> list[Series]:
    def without_seeds(run: Run) -> dict[str, Any]:
        return {k: v for k, v in run.settings.items() if k not in ("seed", "num_seeds")}

    return [Series(*group) for group in _split((r for r in runs if r.complete), without_seeds)]


def to_panels(series: list[Series]) -> list[Panel]:
    def setting(one: Series) -> dict[str, Any]:
        return {key: value for key, value in one.settings.items() if not is_about_optimizer(key)}

    groups = _split(series, setting)
    by_problem = _split(groups, lambda group: {"name": group[0]["problem.name"]})
    panels = []
    for problem, members in by_problem:
        keys = varying_keys([shared for shared, _ in members])
        for shared, together in members:
            for one, label in zip(
                together, differences([s.settings for s in together]), strict=True
            ):
                one.label = f"{one.optimizer} {label}".strip()
            named = [
                k
                for k in ("model.name", "initialization.name")
                if shared.get(k, "paper") != "paper"
            ]
            detail = describe(shared, list(dict.fromkeys([*named, *keys])))
            panels.append(Panel(f"{problem['name']}  {detail}".strip(), together))
    return panels
