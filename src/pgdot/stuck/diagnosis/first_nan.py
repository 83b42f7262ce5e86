"""Trace a NaN or an infinity back to where it began, and say what helps there."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from pgdot.optim.interop.optimizers import hookable_optimizers
from pgdot.stuck.diagnosis.events import Sighting
from pgdot.stuck.diagnosis.operations import Call, Watcher, is_dense
from pgdot.stuck.diagnosis.training import Training

HALF_EPS = 1e-4  #: Adam's usual 1e-8 is 0 in float16

OLD_WEIGHTS = "the weights are NaN or infinite."
LOST_EPS = "the optimizer's update turns float16 weights into NaN: its eps rounds to 0."
_FROM_FINITE = "turns finite numbers into NaN or infinity."


def is_from_an_operation(what: str) -> bool:
    """And not from the data, a derivative or the optimizer."""
    return what.endswith(_FROM_FINITE)


@contextmanager
def tracing(training: Training, results: dict[str, Any]) -> Iterator[None]:
    """The first origin is kept as ``results["origin"]``."""
    watcher, weights = _FirstNaN(training, results), list(training.held_params.values())
    was_sound: list[bool] = []

    def before_update(*_: object) -> None:
        was_sound[:] = [_are_finite([*weights, *(param.grad for param in weights)])]

    def after_update(*_: object) -> None:
        if any(was_sound) and not _are_finite(weights):
            watcher.blame(_update(training))

    with ExitStack() as stack:
        for optimizer in hookable_optimizers(training.optimizer)[-1:]:
            stack.enter_context(optimizer.register_step_pre_hook(before_update))
            stack.enter_context(optimizer.register_step_post_hook(after_update))
        stack.enter_context(watcher)
        yield


def _update(training: Training) -> Sighting:
    where = f"{type(training.optimizer).__name__}.step()"
    for group in training.groups:
        kinds = {param.dtype for param in group["params"]}
        eps = group.get("eps")
        if torch.half in kinds and isinstance(eps, float) and eps < HALF_EPS:
            change = (
                f"Keep the weights in float32, and use torch.autocast. Or set eps={HALF_EPS:g}."
            )
            return Sighting(LOST_EPS, where, change)
    what = "the optimizer's update turns finite weights and gradients into NaN or infinity."
    return Sighting(what, where, "Lower the learning rate, or clip the gradients.")


def _advice(call: Call, result: Tensor) -> str:
    """From the numbers that the operation was given."""
    given = [t.detach() for t in call.tensors if is_dense(t) and t.is_floating_point()]
    if call.name == "ctc_loss":
        return (
            "Give the loss more frames, by downsampling less: a target needs one for each label, "
            "and one more for each repeat. If few targets are too long, set zero_infinity=True."
        )
    if call.name.endswith("_loss") or "cross_entropy" in call.name:
        return f"Check the targets of {call.name}: some are impossible, or all are ignored."
    if any(not tensor.numel() for tensor in given):
        return f"The input of {call.name} is empty: skip that term when its mask selects nothing."
    largest = max((float(tensor.abs().max()) for tensor in given), default=0.0)
    if result.dtype == torch.half and largest > 1 and not result.isnan().any():
        return "float16 ends at 65,504: use bfloat16, or compute this part in float32."
    if "exp" in call.name or largest > torch.finfo(torch.float).max ** 0.25:
        return f"{call.name} overflows, at inputs of up to {largest:.2g}: keep them smaller."
    if "div" in call.name or "reciprocal" in call.name:
        return "It divides by 0: add a small number such as 1e-8 to the divisor."
    return (
        f"Keep the input of {call.name} off the edge of its domain, such as 0 for a log or a root: "
        "add a small number, or use clamp()."
    )


class _FirstNaN(Watcher):
    """It follows them to the loss, so that a mask of −∞ is not blamed."""

    skips_no_grad = False

    def __init__(self, training: Training, results: dict[str, Any]) -> None:
        super().__init__(training, {})
        self._results = results

    def blame(self, origin: Sighting) -> None:
        self._results.setdefault("origin", tuple(origin))

    def before(self, call: Call) -> None:
        if call.name == "backward" and (tag := self.tag_of(call.args[0])):
            self.blame(tag)

    def after(self, call: Call, result: Tensor) -> None:
        name, where = call.name, self.training.where()
        if result.grad_fn is not None:

            def check(inputs: Any, outputs: Any) -> None:
                if _are_finite(outputs) and not _are_finite(inputs):
                    what = f"the gradient of {name} is NaN or infinite, although its result is not."
                    change = f"{name} has no derivative there: add a small number to its input."
                    self.blame(Sighting(what, where, change))

            result.grad_fn.register_hook(check)
        if _are_finite([result]):
            return
        given = [t for t in call.tensors if t is not result and not _are_finite([t])]
        if tags := list(filter(None, map(self.tag_of, call.tensors))):
            self.tag(result, tags[0])
        elif weights := [self.training.names[t] for t in given if t in self.training.names]:
            change = "Start again, and diagnose before the loss turns NaN, or give first_weights."
            self.tag(result, Sighting(OLD_WEIGHTS, weights[0], change))
        elif given:
            what = f"the data that enters {name} has NaN or infinity in it."
            self.tag(result, Sighting(what, where, "Fill in those values, or drop their rows."))
        else:
            what = f"{name} {_FROM_FINITE}"
            self.tag(result, Sighting(what, where, _advice(call, result)))


def _are_finite(tensors: Any) -> bool:
    return all(tensor.detach().isfinite().all() for tensor in tensors if is_dense(tensor))
