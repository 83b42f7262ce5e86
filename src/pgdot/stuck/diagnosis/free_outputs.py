"""What the loss would be, if the last layers could give any output at all.

No weights can do better than free outputs do. So a loss that stays high even then, or that falls
under what is possible, is a fault between the last layer and the targets.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pgdot.stuck.diagnosis.loss_tape import Operation, Output, OutputLoss
from pgdot.stuck.diagnosis.operations import is_dense

_START = 0.1  # small, but where a ReLU or a clamp to [0, 1] still has a gradient
_STEPS = 70  # doubling its step, Rprop reaches targets of 1e10 in 40, and settles in 20 more
_LONGEST_STEP = 1e12  # so that squares stay finite in float32
_PATIENCE = 12  # steps without a gain
_MOST_ACTIVATIONS = 4  # that are tried one by one, the nearest to the last layer first
_SATURATING = (50.0, 1e4)  # exp() is still finite at the first, and a count is under the second
_ROUNDING = 1e-3  # of a usual loss; no further under 0 does rounding or a smoothing term take it
_DIVISORS = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e4, 1e5)
_DIRECTIONS = 8  # in which a sample's target is recorded; enough to tell classes apart

_USUAL_OUTPUT = 10.0  # a layer gets this far within a few hundred steps of a usual size
#: A share of the loss that is worth explaining. Label smoothing of 0.1 keeps less at the start.
MATERIAL = 0.25
ALIKE = 1e-6  #: of the targets' size: less variance than this is rounding
VANISHED = 0.01  #: a gradient under this share of a usual one; a sigmoid's is at ±6

Loss = Callable[[Sequence[Tensor]], Tensor]


class Reading(NamedTuple):
    """Of one batch. The losses are those that were backpropagated, and so may be scaled."""

    loss: float
    constant: float  #: the loss of one answer for every input; NaN for a single sample
    target_mean: list[float]  #: see ``_targets``
    target_variance: float
    samples: int


def read(loss: OutputLoss, value: float) -> Reading:
    constant = _constant(loss, [output.value for output in loss.outputs])
    neutral = [torch.full_like(output.value, _START).requires_grad_() for output in loss.outputs]
    at_neutral = loss(neutral)
    targets = _targets(loss, torch.autograd.grad(at_neutral, neutral, materialize_grads=True))
    # Far from the targets, the mean output is worse than a small one.
    best = min(filter(math.isfinite, map(float, (loss(constant), at_neutral.detach()))), default=0)
    samples = len(targets)
    variance = float(targets.var(0).sum()) if samples > 1 else 0.0
    if variance <= ALIKE * float(targets.square().sum(1).mean()):
        # A loss of all pairs pulls every sample alike, although their targets differ.
        variance = math.nan if any((t != t[:1]).any() for t in _per_sample(loss)) else 0.0
    has_rows = max(len(output.rows(output.value)) for output in loss.outputs) > 1
    constant_loss = best if has_rows and at_neutral.isfinite() else math.nan
    return Reading(value, constant_loss, targets.mean(0).tolist(), variance, samples)


def _per_sample(loss: OutputLoss) -> list[Tensor]:
    """The data that has an entry for each sample or token."""
    values = [(one.value, one.rows(one.value)) for one in loss.outputs if one.value.ndim]
    return [data for _, data in loss.data if len(data) in {len(v) for pair in values for v in pair}]


def _constant(loss: OutputLoss, values: list[Tensor]) -> list[Tensor]:
    """Their mean over the batch, for every sample."""
    rows = (
        output.rows(v).nan_to_num(0, 0, 0) for output, v in zip(loss.outputs, values, strict=True)
    )
    return [one.mean(0).expand_as(one).reshape_as(v) for one, v in zip(rows, values, strict=True)]


def _targets(loss: OutputLoss, gradients: Sequence[Tensor]) -> Tensor:
    """Where the loss pulls equal outputs: that stands for the targets, whatever their form."""
    rows = loss.outputs[-1].rows(gradients[-1]).nan_to_num(0, 0, 0)
    generator = torch.Generator().manual_seed(0)
    directions = torch.randn(rows.shape[1], _DIRECTIONS, generator=generator, device="cpu")
    return len(rows) * (rows @ directions.to(rows)).cpu().double()


class Activation(NamedTuple):
    """The operation, or a recurrent layer's tanh, without which the loss could fall furthest."""

    call: tuple[str, int]
    where: str
    floor: float
    is_for_classes: bool  #: whether ever larger outputs are then ever better
    targets: tuple[float, float]  #: the least and the largest of the best outputs


