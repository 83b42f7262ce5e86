"""Call a closure, and detect whether it accumulates or clips the gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgdot.optim.backend.layout import row_norms

Closure = Callable[[], Any]


class Evaluation(NamedTuple):
    loss: Any = None
    #: Whether a second call would give the whole gradient again. It would not if the closure added
    #: to an older gradient (accumulation), or computed none (Lightning's manual optimization).
    repeatable: bool = False
    #: ‖g‖ as ``backward`` left it, before any clipping; None if no ``backward`` was seen.
    raw_norm: Tensor | None = None
    #: Whether we saw no ``backward``, so that the gradient may already be clipped.
    unseen: bool = True


def call(closure: Closure) -> Any:
    with torch.enable_grad():
        return closure()


class Evaluated:
    """A closure whose first call was made before the step, so that the gradient is there.

    The optimizer's first call gets that result, unless it has moved the weights by then. Copies
    tell that. A caller who can tell without them gives ``is_untouched``.
    """

    def __init__(
        self,
        first: Evaluation,
        again: Closure,
        params: list[Tensor],
        is_untouched: Callable[[], bool] | None = None,
    ) -> None:
        self.first, self._again, self._params = first, again, params
        self._is_untouched = is_untouched
        self._known: list[tuple[Tensor, Tensor, Tensor | None]] = []
        if is_untouched is None:
            self.keep_copies()

    def keep_copies(self) -> None:
        params = self._params
        with torch.enable_grad():  # a gradient may have a graph
            grads = [None if p.grad is None else p.grad.clone() for p in params]
        self._known = [(p, p.detach().clone(), grad) for p, grad in zip(params, grads, strict=True)]

    def reuse(self) -> bool:
        """Put the first gradient back in place, if it is still the answer."""
        if self._is_untouched and self._is_untouched():
            return True
        known, self._known = self._known, []
        if not known or not all(torch.equal(param, values) for param, values, _ in known):
            return False
        for param, _, grad in known:
            param.grad = grad
        return True

    def __call__(self) -> Any:
        return self.first.loss if self.reuse() else self._again()


def call_and_watch(closure: Closure, params: list[Tensor]) -> Evaluation:
    if isinstance(closure, Evaluated) and closure.reuse():
        return closure.first
    params = [p for p in params if p.requires_grad]
    old = [(p, p.grad, p.grad._version) for p in params if p.grad is not None]
    at_backward: list[list[tuple[Tensor, Tensor]]] = []
    raw_norm, queued = None, False

    def untouched() -> list[tuple[Tensor, Tensor]]:
        return [
            (p, grad) for p, grad, version in old if p.grad is grad and grad._version == version
        ]

    def look(_: Tensor) -> None:
        if not at_backward:
            at_backward.append(untouched())

    def measure() -> None:
        nonlocal raw_norm, queued
        grads = [p.grad.detach() for p in params if p.grad is not None]
        if grads and all(g.layout == torch.strided and not g.is_complex() for g in grads):
            raw_norm = row_norms(grads, 1)
        queued = False

    def measure_at_the_end(_: Tensor) -> None:
        nonlocal queued
        if not queued:
            queued = True
            # Queued twice over, to come after the callbacks in which DDP and FSDP2 average.
            queue = torch.autograd.Variable._execution_engine.queue_callback
            queue(lambda: queue(measure))

    handles = [p.register_hook(look) for p in params] if old else []
    handles += [
        p.register_post_accumulate_grad_hook(measure_at_the_end) for p in params if p.is_leaf
    ]
    try:
        loss = call(closure)
    finally:
        for handle in handles:
            handle.remove()
    computed = not old or len(untouched()) < len(old)
    accumulated = bool(at_backward) and any(p.grad is grad for p, grad in at_backward[0])
    return Evaluation(loss, computed and not accumulated, raw_norm, raw_norm is None)
