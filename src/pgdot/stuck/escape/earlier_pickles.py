"""Up to version 0.2, a pickled ``PerturbOnPlateau`` held its private attributes. Read those."""

from typing import Any

_OPTIONS = ("patience", "push_steps", "budget", "offload")
_PRIVATE = {
    *("_moves", "_seed", "_steps", "_failures", "_next_trial", "_unread", "_history", "_trials"),
    *("_open", "_reminder", "_is_paused", "_beside", "_diagnosis", "_extra_steps", "_stopped"),
    *("_has_diverged", *(f"_{name}" for name in _OPTIONS)),
}


def upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """What ``__getstate__`` gives today. The objects in ``old`` have only their old attributes."""
    options = {name: old[f"_{name}"] for name in _OPTIONS if f"_{name}" in old}
    diagnosis, beside = old.get("_diagnosis"), old.get("_beside")
    options |= {"moves": old["_moves"] or None, "diagnose": diagnosis is not None}
    state = {
        "counters": [old[name] for name in ("_seed", "_steps", "_failures", "_next_trial")],
        "unread": old["_unread"],
        "history": old["_history"].state_dict(),
        "trials": old["_trials"],
        "open": old["_open"] and old["_open"].state_dict(),
        "beside": beside and _side_trial(beside),
        "extra_steps": old.get("_extra_steps", 0),
        "stopped": old.get("_stopped"),
        "diagnosis": diagnosis and _diagnosis(diagnosis),
    }
    return {
        "attributes": {name: value for name, value in old.items() if name not in _PRIVATE},
        "options": options,
        "state": {"version": 1, "state": (state,)},
    }


def _side_trial(old: Any) -> dict[str, Any]:
    lengths = {"push_steps": old._push_steps, "rest_steps": old._rest_steps}
    return {
        "plan": {"start": old.start, "move": old.move, "stream": old._stream} | lengths,
        "progress": (old.steps, old.shadow.is_live, old._best, None),
        "evidence": old._evidence.state_dict(),
        "losses": (old._real_losses, old._live_losses),
        "snapshot": old.shadow.snapshot.state_dict(),
        "pushes": old._pushes and old._pushes.state_dict(),
    }


def _diagnosis(old: Any) -> dict[str, Any]:
    return {
        "report": old.report and old.report.state_dict(),
        "record": (old._warned, old._level, old._due, old._spread),
        "facts": old._facts and old._facts._asdict(),
        "shadow": None,  # an open diagnosis starts again
        "first_weights": old._first_weights,
    }
