"""Keep the results of the benchmark that was in the folder before, when another takes its place."""

import json
import logging
import shutil
import tempfile
from pathlib import Path
from typing import Any

from pgdot import atomic
from pgdot.analysis.html.pages import FILES, PAGE
from pgdot.comparison import record, report
from pgdot.comparison.record import MARKER, Comparison
from pgdot.errors import InputError

log = logging.getLogger(__name__)

_RERUN = ("rerun/run.sh", "rerun/provenance.json", "rerun/versions.txt", "rerun/plugins")


def stored(root: Path) -> dict[str, Any]:
    """Its record. Empty if there is none, or if it is damaged."""
    try:
        return record.read(root)
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def keep(comparison: Comparison) -> None:
    """In ``earlier/NUMBER``, unless it is the same benchmark. Its runs stay where they are."""
    root, before, now = comparison.root, stored(comparison.root), comparison.plain()
    ignored = dict.fromkeys(("pace", "command", "step_seconds"))
    if not (root / MARKER).exists() or before | ignored == now | ignored:
        return
    names = [
        name for name in (MARKER, PAGE, FILES, *report.FILES, *_RERUN) if (root / name).exists()
    ]
    try:
        (root / "earlier").mkdir(exist_ok=True)
        # All is copied before anything goes, so that a crash loses nothing.
        draft = Path(tempfile.mkdtemp(prefix=".", dir=root / "earlier"), "draft")
        (draft / "rerun").mkdir(parents=True)
        for name in names:
            (shutil.copytree if (root / name).is_dir() else shutil.copy2)(root / name, draft / name)
        if before:
            saved = json.loads((root / MARKER).read_bytes()) | {"runs_in": "../.."}
            atomic.write_text(draft / MARKER, json.dumps(saved, indent=1))
        place = draft.rename(atomic.free_name(root / "earlier", ""))
        draft.parent.rmdir()
        for name in set(names) - {MARKER, FILES}:
            (shutil.rmtree if (root / name).is_dir() else Path.unlink)(root / name)
    except OSError as error:
        raise InputError(
            f"cannot keep the earlier results in {root / 'earlier'} ({error.strerror or error}): "
            "free some space, then run the same command again"
        ) from error
    log.info("The results that were here before are kept in %s.", place)
