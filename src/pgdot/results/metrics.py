"""A run's logged values: the CSV files, their running summary, and their names in the loggers."""

import csv
import io
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from pgdot import atomic
from pgdot.results.columns import PER_SEED, Kind, column
from pgdot.results.folder import damaged

_COPY_BYTES = 2**20
STEP = "step"
#: Flat config keys. A W&B sweep over "optimizer" takes that key, and its subkeys, for itself.
NAME_KEYS = {group: f"{group}_name" for group in ("problem", "optimizer", "initialization")}
HISTOGRAMS = {"left": "occupation/left", "right": "occupation/right", "p_left": "occupation/p_left"}
TIE_SHARE = "occupation/tie_share"


class Point(NamedTuple):
    """What is measured at one logged step: for each column, one value per seed."""

    step: int
    columns: dict[str, list[float]]

    @classmethod
    def of_rows(cls, step: int, rows: Sequence[Mapping[str, float]]) -> "Point":
        """From each seed's values. One that a seed lacks is NaN, or 0 if it is a count."""
        names = dict.fromkeys(name for row in rows for name in row)
        return cls(step, {n: [row.get(n, _absent(n)) for row in rows] for n in names})


def _absent(name: str) -> float:
    return 0 if column(name).kind is Kind.COUNT else math.nan


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def finite(value: float) -> float | None:
    """As strict JSON holds it."""
    return value if math.isfinite(value) else None


class MetricsFile:
    """Collects rows in memory, and publishes the whole file in one step.

    A checkpoint stores ``size`` and its step. Rows of later steps were written just before a crash;
    a resumed run drops them and makes them again. A column may appear late, and is NaN until then.
    """

    def __init__(self, path: Path, seeds: Sequence[int], size: int = 0, step: int = 0) -> None:
        if size and (not path.exists() or path.stat().st_size < size):
            raise damaged(path, "it lacks rows that the checkpoint counts on")
        self.path, self.size = path, 0
        self._seeds = list(map(str, seeds))
        self._names: list[str] = []  # of the columns in the file
        self._pending: list[Point] = []
        if size:
            self._names, self.size = _extent(path, step)

    def add(self, point: Point) -> None:
        self._pending.append(point)

    def publish(self) -> None:
        if not self.size and not self._pending:
            return
        pending = (name for point in self._pending for name in point.columns)
        names = list(dict.fromkeys([*self._names, *pending]))
        with atomic.replacing(self.path) as new:
            csv.writer(heading := io.StringIO(), lineterminator="\n").writerow(
                ["step", "seed", *names]
            )
            new.write(heading.getvalue().encode())
            if self.size:
                ending = b",nan" * (len(names) - len(self._names)) + b"\n"
                with self.path.open("rb") as old:
                    for done in range(len(old.readline()), self.size, _COPY_BYTES):
                        new.write(
                            old.read(min(_COPY_BYTES, self.size - done)).replace(b"\n", ending)
                        )
            new.write("".join(self._rows(point, names) for point in self._pending).encode())
            size = new.tell()
        self.size, self._names, self._pending = size, names, []

    def _rows(self, point: Point, names: list[str]) -> str:
        absent, lead = [math.nan] * len(self._seeds), f"{point.step},"
        columns = (map(repr, point.columns.get(name, absent)) for name in names)
        cells = zip(self._seeds, *columns, strict=True)
        return lead + f"\n{lead}".join(map(",".join, cells)) + "\n"


def write_rows(path: Path, by_seed: Mapping[int, list[tuple[int, dict[str, float]]]]) -> None:
    """The whole file, from each seed's steps and values. Seeds may differ in their steps."""
    rows = [(step, seed, row) for seed, own in by_seed.items() for step, row in own]
    if not rows:
        return
    names = dict.fromkeys(name for *_, row in rows for name in row)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(["step", "seed", *names])
    for step, seed, row in sorted(rows, key=lambda entry: entry[:2]):
        cells = (repr(row.get(name, _absent(name))) for name in names)
        text.write(f"{step},{seed},{','.join(cells)}\n")
    atomic.write_text(path, text.getvalue())


def column_names(heading: str) -> list[str]:
    return next(csv.reader([heading]), [])


def _extent(path: Path, step: int) -> tuple[list[str], int]:
    """The names after step and seed, and the bytes up to the last row of ``step``."""
    try:
        with path.open("rb") as file:
            heading = file.readline()
            rows = takewhile(lambda row: int(row.partition(b",")[0]) <= step, file)
            return column_names(heading.decode())[2:], len(heading) + sum(map(len, rows))
    except (OSError, ValueError) as error:
        raise damaged(path, str(error)) from error


