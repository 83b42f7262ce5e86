"""Time each winner's step in one and the same loop, where their own runs took different ones."""

import logging
import math
from collections import defaultdict

from pgdot.comparison.design import Jobs
from pgdot.comparison.record import Comparison, Entry
from pgdot.errors import brief

log = logging.getLogger(__name__)


def where_runs_differ(comparison: Comparison, runnable: list[Jobs]) -> dict[str, dict[str, float]]:
    """The seconds by problem and optimizer, for the problems that need them."""
    found: dict[str, dict[str, float]] = defaultdict(dict)
    needed = {name for name, own in comparison.by_problem().items() if not _took_one_loop(own)}
    for jobs in sorted(runnable, key=lambda jobs: jobs.entry.problem):  # rivals soon after another
        entry = jobs.entry
        if entry.problem not in needed:
            continue
        if math.isfinite(seconds := _of_the_winner(jobs)):
            found[entry.problem][entry.optimizer] = seconds
    return dict(found)


def _took_one_loop(rivals: list[Entry]) -> bool:
    """And on this machine."""
    if any(entry.stored_in for entry in rivals):
        return False
    runs = (run for entry in rivals for study in entry.studies for run in study.final)
    return len({run.summary.get("stepped") for run in runs if run.complete}) <= 1


def _of_the_winner(jobs: Jobs) -> float:
    """That of the first study whose run does not diverge. NaN if it cannot be timed here."""
    from pgdot.training import step_time

    for number, study in enumerate(jobs.entry.studies):
        if not study.final:
            continue
        plan = jobs.plan(jobs.final(study.settings, number)[0])
        if plan.device is None or plan.trainer:
            break
        try:
            seconds = step_time.seconds_per_step(plan)
        except Exception as error:  # its runs have their own results, whatever happens here
            name = jobs.entry.optimizer
            log.warning("The step of %s could not be timed (%s).", name, brief(error))
            break
        if math.isfinite(seconds):
            return seconds
    return math.nan