class Scale(NamedTuple):
    """Of the best outputs of the layer whose outputs must be largest."""

    call: tuple[str, int]
    layer: str
    mean: Tensor
    std: Tensor
    present: float  #: the root mean square of its present outputs
    needs_large: bool


class Probe(NamedTuple):
    """Of one batch, in the unit of the loss that was backpropagated."""

    loss: float
    small: float  #: at small outputs
    at_the_mean: float  #: of the best outputs, for every input
    floor: float  #: the lowest that was reached
    is_for_classes: bool
    has_targets: bool
    compares_outputs: bool  #: of one layer with each other, as a ranking loss does
    activation: Activation | None
    #: The activation in which the gradient vanishes, if it does, with its place.
    blocking: tuple[tuple[str, int], str] | None
    can_do_without: bool  #: whether the gradient is back without that one
    calls: list[tuple[str, int]]  #: of the last layers
    divisor: float  #: of their present outputs, that gives the lowest loss
    bad_targets: tuple[float, float, str] | None  #: their least and largest, and what takes them
    scale: Scale

    def times(self, unit: float) -> "Probe":
        freed = self.activation
        freed = freed and freed._replace(floor=unit * freed.floor)
        return self._replace(
            loss=unit * self.loss,
            small=unit * self.small,
            at_the_mean=unit * self.at_the_mean,
            floor=unit * self.floor,
            activation=freed,
        )

    def plain(self) -> dict[str, Any]:
        activation = self.activation and tuple(self.activation)
        return self._asdict() | {"activation": activation, "scale": tuple(self.scale)}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Probe":
        activation = state["activation"] and Activation(*state["activation"])
        fields: dict[str, Any] = state | {"activation": activation, "scale": Scale(*state["scale"])}
        return cls(**fields)


def probe(loss: OutputLoss, value: float) -> Probe:
    generator = torch.Generator().manual_seed(0)
    present = [output.value for output in loss.outputs]
    noise = (torch.rand(v.shape, generator=generator, device="cpu").to(v) for v in present)
    start = [_START * (0.5 + one) for one in noise]
    small, steepest = _loss_and_slope(loss, start)
    lowest = _minimize(loss, start)
    activations = [one for one in loss.operations if _is_activation(one)][:_MOST_ACTIVATIONS]
    is_held_up = lowest.loss > MATERIAL * min(value, small) / 2 > 0 or not math.isfinite(value)
    slope = _loss_and_slope(loss, present)[1]
    is_blocked = not slope > VANISHED * steepest
    removable = [one for one in activations if is_blocked and _unblocks(loss, one, steepest)]
    blocking = next(iter(removable or activations), None) if is_blocked else None
    bounds: list[Operation | Output] = [
        *activations,
        *(output for output in loss.outputs if output.is_recurrent),
    ]
    return Probe(
        loss=value,
        small=small,
        at_the_mean=float(loss(_constant(loss, lowest.outputs))),
        floor=lowest.loss,
        is_for_classes=_is_for_classes(loss, lowest, small),
        has_targets=bool(_per_sample(loss)),
        compares_outputs=len({output.layer for output in loss.outputs}) < len(loss.outputs),
        activation=_limiting(loss, bounds[:_MOST_ACTIVATIONS], start, lowest)
        if is_held_up
        else None,
        blocking=(blocking.call, blocking.where) if blocking else None,
        can_do_without=bool(removable),
        calls=list(dict.fromkeys(output.call for output in loss.outputs)),
        divisor=_best_divisor(loss, present) if is_blocked else 1.0,
        bad_targets=_bad_targets(loss, start, lowest, small),
        scale=_scale(loss, lowest, small),
    )


