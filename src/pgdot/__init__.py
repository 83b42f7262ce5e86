"""Optimizers that perturb a stuck iterate away from where it has spent its time."""

import importlib
from typing import TYPE_CHECKING, Any

from pgdot import moved  # noqa: F401 - it keeps the old names of modules
from pgdot.version import __version__ as __version__

if TYPE_CHECKING:
    from pgdot.api.benchmark import Benchmark as Benchmark
    from pgdot.api.benchmark import benchmark as benchmark
    from pgdot.api.results import Results as Results
    from pgdot.api.results import StoredRun as StoredRun
    from pgdot.api.results import load as load
    from pgdot.api.run import run as run
    from pgdot.errors import InputError as InputError
    from pgdot.errors import RunError as RunError
    from pgdot.experimental import Finding as Finding
    from pgdot.experimental import PerturbOnPlateau
    from pgdot.experimental import (
        PerturbOnPlateauCallback as PerturbOnPlateauCallback,
    )
    from pgdot.experimental import Report as Report
    from pgdot.experimental import Trial as Trial
    from pgdot.experimental import diagnose as diagnose
    from pgdot.experimental import diagnose_trainer as diagnose_trainer
    from pgdot.optim import (
        PAGD,
        PAGDOT,
        PGD,
        PGDOT,
        PAGDOTTheory,
        PAGDTheory,
        Perturbed,
        PGDOTTheory,
        PGDTheory,
    )

__all__ = [
    "PAGD",
    "PAGDOT",
    "PGD",
    "PGDOT",
    "PAGDOTTheory",
    "PAGDTheory",
    "PGDOTTheory",
    "PGDTheory",
    "PerturbOnPlateau",
    "Perturbed",
]
# The others are not in __all__, so that "import *" neither loads Lightning nor replaces a
# program's own run or load.
_HOMES = {
    **dict.fromkeys(__all__, "pgdot.optim"),
    **dict.fromkeys(("load", "Results", "StoredRun"), "pgdot.api.results"),
    **dict.fromkeys(("benchmark", "Benchmark"), "pgdot.api.benchmark"),
    **dict.fromkeys(("InputError", "RunError"), "pgdot.errors"),
    **dict.fromkeys(("diagnose", "diagnose_trainer", "Report", "Finding"), "pgdot.experimental"),
    **dict.fromkeys(
        ("PerturbOnPlateau", "PerturbOnPlateauCallback", "Trial"), "pgdot.experimental"
    ),
    "run": "pgdot.api.run",
}


def __getattr__(name: str) -> Any:
    # Lazy, so that the command line and the report start without torch.
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pgdot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
