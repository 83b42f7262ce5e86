"""Find the searched keys that do nothing, by repeating a winner with one key changed.

Code can read a key and never use it, or another key can override it. Only a run shows that.
"""

from typing import NamedTuple

from pgdot.comparison import choice
from pgdot.comparison.design import Jobs
from pgdot.comparison.search import Value
from pgdot.comparison.stage import Stage
from pgdot.errors import InputError
from pgdot.results.runs import Run

FOLDER = ".controls"


class Control(NamedTuple):
    jobs: Jobs
    key: str
    values: list[Value]  #: the winner's, and the other one
    winner: Run
    changed: list[Run]  #: has its one run once the stage has trained

    @property
    def is_the_same(self) -> bool:
        (changed,) = self.changed
        first, second = choice.rows_of([changed]), choice.rows_of([self.winner])
        names = list(first.columns.intersection(["step", "seed", "loss", self.jobs.entry.select]))
        are_complete = changed.complete and self.winner.complete
        return are_complete and first[names].equals(second.reindex(columns=names))


def of_first_winners(everything: list[Jobs], stage: Stage) -> list[Control]:
    """One for each searched key. Most keys show their effect there."""
    found = [
        _control(jobs, number, key, stage)
        for jobs in everything
        if not jobs.is_stock
        for number in _studies_with_a_winner(jobs)[:1]
        for key in jobs.entry.space
        if key not in jobs.entry.inherited
    ]
    return [control for control in found if control]


def of_later_winners(first: Control, stage: Stage) -> list[Control | None]:
    """A key may act only beside some values of others, as a radius does where a run perturbs."""
    numbers = _studies_with_a_winner(first.jobs)[1:]
    return [_control(first.jobs, number, first.key, stage) for number in numbers]


def _studies_with_a_winner(jobs: Jobs) -> list[int]:
    return [number for number, study in enumerate(jobs.entry.studies) if study.best is not None]


def _control(jobs: Jobs, number: int, key: str, stage: Stage) -> Control | None:
    """None if the key has no other value, or that value is refused, which is an effect."""
    study = jobs.entry.studies[number]
    chosen = study.settings[key]
    other = jobs.entry.space[key].farthest(chosen, [draw[key] for draw in study.draws])
    if other == chosen:
        return None
    draw = study.settings | {key: other}
    if draw in study.draws:
        changed = [study.tuning[study.draws.index(draw)]]
    else:
        job = jobs.tuning(draw, number)
        try:
            jobs.plan(job)
        except InputError:
            return None
        changed = stage.add([job], FOLDER)
    winner = study.tuning[study.draws.index(study.settings)]
    return Control(jobs, key, [chosen, other], winner, changed)
