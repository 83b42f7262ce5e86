"""Check every job of a command before the first one trains."""

import logging
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil
from omegaconf import DictConfig

from pgdot.config import schema
from pgdot.config.resolve import to_settings
from pgdot.errors import InputError
from pgdot.results import faults
from pgdot.results.folder import REVISION
from pgdot.results.runs import Run
from pgdot.results.sweep import SweepRecord

if TYPE_CHECKING:
    from pgdot.planning.identify import Identity
    from pgdot.planning.plan import Plan
    from pgdot.planning.resources import Allocation

log = logging.getLogger(__name__)

_PLAN_BYTES = 2**30  # once the waiting plans take this much, further ones are made again in turn


@dataclass
class Entry:
    """One job, and what is known of it so far."""

    overrides: list[str]
    names: dict[str, Any]  #: what to call it if it gets no run folder
    settings: schema.Settings | None = None
    refusal: str | None = None
    identity: "Identity | None" = None
    is_finished: bool = False
    plan: "Plan | None" = None

    @property
    def is_pending(self) -> bool:
        return self.refusal is None and not self.is_finished


def job_names(overrides: Iterable[str], choices: Mapping[str, Any]) -> dict[str, Any]:
    names = {group: choices.get(group) for group in ("problem", "optimizer")}
    return {**names, "overrides": " ".join(o for o in overrides if "_dir=" not in o)}


def check_config(overrides: list[str], config: DictConfig, choices: Mapping[str, Any]) -> Entry:
    """Needs no torch, so that typos answer at once."""
    entry = Entry(overrides, job_names(overrides, choices))
    try:
        entry.settings = to_settings(config, choices)
    except InputError as error:
        entry.refusal = str(error)
    return entry


def check_together(entries: list[Entry], overrides: list[str]) -> schema.Settings:
    """What is wrong with the command as a whole. Returns the first job's settings."""
    _stop_if_all_refused(entries)
    valid = [entry.settings for entry in entries if entry.settings]
    typed_keys = {override.lstrip("+").partition("=")[0] for override in overrides}
    lengths = {"steps" if settings.steps else "epochs" for settings in valid}
    for typed in {"steps", "epochs"} & typed_keys:
        if not lengths & typed_keys:
            raise InputError(
                f"{typed} has no effect on {valid[0].problem.name}: set {lengths.pop()} instead"
            )
    if {"steps", "epochs"} <= typed_keys and lengths == {"epochs"}:
        log.warning("steps has no effect, since epochs is set too.")
    for output_dir in {settings.output_dir for settings in valid}:
        _check_writable(output_dir)
    return valid[0]


def _stop_if_all_refused(entries: list[Entry]) -> None:
    if all(entry.refusal for entry in entries):
        raise InputError("\nError: ".join(dict.fromkeys(str(entry.refusal) for entry in entries)))


def _check_writable(output_dir: Path) -> None:
    try:
        output_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=output_dir, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        why = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot write to output_dir {output_dir} ({why}): choose another"
        ) from None


def find_finished(entries: list[Entry], sweep_id: str) -> None:
    """Load the data, and so learn which run each job is."""
    from pgdot.planning.identify import identify
    from pgdot.planning.load_data import begin_command

    begin_command(sweep_id)
    for entry in entries:
        if entry.settings:
            try:
                entry.identity = identify(entry.settings)
            except InputError as error:
                entry.refusal = str(error)
                continue
            entry.is_finished = (
                not entry.settings.fresh and Run.read(entry.identity.folder).complete
            )


def set_aside_outdated(entries: list[Entry], where: "Allocation") -> None:
    """Those that are damaged, or that this command would train differently."""
    for entry in entries:
        if not (entry.identity and (folder := entry.identity.folder).has_begun):
            continue
        run = Run.read(folder)
        if reason := faults.damage(run):
            log.warning("%s. That run alone is trained again, and kept in .replaced.", reason)
        elif reason := _difference(entry, run, where):
            log.warning("%s. It is kept in %s.", reason, folder.path.parent / ".replaced")
        else:
            continue
        with folder.locked(wait=True):
            folder.set_aside()
        entry.is_finished = False


def _difference(entry: Entry, run: Run, where: "Allocation") -> str | None:
    from pgdot.planning import corrections
    from pgdot.planning.plan import make_plan
    from pgdot.training.block import runner

    assert entry.settings and entry.identity
    has_trained = entry.is_finished or entry.identity.folder.checkpoint.exists()
    is_old = run.summary.get("revision", 0) < REVISION
    is_asked_otherwise = entry.settings.compiled != run.config.get("compiled", "auto")
    if run.status == "unreadable" or not has_trained or not (is_old or is_asked_otherwise):
        return None
    plan = make_plan(entry.settings, where, entry.identity)
    if reason := corrections.of(plan, run.summary):
        return f"A run from an earlier release is trained again, since {reason}"
    if is_asked_otherwise and runner.is_taken(plan) != bool(run.summary.get("compiled")):
        return "A run that took another kind of step than compiled= now asks for is trained again"
    return None


def plan_pending(entries: list[Entry], where: "Allocation", sweep_id: str, keep: bool) -> int:
    """Try the plug-ins, and give each run its folder. Returns the most GPU memory needed."""
    import torch

    from pgdot.planning.logged import check_objective
    from pgdot.planning.plan import create_run_folder, make_plan
    from pgdot.training.block import runner

    needed, process, limit = 0, psutil.Process(), None
    devices: Counter[str | None] = Counter()
    for entry in entries:
        if entry.settings and entry.is_pending:
            try:
                plan = make_plan(entry.settings, where, entry.identity)
                check_objective(plan)
                if plan.settings.compiled is True:
                    runner.is_taken(plan)  # refuses a run that cannot
                create_run_folder(plan, sweep_id)
            except InputError as error:
                entry.refusal = str(error)
                continue
            needed = max(needed, plan.needed_bytes if plan.device == "cuda" else 0)
            if plan.settings.device == "auto":
                devices[plan.device] += 1
            limit = limit or process.memory_info().rss + _PLAN_BYTES
            keep = keep and process.memory_info().rss < limit
            entry.plan = plan if keep else None
    if devices and not (where.remote or where.parallel) and torch.cuda.is_available():
        log.info(
            "device=auto takes the GPU for %d run(s) and the CPU, where small ones are faster, for "
            "%d. To choose, set device=cuda or cpu.",
            *(devices["cuda"], devices["cpu"]),
        )
    return needed


def record(entries: list[Entry], sweep: SweepRecord, on_refusal: Callable[[Run], None]) -> None:
    _stop_if_all_refused(entries)
    for number, entry in enumerate(entries):
        if entry.refusal:
            on_refusal(sweep.note_refusal(number, entry.names, entry.refusal))
        elif entry.identity:
            sweep.note_run(number, entry.identity.folder, skipped=entry.is_finished)
    remarks = (e.identity.remark for e in entries if e.identity and not e.refusal)
    for remark in dict.fromkeys(filter(None, remarks)):
        log.info("%s", remark)
