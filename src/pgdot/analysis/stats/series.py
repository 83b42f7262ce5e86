"""Group runs for comparison.

A ``Series`` pools the runs that differ only in their seeds. A ``Panel`` is one figure: the series
that differ only in their optimizer. A ``Sweep`` is wider: all series whose losses mean the same.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from pgdot.analysis.stats import traces
from pgdot.config.schema import LENGTHS
from pgdot.results.labels import (
    describe,
    differences,
    is_about_optimizer,
    varying_keys,
    without_code,
)
from pgdot.results.runs import Run

OPTIMIZER = "optimizer.name"
_DEFINING = ("problem.name", "problem._target_", "problem.target", "problem.instance_seed")
# Outcomes are read from the logged rows, so log_every moves them without any change in training.
_CONDITIONS = (*LENGTHS, "trainer.max_steps", "log_every")
# A model's arguments, such as its width, leave the meaning of its loss alone.
_WITH_MODEL = ("module", "lightning")
_OF_THE_RUN = ("problem.escape_level",)
_FIXED_DATA = (
    "mnist",
    "fashion_mnist",
    "cifar10",
)  # their fingerprint changes with the images' size alone


@dataclass
class Series:
    """One optimizer with one setting on one problem: every distinct seed that was run."""

    settings: dict[str, Any]
    runs: list[Run]
    label: str = ""
    line: dict[str, Any] | None = None  #: how to draw it, if not as its optimizer usually is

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
            run.outcomes[key][i] if key in run.outcomes else None
            for run, i in self._sources.values()
        )
        return np.array([missing if value is None else value for value in found], dtype=float)

    def trace(self) -> traces.Trace:
        """Every seed's logged values, read from the files."""
        return traces.pool(list(map(traces.metrics, self.runs)))

    def losses(self) -> pd.DataFrame:
        """Loss by logged step and seed: infinite once diverged, constant once terminated."""
        steps, seeds, columns = self.trace()
        return pd.DataFrame(columns["loss"], steps, seeds)

    @cached_property
    def curves(self) -> traces.Curves:
        return run_curves(self.runs[0]) if len(self.runs) == 1 else traces.over_seeds(self.trace())


@dataclass
class Panel:
    """The series that share a problem, a start and a length, and so can be compared."""

    title: str
    series: list[Series]


def run_curves(run: Run) -> traces.Curves:
    if "curves" not in run.cache:
        run.cache["curves"] = traces.over_seeds(traces.metrics(run))
    return run.cache["curves"]


def group_by(
    items: Iterable[Any], part: Callable[[Any], dict[str, Any]]
) -> list[tuple[dict[str, Any], list[Any]]]:
    """The items, grouped by what ``part`` gives for them. Each group comes with that."""
    groups: dict[str, tuple[dict[str, Any], list[Any]]] = {}
    for item in items:
        shared = part(item)
        key = json.dumps(shared, sort_keys=True, default=str)
        groups.setdefault(key, (shared, []))[1].append(item)
    return list(groups.values())


def to_series(runs: Iterable[Run], *, unfinished: bool = False) -> list[Series]:
    """With ``unfinished``, each run that is not complete is a series of its own."""

    def without_seeds(run: Run) -> dict[str, Any]:
        return {k: v for k, v in run.settings.items() if k not in ("seed", "num_seeds")}

    groups = group_by(
        (run for run in runs if run.complete or unfinished),
        lambda run: {"settings": without_seeds(run), "alone": run.complete or id(run)},
    )
    return [Series(shared["settings"], members) for shared, members in groups]


def to_panels(series: list[Series]) -> list[Panel]:
    def setting(one: Series) -> dict[str, Any]:
        return {key: value for key, value in one.settings.items() if not is_about_optimizer(key)}

    groups = group_by(series, setting)
    by_problem = group_by(groups, lambda group: {"name": group[0]["problem.name"]})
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


# Sweeps: the series that compete on the interactive page


@dataclass
class Sweep:
    """The series whose losses mean the same: one problem, with one data set and one loss."""

    title: str
    series: list[Series]
    keys: list[str]  #: the optimizer's name, and what was swept

    @property
    def choices(self) -> list[str]:
        """The keys that a row can win with. The others are conditions."""
        keys = (key for key in self.keys if key not in _CONDITIONS)
        return [key for key in keys if not key.startswith("initialization.")]

    def condition(self, one: Series) -> str:
        """Its initialization, length and log_every, if swept. Rows compete only within one."""
        return describe(one.settings, [key for key in self.keys if key not in self.choices])

    def variant(self, one: Series) -> dict[str, Any]:
        return {key: one.settings[key] for key in self.choices if key in one.settings}

    def label(self, one: Series) -> str:
        return f"{one.optimizer} {describe(one.settings, self.choices[1:])}".strip()


def _task(one: Series) -> dict[str, Any]:
    settings = one.settings
    keys = [key for key in settings if key in _DEFINING or key.startswith("loss.")]
    if not one.steps_per_epoch and settings.get("problem.kind") not in _WITH_MODEL:
        # Each argument of a plain function makes it another function.
        keys += [key for key in settings if key.startswith("problem.") and key not in _OF_THE_RUN]
    if settings.get("problem.kind") not in _FIXED_DATA:
        keys.append("fingerprints.data")
    return {key: settings[key] for key in keys if key in settings}


def to_sweeps(series: list[Series]) -> list[Sweep]:
    sweeps = []
    for problem, tasks in group_by(
        group_by(series, _task), lambda t: {"name": t[0].get("problem.name")}
    ):
        shown = [task | _files(members[0]) for task, members in tasks]
        keys = varying_keys(shown)
        readable = [key for key in keys if not key.startswith("fingerprints.")]
        if len({describe(one, readable) for one in shown}) == len(shown):
            keys = readable
        for about, (_, members) in zip(shown, tasks, strict=True):
            title = f"{problem['name']} {describe(about, keys)}".strip()
            sweeps.append(Sweep(title, members, [OPTIMIZER, *_swept(members)]))
    return sweeps


def _files(one: Series) -> dict[str, str]:
    problem = one.runs[0].config.get("problem")
    given = problem.items() if isinstance(problem, dict) else ()
    return {key: PurePath(str(path)).name for key, path in given if key in ("file", "root")}


def _swept(series: list[Series]) -> list[str]:
    """The keys that vary for one optimizer or model. That Adam has no radius does not count."""
    seen: dict[str, dict[Any, set[str]]] = {}
    everything = dict.fromkeys(key for one in series for key in one.settings)
    for key in everything:
        choice, values = _choice(key), seen.setdefault(key, {})
        for one in series:
            values.setdefault(str(one.settings.get(choice)), set()).add(repr(one.settings.get(key)))
    keys = [key for key in everything if any(len(v) > 1 for v in seen[key].values())]
    keys = without_code([OPTIMIZER, *keys], [one.settings for one in series])
    return [key for key in keys if key not in (OPTIMIZER, "fingerprints.data")]


def _choice(key: str) -> str:
    """The key of the name that an option belongs to, if any."""
    group, _, rest = key.partition(".")
    if group == "fingerprints":
        group = rest.removesuffix("_code")
    elif rest in ("", "name"):
        return ""
    # With a model of its own, a problem has no n_hidden.
    return "model.name" if group == "problem" else f"{group}.name"
