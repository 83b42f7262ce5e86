"""Replace functions while an extra call runs. Other threads go on calling the real ones."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any

_ABSENT: Any = object()


class _ThisThread(threading.local):
    log: Any = None  # the innermost UndoLog
    draws: Any = None  # and Draws, which goes on while the log is paused


this_thread = _ThisThread()


def is_extra_call() -> bool:
    """Whether what this thread does now is going to be undone."""
    return this_thread.log is not None


def do_nothing(*_: Any, **__: Any) -> None:
    pass


class Interceptions:
    def __init__(self) -> None:
        self._all: list[tuple[Any, str, Any, Any]] = []

    def add(
        self, owner: Any, name: str, replacement: Callable[..., Any], in_all_threads: bool = False
    ) -> None:
        """``replacement`` gets the real function as its first argument."""
        if (real := getattr(owner, name, None)) is None or not hasattr(owner, "__dict__"):
            return

        @wraps(real, updated=())
        def either(*args: Any, **options: Any) -> Any:
            if this_thread.log is None and not in_all_threads:
                return real(*args, **options)
            return replacement(real, *args, **options)

        self._all.append((owner, name, owner.__dict__.get(name, _ABSENT), either))
        setattr(owner, name, either)

    def install(self) -> None:
        for owner, name, _, either in self._all:
            setattr(owner, name, either)

    def remove(self) -> None:
        """It can be repeated."""
        for owner, name, before, _ in reversed(self._all):
            if before is not _ABSENT:
                setattr(owner, name, before)
            elif name in owner.__dict__:
                delattr(owner, name)

    def clear(self) -> None:
        self.remove()
        self._all = []
