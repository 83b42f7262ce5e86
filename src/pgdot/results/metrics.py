"""``metrics.csv`` and ``occupation.csv``: one row per seed and logged step."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pgdot import atomic
from pgdot.results.folder import damaged

_COPY_BYTES = 2**20
_COUNTS = ("perturbations", "trials", "trials_kept", "extra_steps", "resets")


class Point(NamedTuple):
    """What is measured at one logged step: for each column, one value per seed."""

    step: int
    columns: dict[str, list[float]]


class MetricsFile:
    """Collects rows in memory, and publishes the whole file in one step.

    A checkpoint stores ``size``. Rows past that size were written just before a crash; a resumed
    run drops them and makes them again.
    """

    def __init__(self, path: Path, seeds: Sequence[int], size: int = 0) -> None:
        if size and (not path.exists() or path.stat().st_size < size):
            raise damaged(path, "it lacks rows that the checkpoint counts on")
        self.path, self.size = path, size
        self._seeds = list(map(str, seeds))
        self._pending: list[str] = []

    def add(self, point: Point) -> None:
        if not self.size and not self._pending:
            self._pending.append(",".join(("step", "seed", *point.columns)) + "\n")
        cells = zip(self._seeds, *(map(repr, v) for v in point.columns.values()), strict=True)
        lead = f"{point.step},"
        self._pending.append(lead + f"\n{lead}".join(map(",".join, cells)) + "\n")

    def publish(self) -> None:
        if not self.size and not self._pending:
            return
        with atomic.replacing(self.path) as new:
            if self.size:
                with self.path.open("rb") as old:
                    for done in range(0, self.size, _COPY_BYTES):
                        new.write(old.read(min(_COPY_BYTES, self.size - done)))
            new.write("".join(self._pending).encode())
            size = new.tell()
        self.size, self._pending = size, []


def read_points(path: Path, size: int, n_seeds: int) -> Iterator[Point]:
    """The points in the file's first ``size`` bytes, exactly as they were added."""
    try:
        with path.open("rb") as file:
            text = file.read(size)
        if len(text) < size:
            raise ValueError("it lacks rows that the checkpoint counts on")
        heading, *rows = text.decode().splitlines()
        for first in range(0, len(rows), n_seeds):
            steps, _, *cells = zip(
                *(row.split(",") for row in rows[first : first + n_seeds]), strict=True
            )
            columns = {
                name: list(map(int if name in _COUNTS else float, column))
                for name, column in zip(heading.split(",")[2:], cells, strict=True)
            }
            yield Point(int(steps[0]), columns)
    except (OSError, ValueError) as error:
        raise damaged(path, str(error)) from error
