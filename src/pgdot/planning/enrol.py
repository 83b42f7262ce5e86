"""Give a planned run its folder."""

from typing import Any

from pgdot.errors import InputError
from pgdot.planning.plan import Plan


def announce(plan: Plan, sweep_id: str) -> None:
    """Give a run its folder before it is launched, so that it is missed if it never starts."""
    with plan.folder.locked(wait=False) as owned:
        if owned:
            previous_summary(plan, sweep_id)


def previous_summary(plan: Plan, sweep_id: str) -> dict[str, Any]:
    """The run's summary, which is written first if the run is new. Hold the lock."""
    folder, summary = plan.folder, None
    try:
        summary = folder.read_summary()
    except InputError:
        if not plan.settings.fresh:
            raise
    # A requeued job of a fresh sweep resumes what that same sweep began.
    if plan.settings.fresh and (summary or {}).get("sweep") != sweep_id:
        folder.set_aside()
        summary = None
    if summary is None:
        summary = {**plan.summary("pending"), "sweep": sweep_id}
        folder.write_config(plan.config)
        folder.write_summary(summary)
    return summary
