"""The errors that are meant for users."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class InputError(Exception):
    """Something that the user can put right. The message names the cause and the fix."""


class RunError(Exception):
    """Some runs of ``pgdot.run`` failed or were refused. ``results`` has all of them."""

    def __init__(self, message: str, results: Any = None) -> None:
        super().__init__(message)
        self.results = results


def brief(error: BaseException) -> str:
    """One line on the root cause of someone else's exception."""
    while error.__cause__ is not None:
        error = error.__cause__
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__


@contextmanager
def blaming(what: str, advice: str) -> Iterator[None]:
    """Turn an error in users' code into one line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what} ({brief(error)}): {advice}") from error
