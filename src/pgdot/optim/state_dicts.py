"""Prepare an optimizer's state for saving, and load it, also from the first release's format."""

import copy
from typing import Any

import torch
from torch import Tensor

from pgdot.optim.backend import shards
from pgdot.optim.backend.layout import MOMENTS, State
from pgdot.optim.perturbation import history
from pgdot.optim.perturbation.trigger import TriggerState


def for_saving(state_dict: dict[str, Any], key: str) -> dict[str, Any]:
    """``key`` is that of the counters in the first group."""
    first = state_dict["param_groups"][0]
    first[key] = dict(first[key])  # a checkpoint may be loaded into this dict
    state = {index: savable(entry) for index, entry in state_dict["state"].items()}
    return {**state_dict, "state": state, "perturbation": first[key]}


def for_loading(state_dict: dict[str, Any], key: str) -> dict[str, Any]:
    saved = copy.deepcopy(state_dict)
    if is_old(saved):
        saved["param_groups"][0].update(_upgraded_counters(saved["perturbation"], key))
    return saved


def is_old(state_dict: dict[str, Any]) -> bool:
    return "trigger" in state_dict.get("perturbation", ())


def seed_count(state_dict: dict[str, Any], key: str) -> int:
    first = (state_dict.get("param_groups") or [{}])[0]
    return len(first.get(key, {}).get("streams", ()))


def described_parts(state_dict: dict[str, Any], key: str) -> tuple[str, ...]:
    return tuple(state_dict["param_groups"][0][key].get("parts", ()))


def finish_loading(state: dict[Tensor, State], params: list[Tensor], saved: dict[str, Any]) -> None:
    """After torch's ``load_state_dict``, restore each history's dtype, device and shards."""
    indices = [index for group in saved["param_groups"] for index in group["params"]]
    for param, index in zip(params, indices, strict=True):
        if index in saved["state"]:
            _restore(state[param], saved["state"][index], param)


def savable(state: State) -> State:
    """A parameter's state as a checkpoint can hold it.

    ``torch.distributed.checkpoint`` loads into the shapes that a new optimizer has, which a full
    history outgrows. It takes a tuple as one object, but only from one rank, so shards are joined.
    """
    if isinstance(state, dict) and "kind" in state and isinstance(state.get("history"), tuple):
        return {**state, "history": tuple(map(shards.whole, state["history"]))}
    return state


@torch.no_grad()
def _restore(state: State, saved: State, param: Tensor) -> None:
    _upgrade(state, param)
    if "kind" in state and "history" in state:
        history.move_to_param(state, param)
    elif "kind" in state and "mean" in saved:
        # torch has cast them to the parameter's dtype, which may be too narrow.
        state.update({key: saved[key] for key in MOMENTS})
        history.move_to_param(state, param)
    if shards.is_sharded(param):  # the state may come from one process
        for key, value in state.items():
            if isinstance(value, Tensor) and value.shape == param.shape:
                state[key] = shards.split_like(value, param)


def _upgrade(state: State, param: Tensor) -> None:
    """The first release stored the kind as a pair, and the ring inside a list."""
    if not isinstance(state.get("kind"), tuple | list) or "recorded" not in state:
        return
    exact, length = state.pop("kind")
    if not state["recorded"]:
        history.prepare(
            state, param, {"counts": "exact" if exact else "moments", "history": length}
        )
        return
    state["kind"] = {"exact": exact, "length": length or 0}
    if exact:
        state["history"] = state["history"][0] if length else tuple(state["history"])


def _upgraded_counters(old: dict[str, Any], key: str) -> dict[str, Any]:
    """The first group's entries, from what the first release kept outside the groups."""
    trigger = old["trigger"]
    t_noise = tuple(map(tuple, trigger["t_noise"]))
    counts, streams = tuple(trigger["perturbations"]), tuple(old["streams"])
    entries = {key: TriggerState(trigger["step"], counts, t_noise, streams).as_dict()}
    if old.get("stopped_at") is not None:
        entries["termination"] = {name: old[name] for name in ("f_anchor", "stopped_at")}
    return entries


def upgrade_pickled(fields: dict[str, Any], key: str) -> None:
    """The same for the attributes of an optimizer that the first release pickled."""
    old = {name: fields.pop(f"_{name}", None) for name in ("streams", "f_anchor", "stopped_at")}
    old["trigger"] = vars(fields.pop("_trigger"))
    fields["param_groups"][0].update(_upgraded_counters(old, key))
    for param, state in fields["state"].items():
        _upgrade(state, param)
