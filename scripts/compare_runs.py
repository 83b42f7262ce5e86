"""Check that two folders hold the same runs, bit for bit, apart from their times."""

import argparse
import csv
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from pgdot.results.folder import RunFolder, find_runs
from pgdot.training import checkpoint

_CIRCUMSTANCES = {
    "train_seconds",
    "sweep",
    "wandb_id",
    "wandb_group",
    "git_commit",
    "user_git_commit",
    "continued_from",
    "config_dir",
    "typed",
    "revision",
}


def _contents(folder: RunFolder) -> dict[str, Any]:
    saved = {path.name: checkpoint.load(path) for path in folder.path.glob("last*.ckpt")}
    summary, compared = folder.read_summary() or {}, ("state_dict", "optimizer_states", "run")
    rows = csv.DictReader(folder.metrics.read_text(encoding="utf-8").splitlines())
    return {
        "summary": {key: value for key, value in summary.items() if key not in _CIRCUMSTANCES},
        "metrics": repr([row | {"seconds": None} for row in rows]),
        "occupation": folder.occupation.exists() and folder.occupation.read_bytes(),
        **{name: {key: one[key] for key in compared} for name, one in sorted(saved.items())},
    }


def _differing(a: Any, b: Any, where: str) -> Iterator[str]:
    if isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
        for key in (key for key in a if key != "seconds"):
            yield from _differing(a[key], b[key], f"{where}/{key}")
    elif isinstance(a, list | tuple) and isinstance(b, list | tuple) and len(a) == len(b):
        for index, pair in enumerate(zip(a, b, strict=True)):
            yield from _differing(pair[0], pair[1], f"{where}/{index}")
    elif isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor):
        if a.shape != b.shape or a.numpy(force=True).tobytes() != b.numpy(force=True).tobytes():
            yield where
    elif repr(a) != repr(b):
        yield where


def differences(first: Path, second: Path) -> list[str]:
    """Where the runs differ, in summaries, metrics, parameters or optimizer state."""
    a, b = ({folder.path.name: folder for folder in find_runs(root)} for root in (first, second))
    if not a or a.keys() != b.keys():
        return [f"the runs are {sorted(a)} and {sorted(b)}"]
    return [d for name in a for d in _differing(_contents(a[name]), _contents(b[name]), name)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs=2, type=Path)
    found = differences(*parser.parse_args().folders)
    print("\n".join(found) or "identical")
    sys.exit(bool(found))
