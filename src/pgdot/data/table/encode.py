"""Columns as a network's inputs and targets: split, one-hot and standardised."""

from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pgdot.data.samples import Samples
from pgdot.data.table import cells, files
from pgdot.errors import InputError

MAX_NUMBERS = 10**8  # after one-hot encoding
_MOST_CATEGORIES = 1000
_FEW_CLASSES = 20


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


def load(path: Path, request: Request) -> Samples:
    try:
        return _load(path, request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _load(path: Path, request: Request) -> Samples:
    sheet = files.read(path, request.target[0], request.encoding)
    targets, categorical, dropped = (
        [_column(name, sheet) for name in names]
        for names in (request.target, request.categorical, request.drop)
    )
    kept = {n: v for n, v in sheet.columns.items() if n not in dropped or n in targets}
    if len(sheet.rows) < 2 or kept.keys() <= set(targets):
        raise InputError("it needs at least two rows, and a column besides the target")
    decimal = {"point": ".", "comma": ",", None: None}[request.decimal]
    columns = cells.interpret(sheet._replace(columns=kept), categorical, decimal)
    wanted = {name: columns.pop(name) for name in targets}

    outputs, classes = _targets(wanted, request.task)
    train, test = _split(outputs if classes else np.zeros(len(outputs)), request)
    inputs, features, is_number = _inputs(columns)
    mean, std = _moments(inputs[train])
    mean, std = mean * is_number, np.where(is_number, std, 1)
    inputs = ((inputs - mean) / std).astype(np.float32)
    encoding = {"features": features, "mean": mean.tolist(), "std": std.tolist()}
    if classes:
        encoding["classes"] = classes
    else:
        mean, std = _moments(outputs[train])
        outputs = ((outputs - mean) / std).astype(np.float32)
        encoding |= {"target_mean": mean.tolist(), "target_std": std.tolist()}
    task = f"{len(classes)} classes" if classes else "regression"
    encoding["about"] = (
        f"{path.name}: {task}, {inputs.shape[1]} inputs, "
        f"{len(train)} training and {len(test)} test rows."
    )
    return Samples(inputs[train], outputs[train], inputs[test], outputs[test], encoding)


def _column(name: str, sheet: files.Sheet) -> str:
    if (found := files.find_column(name, sheet.columns)) is None:
        raise files.no_such_column(name, sheet.columns)
    return found


def _categories(name: str, values: np.ndarray, advice: str) -> tuple[np.ndarray, list[Any]]:
    """Each row's number, and the categories in their order."""
    codes, distinct = pd.factorize(values)
    if len(distinct) > min(_MOST_CATEGORIES, max(_FEW_CLASSES, len(values) // 2)):
        raise InputError(
            f"the column {name!r} has {len(distinct)} different values in {len(values)} rows, "
            f"such as {distinct[0]!r}: too many for categories. {advice}"
        )
    order = sorted(range(len(distinct)), key=lambda code: _sort_key(distinct[code]))
    return np.argsort(order)[codes], distinct[order].tolist()


def _sort_key(value: Any) -> Any:
    """Only ASCII letters count, so that a file's encoding cannot change a result."""
    return value.encode("ascii", "ignore").lower() if isinstance(value, str) else value


def _targets(columns: dict[str, np.ndarray], task: str) -> tuple[np.ndarray, list[Any]]:
    """Class numbers and the classes, or a matrix of values and no classes."""
    (name, first), *others = columns.items()
    is_single = not others and first.size == len(first)
    first = first.reshape(-1)
    is_text = any(values.dtype == object for values in columns.values())
    if task == "auto":
        few = is_text or (not (first % 1).any() and len(np.unique(first)) <= _FEW_CLASSES)
        task = "classification" if is_text or (is_single and few) else "regression"
    if task == "regression":
        if is_text:
            raise InputError(
                "regression needs a target of numbers. Choose another target, task or loss"
            )
        return np.hstack([values.reshape(len(values), -1) for values in columns.values()]), []
    if not is_single:
        raise InputError("classification takes one target column. Name one in problem.target")
    codes, classes = _categories(name, first, "Choose another target, or problem.task=regression")
    if len(classes) < 2:
        raise InputError(f"the target {name!r} is the same in every row. Choose another")
    return codes, classes if is_text else [int(c) if c % 1 == 0 else c for c in classes]


def _inputs(columns: dict[str, np.ndarray]) -> tuple[np.ndarray, list[list[Any]], np.ndarray]:
    """The matrix, each column's name with its categories or None, and which inputs are numbers."""
    coded = {
        name: _categories(name, values, f"If it only names the rows, add problem.drop=[{name}]")
        for name, values in columns.items()
        if values.dtype == object
    }
    rows = len(next(iter(columns.values())))
    widths = [len(coded[n][1]) if n in coded else v.size // rows for n, v in columns.items()]
    if rows * sum(widths) > MAX_NUMBERS:
        raise InputError(
            f"with one input per category it has {rows * sum(widths):,} numbers, and a table may "
            f"have {MAX_NUMBERS:,}. Take a sample, or leave columns out with problem.drop"
        )
    blocks = [
        np.eye(width)[coded[name][0]] if name in coded else values.reshape(rows, -1)
        for (name, values), width in zip(columns.items(), widths, strict=True)
    ]
    features = [[name, coded[name][1] if name in coded else None] for name in columns]
    return np.hstack(blocks), features, np.repeat([name not in coded for name in columns], widths)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_constant = (values == values[0]).all(0)
    return values.mean(0), np.where(is_constant, 1, values.std(0))


def _split(groups: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers for training and testing. Each class gives its share, but not all."""
    shuffled = np.random.default_rng(request.split_seed).permutation(len(groups))
    is_test = np.zeros(len(groups), bool)
    for group in np.unique(groups):
        rows = shuffled[groups[shuffled] == group]
        is_test[rows[: min(round(request.test_share * len(rows)), len(rows) - 1)]] = True
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)
