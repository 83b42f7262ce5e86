"""Faults between the model's last layer and the loss."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from pgdot.stuck.diagnosis import cures, first_nan
from pgdot.stuck.diagnosis.case import FEW, MANY, RULED_OUT, Answer, Case, Found, NotChecked
from pgdot.stuck.diagnosis.events import Event, Sighting
from pgdot.stuck.diagnosis.experiments import CLEAR_GAIN, Cure, Kind, Outcome, setting
from pgdot.stuck.diagnosis.free_outputs import MATERIAL, Activation
from pgdot.stuck.diagnosis.loss_tape import RECURRENT, Replacing
from pgdot.stuck.diagnosis.operations import Broadcasting, LogProbabilities, Squashing

_CERTAIN = 0.5  # of the loss; if an activation keeps so much, no experiment is needed to blame it
_NEGLIGIBLE = 0.02  # of the loss at small outputs; free outputs get this close to a floor of 0


def squashed_twice(case: Case) -> Answer:
    seen = case.first
    if (one := seen.events.get(Event.ONE_LOGIT)) and not any(seen.gradient_norms):
        change = "Give one raw logit to binary_cross_entropy_with_logits, or have one per class."
        if seen.losses and not any("entropy" in name or "nll" in name for name in seen.losses):
            change = f"Remove the softmax, and give the raw output to {seen.losses[0]}."
        return Found(one.what, one.where, "None was run: every gradient is zero.", change)
    if twice := seen.events.get(Event.SQUASHED_TWICE):
        result = cures.briefly(
            case, Kind.WITH_LOGITS, "With logits", lambda _: Squashing(case.training, {}, True)
        )
        return Found(twice.what, twice.where, result, twice.change)
    case.require_layers()
    case.require_gradients()
    if case.report.findings or (Event.SQUASHED in seen.events and not _reaches_zero(case)):
        raise NotChecked("the loss has a floor, which a softmax or sigmoid may cause")
    return RULED_OUT


def _reaches_zero(case: Case) -> bool:
    return abs(case.probe.floor) <= _NEGLIGIBLE * abs(case.probe.small)


def not_log_probabilities(case: Case) -> Answer:
    if not (misfit := case.first.events.get(Event.NOT_LOG_PROBABILITIES)):
        return RULED_OUT
    result = cures.briefly(
        case,
        Kind.WITH_LOG_PROBABILITIES,
        "With log-probabilities, which cannot give a loss under 0",
        lambda _: LogProbabilities(case.training, {}, True),
    )
    return Found(misfit.what, misfit.where, result, misfit.change)


def broadcast(case: Case) -> Answer:
    events = case.first.events
    if (pairs := events.get(Event.PAIRS_SUMMED)) and Event.PAIRS_ON_PURPOSE not in events:
        result = cures.briefly(
            case,
            Kind.WITH_EQUAL_SHAPES,
            "With equal shapes",
            lambda _: Broadcasting(case.training, events, True),
        )
        change = "Give the target the prediction's shape, as with target.view_as(prediction)."
        return Found(pairs.what, pairs.where, result, change)
    case.require_gradients()
    if pairs := events.get(Event.PAIRS):
        raise NotChecked(f"shapes are broadcast in {pairs.where}, perhaps on purpose")
    return RULED_OUT


def target_range(case: Case) -> Answer:
    case.require_a_fixed_loss()
    probe = case.probe
    if probe.bad_targets:
        low, high, taker = probe.bad_targets
        scaled = "(y + 1) / 2 does for ±1" if low < 0 else "y / 255 does for bytes"
        return Found(
            f"the loss takes its targets for probabilities, but they range from {low:.3g} to "
            f"{high:.3g}. So it falls under 0.",
            f"the targets that enter {taker}",
            f"With freely chosen outputs, one batch's loss reached {probe.floor:.3g}. With targets "
            "between 0 and 1, it stayed above 0. Training with those is untested.",
            f"Bring the targets between 0 and 1, as {scaled}. For other values, use mse_loss.",
        )
    if not _reaches_zero(case):
        raise NotChecked(_floor(case))
    return RULED_OUT


def _floor(case: Case) -> str:
    floor = case.probe.floor
    if floor < 0:
        return "the loss can be negative, as a likelihood's rightly is"
    if floor == math.inf:
        return "the loss is not finite, whatever the outputs are"
    return f"the best outputs leave a loss of {floor:.3g}, as soft targets or a penalty would"


def without(case: Case, call: tuple[str, int]) -> Cure:
    return lambda _: Replacing(case.training, [call], lambda _, tensor, *__, **___: tensor)


def limited_outputs(case: Case) -> Answer:
    """An activation after the last layer keeps the outputs from what the loss asks for."""
    case.require_a_fixed_loss()
    probe = case.probe
    if _reaches_zero(case):
        return RULED_OUT
    if not (limit := probe.activation) or not case.is_finite:
        raise NotChecked(_floor(case))
    name, kept = limit.call[0], probe.floor - limit.floor
    level = min(case.later.own_level, max(probe.loss, probe.floor))
    is_material = kept > MATERIAL * level and kept > CLEAR_GAIN * (probe.small - limit.floor)
    if not is_material or ("norm" in name and case.has_learnt):  # as contrastive losses have it
        raise NotChecked(_floor(case))
    if RECURRENT.fullmatch(name):
        if kept < _CERTAIN * level:
            raise NotChecked(_floor(case))
        return Found(
            f"the {name}'s outputs lie between -1 and 1, which keeps the loss above "
            f"{probe.floor:.3g}. Beyond them, {limit.floor:.2g} is possible{_wanted(limit)}.",
            limit.where,
            "Those are the losses of freely chosen outputs. The change is untested.",
            f"Put an nn.Linear after the {name}.",
        )
    kind, cure = Kind.WITHOUT_ACTIVATION, without(case, limit.call)
    if kept < _CERTAIN * level and not cures.with_cure(case, kind, cure).learns:
        raise cures.no_cure(f"leaving out the {name}")
    return Found(
        f"the {name} after the last layer keeps the loss above {probe.floor:.3g}, whatever the "
        f"weights are. Without it, {limit.floor:.2g} is possible{_wanted(limit)}.",
        limit.where,
        *cures.tried(case, kind, cure, f"without the {name}", f"Remove that {name}."),
    )


def _wanted(limit: Activation) -> str:
    low, high = limit.targets
    return "" if limit.is_for_classes else f", with outputs from {low:.3g} to {high:.3g}"


def saturated_outputs(case: Case) -> Answer:
    """The outputs are wrong, but lie where the loss has no gradient."""
    case.require_a_fixed_loss()
    probe = case.probe
    if not probe.blocking:
        if not (case.is_falling or case.has_learnt) and case.first.events.get(Event.SQUASHED):
            raise NotChecked("some outputs may be saturated, although not all are")
        return RULED_OUT
    call, where = probe.blocking
    if not case.is_finite or case.is_falling or case.does_well or "relu" in call[0]:
        raise NotChecked(f"the {call[0]} passes no gradient at the present outputs")
    what = f"the last layer's outputs are wrong, but lie where the {call[0]} has no gradient."
    if after := after_the_root(case):
        return Found(what, where, "See above.", after)
    if probe.can_do_without:
        kind, cure = Kind.WITHOUT_ACTIVATION, without(case, call)
        how, change = f"without the {call[0]}", f"Remove that {call[0]}."
    elif (divisor := probe.divisor) > 1:
        kind, cure = Kind.SMALLER_OUTPUTS, partial(_smaller_outputs, case)
        how = f"with those outputs divided by {divisor:g}"
        change = f"Divide the last layer's outputs by {divisor:g}, or normalize what enters it."
    else:
        raise NotChecked("the loss has no gradient at the present outputs, which are small")
    return Found(what, where, *cures.tried(case, kind, cure, how, change))


def _smaller_outputs(case: Case, _: object) -> Replacing:
    divisor = case.probe.divisor

    def divided(layer: Callable[..., Tensor], *args: Any, **options: Any) -> Tensor:
        return layer(*args, **options) / divisor

    return Replacing(case.training, case.probe.calls, divided)


def after_the_root(case: Case) -> str | None:
    causes = case.report.causes
    return f"Mend {causes[0]} first: this may be its result." if causes else None


def traced(case: Case) -> Outcome:
    """The run up to its first NaN, from weights that have none."""
    for start in cures.starts(case):
        outcome = case.run(
            Kind.TRACING_NAN,
            MANY,
            start=start,
            cure=partial(first_nan.tracing, case.training),
            until=lambda outcome: outcome.level == math.inf,
        )
        if "origin" in outcome.results and outcome.results["origin"][0] != first_nan.OLD_WEIGHTS:
            break
    return outcome


def not_finite(case: Case) -> Answer:
    later = case.later
    if sum(map(math.isfinite, later.own[-FEW:])) > FEW / 2:  # a GradScaler skips a rare one
        if not all(map(math.isfinite, (*later.own, *later.seen.gradient_norms))):
            raise NotChecked("some losses or gradients were not finite, but the run went on")
        return RULED_OUT
    origin = Sighting(
        "the loss is NaN or infinite.",
        "the training step",
        "Train under torch.autograd.detect_anomaly(), to see where it begins.",
    )
    try:
        outcome = traced(case)
        origin = Sighting(*outcome.results.get("origin", origin))
        result = "It did not recur on a copy."
        if outcome.level == math.inf:
            result = f"On a traced copy, the loss was not finite at step {len(outcome.losses)}."
        result += " The change is untested."
    except NotChecked as reason:
        result = f"The change is untested, since {reason}."
    if origin.what == first_nan.LOST_EPS:
        eps = [first_nan.HALF_EPS] * len(case.training.groups)
        result, _ = cures.tried(
            case,
            Kind.LARGER_EPS,
            lambda _: setting(case.training, "eps", eps),
            f"with eps={first_nan.HALF_EPS:g}",
            origin.change,
        )
    return Found(origin.what, origin.where, result, after_the_root(case) or origin.change)
