"""Weights from which no gradient leads on: a saddle point, dead units, or a bad start."""

import math
from collections.abc import Sequence
from enum import Enum
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor

from pgdot import hessian
from pgdot.optim.backend import ranks
from pgdot.stuck.diagnosis import cures
from pgdot.stuck.diagnosis.case import (
    FEW,
    HALF_SILENT,
    MANY,
    NO_LEAD,
    RULED_OUT,
    SOME,
    Answer,
    Case,
    Found,
    NotChecked,
)
from pgdot.stuck.diagnosis.causes.loop import listed
from pgdot.stuck.diagnosis.causes.loss import after_the_root, without
from pgdot.stuck.diagnosis.experiments import Kind, Outcome
from pgdot.stuck.diagnosis.free_outputs import VANISHED
from pgdot.stuck.diagnosis.operations import AtBackward
from pgdot.stuck.diagnosis.progress import symptom
from pgdot.stuck.replay.undo import for_good

_MOST_FOR_HESSIAN = 5_000_000  # weights; Lanczos's method holds about 30 vectors of them
_EXACT, _LANCZOS = 1e-5, 1e-2  # the lowest eigenvalue's precision, as a share of the largest
_CURVED = 1e-3  # of the loss, that a minimum's curvature adds within a distance of 1
_TINY_PUSH = 1e-3  # of a usual weight; it wakes weights at zero, but no dead ReLU
_SMALL_PUSH = 0.03  # enough to leave a saddle within an experiment
_CLEAR_WIN = 0.5  # of the loss, beyond which a push need not be followed further
_WORTH_IT = 1e-3  # of the loss at fresh weights; a run that has converged gains less


class Point(Enum):
    SADDLE = "a saddle"
    MINIMUM = "a local minimum"
    FLAT = "flat"


def saddle(case: Case) -> Answer:
    if not case.is_finite:
        raise NotChecked("the loss is not finite")
    if case.is_falling:
        return RULED_OUT
    case.require_gradients()
    seen, fresh = case.first, case.at("fresh")
    norm, usual = median(seen.gradient_norms), median(fresh.seen.gradient_norms or [0])
    vanishes = norm <= (VANISHED * usual if math.isfinite(usual) else 0)
    is_blocked = case.lr > 0 and seen.is_collapsed and case.is_inert(case.later)
    if not (vanishes or is_blocked):
        if case.has_learnt or not (seen.is_collapsed or case.dead_layers(seen)):
            return RULED_OUT
        raise NotChecked("the gradient vanishes only in part of the model")
    what = f"the gradient vanishes (norm {norm:.2g})" if vanishes else "a layer has no gradient"
    point, unknown = None, ""
    try:
        point, lowest = _kind_of_point(case)
        what += f", and the Hessian's lowest eigenvalue is {lowest:.2g}"
    except NotChecked as reason:
        unknown = f", and the Hessian is unknown: {reason}"
    is_dead = case.dead_layers(seen) and _stays_dead(case)
    is_worth_a_push = point is Point.SADDLE or not case.has_learnt
    if point is not Point.MINIMUM and not is_dead and is_worth_a_push:
        push = dict.fromkeys(case.training.held_params, _SMALL_PUSH)
        steps = MANY if point is Point.SADDLE else SOME
        pushed = case.run(Kind.SMALL_PUSH, steps, push=push, until=_wins_early)
        wins = pushed.is_better() and pushed.gain > _WORTH_IT * abs(fresh.level)
        leads_down = point is Point.SADDLE and not case.has_learnt and pushed.gain > pushed.noise
        if wins or leads_down or is_blocked:
            flat = [name for name, rows in seen.gradients.items() if not rows.any()]
            result = f"After a small random push, {cures.compared(pushed)}"
            return Found(
                f"{what}.",
                listed(flat or list(push)),
                result if wins else f"{result} That does not show yet that it learns.",
                "Start from small random weights, not zeros. Or let PerturbOnPlateau push them.",
            )
    if point in (Point.MINIMUM, Point.FLAT) and vanishes and not is_dead:
        case.report.notes.append(f"T{what[1:]}: this point is {point.value}.")
    if point is Point.MINIMUM:
        return RULED_OUT
    raise NotChecked(f"the gradient is tiny, but no way down was found{unknown}")


def _stays_dead(case: Case) -> bool:
    """Weights at zero have no gradient either, but a tiny push gives them one."""
    push = dict.fromkeys(case.training.held_params, _TINY_PUSH)
    return bool(case.dead_layers(case.run(Kind.TINY_PUSH, 3, push=push, observed_from=0).seen))


def _wins_early(outcome: Outcome) -> bool:
    return len(outcome.losses) >= 2 * FEW and outcome.is_better(_CLEAR_WIN)


def _kind_of_point(case: Case) -> tuple[Point, float]:
    params = list(case.training.held_params.values())
    if (size := sum(param.numel() for param in params)) > _MOST_FOR_HESSIAN:
        raise NotChecked(f"the model has over {_MOST_FOR_HESSIAN:,} weights")
    if ranks.several():
        raise NotChecked("there are several ranks")

    @for_good()  # it writes nothing of the user's, and recording would slow it
    def measure(results: dict[str, Any], loss: Tensor) -> None:
        product = hessian.gradient_and_hessian(loss, params)[1]
        results.update(loss=loss.item(), eigenvalues=hessian.extreme_eigenvalues(product, size))
        results["bends_up"] = _bends_up(loss, params)

    outcome = case.run(
        Kind.HESSIAN, 1, cure=lambda results: AtBackward(case.training, partial(measure, results))
    )
    if not outcome.results:
        raise NotChecked("the step does not call backward()")
    scale = outcome.results["loss"] / outcome.level if outcome.level else 1
    scale = scale if math.frexp(scale)[0] == 0.5 else 1  # a GradScaler's is a power of two
    lowest, largest = (value / scale for value in outcome.results["eigenvalues"])
    precision = (_EXACT if size <= hessian.DENSE else _LANCZOS) * largest
    if lowest < -precision:
        return Point.SADDLE, lowest
    is_curved = lowest > max(precision, _CURVED * abs(outcome.level))
    return Point.MINIMUM if is_curved and outcome.results["bends_up"] else Point.FLAT, lowest


