"""Versions of code, in a file of its own so that no module has to import the package's root."""

import subprocess
from pathlib import Path

__version__ = "0.4.0"


def git_commit(folder: Path) -> str | None:
    """Of the checkout that this folder is in, with "-dirty" if that has changes."""
    command = ["git", "-C", str(folder), "describe", "--always", "--dirty", "--abbrev=12"]
    command.append("--exclude=*")  # or a tag would stand in for the hash
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
