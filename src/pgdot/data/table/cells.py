"""Columns of text as numbers or categories. What could be either is refused."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from pgdot.data.table.files import Sheet
from pgdot.errors import InputError
from pgdot.text import tidy

_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "-", "--", "."})
_UNITS = r"\s*[$€£¥%]\s*"
_SPELLINGS = {  # by the decimal mark; the other one, a space or an apostrophe may group thousands
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def interpret(
    sheet: Sheet, categorical: Collection[str], decimal: str | None
) -> dict[str, np.ndarray]:
    """Each column as float64, or as an array of strings."""
    texts = {
        name: _as_text(values)
        for name, values in sheet.columns.items()
        if values.dtype.kind in "OUS" or name in categorical
    }
    readings = {
        name: _readings(name, values, sheet, name in categorical) for name, values in texts.items()
    }
    # A column that can be read in one way only shows how the file writes numbers.
    shown = {mark for found in readings.values() if len(found) == 1 for mark in found}
    if decimal is None and len(shown) == 1:
        decimal = shown.pop()
    columns = {}
    for name, values in sheet.columns.items():
        if name not in texts:
            columns[name] = _checked(name, values, sheet)
        elif readings[name]:
            columns[name] = _checked(name, _choose(name, readings[name], sheet, decimal), sheet)
        else:
            columns[name] = texts[name]
    return columns


def _as_text(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return values
    return np.array([tidy(v) for v in values.astype(str).flat], object).reshape(values.shape)


def _refusal(name: str, sheet: Sheet, index: int, trouble: str) -> InputError:
    return InputError(f"row {sheet.rows[index]}, column {name!r}: {trouble}")


def _readings(name: str, values: np.ndarray, sheet: Sheet, is_text: bool) -> dict[str, np.ndarray]:
    """The column's numbers under each decimal mark that fits it. Text has none."""
    if values.ndim > 1:
        raise InputError(f"the array {name!r} has several columns of categories. Save them apart")
    codes, distinct = pd.factorize(values)

    def refusal(code: int, trouble: str) -> InputError:
        return _refusal(name, sheet, int(np.argmax(codes == code)), trouble)

    for code, cell in enumerate(distinct):
        if not cell or (not is_text and cell.casefold() in _MISSING):
            other = f", or add problem.categorical=[{name}] if it is a category" if cell else ""
            shown = f"{cell!r} is a missing value" if cell else "the value is missing"
            raise refusal(code, f"{shown}. Fill it in or remove the row{other}")
    if is_text:
        return {}
    bare = [_bare(cell) for cell in distinct]
    if whole := {
        m: _numbers(bare, m)[codes]
        for m, form in _SPELLINGS.items()
        if all(map(form.fullmatch, bare))
    }:
        return whole
    misfits = (
        np.array([not form.fullmatch(cell) for cell in bare]) for form in _SPELLINGS.values()
    )
    fewest = min(misfits, key=lambda flags: flags[codes].sum())
    if 2 * fewest[codes].sum() <= len(codes):
        code = int(np.argmax(fewest))
        raise refusal(
            code,
            f"{distinct[code]!r} is not a number like the others. Correct it, or add "
            f"problem.categorical=[{name}] if they are categories",
        )
    spellings: dict[str, str] = {}
    for code, cell in enumerate(distinct):
        if (other := spellings.setdefault(cell.casefold().rstrip("."), cell)) != cell:
            raise refusal(
                code,
                f"{cell!r} may be the same as {other!r}. Spell them alike, or add "
                f"problem.categorical=[{name}] if they are different categories",
            )
    return {}


def _bare(cell: str) -> str:
    """Without a currency or percent sign, and with an ordinary minus."""
    if cell[-1].isdigit() and cell.removeprefix("-")[0].isdigit():
        return cell.replace("−", "-")
    return re.sub(r"^\((.*)\)$", r"-\1", re.sub(_UNITS, "", cell.replace("−", "-").lstrip("'")))


def _numbers(cells: list[str], mark: str) -> np.ndarray:
    plain = {ord(sign): None for sign in ".,'’ "} | {ord(mark): "."}
    return np.array("\n".join(cells).translate(plain).split("\n"), dtype=np.float64)


def _choose(
    name: str, readings: dict[str, np.ndarray], sheet: Sheet, decimal: str | None
) -> np.ndarray:
    first, *others = readings.values()
    if decimal in readings and decimal is not None:
        return readings[decimal]
    if not others or np.array_equal(first, others[0]):
        return first
    index = int(np.argmax(first != others[0]))
    cell = str(sheet.columns[name][index])
    mark = "," if "," in cell else "."
    if (mark == ",") == (sheet.separator == ";"):  # the pair that spreadsheets write
        return readings[mark]
    raise _refusal(
        name,
        sheet,
        index,
        f"{cell!r} may be {first[index]:g} or {others[0][index]:g}. "
        "Add problem.decimal=point or problem.decimal=comma",
    )


def _checked(name: str, values: np.ndarray, sheet: Sheet) -> np.ndarray:
    if values.dtype.kind not in "iubf":
        raise InputError(f"the array {name!r} holds {values.dtype}. Save numbers or strings")
    numbers = values.astype(np.float64)
    bad = np.argwhere(~np.isfinite(numbers))
    if len(bad):
        place = name + "".join(f"[{i}]" for i in bad[0][1:])
        trouble = f"{numbers[tuple(bad[0])]} is missing or infinite. Fill it in or remove the row"
        raise _refusal(place, sheet, bad[0][0], trouble)
    return numbers