def dead_units(case: Case) -> Answer:
    seen, params = case.later.seen, case.training.params
    case.require_gradients()
    if not case.is_finite:
        raise NotChecked("the loss is not finite")
    if not (dead := case.dead_layers(seen)):
        if case.dead_layers(seen, HALF_SILENT) and not case.does_well:
            raise NotChecked("many units had no gradient, but not nearly all of a layer")
        return RULED_OUT
    dead_size = sum(share * params[name].numel() for name, share in dead.items())
    is_most = 2 * dead_size > sum(params[name].numel() for name in seen.gradients)
    is_harmed = seen.is_collapsed or case.is_constant or (is_most and not case.does_well)
    if case.is_falling or not is_harmed or {"saddle", "output_range"} & {*case.report.causes}:
        raise NotChecked("some units had no gradient, but that was not seen to do harm")
    # The weights around a dead layer lose their gradient too. But the next bias keeps its own.
    worst = [name for name, share in dead.items() if share == max(dead.values())]
    biases = (seen.gradients.get(name.replace("weight", "bias")) for name in worst)
    culprits = [
        name for name, rows in zip(worst, biases, strict=True) if rows is None or not rows.any()
    ]
    name = (culprits or worst)[-1]
    what = f"{dead[name]:.0%} of a layer's units are dead: their gradient is zero on every batch."
    if after := after_the_root(case):
        return Found(what, name, "See above.", after)
    if case.dead_layers(case.first) and not _stays_dead(case):
        raise NotChecked("units without a gradient got one after a tiny push")
    return Found(what, name, *_revived(case, is_certain=dead[name] == 1 and seen.is_collapsed))


def _revived(case: Case, is_certain: bool) -> tuple[str, str]:
    """The result of the cure, and the advice."""
    try:
        blocking = case.probe.blocking if case.probe.can_do_without else None
    except NotChecked:
        blocking = None
    change = "Start from other weights, or use LeakyReLU. Or let PerturbOnPlateau revive them."
    if blocking:
        change = f"Remove the {blocking[0][0]} after the last layer, in {blocking[1]}."
    if is_certain and case.facts.is_stalled:  # the next trial tries fresh weights anyway
        return "After a tiny push they were still dead. The change is untested.", change
    if blocking:
        attempt = cures.with_cure(case, Kind.WITHOUT_ACTIVATION, without(case, blocking[0]))
        result, change = attempt.result(f"without the {blocking[0][0]}"), attempt.advice(change)
    else:
        known = (cures.train(case, start) for start in cures.starts(case) if start == "default")
        attempt = next((one for one in known if one.learns), None) or cures.train(case, "fresh")
        result = attempt.result()
    if not (attempt.learns or is_certain):
        raise cures.no_cure("some units are dead, but reviving them")
    return result, change


def bad_init(case: Case) -> Answer:
    if case.is_falling and case.does_well:
        return RULED_OUT
    if case.is_falling or case.has_learnt:
        raise NotChecked(cures.IS_LEARNING)
    case.require_a_fixed_loss()
    if not any(param.ndim > 1 for param in case.training.held_params.values()):
        raise NotChecked("the optimizer holds no layer's weights")
    if (lead := case.later.lead) and lead.exceeds(NO_LEAD / 2):
        raise NotChecked("the run has begun to tell its inputs apart")
    if (
        case.sets_lr
        and case.peak_lr > case.lr
        and cures.train(case, "present", case.peak_lr).learns
    ):
        raise NotChecked("your weights learn at the learning rate that you began with")
    if not (attempt := cures.train(case, "fresh")).learns:
        raise cures.no_cure("He's initialization")
    may_learn = case.facts.has_first_weights and not cures.is_known_to_fail(case, "first")
    if may_learn and cures.train(case, "first").learns:
        raise NotChecked("your first weights learn too, so the run got stuck later")
    return Found(
        f"{symptom(case) or 'the loss does not fall'}, but it learns from other weights.",
        "the initialization" if case.facts.has_first_weights else "the present weights",
        attempt.result(),
        "Start again, with nn.init.kaiming_normal_(weight) for each layer and small biases. Or "
        "let PerturbOnPlateau restart it.",
    )


def _bends_up(loss: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether the loss rises again down the gradient, as near a minimum.

    On the way into a flat step, such as x³ at 0, the Hessian is positive too. But there the third
    derivative undoes it before the slope is used up: f″² is 2 f′ f‴ or less.
    """

    def derivative(of: Tensor) -> list[Tensor]:
        if not of.requires_grad:
            return [torch.zeros_like(param) for param in params]
        return list(torch.autograd.grad(of, params, create_graph=True, materialize_grads=True))

    direction = [part.detach().to_dense() for part in derivative(loss)]
    size = sum(float(part.cpu().double().square().sum()) for part in direction) ** 0.5
    if not size:
        return True
    along = [loss]
    try:
        for _ in range(3):
            parts = zip(derivative(along[-1]), direction, strict=True)
            along.append(torch.stack([(a * b / size).sum().to(loss) for a, b in parts]).sum())
    except (RuntimeError, NotImplementedError):  # an operator has no third derivative
        return False
    first, second, third = (float(value.detach()) for value in along[1:])
    return second**2 > 4 * abs(first * third)  # twice the bound, for rounding
