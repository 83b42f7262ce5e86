"""A rival's stored results on a suite: what the tables need of its runs, without any seconds."""

import gzip
import hashlib
import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from pgdot import atomic
from pgdot.errors import InputError
from pgdot.results.columns import PER_SEED
from pgdot.results.runs import Run

_VERSION = 1
_OF_THE_SUMMARY = {
    *("format_version", "status", "problem", "optimizer", "initialization", "seeds", "steps"),
    *("first_loss", "state_bytes", "has_test_set", "logged", "error", *PER_SEED),
} - {"seconds"}
_OF_THIS_MACHINE = ("output_dir", "data_dir", "logger")


@dataclass
class PackedRun(Run):
    """Trained elsewhere. It has no folder, and has the config of its entry's first run."""

    stored_name: str = ""
    columns: dict[str, list[float]] = field(default_factory=dict)  #: of its rows, if it has any

    @property
    def name(self) -> str:
        return self.stored_name


def pack(run: Run, rows: pd.DataFrame | None = None) -> dict[str, Any]:
    summary = {key: value for key, value in run.summary.items() if key in _OF_THE_SUMMARY}
    columns = {} if rows is None else rows.drop(columns=["seconds", "lr"], errors="ignore")
    return {"name": run.name, "summary": summary, "rows": {n: list(columns[n]) for n in columns}}


def unpack(packed: dict[str, Any], config: dict[str, Any]) -> PackedRun:
    summary = packed["summary"] | {"train_seconds": 0}
    return PackedRun(summary["status"], None, summary, config, {}, packed["name"], packed["rows"])


def portable(config: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key not in _OF_THIS_MACHINE}


def write(path: Path, content: dict[str, Any]) -> None:
    whole = {"format_version": _VERSION, "sha256": checksum(content), "content": content}
    with atomic.replacing(path) as file:
        file.write(gzip.compress(json.dumps(whole).encode(), mtime=0))


def read(path: Path) -> dict[str, Any]:
    try:
        whole = json.loads(gzip.decompress(path.read_bytes()))
        if whole["format_version"] > _VERSION:
            raise InputError(f"{path} is from a later release: upgrade pgdot")
        if whole["sha256"] != checksum(whole["content"]):
            raise ValueError("its checksum is wrong")
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({error}): restore it, or delete it and that rival is trained"
        ) from None
    return dict(whole["content"])


def checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
