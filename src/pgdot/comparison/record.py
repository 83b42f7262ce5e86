"""``benchmark.json``: which runs a benchmark is made of. Its tables come from their folders."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

from pgdot import atomic
from pgdot.comparison import choice, stored
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.search import Range, Value
from pgdot.errors import InputError, brief
from pgdot.results import faults
from pgdot.results.folder import RunFolder
from pgdot.results.runs import Run

MARKER = "benchmark.json"
_VERSION = 2
_OF_A_STORED_ENTRY = ("problem", "optimizer", "stored_in", "target")


@dataclass
class Study:
    """One tuning of one optimizer, and the final runs of its winner."""

    draws: list[dict[str, Value]]
    tuning: list[Run] = field(default_factory=list)  #: one for each draw
    best: int | None = None  #: the number of the chosen draw, if any has trained
    final: list[Run] = field(default_factory=list)
    varied: dict[str, dict[str, list[Run]]] = field(default_factory=dict)  #: by key and value

    @property
    def settings(self) -> dict[str, Value]:
        return {} if self.best is None else self.draws[self.best]

    @property
    def runs(self) -> list[Run]:
        varied = (run for arms in self.varied.values() for own in arms.values() for run in own)
        return [*self.tuning, *self.final, *varied]


@dataclass
class Entry:
    """One optimizer on one problem."""

    problem: str
    optimizer: str
    space: dict[str, Range]
    paths: dict[str, str]  #: where each searched or varied key is in the config
    select: str
    studies: list[Study] = field(default_factory=list)
    varies: dict[str, list[str]] = field(default_factory=dict)
    target: tuple[str, float] | None = None  #: a logged value's name and level, from the user
    #: For each searched key that did nothing at any winner, two values that gave the same run.
    no_effect: dict[str, list[Value]] = field(default_factory=dict)
    #: The ranges that it had in a benchmark of version 1, whose runs it goes on with.
    inherited: dict[str, str] = field(default_factory=dict)
    perturbs: bool = False
    schedule: Literal["own", "constant"] | None = None
    stored_in: str | None = None  #: for a suite's rival that was not trained here, its file


@dataclass
class Comparison:
    root: Path
    protocol: Protocol
    entries: list[Entry]
    command: list[str] = field(default_factory=list)  #: without this machine's folders
    pace: float = 1.0  #: the seconds that passed for each second of the runs' ``train_seconds``
    #: By problem and optimizer, where the runs' own times cannot be compared. See ``timing.py``.
    step_seconds: dict[str, dict[str, float]] = field(default_factory=dict)

    def by_problem(self) -> dict[str, list[Entry]]:
        names = dict.fromkeys(entry.problem for entry in self.entries)
        return {name: [e for e in self.entries if e.problem == name] for name in names}

    @property
    def runs(self) -> list[Run]:
        """Those that are in its folder."""
        return [run for entry in self.trained for study in entry.studies for run in study.runs]

    @property
    def trained(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.stored_in]

    def plain(self) -> dict[str, Any]:
        """What its file holds."""

        def encoded(value: Any) -> Any:
            if isinstance(value, Run) and value.folder:
                return value.folder.path.relative_to(self.root).as_posix()
            if isinstance(value, Entry) and value.stored_in:
                return {key: vars(value)[key] for key in _OF_A_STORED_ENTRY}
            return value.text if isinstance(value, Range) else vars(value)

        saved = {"format_version": _VERSION, **self.protocol.model_dump()}
        saved |= {"command": self.command, "pace": self.pace, "entries": self.entries}
        saved["step_seconds"] = self.step_seconds
        return dict(json.loads(json.dumps(saved, default=encoded)))

    def save(self) -> None:
        atomic.write_text(self.root / MARKER, json.dumps(self.plain(), indent=1))

    @classmethod
    def load(cls, root: Path) -> "Comparison":
        try:
            saved = read(root)
            home, protocol = root / saved.get("runs_in", ""), Protocol(**saved)
            read_stored = cache(stored.read)
            entries = [_entry(own, home, protocol, read_stored) for own in saved["entries"]]
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{root / MARKER} is damaged ({brief(error)}): give the benchmark's command again"
            ) from None
        found = cls(root, protocol, entries, saved.get("command", []), saved.get("pace", 1.0))
        found.step_seconds = saved.get("step_seconds", {})
        for study in (study for entry in found.trained for study in entry.studies):
            check_ended(study.tuning, needs_rows=False)
            check_ended(study.runs[len(study.tuning) :])
        if saved["format_version"] == 1:
            for entry in entries:
                _complete_version_1(entry, protocol)
        return found


def read(root: Path) -> dict[str, Any]:
    """The file's contents, with the entries of version 1 in today's form."""
    saved: dict[str, Any] = json.loads((root / MARKER).read_bytes())
    if saved["format_version"] > _VERSION:
        raise InputError(f"{root / MARKER} is from a later release: upgrade pgdot")
    for own in saved["entries"] if saved["format_version"] == 1 else ():
        own["studies"] = [{key: own.pop(key) for key in ("draws", "tuning", "final")}]
        own["paths"] = {key: f"optimizer.{key}" for key in own["space"]}
        own["inherited"] = dict(own["space"])
    return saved


def _entry(saved: dict[str, Any], home: Path, protocol: Protocol, read_stored: Any) -> Entry:
    if not saved.get("stored_in"):
        return _decoded(saved, lambda place: Run.read(RunFolder(home / place)))
    found = read_stored(home / saved["stored_in"])["workloads"][saved["problem"]]
    return replace(unpacked(found, protocol.studies), **saved)


def packed(entry: Entry) -> dict[str, Any]:
    """With its runs inside, as a suite stores it."""
    studies = [
        {
            "draws": study.draws,
            "best": study.best,
            "tuning": list(map(stored.pack, study.tuning)),
            "final": [stored.pack(run, choice.rows_of([run])) for run in study.final],
        }
        for study in entry.studies
    ]
    space = {key: own.text for key, own in entry.space.items()}
    config = stored.portable(entry.studies[0].tuning[0].config)
    return {"entry": vars(entry) | {"space": space, "studies": studies}, "config": config}


def unpacked(saved: dict[str, Any], studies: int) -> Entry:
    """With its first studies."""
    entry = saved["entry"] | {"studies": saved["entry"]["studies"][:studies]}
    return _decoded(entry, lambda run: stored.unpack(run, saved["config"]))


def _decoded(saved: dict[str, Any], run_of: Callable[[Any], Run]) -> Entry:
    def runs(encoded: list[Any]) -> list[Run]:
        return list(map(run_of, encoded))

    studies = []
    for own in saved["studies"]:
        study = Study(own["draws"], runs(own["tuning"]), own.get("best"), runs(own["final"]))
        for key, arms in own.get("varied", {}).items():
            study.varied[key] = {value: runs(places) for value, places in arms.items()}
        studies.append(study)
    space = {key: Range.parse(key, text) for key, text in saved["space"].items()}
    fields: dict[str, Any] = saved | {"space": space, "studies": studies}
    return Entry(**fields)


def _complete_version_1(entry: Entry, protocol: Protocol) -> None:
    """It did not store its choice, which was the first of the best scores."""
    (study,) = entry.studies
    scores = protocol.sign(entry.select) * choice.scores(study.tuning, entry.select, protocol)
    sound = [number for number, score in enumerate(scores) if not math.isnan(score)]
    study.best = min(sound, key=scores.__getitem__, default=None)
    entry.perturbs = "optimizer.grad_threshold" in study.tuning[0].settings


def check_ended(runs: list[Run], needs_rows: bool = True) -> None:
    """A run's own failure is a result. One that was cut off, or is damaged, is not."""
    for run in runs:
        if (needs_rows or not run.complete) and (reason := faults.damage(run)):
            raise InputError(
                f"{reason}. Give the benchmark's command again, and it trains that run alone again"
            )
        if reason := faults.of_the_machine(run):
            raise InputError(
                f"{run.name} has no result: {reason.rstrip('.')}. That says nothing about its "
                "optimizer. Mend it and give the benchmark's command again: it goes on from here"
            )
    if rest := [run for run in runs if not run.complete and run.status != "failed"]:
        why = f": {rest[0].summary['error']}" if "error" in rest[0].summary else ""
        raise InputError(
            f"{len(rest)} run(s) have no result, such as {rest[0].name} ({rest[0].status}{why}). "
            "Give the benchmark's command again, and it goes on from here"
        )
