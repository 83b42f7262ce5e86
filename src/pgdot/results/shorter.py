"""Finished runs that differ from a given one only by being shorter."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pgdot.errors import InputError
from pgdot.results import identity
from pgdot.results.folder import RunFolder
from pgdot.results.runs import Run

# By folder name, which is a hash of these settings. A sweep's jobs then read each config once.
_known: dict[str, tuple[str, int]] = {}


def _length(config: Mapping[str, Any]) -> int:
    return int(config.get("epochs") or config.get("steps") or 0)


def shorter_runs(folder: RunFolder, config: Mapping[str, Any]) -> Iterator[Run]:
    """Those beside ``folder``, the longest first."""
    family, slug = identity.family(config), folder.path.name.rpartition("-")[0]
    found: list[tuple[int, Path]] = []
    for path in folder.path.parent.glob(f"{slug}-*"):
        if path.name not in _known:
            try:
                other = RunFolder(path).read_config()
            except InputError:
                continue
            if identity.run_name(other) != path.name:
                continue  # a copy, or edited by hand
            _known[path.name] = identity.family(other), _length(other)
        if _known[path.name][0] == family and _known[path.name][1] < _length(config):
            found.append((_known[path.name][1], path))
    runs = (Run.read(RunFolder(path)) for _, path in sorted(found, reverse=True))
    return (run for run in runs if run.complete)
