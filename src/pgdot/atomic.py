"""Replace a file in one step, so that a crash or a full disk leaves the old one whole."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import BinaryIO, TypeVar

from pgdot.errors import InputError

TEMPORARY_PATTERN = ".*.tmp"
_WAITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2)

T = TypeVar("T")


def patiently(action: Callable[[], T]) -> T:
    """Windows refuses to replace a file while someone reads it."""
    for seconds in _WAITS:
        try:
            return action()
        except PermissionError:
            time.sleep(seconds)
    return action()


def free_name(folder: Path, prefix: str) -> Path:
    """The first of ``prefix`` + 1, 2, ... that is not taken, for keeping what is replaced."""
    names = (folder / f"{prefix}{n}" for n in count(1))
    return next(name for name in names if not name.exists())


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` if the block ends well."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = temporary.open("wb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            patiently(lambda: temporary.replace(path))
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. What was saved before is intact: "
            "free some space or choose a writable folder, then run the same command again"
        ) from error


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))
