"""Launch some of a benchmark's runs together, and hand each to those who asked for it."""

import time
from pathlib import Path

from pgdot.comparison.record import check_ended
from pgdot.config.composer import Composer
from pgdot.config.spelling import quote
from pgdot.errors import InputError
from pgdot.results.runs import Run
from pgdot.sweep.launch import Batch, launch

OUTPUT = "output_dir="


class Stage:
    """Jobs that are launched together. Equal ones are one run."""

    def __init__(self, root: Path, name: str) -> None:
        self._runs, self._name = root / "runs", name
        self._groups: list[tuple[list[tuple[str, ...]], list[Run]]] = []
        self.trained: list[Run] = []  #: those that were not finished before
        self.seconds = 0.0

    def add(self, jobs: list[list[str]], folder: str | None = None) -> list[Run]:
        """The list that will have their runs."""
        place = OUTPUT + quote(str(self._runs / (folder or self._name)))
        self._groups.append(([(*job, place) for job in jobs], []))
        return self._groups[-1][1]

    def __len__(self) -> int:
        return len(self._jobs())

    def _jobs(self) -> list[tuple[str, ...]]:
        return list(dict.fromkeys(job for group, _ in self._groups for job in group))

    def train(self, composer: Composer, overrides: list[str], batch: Batch) -> None:
        def refuse(run: Run) -> None:
            raise InputError(f"{run.name}: {run.summary['error']}")

        started, jobs = time.monotonic(), self._jobs()
        command, grid = [*overrides, jobs[0][-1]], list(map(list, jobs))
        runs = launch(composer, command, True, refuse, grid, batch).runs()
        self.seconds = time.monotonic() - started
        self.trained = [run for run in runs if run.status != "skipped"]
        check_ended(self.trained)  # a refusal would be out of order
        by_job = dict(zip(jobs, runs, strict=True))
        for group, found in self._groups:
            found.extend(by_job[job] for job in group)
