"""Begin or resume a run under the Trainer: from its own checkpoints, or from a shorter run's."""

import logging
from collections.abc import Callable
from typing import Any

from pgdot import atomic
from pgdot.errors import InputError
from pgdot.planning.plan import Plan
from pgdot.problems.user.lightning import Lightning
from pgdot.results.folder import RunFolder
from pgdot.training import checkpoint, continuation, occupation
from pgdot.training.trainer import seed_files, upgrade

log = logging.getLogger(__name__)


def prepare(plan: Plan, note_origin: Callable[[str], None]) -> bool:
    """Write the checkpoints that the fits start from. Returns whether they are another run's."""
    if plan.folder.checkpoint.exists():
        if seed_files.is_stacked(checkpoint.load(plan.folder.checkpoint)):
            _write(plan, [_checkpoint_of(plan.folder, plan, s) for s in plan.settings.seeds])
        return False
    for folder in () if plan.settings.fresh else continuation.shorter_folders(plan):
        name = folder.path.name
        try:
            checkpoints = [_checkpoint_of(folder, plan, seed) for seed in plan.settings.seeds]
        except InputError as error:
            log.warning(
                "Not continuing from %s: %s", name, str(error).partition(" and was left")[0]
            )
            continue
        if obstacle := next(filter(None, map(_obstacle, checkpoints)), None):
            log.info("Not continuing from the shorter %s: %s.", name, obstacle)
            continue
        step = checkpoints[0]["run"]["record"]["step"]
        log.info("Continuing from the shorter run %s, at step %d.", name, step)
        note_origin(name)
        if plan.recording.has_x:  # the fits drop what they have no row for
            with atomic.replacing(plan.folder.trajectory) as file:
                file.write(folder.trajectory.read_bytes())
        _write(plan, [_reopened(saved, plan) for saved in checkpoints])
        return True
    return False


def _checkpoint_of(folder: RunFolder, plan: Plan, seed: int) -> dict[str, Any]:
    seeds, problem = plan.settings.seeds, plan.problem
    if not seed_files.is_stacked(saved := seed_files.of_seed(folder, seeds, seed)):
        return saved
    assert isinstance(problem, Lightning) and plan.recipe is not None
    new = upgrade.seed_checkpoint(saved, seeds.index(seed), seed, problem, plan.recipe)
    record = upgrade.seed_record(saved, folder, seeds.index(seed), problem)
    # It may have been killed between its last checkpoint and its summary.
    new["run"]["record"] = record | {"is_finished": record["step"] == plan.total_steps}
    new["run"]["uses_length"] |= folder != plan.folder and plan.settings.scheduler is not None
    return new


def _write(plan: Plan, checkpoints: list[dict[str, Any]]) -> None:
    """The first seed's comes last: until it is there, the others do not count."""
    seeds = plan.settings.seeds
    for seed, saved in reversed(list(zip(seeds, checkpoints, strict=True))):
        seed_files.save(saved, seed_files.path_of(plan.folder, seeds, seed))


def _obstacle(saved: dict[str, Any]) -> str | None:
    run = saved["run"]
    if "obstacle" in run:
        return run["obstacle"]
    if run["uses_length"]:
        return "its module or its schedule reads max_epochs"
    if run.get("escape", {}).get("was_cut"):
        return "its end cut an escape short"
    return None if run["can_continue"] else "it stopped early, or its end changed the module"


def _reopened(saved: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """Without what only the end of a run records."""
    run, every, epochs = saved["run"], plan.settings.whole_log_every, saved["epoch"]
    record = run["record"]
    step, row = record["rows"].pop()
    if epochs % every == 0:
        tested = run.get("only_tested", ())
        record["rows"].append((step, {n: v for n, v in row.items() if n not in tested}))
    if record["occupation"] and not occupation.is_due(epochs, every):
        record["occupation"].pop()
    record.update(is_finished=False, total_steps=None)
    run.update(can_continue=False, validation={} if epochs % every == 0 else run["validation"])
    return saved
