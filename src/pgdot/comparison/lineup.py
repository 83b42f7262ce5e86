"""Who takes part in a suite: the user's optimizers, and rivals that are stored or must train."""

import hashlib
import json
import logging
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pgdot import atomic
from pgdot.comparison import design, record, stored
from pgdot.comparison.cells import listed
from pgdot.comparison.choice import rows_of
from pgdot.comparison.design import Jobs
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.record import Entry
from pgdot.comparison.rerun import loaded_packages
from pgdot.comparison.stage import Stage
from pgdot.comparison.suite import Suite, key_of, note_as_used, short_name
from pgdot.config.composer import Composer
from pgdot.config.resolve import SKIP_KEY
from pgdot.config.schema import Settings
from pgdot.errors import InputError, blaming
from pgdot.planning import load_data
from pgdot.planning.identify import identify
from pgdot.results.identity import result_settings
from pgdot.results.runs import Run
from pgdot.sweep.launch import Batch
from pgdot.sweep.pool import Pool

log = logging.getLogger(__name__)

_OF_THE_PROTOCOL = ("tuning_runs", "tuning_seeds", "final_seeds", "seed", "select")
# Of a loss, between machines: fifty times what other vector instructions did to suite=small.
_ROUNDING_AT_THE_START, _ROUNDING_IN_THE_FIRST_ROW = 1e-5, 1e-2


@dataclass
class _Rival:
    """On one workload."""

    choice: str
    problem: str
    jobs: Jobs | None  #: None if it cannot run here
    stored: Entry | None = None  #: if its stored results apply

    @property
    def entry(self) -> Entry | None:
        return self.stored or (self.jobs.entry if self.jobs else None)