class _Lowest(NamedTuple):
    loss: float
    outputs: list[Tensor]
    met_nan: bool


def _minimize(loss: Loss, start: list[Tensor]) -> _Lowest:
    """With Rprop, which takes only the gradient's sign, and so suits a loss of any scale.

    Unlike torch's, a step doubles until it first overshoots, and so reaches far targets in time.
    """
    free = [value.clone().requires_grad_() for value in start]
    steps = [torch.full_like(value, _START / 10) for value in start]
    growths = [torch.full_like(value, 2.0) for value in start]
    signs = list(map(torch.zeros_like, start))
    best, waited = _Lowest(math.inf, start, False), 0
    for _ in range(_STEPS):
        value = loss(free)
        if not math.isfinite(now := float(value.detach())):
            return best._replace(met_nan=True)
        waited = 0 if 0 != now <= best.loss else waited + 1  # a first gain may be lost in rounding
        if now <= best.loss:
            best = _Lowest(now, [one.detach().clone() for one in free], False)
        if waited == _PATIENCE:
            break
        gradients = torch.autograd.grad(value, free, materialize_grads=True)
        for i, gradient in enumerate(gradients):
            sign = gradient.nan_to_num(0).sign()
            has_turned = sign * signs[i] < 0
            growths[i].masked_fill_(has_turned, 1.2)
            steps[i] = (steps[i] * growths[i].masked_fill(has_turned, 0.5)).clamp(max=_LONGEST_STEP)
            signs[i] = sign
            free[i].data.sub_(sign * steps[i])
    return best


def _loss_and_slope(loss: Loss, values: list[Tensor]) -> tuple[float, float]:
    free = [value.clone().requires_grad_() for value in values]
    gradients = torch.autograd.grad(found := loss(free), free, materialize_grads=True)
    return float(found.detach()), max(float(gradient.abs().max()) for gradient in gradients)


def _best_divisor(loss: Loss, present: list[Tensor]) -> float:
    """The least with which the loss is nearly at its lowest."""
    losses = {d: float(loss([value / d for value in present])) for d in _DIVISORS}
    losses = {divisor: value for divisor, value in losses.items() if math.isfinite(value)}
    lowest = min(losses.values(), default=0)
    return next((d for d, value in losses.items() if value <= lowest + MATERIAL * abs(lowest)), 1.0)


def _unblocks(loss: OutputLoss, activation: Operation, usual_slope: float) -> bool:
    present = [output.value for output in loss.outputs]
    try:
        value, slope = _loss_and_slope(partial(loss, without=activation), present)
    except RuntimeError:
        return False
    return 0 <= value < math.inf and slope > VANISHED * usual_slope


def _is_for_classes(loss: Loss, lowest: _Lowest, small: float) -> bool:
    """Whether outputs of twice the best size do no harm, as with logits and unlike with targets."""
    doubled = float(loss([2 * value for value in lowest.outputs]))
    return not doubled - lowest.loss > MATERIAL * (small - lowest.loss)


def _is_activation(operation: Operation) -> bool:
    """Whether it keeps large inputs of one sign, at least, from giving large results."""
    if not operation.where or "dropout" in operation.call[0] or operation.result_index is not None:
        return False
    args, kwargs = operation.arguments
    large = _SATURATING[-1] * torch.tensor([-1.0, 1.0]).repeat(8).view(2, 2, 2, 2)
    try:
        with warnings.catch_warnings(action="ignore"):  # such as of .T on four axes
            result = operation.function(large, *args[1:], **kwargs)
    except Exception:  # it needs another shape, and so is a view
        return False
    is_bounded = result.min() > -_SATURATING[-1] / 10 or result.max() < _SATURATING[-1] / 10
    return bool(is_bounded) and is_dense(result)


