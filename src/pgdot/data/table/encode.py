"""Columns as a network's inputs and targets: split, filled in, one-hot and standardised."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pgdot.data.arrays import Samples
from pgdot.data.table import files
from pgdot.data.table.cells import (
    FEW,
    MISSING,
    Cells,
    is_saved_index,
    kind_of_label,
    too_many_categories,
)
from pgdot.errors import InputError

Columns = dict[str, np.ndarray]  #: float64 with NaN where missing, or text as objects


class Request(NamedTuple):
    """The keys of ``conf/problem/table.yaml``."""

    target: list[str]
    task: Literal["auto", "classification", "regression"] = "auto"
    categorical: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    test_share: float = 0.2
    split_seed: int = 0
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    keep: tuple[str, ...] = ()
    missing: Literal["fill", "refuse"] = "fill"
    header: bool | None = None


class _Reading(NamedTuple):
    inputs: Columns
    targets: Columns
    left_out: dict[str, str]  #: with what each is
    with_commas: list[str]  #: the columns whose decimal mark is one
    with_dots: list[str]  #: those of them that pandas would misread, since 1.234 is a thousand
    amounts: dict[str, str]  #: the text columns that look like numbers, each with an example


def load(path: Path, request: Request) -> Samples:
    try:
        return _load(path, request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _load(path: Path, request: Request) -> Samples:
    sheet = files.read(path, request.target[0], request.encoding, request.header)
    columns, targets, left_out, with_commas, with_dots, amounts = _interpret(sheet, request)
    has_target = ~np.any([_gaps(values) for values in targets.values()], axis=0)
    if has_target.sum() < 2:
        raise InputError("it needs at least two rows with a target. Choose another target")
    columns, targets = ({n: v[has_target] for n, v in part.items()} for part in (columns, targets))
    outputs, classes = _targets(targets, request.task)
    train, test = _split(outputs if classes else np.zeros(len(outputs)), request)

    gaps = {name: count for name, values in columns.items() if (count := _gaps(values).sum())}
    # Stored runs of tables that need no mending have an input for each category of the test rows
    # too. They keep it, and so their names.
    needs_mending = gaps or not has_target.all() or not all(map(is_saved_index, left_out))
    inputs, encoding = _inputs(columns, train, train if needs_mending else slice(None))
    encoding |= {"decimal_commas": with_commas, "thousands_dots": with_dots}
    if classes:
        encoding["classes"] = classes
    else:
        mean, std = _moments(outputs[train])
        outputs = ((outputs - mean) / std).astype(np.float32)
        encoding |= {"target_mean": mean.tolist(), "target_std": std.tolist()}
    task = f"{len(classes)} classes" if classes else "regression"
    lines = [
        f"{path.name}: {task}, {inputs.shape[1]} inputs, "
        f"{len(train)} training and {len(test)} test rows."
    ]
    if left_out:
        lines.append(f"Left out: {_listed(left_out)}. problem.keep=[NAME] keeps a column.")
    if amounts:
        lines.append(
            f"Read as categories, although they look like amounts: {_listed(amounts)}. Write them "
            "as plain numbers, or confirm it with problem.categorical=[NAME]."
        )
    if gaps:
        how = "numbers get the training mean and a mark, and in text they are a category"
        lines.append(f"Missing values: {_listed(gaps)}. {how.capitalize()}.")
    if skipped := (~has_target).sum():
        lines.append(f"Skipped {skipped} of {len(has_target)} rows, which have no target.")
    encoding["about"] = "\n".join(lines)
    return Samples(inputs[train], outputs[train], inputs[test], outputs[test], encoding)


def _listed(found: dict[str, Any]) -> str:
    return ", ".join(f"{name!r} ({what})" for name, what in found.items())


def _gaps(values: np.ndarray) -> np.ndarray:
    """The rows with a missing value."""
    is_missing = values == MISSING if values.dtype == object else np.isnan(values)
    return is_missing.reshape(len(values), -1).any(1)


def _interpret(sheet: files.Sheet, request: Request) -> _Reading:
    """Each column as numbers or text. All that is wrong goes into one message."""
    troubles: list[str] = []

    def found(names: Iterable[str]) -> list[str]:
        matches = {name: files.find_column(name, sheet.columns) for name in names}
        unknown = (name for name, match in matches.items() if match is None)
        troubles.extend(files.no_such_column(name, sheet.columns) for name in unknown)
        return [match for match in matches.values() if match is not None]

    targets, categorical, dropped, kept = map(
        found, (request.target, request.categorical, request.drop, request.keep)
    )
    wanted = {n: v for n, v in sheet.columns.items() if n not in dropped or n in targets}
    if len(sheet.rows) < 2 or wanted.keys() <= set(targets):
        raise InputError("it needs at least two rows, and a column besides the target")
    texts = {
        name: Cells.of(name, values, sheet.rows, as_written=name in categorical)
        for name, values in wanted.items()
        if values.dtype.kind in "OUS" or name in categorical
    }
    # A column that can be read in one way only shows how the file writes numbers.
    shown = {cells.marks[0] for cells in texts.values() if len(cells.marks) == 1}
    decimal = {"point": ".", "comma": ","}.get(request.decimal or "")
    decimal = shown.pop() if decimal is None and len(shown) == 1 else decimal
    reading, counters = _Reading({}, {}, {}, [], [], {}), Columns()
    for name, values in wanted.items():
        cells, is_chosen = texts.get(name), name in (*targets, *categorical, *kept)
        try:
            if cells and cells.marks:
                values, mark = cells.numbers(decimal, sheet.separator)
                if mark == ",":
                    reading.with_commas.append(name)
                if mark == "," and "." in cells.marks and any("." in c for c in cells.distinct):
                    reading.with_dots.append(name)
            elif cells:
                values = cells.texts
                if cells.readings and not is_saved_index(name):
                    cells.check_for_stray_text()
            values = values if values.dtype == object else _as_floats(name, values, sheet)
            if not is_chosen and (kind := kind_of_label(name, values)):
                reading.left_out[name] = kind
                counters |= {name: values} if kind == "row numbers" else {}
                continue
            if cells and cells.readings and not cells.marks and name not in kept:
                cells.check_spellings()
                if example := cells.amount_with_unit():
                    reading.amounts[name] = f"such as {example!r}"
            if request.missing == "refuse" and (gaps := _gaps(values)).any():
                where = f"row {sheet.rows[gaps.argmax()]}, column {name!r}"
                raise InputError(
                    f"{where}: a value is missing. Fill it in, or add problem.missing=fill"
                )
            (reading.targets if name in targets else reading.inputs)[name] = values
        except InputError as error:
            troubles.append(str(error))
    if not reading.inputs and counters:  # then they are what the target is to follow
        left_out = {n: kind for n, kind in reading.left_out.items() if n not in counters}
        reading = reading._replace(inputs=counters, left_out=left_out)
    if not troubles and not reading.inputs:
        advice = "Name one that is a measure in problem.keep"
        troubles.append(
            f"all its other columns only label the rows: {_listed(reading.left_out)}. {advice}"
        )
    if len(troubles) > 1:
        numbered = (f"({i}) {trouble.rstrip('.')}." for i, trouble in enumerate(troubles, 1))
        raise InputError(f"it has {len(troubles)} problems. {' '.join(numbered)}")
    if troubles:
        raise InputError(troubles[0])
    return reading._replace(targets={name: reading.targets[name] for name in targets})


def _as_floats(name: str, values: np.ndarray, sheet: files.Sheet) -> np.ndarray:
    if values.dtype.kind not in "iubf":
        raise InputError(f"the array {name!r} holds {values.dtype}. Save numbers or strings")
    numbers = values.astype(np.float64)
    if len(bad := np.argwhere(np.isinf(numbers))):
        place = name + "".join(f"[{i}]" for i in bad[0][1:])
        raise InputError(
            f"row {sheet.rows[bad[0][0]]}, column {place!r}: {numbers[tuple(bad[0])]} is not "
            "a finite number. Correct it, or empty the cell"
        )
    return numbers


def _categories(values: np.ndarray) -> list[Any]:
    """Only ASCII letters decide their order, so that a file's encoding cannot change a result."""

    def key(value: Any) -> Any:
        return value.encode("ascii", "ignore").lower() if isinstance(value, str) else value

    return sorted(pd.unique(values).tolist(), key=key)


