"""Time each winner's step in one and the same loop, where their own runs took different ones."""

import itertools
import logging
import math

from pgdot.comparison.design import Jobs
from pgdot.errors import brief

log = logging.getLogger(__name__)


def where_runs_differ(everything: list[Jobs]) -> dict[str, dict[str, float]]:
    """The seconds by problem and optimizer, for the problems that need them."""
    found = {}
    trained = [jobs for jobs in everything if any(study.final for study in jobs.entry.studies)]
    trained.sort(key=lambda jobs: jobs.entry.problem)
    for problem, group in itertools.groupby(trained, lambda jobs: jobs.entry.problem):
        rivals = list(group)
        if _took_one_loop(rivals):
            continue
        seconds = {jobs.entry.optimizer: _of_the_winner(jobs) for jobs in rivals}
        if all(map(math.isfinite, seconds.values())):
            found[problem] = seconds
    return found


def _took_one_loop(rivals: list[Jobs]) -> bool:
    runs = (run for jobs in rivals for study in jobs.entry.studies for run in study.final)
    return len({run.summary.get("stepped") for run in runs if run.complete}) <= 1


def _of_the_winner(jobs: Jobs) -> float:
    """That of the first study. NaN if it cannot be timed here."""
    from pgdot.training import step_time

    number, study = next((n, own) for n, own in enumerate(jobs.entry.studies) if own.final)
    plan = jobs.plan(jobs.final(study.settings, number)[0])
    if plan.device is None or plan.trainer:
        return math.nan
    try:
        return step_time.seconds_per_step(plan)
    except Exception as error:  # its runs have their own results, whatever happens here
        log.warning("The step of %s could not be timed (%s).", jobs.entry.optimizer, brief(error))
        return math.nan