def _limiting(
    loss: OutputLoss, bounds: list[Operation | Output], start: list[Tensor], lowest: _Lowest
) -> Activation | None:
    found = []
    for bound in bounds:
        freed = partial(loss, without=bound)
        try:
            new = _minimize(freed, start)
        except RuntimeError:  # binary_cross_entropy refuses what is no probability
            continue
        # Without its abs(), or the sigmoid before its log(), a loss is no loss any more.
        if not new.met_nan and -_ROUNDING * lowest.loss <= new.loss < lowest.loss:
            values = new.outputs[_main(freed, new, start)]
            is_for_classes = _is_for_classes(freed, new, float(freed(start)))
            targets = float(values.min()), float(values.max())
            where = bound.where if isinstance(bound, Operation) else bound.layer
            found.append(Activation(bound.call, where, max(0, new.loss), is_for_classes, targets))
    return min(found, key=lambda activation: activation.floor, default=None)


def _replaced(values: list[Tensor], index: int, value: Tensor) -> list[Tensor]:
    return [*values[:index], value, *values[index + 1 :]]


def _main(loss: Loss, lowest: _Lowest, start: list[Tensor]) -> int:
    """The number of the output that gains most by being free, as a VAE's decoder does."""
    return max(range(len(start)), key=lambda i: float(loss(_replaced(lowest.outputs, i, start[i]))))


def _bad_targets(
    loss: OutputLoss, start: list[Tensor], lowest: _Lowest, small: float
) -> tuple[float, float, str] | None:
    """Targets that a loss takes for probabilities, although they are none.

    Then saturated outputs give a negative loss, and targets squeezed into [0, 1] do not. With a
    likelihood that is rightly negative, one of the two fails.
    """
    tolerance = -_ROUNDING * abs(small)
    outside = [(one, t) for one, t in loss.data if t.min() < 0 or t.max() > 1]
    outside = [(one, t) for one, t in outside if t.is_floating_point() and t.isfinite().all()]
    if not outside or not lowest.loss < tolerance:
        return None
    (taker, first), *others = outside
    if not others and first.min() < 0 and "cross_entropy" not in taker.call[0]:
        return None  # weights of both signs, as the advantages of a policy gradient are
    main = _main(loss, lowest, start)
    corners = (
        _replaced(lowest.outputs, main, s * lowest.outputs[main].sign()) for s in _SATURATING
    )
    if any(loss(corner) > 0 for corner in corners):
        return None
    bounds = {t: (t.min().clamp(max=0), t.max().clamp(min=1)) for _, t in outside}
    squeezed = {t: (t - low) / (high - low) for t, (low, high) in bounds.items()}
    if _minimize(partial(loss, other_data=squeezed), start).loss < tolerance:
        return None
    return float(first.min()), float(first.max()), taker.call[0]


def _scale(loss: OutputLoss, lowest: _Lowest, small: float) -> Scale:
    pairs = zip(loss.outputs, lowest.outputs, strict=True)
    harm = []
    for i, value in enumerate(lowest.outputs):
        usual = value.clamp(-_USUAL_OUTPUT, _USUAL_OUTPUT)
        harm.append(float(loss(_replaced(lowest.outputs, i, usual))))
    (output, best), worst = max(zip(pairs, harm, strict=True), key=lambda pair: pair[1])
    is_image = output.call[0].startswith("conv")
    dims = [d for d in range(best.ndim) if d != (1 if is_image else max(1, best.ndim - 1))]
    std, mean = torch.std_mean(best.cpu().double(), dims, correction=0, keepdim=True)
    return Scale(
        output.call,
        output.layer,
        mean,
        std.where(std > ALIKE * mean.abs(), mean.abs() / 2),  # a single sample has none
        float(output.value.cpu().double().square().mean().sqrt()),
        lowest.loss > -abs(small) and worst - lowest.loss > MATERIAL * (small - lowest.loss) > 0,
    )