class Lineup:
    """Call ``check_stored_runs`` before the entries are read."""

    def __init__(
        self, suite: Suite, composer: Composer, overrides: list[str], protocol: Protocol
    ) -> None:
        self._suite, self._composer, self._protocol = suite, composer, protocol
        self._shared = [o for o in overrides if key_of(o).partition(".")[0] != "optimizer"]
        # What is typed for an optimizer's keys is for the user's alone.
        search = {key: text for key, text in protocol.search.items() if _is_of_all(key)}
        self._for_rivals = protocol.model_copy(update={"search": search, "vary": {}})
        load_data.begin_command(object())
        self._conditions = {jobs.entry.problem: _conditions(jobs) for jobs in self._of("sgd", {})}
        choices = suite.chosen(protocol.rivals)
        self._rivals = [rival for one in choices for rival in self._compose_rival(one)]
        self._own = self._compose_own(overrides, choices)
        self._files: dict[str, Path] = {}
        for one in () if protocol.store else choices:
            self._take_stored(one)

    @property
    def runnable(self) -> list[Jobs]:
        """Those of stored rivals too, if they are installed. Their steps are timed here."""
        return [*self._own, *(rival.jobs for rival in self._rivals if rival.jobs)]

    def entries(self, root: Path) -> list[Entry]:
        """By workload, the user's first. The stored ones get a copy of their file in ``root``."""
        for rival in self._rivals:
            if rival.stored:
                rival.stored.stored_in = _copy_into(root, self._files[rival.choice])
            if rival.stored and rival.jobs:
                rival.jobs.entry = rival.stored
        rivals = [entry for rival in self._rivals if (entry := rival.entry)]
        self._say_who_is_missing()
        self._protocol.baseline = (
            self._protocol.baseline or (rivals and rivals[0].optimizer) or None
        )
        places = list(self._conditions)
        found = [*(jobs.entry for jobs in self._own), *rivals]
        if not found:
            raise InputError("none of these rivals can run here: install its package")
        design.check_names(found, self._protocol)
        return sorted(found, key=lambda entry: places.index(entry.problem))

    def _of(self, rival: str, ranges: dict[str, str]) -> list[Jobs]:
        master = self._composer.sweep_master([*self._shared, f"optimizer={rival}"])
        search = self._for_rivals.search | ranges
        protocol = self._for_rivals.model_copy(update={"search": search})
        return design.compose(self._composer, master, protocol, [])

    def _compose_rival(self, rival: str) -> list[_Rival]:
        self._composer.sweep_master([f"optimizer={rival}"])  # refuses a name that has no file
        try:
            composed = self._of(rival, self._suite.ranges_of(rival))
        except InputError:  # its package is missing, which stored results do without
            if self._protocol.store:
                raise
            return [_Rival(rival, problem, None) for problem in self._conditions]
        return [_Rival(rival, j.entry.problem, j if _can_run(j) else None) for j in composed]

    def _compose_own(self, overrides: list[str], rivals: list[str]) -> list[Jobs]:
        if "optimizer" not in map(key_of, overrides):
            if overrides != self._shared or self._protocol != self._for_rivals:
                raise InputError("an optimizer's keys are for your own: add optimizer=NAME")
            return []
        master = self._composer.sweep_master(overrides)
        found = design.compose(self._composer, master, self._protocol, [])
        has_options = any(key_of(o).startswith("optimizer.") for o in overrides)
        if not has_options and self._protocol == self._for_rivals:  # a rival takes part anyway
            as_rivals = {f"optimizer={rival}" for rival in rivals}
            found = [jobs for jobs in found if as_rivals.isdisjoint(jobs.overrides)]
        taken = {rival.entry.optimizer for rival in self._rivals if rival.entry}
        for jobs in found:
            if jobs.entry.optimizer in {*taken, *map(short_name, rivals)}:
                jobs.entry.optimizer += " (yours)"
        return _without_those_that_fail(found)

    def _take_stored(self, choice: str) -> None:
        path, name = self._suite.results_of(choice), short_name(choice)
        if not path.exists():
            log.info("The suite has no stored results of %s, so it is trained.", name)
            return
        content, self._files[choice] = stored.read(path), path
        note_as_used(path)
        reasons = defaultdict(list)
        for rival in (rival for rival in self._rivals if rival.choice == choice):
            saved = content["workloads"].get(rival.problem)
            if reason := self._why_not(content["suite_version"], saved, rival):
                reasons[reason].append(rival.problem)
                continue
            rival.stored = record.unpacked(saved, self._protocol.studies)
            problems = list(self._conditions)
            rival.stored.target = design.target_of(rival.problem, problems, self._protocol)
        for reason, problems in reasons.items():
            log.warning("The rivals are trained on %s, since %s.", listed(problems), reason)

    def _why_not(self, version: int, saved: dict[str, Any] | None, rival: _Rival) -> str | None:
        if version != self._suite.version:
            return f"their stored results are of version {version} of the suite"
        if saved is None or (
            rival.jobs and rival.jobs.entry.optimizer != saved["entry"]["optimizer"]
        ):
            return "no results of theirs are stored for that"
        if self._protocol.studies > (count := len(saved["entry"]["studies"])):
            return f"only {count} of their studies are stored"
        before, now = saved["conditions"], self._conditions[rival.problem]
        changed = [key for key in before | now if before.get(key) != now.get(key)]
        if changed == ["fingerprints.data"]:
            return "the data here is not that of their stored results"
        if changed:
            self._protocol.changes = list(dict.fromkeys([*self._protocol.changes, *changed]))
            return f"their stored results differ in {listed(changed[:3])}"
        return None

    def check_stored_runs(self, root: Path, overrides: list[str]) -> None:
        """Repeat one stored run on each workload, and compare its beginning."""
        stage, repeated = Stage(root, ".checks"), {}
        for rival in self._rivals:
            if rival.stored and rival.jobs and rival.problem not in repeated:
                study = rival.stored.studies[0]
                if study.final and study.final[0].complete:
                    job = [*rival.jobs.final(study.settings, 0)[0], f"++logger.{SKIP_KEY}=true"]
                    repeated[rival.problem] = study.final[0], stage.add([job])
        if unchecked := {one.problem for one in self._rivals if one.stored} - repeated.keys():
            log.warning(
                "No rival is installed to check the stored results on %s with. They are used as "
                "they are.",
                listed(sorted(unchecked)),
            )
        if not repeated:
            return
        log.info("Repeating a stored run on each workload, to see that this machine agrees.")
        with Pool(1, len(stage)) as pool:
            stage.train(self._composer, overrides, Batch(self.runnable[0].configs, pool))
        for problem, (before, (now,)) in repeated.items():
            if difference := _disagreement(before, now):
                log.warning("The rivals are trained on %s, since %s.", problem, difference)
                for rival in (rival for rival in self._rivals if rival.problem == problem):
                    rival.stored = None

    def _say_who_is_missing(self) -> None:
        missing = defaultdict(list)
        for rival in (rival for rival in self._rivals if rival.entry is None):
            missing[short_name(rival.choice)].append(rival.problem)
        for name, problems in missing.items():
            log.warning("%s is left out on %s: it cannot run here.", name, listed(problems))

    def store(self) -> None:
        """Write each rival's results beside the suite's file."""
        versions = dict(sorted(loaded_packages().items()))
        for choice in dict.fromkeys(rival.choice for rival in self._rivals):
            workloads = {
                rival.problem: record.packed(rival.entry)
                | {"conditions": self._conditions[rival.problem]}
                for rival in self._rivals
                if rival.choice == choice and rival.entry
            }
            content = {"suite_version": self._suite.version, "versions": versions}
            stored.write(path := self._suite.results_of(choice), content | {"workloads": workloads})
            log.info("Stored %s.", path)


