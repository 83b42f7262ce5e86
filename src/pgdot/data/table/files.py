"""A table's file, in whatever form it was saved, as named columns."""

import csv
import difflib
import io
import logging
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pgdot.errors import InputError, blaming
from pgdot.text import decode, tidy

log = logging.getLogger(__name__)

MAX_BYTES = 100 * 10**6
_SEPARATORS = ",;\t|"
_HEAD_ROWS = 100  # the header is among these
# Which of them a file has is not marked. Only the target's name tells, and only it matters.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "latin-1")


class Sheet(NamedTuple):
    """Each column has an entry per row: text from a text file, and its own type from an NPZ."""

    columns: dict[str, np.ndarray]
    rows: np.ndarray  #: their numbers, as a spreadsheet shows them
    separator: str | None


def find_column(name: str, names: Iterable[str]) -> str | None:
    known, name = list(names), tidy(name)
    alike = [other for other in known if other.casefold() == name.casefold()]
    return name if name in known else alike[0] if len(alike) == 1 else None


def no_such_column(name: str, names: Iterable[str]) -> InputError:
    known = [other for other in names if other]
    near = difflib.get_close_matches(name, known, n=1)
    listed = ", ".join(map(repr, known[:12])) + (", …" if len(known) > 12 else "")
    advice = f"Did you mean {near[0]!r}?" if near else f"The columns are {listed}"
    return InputError(f"there is no column {name!r}. {advice}")


def read(path: Path, target: str, encoding: str | None) -> Sheet:
    """``target`` is the name by which the header is found."""
    try:
        _check_size(path.stat().st_size)
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}). Correct problem.file") from None
    if path.suffix.lower() == ".npz":
        return _read_arrays(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"\x93NUMPY")):
        raise InputError("it is not a text file. Save it as CSV, TSV or NPZ")
    text = _text(raw, target, encoding).rstrip("\x1a")
    if "\0" in text:
        row = text.partition("\0")[0].count("\n") + 1
        raise InputError(f"row {row} has a zero byte, so it is damaged or no text. Save it again")
    separator, header = _find_header(text, target)
    return _read_cells(text, separator, header)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"it holds {size / 1e6:,.0f} MB, and a table may hold {MAX_BYTES // 10**6} MB. "
            "Take a sample, or load it yourself with problem=dataset"
        )


def _read_arrays(raw: bytes) -> Sheet:
    with blaming("it cannot be read", "save numbers or strings with numpy.savez"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _check_size(sum(entry.file_size for entry in archive.infolist()))
        with np.load(io.BytesIO(raw)) as arrays:
            columns = {tidy(name): array for name, array in arrays.items() if np.ndim(array)}
    lengths = {name: len(array) for name, array in columns.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"every array needs one entry per row, but their lengths are {lengths}")
    return Sheet(columns, np.arange(max(lengths.values())) + 1, None)


def _text(raw: bytes, target: str, encoding: str | None) -> str:
    try:
        return decode(raw, encoding)
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}. Correct problem.encoding") from None
    except UnicodeError as error:
        lenient = raw.decode(errors="replace")
        bad = lenient.count("\ufffd")
        is_damaged_utf8 = len(lenient) - len(lenient.encode("ascii", "ignore")) - bad > bad
        if encoding or 0 in raw or is_damaged_utf8:
            line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
            raise InputError(
                f"row {line} is not {encoding or 'UTF-8'} text. Save the file as UTF-8"
            ) from None
    for page in _CODE_PAGES:
        try:
            text = decode(raw, page)
        except UnicodeError:
            continue
        if tidy(target).casefold() in tidy(text[:100_000]).casefold():
            log.warning(
                "The table is not UTF-8, and is read as %s. problem.encoding=… sets that.", page
            )
            return text
    return decode(raw, "latin-1")


def _head(text: str, separator: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text[: 4 * 10**6]), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for row in islice(reader, 2 * _HEAD_ROWS):
            rows.append([tidy(cell) for cell in row])
    except csv.Error:  # with a wrong separator, a quote may seem never to end
        pass
    return rows


def _find_header(text: str, target: str) -> tuple[str, int]:
    """The separator, and the header's index. Titles above it have fewer cells than the data."""
    declared = re.match(r'"?sep=(.)"?\s*?\n', text)
    found, widest = [], [""]
    for separator in declared[1] if declared else _SEPARATORS:
        rows = _head(text, separator)
        widths = [sum(map(bool, row)) for row in rows]
        for index, row in enumerate(rows[:_HEAD_ROWS]):
            below = Counter(width for width in widths[index + 1 :] if width)
            usual = max(below, key=lambda width: (below[width], width), default=0)
            if widths[index] >= 2 and find_column(target, row):
                fits = widths[index] >= usual or (widths[index] == usual - 1 and not row[0])
                found.append((not fits, usual < 2, index, -widths[index], separator))
            if widths[index] == usual > len(widest):
                widest = row
    if not found:
        if len(widest) < 2:
            raise InputError(
                "it has no table. Give a header and rows, with at least two columns that commas, "
                "semicolons or tabs separate"
            )
        raise no_such_column(target, widest)
    _, _, index, _, separator = min(found)
    return separator, index


def _read_cells(text: str, separator: str, header: int) -> Sheet:
    most = max(line.count(separator) for line in text.split("\n")) + 1
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            names=range(most),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).fillna("")
    except pd.errors.ParserError as error:
        cause = str(error).strip().rpartition("error: ")[2]
        raise InputError(f"its rows cannot be told apart ({cause}). Check its quotes") from None
    cells = cells.iloc[header:].map(lambda cell: cell.strip() if cell.isascii() else tidy(cell))
    names, body = cells.iloc[0], cells.iloc[1:]
    body = body[(body != "").any(axis=1) & (body != names).any(axis=1)]  # nor a repeated header
    rows, columns = body.index.to_numpy() + 1, {}
    for place, name in enumerate(map(tidy, names)):
        values = body[place].to_numpy(dtype=object)
        if name in columns:
            raise InputError(f"row {header + 1} names two columns {name!r}. Rename one")
        if name:
            columns[name] = values
        elif any(values) and (columns or not _counts_rows(values)):
            row = np.flatnonzero(values)[0]
            raise InputError(
                f"row {rows[row]}, column {place + 1}: {values[row]!r} is under no heading. "
                f"Name that column, or quote the cells that contain {separator!r}"
            )
    return Sheet(columns, rows, separator)


def _counts_rows(values: np.ndarray) -> bool:
    """Whether it is the index that pandas and R save in front."""
    return all(map(str.isdecimal, values)) and len(set(values)) == len(values)
