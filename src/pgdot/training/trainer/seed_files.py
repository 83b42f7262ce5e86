"""Each seed's Lightning checkpoint in a run's folder."""

from pathlib import Path
from typing import Any

from pgdot.errors import InputError
from pgdot.results.folder import FORMAT_VERSION, RunFolder
from pgdot.training import checkpoint


def path_of(folder: RunFolder, seeds: range, seed: int) -> Path:
    return folder.checkpoint if seed == seeds[0] else folder.path / f"last_seed_{seed}.ckpt"


def is_stacked(saved: dict[str, Any]) -> bool:
    """Whether it has the form of the stacked loop, in which earlier releases kept any run."""
    return "evaluator" in saved["run"]


def of_seed(folder: RunFolder, seeds: range, seed: int) -> dict[str, Any]:
    """The checkpoint that holds this seed, of a run that has one for its first."""
    first = checkpoint.load(folder.checkpoint)
    if seed == seeds[0] or is_stacked(first):
        return first
    if not (path := path_of(folder, seeds, seed)).exists():
        raise InputError(f"{folder.path.name} has no checkpoint of seed {seed}: train it first")
    return checkpoint.load(path)


def save(saved: dict[str, Any], path: Path) -> None:
    checkpoint.save(saved | {"format_version": FORMAT_VERSION}, path)
