"""Read losses and learning rates from the device in one transfer, averaged over the ranks."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from pgdot.optim.backend import ranks, shards

Value = float | Tensor

STEP_FUNCTION = "the function given to step()"


def scalar(loss: Any, returned_by: str | None = None) -> Value:
    """The loss as it can be kept for later, without waiting for its device."""
    is_at_hand = returned_by and type(loss) is Tensor and loss.is_cpu and not loss.ndim
    if is_at_hand and isinstance(value := loss.item(), float):
        return value
    if isinstance(loss, Tensor) and loss.numel() == 1 and not loss.is_complex():
        # A copy: the caller may go on to add to its tensor, and a CUDA graph overwrites it.
        return shards.whole(loss.detach()).reshape(()).clone()
    if isinstance(loss, Real) or (not isinstance(loss, Tensor) and getattr(loss, "size", 0) == 1):
        return float(loss if isinstance(loss, Real) else loss.item())
    got = f"shape {tuple(loss.shape)}" if hasattr(loss, "shape") else type(loss).__name__
    if returned_by:
        raise ValueError(
            f"{returned_by} must return one real number, but returned {got}: "
            "end it with `return loss`, reduced with .mean()"
        )
    raise ValueError(
        f"step(loss) takes one real number, but got {got}: "
        "pass the step's training loss, reduced with .mean()"
    )


def step_sizes(optimizer: Optimizer) -> tuple[list[Value], list[Value]]:
    """Each group's learning rate, and the one that its scheduler has as a base."""
    # A schedule-free optimizer warms up by itself, and Adafactor may have no lr at all.
    rates = [g.get("scheduled_lr", g.get("lr")) for g in optimizer.param_groups]
    planned = [group.get("initial_lr", 0.0) for group in optimizer.param_groups]
    return [1.0 if lr is None else lr for lr in rates], [0.0 if p is None else p for p in planned]


def read(values: Sequence[Value], device: torch.device) -> list[float]:
    """With one read from the device. Over several ranks, each value is their mean."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    if not tensors and not ranks.several():
        return list(map(float, values))
    is_double = any(t.dtype == torch.float64 for t in tensors) or not tensors
    options: dict[str, Any] = dict(dtype=torch.float64 if is_double else torch.float32)
    if ranks.several():
        joined = torch.stack([torch.as_tensor(v, device=device, **options).sum() for v in values])
        return ranks.mean(joined).tolist()
    numbers = iter(
        torch.stack([t.to(tensors[0].device, **options).sum() for t in tensors]).tolist()
    )
    return [next(numbers) if isinstance(value, Tensor) else float(value) for value in values]