def _is_of_all(key: str) -> bool:
    """Whether a searched key is one of the workload or the schedule."""
    group = key.partition(".")[0]
    return group != "optimizer" and group in Settings.model_fields


def _conditions(jobs: Jobs) -> dict[str, Any]:
    """All that a rival's results on this workload depend on, apart from the rival."""
    settings = jobs.settings_of(jobs.final({}, 0)[0])
    found = result_settings(identify(settings).config)
    found = {key: value for key, value in found.items() if not key.startswith("optimizer.")}
    found |= {key: getattr(jobs.protocol, key) for key in _OF_THE_PROTOCOL}
    found |= {f"search.{key}": text for key, text in jobs.protocol.search.items()}
    return dict(json.loads(json.dumps(found)))


def _can_run(jobs: Jobs) -> bool:
    try:
        design.check(jobs)
    except InputError as error:
        log.warning("%s.", error)
        return False
    return True


def _without_those_that_fail(everything: list[Jobs]) -> list[Jobs]:
    """An optimizer that can run on none of the workloads is an error."""
    from pgdot.training.step_time import seconds_per_step

    errors = {}
    for jobs in everything:
        entry = jobs.entry
        try:
            design.check(jobs)
            plan = jobs.plan(jobs.tuning({key: own.at(0) for key, own in entry.space.items()}, 0))
            if plan.device and not plan.trainer:  # planning has tried the Trainer's step
                with blaming(f"{entry.optimizer} on {entry.problem}: its step fails", "correct it"):
                    seconds_per_step(plan)
        except InputError as error:
            errors[entry.optimizer, entry.problem] = error
    able = [jobs for jobs in everything if (jobs.entry.optimizer, jobs.entry.problem) not in errors]
    for (optimizer, _), reason in errors.items():
        if all(jobs.entry.optimizer != optimizer for jobs in able):
            raise reason
        log.warning("%s. It is ranked on the other workloads.", reason)
    return able


def _disagreement(before: Run, now: Run) -> str | None:
    """Only up to the first row after a step: training soon makes rounding grow."""
    if not now.complete:
        return f"a stored run fails here ({now.summary.get('error')})"
    theirs, ours = _beginning(before), _beginning(now)
    for name, value in theirs.items():
        rounding = _ROUNDING_AT_THE_START if name == "first_loss" else _ROUNDING_IN_THE_FIRST_ROW
        if not np.isclose(found := ours.get(name, np.nan), value, rounding, 0, equal_nan=True):
            return (
                f"a stored run begins with {name} {value:.6g}, and with {found:.6g} on this machine"
            )
    return None


def _beginning(run: Run) -> dict[str, float]:
    rows = rows_of([run])
    found = rows[rows["step"] > 0].iloc[0].filter(["step", "loss", "val_loss"]).to_dict()
    return {"first_loss": run.median("first_loss"), **found}


def _copy_into(root: Path, path: Path) -> str:
    """The benchmark's folder then opens whatever becomes of the suite. Returns the copy's place."""
    content = path.read_bytes()
    place = Path("runs", "stored", f"{hashlib.sha256(content).hexdigest()[:10]}-{path.name}")
    if not (root / place).exists() or (root / place).read_bytes() != content:
        with atomic.replacing(root / place) as file:
            file.write(content)
    return place.as_posix()
