"""Start a run from the end of a finished one that differs only in being shorter."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from pgdot.config.composer import MOST_RUNS
from pgdot.config.schema import LENGTHS
from pgdot.errors import InputError
from pgdot.planning import corrections
from pgdot.planning.plan import Plan
from pgdot.results import identity
from pgdot.results.folder import RunFolder
from pgdot.results.metrics import MetricsFile, Point, Tally, read_points
from pgdot.results.runs import Run
from pgdot.results.trajectory import Trajectories
from pgdot.training import checkpoint
from pgdot.training.block import runner
from pgdot.training.occupation import is_due

log = logging.getLogger(__name__)

_Length = dict[str, int]


def inherit(plan: Plan, is_compiled: bool, note_origin: Callable[[str], None]) -> list[Point]:
    """Give a new run the files that it would have had at that step. Returns the points in them."""
    for folder in shorter_folders(plan):
        name = folder.path.name
        if plan.uses_length:
            log.info(
                "Starting afresh, not from the shorter %s: the schedule depends on the length.",
                name,
            )
            return []
        if not runner.can_go_on_from(Run.read(folder), plan, is_compiled):
            continue
        try:
            saved, points = _read(folder, plan)
            iterates = Trajectories.read(folder.trajectory) if plan.recording.has_x else None
        except InputError as error:
            log.warning(
                "Not continuing from %s: %s", name, str(error).partition(" and was left")[0]
            )
            continue
        if saved["run"].get("escape", {}).get("was_cut"):
            cut = "a plateau trial" if plan.config["escape"]["kind"] == "plateau" else "a restart"
            log.info("Not continuing from the shorter %s: its end cut %s short.", name, cut)
            continue
        log.info(
            "Continuing from the shorter run %s, at step %d.", name, saved["run"]["steps_done"]
        )
        note_origin(name)
        if iterates:
            for seed in plan.settings.seeds:
                iterates.keep(seed, [point.step for point in points])
            iterates.publish(plan.folder.trajectory)
        _write(saved, points, _snapshots(folder, saved, plan), plan)
        return points
    return []


def _read(source: RunFolder, plan: Plan) -> tuple[dict[str, Any], list[Point]]:
    saved = checkpoint.load(source.checkpoint)
    size = saved["callbacks"]["Recorder"]["metrics_bytes"]
    # A run's last step is always logged, where a longer run would have passed over it.
    points = read_points(source.metrics, size, plan.settings.num_seeds)
    following, every = plan.problem.next_logged, plan.settings.log_every
    return saved, [point for point in points if following(point.step - 1, every) == point.step]


def _interval(plan: Plan) -> int:
    return plan.problem.in_steps(plan.settings.whole_log_every)


def _snapshots(source: RunFolder, saved: dict[str, Any], plan: Plan) -> list[Point]:
    size = saved["callbacks"]["Recorder"].get("occupation_bytes", 0)
    try:
        points = read_points(source.occupation, size, plan.settings.num_seeds)
        return [point for point in points if is_due(point.step, _interval(plan))]
    except InputError:  # it has none, and a run can do without
        return []


def _write(saved: dict[str, Any], points: list[Point], counts: list[Point], plan: Plan) -> None:
    metrics = MetricsFile(plan.folder.metrics, plan.settings.seeds)
    tally = Tally.empty(plan.settings.num_seeds, plan.problem.escape_level)
    for point in points:
        metrics.add(point)
        tally.add(point)
    tally.terminated_step = saved["run"]["tally"]["terminated_step"]
    metrics.publish()
    occupation = MetricsFile(plan.folder.occupation, plan.settings.seeds)
    for point in counts:
        occupation.add(point)
    occupation.publish()
    saved["run"]["tally"] = dataclasses.asdict(tally)
    saved["callbacks"]["Recorder"].update(
        metrics_bytes=metrics.size, occupation_bytes=occupation.size
    )
    checkpoint.save(saved, plan.folder.checkpoint)


def _length(config: Mapping[str, Any]) -> _Length:
    """Under the name of its unit."""
    return {unit: config[unit] for unit in LENGTHS if config.get(unit)}


def shorter_folders(plan: Plan) -> Iterator[RunFolder]:
    """The finished runs beside the plan's that differ only in length, the longest first."""
    parent, slug = plan.folder.path.parent, plan.folder.path.name.rpartition("-")[0]
    ((unit, length),) = _length(plan.config).items()
    relatives = _families(parent, slug, parent.stat().st_mtime_ns).get(identity.family(plan.config))
    found = [(own[unit], path) for own, path in relatives or () if own.get(unit, length) < length]
    folders = (RunFolder(path) for _, path in sorted(found, reverse=True))
    runs = (run for run in map(Run.read, folders) if run.complete)
    return (run.folder for run in runs if run.folder and not corrections.of(plan, run.summary))


@lru_cache(256)
def _families(parent: Path, slug: str, changed_at: int) -> dict[str, list[tuple[_Length, Path]]]:
    """The runs of that slug. Looked for once, until the folder gains or loses a run."""
    found = defaultdict(list)
    for path in parent.glob(f"{slug}-*"):
        with suppress(InputError):
            family, length = _family_of(path)
            found[family].append((length, path))
    return found


@lru_cache(MOST_RUNS)  # a folder's name is a hash of these settings
def _family_of(path: Path) -> tuple[str, _Length]:
    config = RunFolder(path).read_config()
    if identity.run_name(config) != path.name:
        raise InputError(f"{path} is a copy, or was edited by hand")
    return identity.family(config), _length(config)
