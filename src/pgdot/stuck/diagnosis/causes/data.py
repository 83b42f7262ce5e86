"""Faults of the data: its order, its way through the model, and its scale."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pgdot.optim.backend import ranks
from pgdot.stuck.diagnosis import cures, mixing
from pgdot.stuck.diagnosis.case import MANY, RULED_OUT, SOME, Answer, Case, Found, NotChecked
from pgdot.stuck.diagnosis.experiments import CLEAR_GAIN, Kind, learning_rate
from pgdot.stuck.diagnosis.free_outputs import ALIKE, MATERIAL, Reading, Scale
from pgdot.stuck.diagnosis.loss_tape import Replacing
from pgdot.stuck.diagnosis.observation import feature_dim
from pgdot.stuck.diagnosis.progress import symptom

# The order

_SHUFFLED = 0.1  # of the variance may lie between shuffled batches, beyond what chance explains
_SORTED = 0.5  # of it lies between sorted ones, even if each class fills only two of them
_ENOUGH_SAMPLES = 2000  # of one class in a row, which a class of 99.5% does once in 20,000 times
_SHUFFLE = "Shuffle the data, as with DataLoader(shuffle=True). The change is untested."


class Order(NamedTuple):
    is_one_target: bool
    between: float  #: the share of the targets' variance that lies between batches, less chance
    is_drifting: bool  #: whether neighbouring batches are more alike than others
    samples: int


def order_of(readings: list[Reading]) -> Order:
    means = torch.tensor([one.target_mean for one in readings], dtype=torch.double, device="cpu")
    samples = sum(one.samples for one in readings)
    within, between = fmean(one.target_variance for one in readings), float(means.var(0).sum())
    if within + between <= ALIKE * float(means.square().sum(1).mean()):
        return Order(True, 0.0, False, samples)
    steps = float(means.diff(dim=0).square().sum(1).mean())  # twice ``between`` if shuffled
    share = (between - within * len(readings) / samples) / (between + within)
    if samples == len(readings) and between:  # single samples vary only between batches
        share = 1 - steps / (2 * between)
    return Order(False, share, steps < between, samples)


def sorted_data(case: Case) -> Answer:
    case.require_a_fixed_loss()
    variances = [reading.target_variance for reading in case.later.readings]
    if not case.probe.has_targets or len(variances) < 2 or any(map(math.isnan, variances)):
        raise NotChecked("the loss was not seen to take a target for each sample")
    order = order_of(case.later.readings)
    if not order.is_one_target and order.between < _SHUFFLED:
        return RULED_OUT
    if not order.is_one_target and not order.between >= _SORTED:
        raise NotChecked("the targets differ somewhat more between batches than chance explains")
    frozen = case.run(
        Kind.FROZEN_HALFWAY, MANY, cure=partial(_frozen_halfway, case), read_at=range(MANY)
    )
    order, probe = order_of(frozen.readings), case.probe
    if order.is_one_target:
        # One answer does not solve a ranking loss whose labels are all 1.
        fits = probe.at_the_mean - probe.floor < CLEAR_GAIN * (probe.small - probe.floor)
        is_solved = fits and probe.is_for_classes and not probe.compares_outputs
        if not is_solved or order.samples < _ENOUGH_SAMPLES:
            raise NotChecked("all the targets that were seen are equal, perhaps on purpose")
        seen = f"{order.samples:,} samples in a row have the same target, which one answer fits."
        if case.facts.has_fair_sample:
            case.report.notes.append(f"{seen} Their order is not the reason: check the labels.")
            return RULED_OUT
        return Found(
            seen,
            "the order of the batches, or else the labels",
            f"None was run, beyond reading the targets of {len(frozen.readings)} batches.",
            f"{_SHUFFLE} If it is shuffled already, check the labels.",
        )
    has_one_each = fmean(r.samples > 1 and not r.target_variance for r in frozen.readings) > _SORTED
    if not order.between >= _SORTED or not (order.is_drifting or has_one_each):
        raise NotChecked("the targets differ between batches, but follow no order")
    kept, own = fmean(frozen.losses[SOME:]), fmean(frozen.own[SOME:])
    if not kept > max(2 * own if case.is_falling else 0, MATERIAL * probe.small):
        raise NotChecked("the data comes in order, but that was not seen to do harm")
    return Found(
        f"the batches come in the order of their targets: {order.between:.0%} of the targets' "
        "variance lies between batches.",
        "the order of the batches",
        f"With the weights held still, the next {MANY - SOME} batches had a loss of {kept:.3g}, "
        f"where yours is {own:.3g}.",
        _SHUFFLE,
    )


@contextmanager
def _frozen_halfway(case: Case, kept: dict[str, Any]) -> Iterator[None]:
    kept["steps"] = kept.get("steps", 0) + 1
    with ExitStack() as stack:
        if kept["steps"] > SOME:
            stack.enter_context(learning_rate(case.training, 0.0, case.is_by_hand))
        yield


# The way through the model

# Of the other samples' change. Rounding stays far under it, and a model that has learnt to ignore
# its wrong neighbours stays above.
_MIXED = 2e-3


def samples_mixed(case: Case) -> Answer:
    case.require_layers()
    case.require_gradients()
    if ranks.several():
        raise NotChecked("there are several ranks")
    outcome = case.run(Kind.OTHER_SAMPLES, 1, cure=partial(mixing.measuring, case.training))
    modules = [mixing.Mixing(*found) for found in outcome.results.values()]
    for one in modules:
        if one.shares.get(0, 0) < _MIXED:
            continue
        if one.is_by_design:
            raise NotChecked("rows may meet by design, as in a graph or in a single sequence")
        if one.shares.get(1, 1) < _MIXED:
            raise NotChecked(
                f"the model takes the second axis of its input, {one.shape}, for the batch. If "
                "yours is the first, set batch_first=True"
            )
        lead = case.later.lead
        if case.is_falling or not lead or lead.share > MATERIAL or not case.has_fixed_loss:
            raise NotChecked("samples affect each other, but that was not seen to do harm")
        return Found(
            "in eval mode, a sample's output depends on the other samples of its batch.",
            f"{one.module}, on an input of shape {one.shape}",
            "One sample's output changed when only the others were replaced. The change is "
            "untested.",
            "Swap axes with transpose() or permute(), never with view() or reshape(). Check "
            "batch_first= of RNNs and transformers, and dim= of softmax.",
        )
    if not any(one.is_whole_model and one.shares.get(0, 1) < _MIXED for one in modules):
        raise NotChecked("no call of the whole model gave an output that varies with the sample")
    return RULED_OUT


# The scale

_ODD = (0.02, 20)  # sizes beyond which data is suspect: bytes, or bytes that were divided twice
_USUAL = (0.1, 10)  # sizes that standardized data has, with its outliers
_OFF_CENTRE = 5  # times its range, that a usual feature's mean is from 0 at most
_FAR = 10  # times the outputs' size
_OUT_OF_REACH = 1000  # a run whose loss falls gets to smaller targets in a few thousand steps
_WHILE_LEARNING = 0.25  # the gain that a cure must bring to a run without a symptom


def _input_sizes(case: Case) -> dict[str, float]:
    return {name: float(stats[:2].abs().max()) for name, stats in case.first.inputs.items()}


def _odd_inputs(case: Case, bounds: tuple[float, float] = _ODD) -> str | None:
    """The name of the first layer that gets such data."""
    for name, size in _input_sizes(case).items():
        low, high, mean = case.first.inputs[name]
        varies = high > low
        is_off_centre = varies.any() and (mean.abs() > _OFF_CENTRE * (high - low))[varies].all()
        if 0 < size < bounds[0] or bounds[1] < size < math.inf or is_off_centre:
            return name
    return None


def _standard_inputs(case: Case, name: str) -> Any:
    low, high, mean = case.first.inputs[name]
    spread = (high - low) / 4  # about a standard deviation
    spread = spread.where(spread > 0, spread.max() or 1)

    def standardize(layer: nn.Module, args: Any) -> Any:
        x = args[0].movedim(feature_dim(layer), -1)
        return ((x - mean.to(x)) / spread.to(x)).movedim(-1, feature_dim(layer)), *args[1:]

    return _layer(case, name).register_forward_pre_hook(standardize)


def _layer(case: Case, name: str) -> nn.Module:
    return next(layer for layer, known in case.training.layers.items() if known == name)


def input_scale(case: Case) -> Answer:
    case.require_layers()
    if not case.first.inputs:
        raise NotChecked("no linear, convolutional or recurrent layer was seen to take the data")
    have_a_size = all(0 < size < math.inf for size in _input_sizes(case).values())
    if have_a_size and _odd_inputs(case, _USUAL) is None:
        return RULED_OUT
    if (name := _odd_inputs(case)) is None:
        raise NotChecked("the inputs are not of a usual size, nor far from it")
    case.require_a_fixed_loss()
    share = CLEAR_GAIN if symptom(case) else _WHILE_LEARNING
    attempt = cures.with_cure(
        case, Kind.STANDARD_INPUTS, lambda _: _standard_inputs(case, name), share
    )
    low, high, _ = case.first.inputs[name]
    what = f"the inputs range from {low.min():.3g} to {high.max():.3g}"
    if not cures.learns(attempt.outcome, share) or not cures.needs_the_cure(case, attempt):
        raise cures.no_cure(f"{what}, but standardizing them")
    change = "Subtract each feature's mean from the inputs, and divide by its standard deviation."
    return Found(
        f"{what}, where about ±1 is usual.",
        case.training.describe(_layer(case, name)),
        attempt.result("with standardized inputs"),
        attempt.advice(change),
    )


def target_scale(case: Case) -> Answer:
    case.require_a_fixed_loss()
    probe, scale = case.probe, case.probe.scale
    size = float((scale.mean.square() + scale.std.square()).mean().sqrt())
    if not math.isfinite(probe.floor) or probe.floor > MATERIAL * abs(probe.small):
        raise NotChecked("freely chosen outputs did not meet the targets")
    is_tiny = not probe.is_for_classes and probe.has_targets and size < _USUAL[0]
    if not scale.needs_large and not is_tiny:
        return RULED_OUT
    what = f"the targets have a size of about {size:.3g}"
    if case.does_well or _ODD[0] <= size <= _ODD[1]:
        raise NotChecked(f"{what}, which was not seen to do harm")
    if case.is_falling and (is_tiny or size < max(_FAR * scale.present, _OUT_OF_REACH)):
        raise NotChecked(cures.IS_LEARNING)
    inputs = _odd_inputs(case)
    cure = partial(_standard_targets, case, inputs)
    attempt = cures.with_cure(case, Kind.STANDARD_TARGETS, cure, _WHILE_LEARNING)
    if not attempt.learns or not cures.needs_the_cure(case, attempt):
        raise cures.no_cure(f"{what}, but standardizing them")
    both = "targets" if inputs is None else "targets and inputs"
    return Found(
        f"{what}, where a network starts with outputs under 1.",
        f"the targets of the layer with {scale.layer or 'the last weights'}",
        attempt.result(f"with standardized {both}"),
        attempt.advice(
            f"Standardize the {both}: subtract the mean, and divide by the standard deviation. "
            "Scale the predictions back."
        ),
    )


@contextmanager
def _standard_targets(case: Case, inputs: str | None, _: object) -> Iterator[None]:
    """The outputs are scaled up instead, so that the loss keeps its unit."""
    scale = case.probe.scale
    rescaled = partial(_rescaled, scale, case.probe.at_the_mean - case.probe.floor)
    with ExitStack() as stack:
        if inputs is not None:
            stack.enter_context(_standard_inputs(case, inputs))
        stack.enter_context(Replacing(case.training, [scale.call], rescaled))
        yield


def _rescaled(
    scale: Scale, unit: float, layer: Callable[..., Tensor], *args: Any, **options: Any
) -> Tensor:
    """With standardized targets, the loss of their mean would be about 1, and not ``unit``."""
    output = layer(*args, **options)
    output.register_hook(lambda gradient: gradient / (unit if unit > 0 else 1))
    return scale.mean.to(output) + scale.std.to(output) * output
