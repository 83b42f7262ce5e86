"""Call a closure, and learn whether a second call would give the whole gradient again."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Closure = Callable[[], Any]


def call(closure: Closure) -> Any:
    with torch.enable_grad():
        return closure()


def call_and_watch(closure: Closure, params: list[Tensor]) -> tuple[Any, bool]:
    """The closure's result, and whether the gradient now at hand is the closure's alone.

    It is not when the closure added to an older gradient (gradient accumulation), or computed
    none (Lightning's manual optimization passes an empty closure).
    """
    old = [(p, p.grad, p.grad._version) for p in params if p.requires_grad and p.grad is not None]
    if not old:
        return call(closure), True

    def untouched() -> list[tuple[Tensor, Tensor]]:
        return [
            (p, grad) for p, grad, version in old if p.grad is grad and grad._version == version
        ]

    at_backward: list[list[tuple[Tensor, Tensor]]] = []

    def look(_: Tensor) -> None:
        if not at_backward:
            at_backward.append(untouched())

    handles = [p.register_hook(look) for p in params if p.requires_grad]
    try:
        loss = call(closure)
    finally:
        for handle in handles:
            handle.remove()
    computed = len(untouched()) < len(old)
    accumulated = bool(at_backward) and any(p.grad is grad for p, grad in at_backward[0])
    return loss, computed and not accumulated
