"""The order in which runs are shown: by name, and then by their settings' values."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from pgdot.results.runs import Run

_FIRST = ("problem.name", "optimizer.name")
_LAST = ("seed", "num_seeds")


def rank(value: Any) -> tuple[Any, ...]:
    """Sorts values of any types: nothing, numbers, and text, in which "w8" is before "w16"."""
    if value is None:
        return (0,)
    if isinstance(value, int | float) and value == value:
        return 1, value
    if isinstance(value, list):
        return 3, *map(rank, value)
    parts = re.split(r"([0-9]{1,30})", str(value))
    return 2, *(int(part) if i % 2 else part for i, part in enumerate(parts))


def in_order(runs: Iterable[Run]) -> list[Run]:
    """Those without settings, such as damaged ones, come last."""
    runs = list(runs)
    seen: dict[str, set[str]] = {}
    for run in runs:
        for key, value in run.settings.items():
            seen.setdefault(key, set()).add(repr(value))
    keys = [key for key in seen if len(seen[key]) > 1 or any(key not in r.settings for r in runs)]
    keys.sort(key=lambda key: (key in _LAST, key not in _FIRST, not key.endswith(".name")))

    def place(settings: Mapping[str, Any]) -> tuple[Any, ...]:
        return not settings, *(rank(settings.get(key)) for key in keys)

    return sorted(runs, key=lambda run: place(run.settings))
