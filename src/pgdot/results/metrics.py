"""``metrics.csv``: one row per seed and logged step."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pgdot import atomic
from pgdot.results.folder import damaged

_COPY_BYTES = 2**20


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
        with atomic.replacing(self.path) as new:
            if self.size:
                with self.path.open("rb") as old:
                    for done in range(0, self.size, _COPY_BYTES):
                        new.write(old.read(min(_COPY_BYTES, self.size - done)))
            new.write("".join(self._pending).encode())
            size = new.tell()
        self.size, self._pending = size, []
