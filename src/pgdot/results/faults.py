"""Tell a run's own failure, which is a result, from damaged files and a fault of the machine."""

import builtins
import math
import re

from pgdot.errors import InputError
from pgdot.results.folder import is_about_damage
from pgdot.results.metrics import last_rows
from pgdot.results.runs import Run

# The summary has only text, since the error may come from another process.
_ERROR_NAME = re.compile(r"^(?:rank \d+: )?(?:[\w.]+\.)?(\w+Error)\b", re.MULTILINE)
_OUT_OF_MEMORY = re.compile(r"MemoryError|out of memory|(not|n't) allocate|bad_alloc", re.I)
_OF_THE_MACHINE = re.compile(r"CUDA error|killed by|exited unexpectedly")


def of_the_machine(run: Run) -> str | None:
    """What went wrong, if the run failed for want of memory, or of a disk, a device or a worker."""
    if run.status != "failed":
        return None
    error = run.summary.get("error", "")
    if _OUT_OF_MEMORY.search(error):
        return f"it ran out of memory ({error})"
    names = _ERROR_NAME.findall(f"{error}\n{run.summary.get('traceback', '')}")
    kinds = [getattr(builtins, name, Exception) for name in names]
    if _OF_THE_MACHINE.search(error) or any(issubclass(kind, OSError) for kind in kinds):
        return error
    return None


def damage(run: Run) -> str | None:
    """What is wrong with the run's files, if anything."""
    error = run.summary.get("error", "")
    if run.status in ("unreadable", "failed") and is_about_damage(error):
        return error.partition(" and was left")[0]
    if not (run.complete and run.folder):
        return None
    try:
        is_whole = _ends_as_the_summary(run, last_rows(run.folder.metrics))
    except InputError as trouble:
        return str(trouble).partition(" and was left")[0]
    return None if is_whole else f"{run.folder.metrics} is damaged (it lacks its last rows)"


def _ends_as_the_summary(run: Run, rows: dict[int, dict[str, float]]) -> bool:
    summary = run.summary
    if rows.keys() != set(summary["seeds"]):
        return False
    for name, column in (("final_loss", "loss"), ("grad_evals", "grad_evals")):
        for seed, value in zip(summary["seeds"], summary.get(name, ()), strict=False):
            if value is not None and not math.isclose(rows[seed].get(column, math.nan), value):
                return False
    return max(row["step"] for row in rows.values()) == summary["steps"]
