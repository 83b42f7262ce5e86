"""The one way from the rest of pgdot into ``stuck``. Each name is imported at its first use.

So a run without ``escape=`` loads none of that package.
"""

import pkgutil
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pgdot.stuck.diagnosis.on_request import diagnose as diagnose
    from pgdot.stuck.diagnosis.report import Finding as Finding
    from pgdot.stuck.diagnosis.report import Report as Report
    from pgdot.stuck.escape.plateau import PerturbOnPlateau as PerturbOnPlateau
    from pgdot.stuck.escape.verdict import Trial as Trial
    from pgdot.stuck.integrations.lightning import (
        PerturbOnPlateauCallback as PerturbOnPlateauCallback,
    )
    from pgdot.stuck.integrations.trainers import diagnose_trainer as diagnose_trainer
    from pgdot.stuck.sweep.kinds import ESCAPES as ESCAPES
    from pgdot.stuck.sweep.under_trainer import FitEscape as FitEscape

_HOMES = {
    # What ``pgdot`` exports
    "diagnose": "diagnosis.on_request:diagnose",
    "diagnose_trainer": "integrations.trainers:diagnose_trainer",
    "Finding": "diagnosis.report:Finding",
    "Report": "diagnosis.report:Report",
    "PerturbOnPlateau": "escape.plateau:PerturbOnPlateau",
    "PerturbOnPlateauCallback": "integrations.lightning:PerturbOnPlateauCallback",
    "Trial": "escape.verdict:Trial",
    # For runs
    "ESCAPES": "sweep.kinds:ESCAPES",
    "FitEscape": "sweep.under_trainer:FitEscape",
    "diagnose_run": "sweep.run_diagnosis:diagnose_run",
    # For ``pgdot reproduce --only plateau``
    "plateau_stages": "study.schedule:stages",
    "plateau_loops": "study.loops:study",
    "plateau_report": "study.report:part",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"pgdot.stuck.{_HOMES[name]}")


def is_extra_call() -> bool:
    """Whether this is a trial's or a diagnosis' call of the step, which is going to be undone."""
    interception = sys.modules.get("pgdot.stuck.replay.interception")
    return interception is not None and bool(interception.is_extra_call())
