"""The past values of each weight, kept in its parameter's ``state``.

``recorded`` counts the steps so far. With exact counts, ``history`` is a ring
``[t_count, *param.shape]``. A full history is a growing tuple of such buffers, so that nothing is
ever copied. With ``counts="moments"``, a ``mean`` and a ``variance`` stand in for it.
"""

import math

import torch
from torch import Tensor

from pgdot.optim.backend import shards
from pgdot.optim.backend.layout import (
    MOMENTS,
    ActiveParam,
    State,
    batches,
    group_by_dtype_and_device,
    history_buffers,
    working_dtype,
)
from pgdot.optim.options import Options

_GROWTH_BYTES = 2**20


class HistoryLimitError(RuntimeError):
    """One more iterate would take the full history past ``max_history_bytes``."""


def prepare(state: State, x: Tensor, options: Options) -> None:
    """Start a history, or start it again if the options or the parameter's shape have changed."""
    is_exact, length = options["counts"] == "exact", options["history"]
    kind = {"exact": is_exact, "length": length or 0}
    if state.get("kind") == kind and _has_shape(state, x.shape):
        move_to_param(state, x)
        return
    for key in ("history", *MOMENTS):
        state.pop(key, None)
    state.pop("kind", None)  # until the memory is there
    if is_exact:
        state["history"] = () if length is None else _new_buffer(x, int(length))
    else:
        layout = torch.contiguous_format
        for key in MOMENTS:
            state[key] = torch.zeros_like(x, dtype=working_dtype(x), memory_format=layout)
    state.update(kind=kind, recorded=0)


def too_large(members: list[ActiveParam]) -> torch.OutOfMemoryError:
    """For when their histories do not fit."""
    size = 0
    for param, options, _, _ in members:
        slots = (options["history"] or 1) if options["counts"] == "exact" else len(MOMENTS)
        size += slots * shards.local(param).numel() * param.element_size()
    return torch.OutOfMemoryError(
        f"the optimizer's history takes {size / 2**30:,.1f} GiB, which does not fit on "
        f"{members[0].param.device}: lower history, or set counts='moments', which keeps two "
        "numbers for each weight"
    )


def _has_shape(state: State, shape: torch.Size) -> bool:
    if "history" not in state:
        return bool(state["mean"].shape == shape)
    old = history_buffers(state)
    return not old or old[0].shape[1:] == shape


def move_to_param(state: State, x: Tensor) -> None:
    """Bring the history to the device, dtype and shards of ``x``."""
    if "history" not in state:
        for key in MOMENTS:
            state[key] = shards.split_like(state[key].to(working_dtype(x)), x)
        return
    old = history_buffers(state)
    if old and (
        (old[0].device, old[0].dtype, shards.is_sharded(old[0]))
        != (x.device, x.dtype, shards.is_sharded(x))
    ):
        new = tuple(shards.split_like(b, _slots_like(x, len(b))).to(x.dtype) for b in old)
        state["history"] = new[0] if isinstance(state["history"], Tensor) else new


def record(members: list[ActiveParam]) -> None:
    """Add the present weights to their prepared histories."""
    for kind in group_by_dtype_and_device(members):
        params, states, options = [m.param for m in kind], [m.state for m in kind], kind[0].options
        if options["counts"] == "exact":
            slots = [_next_slot(state, x, options) for state, x in zip(states, params, strict=True)]
            torch._foreach_copy_(slots, list(map(shards.local, params)))
        else:
            _update_moments(states, params, options)
        for state in states:
            state["recorded"] += 1


def _next_slot(state: State, x: Tensor, options: Options) -> Tensor:
    stored, recorded = state["history"], state["recorded"]
    if options["history"] is not None:
        return shards.local(stored)[recorded % stored.shape[0]]
    size = x.numel() * x.element_size()
    slots = len(stored[0]) if stored else max(1, min(1024, _GROWTH_BYTES // size))
    which, slot = divmod(recorded, slots)
    if which == len(stored):
        state["history"] = stored = (*stored, _new_buffer(x, slots))
    return shards.local(stored[which])[slot]


def _slots_like(x: Tensor, slots: int) -> Tensor:
    """A view with a buffer's shape, and sharded as a buffer for ``x`` must be."""
    return x.detach().unsqueeze(0).expand(slots, *x.shape)


def _new_buffer(x: Tensor, slots: int) -> Tensor:
    return torch.zeros_like(_slots_like(x, slots), memory_format=torch.contiguous_format)


def _update_moments(states: list[State], params: list[Tensor], options: Options) -> None:
    """Fold the parameters into an exponentially weighted mean and variance."""
    means, variances = ([state[key] for state in states] for key in MOMENTS)
    length, window, recorded = options["history"], options["window"], states[0]["recorded"]
    # A plain average until the weights have the mean age of a ring of t_count iterates.
    rate = max(1 / (recorded + 1), 0 if length is None else 2 / (length + 1))
    for x, mean, variance in batches(params, means, variances):
        if not recorded:
            torch._foreach_copy_(mean, x)
            continue
        offset = torch._foreach_sub(x, mean)
        if window != math.inf:
            # What lies beyond the window is forgotten: x drags the mean along, at most h behind.
            near = torch._foreach_clamp_min(offset, -float(window))
            torch._foreach_clamp_max_(near, float(window))
            torch._foreach_sub_(offset, near)
            torch._foreach_add_(mean, offset)
            offset = near
        torch._foreach_add_(mean, offset, alpha=rate)
        torch._foreach_addcmul_(variance, offset, offset, value=rate)
        torch._foreach_mul_(variance, 1 - rate)