def _targets(columns: Columns, task: str) -> tuple[np.ndarray, list[Any]]:
    """Class numbers and the classes, or a matrix of values and no classes."""
    (name, first), *others = columns.items()
    is_single = not others and first.size == len(first)
    first = first.reshape(-1)
    is_text = any(values.dtype == object for values in columns.values())
    if task == "auto":
        few = is_text or (not (first % 1).any() and len(np.unique(first)) <= FEW)
        task = "classification" if is_text or (is_single and few) else "regression"
    if task == "regression":
        if is_text:
            raise InputError(
                "regression needs a target of numbers. Choose another target, task or loss"
            )
        return np.hstack([values.reshape(len(values), -1) for values in columns.values()]), []
    if not is_single:
        raise InputError("classification takes one target column. Name one in problem.target")
    classes = _categories(first)
    if too_many_categories(len(classes), len(first)):
        raise InputError(
            f"the target {name!r} has {len(classes)} different values in {len(first)} rows, such "
            f"as {first[0]!r}: too many for classes. Choose another target"
            + ("" if is_text else ", or problem.task=regression")
        )
    if len(classes) < 2:
        raise InputError(f"the target {name!r} is the same in every row. Choose another")
    codes = pd.Index(classes).get_indexer(first)
    return codes, classes if is_text else [int(c) if c % 1 == 0 else c for c in classes]


