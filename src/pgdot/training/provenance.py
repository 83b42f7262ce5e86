"""Which code made a run."""

import platform
import subprocess
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pgdot


@cache
def provenance() -> dict[str, Any]:
    versions = {name: version(name) for name in ("torch", "pytorch-lightning", "numpy")}
    return {
        "versions": {"pgdot": pgdot.__version__, "python": platform.python_version(), **versions},
        "git_commit": _commit(),
    }


def _commit() -> str | None:
    """pgdot's own commit, when it runs from a checkout."""
    root = Path(pgdot.__file__).parents[2]
    if not (root / ".git").exists():
        return None
    command = ["git", "-C", str(root), "describe", "--always", "--dirty", "--abbrev=12"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