def read_points(path: Path, size: int, n_seeds: int) -> Iterator[Point]:
    """The points in the file's first ``size`` bytes, exactly as they were added."""
    try:
        with path.open("rb") as file:
            text = file.read(size)
        if len(text) < size:
            raise ValueError("it lacks rows that the checkpoint counts on")
        heading, *rows = text.decode().rstrip("\n").split("\n")
        for first in range(0, len(rows), n_seeds):
            steps, _, *cells = zip(
                *(row.split(",") for row in rows[first : first + n_seeds]), strict=True
            )
            columns = {
                name: [int(cell) if cell.isdecimal() else float(cell) for cell in texts]
                for name, texts in zip(column_names(heading)[2:], cells, strict=True)
            }
            yield Point(int(steps[0]), columns)
    except (OSError, ValueError) as error:
        raise damaged(path, str(error)) from error


def read_rows(path: Path, seed: int) -> dict[int, dict[str, float]]:
    """One seed's values, by step."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            rows = (row for row in csv.DictReader(file) if row["seed"] == str(seed))
            return {int(row["step"]): {k: float(v) for k, v in row.items()} for row in rows}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, str(error)) from error


def last_rows(path: Path) -> dict[int, dict[str, float]]:
    """Each seed's."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        if not text.endswith("\n"):
            raise ValueError("its last row is cut")
        rows = {int(row["seed"]): row for row in csv.DictReader(text.splitlines())}
        return {seed: {k: float(v) for k, v in row.items()} for seed, row in rows.items()}
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise damaged(path, str(error)) from error


def median(values: Iterable[float | None], missing: float = math.inf) -> float:
    """The median over seeds, where ``missing`` stands in for one that diverged or never escaped."""
    return float(statistics.median(missing if value is None else value for value in values))


@dataclass
class Tally:
    """Each seed's escape step, divergence and latest values, in plain lists for the checkpoint."""

    escape_level: float | None
    escape_step: list[int | None]
    diverged_step: list[int | None]
    terminated_step: list[int | None]
    latest: dict[str, list[float]]
    steps: int = 0

    @classmethod
    def empty(cls, n_seeds: int, escape_level: float | None) -> "Tally":
        return cls(escape_level, [None] * n_seeds, [None] * n_seeds, [None] * n_seeds, {})

    @classmethod
    def joined(cls, tallies: Sequence["Tally"]) -> "Tally":
        """From those of single seeds."""
        rows = [{name: values[0] for name, values in one.latest.items()} for one in tallies]
        steps, latest = Point.of_rows(max(one.steps for one in tallies), rows)
        events = zip(
            *((t.escape_step[0], t.diverged_step[0], t.terminated_step[0]) for t in tallies),
            strict=True,
        )
        escaped, diverged, terminated = map(list, events)
        return cls(tallies[0].escape_level, escaped, diverged, terminated, latest, steps)

    def add(self, point: Point) -> None:
        self.steps, self.latest = point
        level = -math.inf if self.escape_level is None else self.escape_level
        for row, loss in enumerate(point.columns["loss"]):
            if self.diverged_step[row] is not None:
                continue
            if not math.isfinite(loss):
                self.diverged_step[row] = point.step
            elif loss < level and self.escape_step[row] is None:
                self.escape_step[row] = point.step

    @property
    def end_status(self) -> str:
        return "diverged" if self.all_diverged else "finished"

    @property
    def all_diverged(self) -> bool:
        return None not in self.diverged_step

    @property
    def all_stopped(self) -> bool:
        """Whether every seed had diverged or terminated by the latest logged step."""
        return all(
            diverged is not None or (terminated is not None and terminated < self.steps)
            for diverged, terminated in zip(self.diverged_step, self.terminated_step, strict=True)
        )

    def summary(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "steps": self.steps,
            "final_loss": self.final("loss"),
            "escape_level": self.escape_level,
            "escape_step": self.escape_step,
            "perturbations": [0] * len(self.escape_step),  # until a row says otherwise
            "diverged_step": self.diverged_step,
            "terminated_step": self.terminated_step,
        }
        for name in PER_SEED:
            kind = column(name).kind
            if name in self.latest and kind in (Kind.COUNT, Kind.COST):
                found[name] = list(map(_known, self.latest[name]))  # also after a divergence
            elif name in self.latest and name not in found:
                found[name] = self.final(name)
        logged = {name: self.final(name) for name in self.latest if not column(name).is_reserved}
        return found | {"logged": logged} if logged else found

    def final(self, name: str) -> list[float | None]:
        values = self.latest.get(name, [math.nan] * len(self.escape_step))
        return [
            value if math.isfinite(value) and diverged is None else None
            for value, diverged in zip(values, self.diverged_step, strict=True)
        ]