def one_hot(codes: np.ndarray, width: int) -> np.ndarray:
    """A code of -1, for a category that training did not have, gives zeros."""
    return codes[:, None] == np.arange(width)


def _inputs(columns: Columns, train: np.ndarray, known: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """The matrix, and how it was made. The categories are those of the ``known`` rows."""
    categories = {n: _categories(v[known]) for n, v in columns.items() if v.dtype == object}
    rows = len(next(iter(columns.values())))
    widths = [len(categories[n]) if n in categories else v.size // rows for n, v in columns.items()]
    if rows * sum(widths) > files.MAX_NUMBERS:
        raise InputError(
            f"with one input per category it has {rows * sum(widths):,} numbers, and a table may "
            f"have {files.MAX_NUMBERS:,}. Take a sample, or leave columns out with problem.drop"
        )
    blocks = [
        one_hot(pd.Index(categories[name]).get_indexer(values), width)
        if name in categories
        else values.reshape(rows, -1)
        for (name, values), width in zip(columns.items(), widths, strict=True)
    ]
    matrix = np.hstack(blocks, dtype=np.float64)
    is_number = np.repeat([name not in categories for name in columns], widths)
    mean, std = _moments(matrix[train])
    mean, std = np.where(is_number, mean, 0), np.where(is_number, std, 1)
    gaps = np.isnan(matrix)
    marked = np.flatnonzero(gaps[train].any(0))
    scaled = np.nan_to_num((matrix - mean) / std, copy=False)
    features = [[name, categories.get(name)] for name in columns]
    return np.hstack([scaled, gaps[:, marked]], dtype=np.float32), {
        **{"features": features, "mean": mean.tolist(), "std": std.tolist()},
        "marked": marked.tolist(),
    }


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation, without its missing values."""
    values[:, np.isnan(values).all(0)] = 0
    is_constant = np.nanmin(values, 0) == np.nanmax(values, 0)
    return np.nanmean(values, 0), np.where(is_constant, 1, np.nanstd(values, 0))


def _split(groups: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers for training and testing. Each class gives its share, but not all."""
    shuffled = np.random.default_rng(request.split_seed).permutation(len(groups))
    is_test = np.zeros(len(groups), bool)
    for group in np.unique(groups):
        rows = shuffled[groups[shuffled] == group]
        is_test[rows[: min(round(request.test_share * len(rows)), len(rows) - 1)]] = True
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)
