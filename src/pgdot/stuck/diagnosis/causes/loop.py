"""Faults of the training loop: what the optimizer holds, and whether gradients reach it."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from pgdot.optim.interop.optimizers import hookable_optimizers, nested_optimizers
from pgdot.stuck.diagnosis import cures
from pgdot.stuck.diagnosis.case import RULED_OUT, Answer, Case, Found, NotChecked
from pgdot.stuck.diagnosis.events import Event
from pgdot.stuck.diagnosis.experiments import Cure, Kind
from pgdot.stuck.diagnosis.progress import symptom
from pgdot.stuck.diagnosis.training import Training

_REPEATS = 1e-5  # how well a step repeats its loss in float32
_MATTERS = 1e-4  # the least change of the loss that is not taken for rounding
_NOTHING_MOVED = "None was run: no parameter moved."
_CUTS = "Look for detach(), item(), numpy(), torch.tensor(), argmax() or no_grad() on the way."


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _backward(case: Case) -> str:
    backward = case.first.events.get(Event.BACKWARD)
    return f"backward() in {backward.where}" if backward else "the training step"


def not_optimized(case: Case) -> Answer:
    seen, training = case.first, case.training
    trained = training.held & seen.gradients.keys()
    others = {*training.held, *seen.moved, *(seen.trained_elsewhere if trained else ())}
    names = [name for name in training.params if name in seen.gradients and name not in others]
    change = "Build the optimizer from model.parameters(), after the last change to the model."
    if not seen.gradients and not seen.used and Event.OTHER_NETWORK in seen.events:
        what = "the step uses a network of which the optimizer holds no parameter."
        return Found(what, _backward(case), _NOTHING_MOVED, change)
    # Without a symptom, a new layer may be there on purpose.
    if (new := seen.events.get(Event.NEW_LAYER)) and seen.used and (sign := symptom(case)):
        what = f"each step builds a new {new.what} with random weights, which never get trained."
        result = f"After {len(case.later.losses)} steps, {sign}. The change is untested."
        return Found(what, new.where, result, "Build the layer once, in the model's __init__.")
    if not names:
        return _all_are_held(case)
    what = f"{len(names)} parameters get a gradient, but the optimizer does not hold them."
    cure = partial(_updating, training, names)
    if training.unregistered.intersection(names):
        change = "Keep layers in nn.ModuleList or nn.ModuleDict: a plain list or dict hides them."
    elif trained and training.outside <= trained and not _is_just_the_head(case, names):
        # Some people freeze layers in this way. It is a fault only if it keeps the loss flat.
        if not (training.outside or case.is_falling or case.has_learnt):
            attempt = cures.train(case, "present", None, Kind.WITH_LEFT_OUT, cure)
            if attempt.learns:
                result = attempt.result("with those in the optimizer")
                return Found(what, listed(names), result, change)
        case.report.notes.append(f"{what} That is fine if you mean to freeze {listed(names)}.")
        raise NotChecked("you may have left those parameters out on purpose")
    result = cures.briefly(case, Kind.WITH_LEFT_OUT, "With those in the optimizer", cure)
    return Found(what, listed(names), result, change)


def _all_are_held(case: Case) -> Answer:
    seen, training = case.first, case.training
    case.require_gradients()
    if seen.events.keys() & {Event.OTHER_NETWORK, Event.LOOSE_WEIGHTS, Event.NEW_LAYER}:
        raise NotChecked("the loss also uses weights that are not the model's")
    if unreached := sorted(training.params.keys() - training.held - seen.gradients.keys()):
        raise NotChecked(f"the optimizer does not hold {listed(unreached)}, which get no gradient")
    _require_none_frozen(case)
    return RULED_OUT


def _require_none_frozen(case: Case) -> None:
    if frozen := case.training.frozen:
        raise NotChecked(f"you may have frozen {listed(frozen)} on purpose")


def _is_just_the_head(case: Case, names: list[str]) -> bool:
    """Whether only the last layer is left out, which nobody does to freeze it."""
    training = case.training
    sizes = [sum(training.params[name].numel() for name in part) for part in (names, training.held)]
    is_last = any(name in names for name in case.first.used[-1:])
    return is_last and sizes[0] < sizes[1] and not training.outside


@contextmanager
def _updating(training: Training, names: list[str], kept: dict[str, Any]) -> Iterator[None]:
    """After the step, an optimizer of the user's kind applies these parameters' new gradients."""
    params, gradients = [training.params[name] for name in names], dict[Tensor, Tensor]()

    def collect(param: Tensor, gradient: Tensor) -> None:
        gradients[param] = gradient + gradients[param] if param in gradients else gradient.clone()

    with ExitStack() as stack:
        for param in params:
            stack.enter_context(param.register_hook(partial(collect, param)))
        yield
    kind: Any = type(nested_optimizers(training.optimizer)[-1])
    optimizer = kind(params, lr=training.lr() or 1e-3)
    if kept:
        optimizer.load_state_dict(copy.deepcopy(kept))  # a write to an older tensor is undone
    for param in params:
        param.grad = gradients.get(param)
    optimizer.step()
    kept.update(optimizer.state_dict())


def no_gradient(case: Case) -> Answer:
    seen, held = case.first, case.training.held
    if not seen.gradients and not seen.moved and not case.report.findings:
        return _no_gradient_at_all(case)
    rounded = seen.events.get(Event.ROUNDED)
    is_cut = rounded and not any(seen.gradient_norms)
    # If fresh weights have a gradient, it has just converged.
    if rounded and is_cut and not any(case.at("fresh").seen.gradient_norms):
        what = f"the loss goes through {rounded.what}(), whose gradient is zero."
        result = "At random weights too, every gradient was zero. The change is untested."
        change = f"Give the loss the values from before {rounded.what}(). Round only to predict."
        return Found(what, rounded.where, result, change)
    case.require_layers()
    missing = [name for name in case.training.held_params if name not in seen.gradients]
    names = [name for name in seen.used if name in missing and name not in seen.moved]
    if names and (found := _matter_to_the_loss(case, names)):
        return found
    if missing:
        raise NotChecked(f"{listed(missing)} got no gradient, but may be unused or frozen")
    if cut := rounded or seen.events.get(Event.GRAPH_CUT):
        raise NotChecked(f"the gradient stops in {cut.where}, perhaps on purpose")
    if not any(rows.any() for name, rows in seen.gradients.items() if name in held):
        raise NotChecked("every gradient is zero")
    _require_none_frozen(case)
    return RULED_OUT


def _no_gradient_at_all(case: Case) -> Found:
    seen, training = case.first, case.training
    if training.params and not any(param.requires_grad for param in training.names):
        return Found(
            "all parameters are frozen: none has requires_grad.",
            listed(training.frozen),
            _NOTHING_MOVED,
            "Call requires_grad_(True) on those that you train, and then build the optimizer.",
        )
    if Event.BACKWARD in seen.events:
        change = _CUTS
        if training.frozen:
            change = f"Unfreeze those of {listed(training.frozen)} that you train. Or: {_CUTS}"
        return Found("backward() reaches no parameter.", _backward(case), _NOTHING_MOVED, change)
    if not seen.used:
        raise NotChecked("the step was not seen to use the parameters")
    change = "Call loss.backward() before optimizer.step()."
    return Found("the step never calls backward().", "the training step", _NOTHING_MOVED, change)


def _matter_to_the_loss(case: Case, names: list[str]) -> Found | None:
    """An unused head has no gradient either. But the loss does not depend on it."""
    jitter, same = case.first.jitter, case.run(Kind.SAME_AGAIN, 2)
    if not math.isclose(same.level, same.own_level, rel_tol=max(_REPEATS, jitter)):
        raise NotChecked("the same step gave another loss the second time")
    moved = case.run(Kind.OTHER_VALUES, 1, push=dict.fromkeys(names, 1.0), observed_from=0)
    is_alike = math.isclose(moved.level, moved.own_level, rel_tol=max(_MATTERS, 2 * jitter))
    if is_alike or moved.seen.gradients.keys() & names:
        return None
    return Found(
        f"the loss depends on {len(names)} parameters that never get a gradient.",
        f"{listed(names)}; {_backward(case)}",
        f"Other values in them changed the loss from {moved.own_level:.4g} to {moved.level:.4g}. "
        "The change is untested.",
        f"Call backward() on the whole loss, with all its terms. {_CUTS}",
    )


def not_updated(case: Case) -> Answer:
    seen, training, where = case.first, case.training, _backward(case)
    names = [n for n, rows in seen.gradients.items() if n in training.held and rows.any()]
    if not names or not any(map(math.isfinite, seen.gradient_norms)):  # a GradScaler skips those
        raise NotChecked("there was no usable gradient for an update")
    idle = seen.events.get(Event.UPDATE_WITHOUT_GRADIENT)
    if idle and Event.UPDATE_WITH_GRADIENT not in seen.events:
        what = "the gradients are cleared before optimizer.step() can use them."
        where = f"optimizer.step() in {idle.where}"
        change = "Call zero_grad() before backward(), or after optimizer.step()."
    elif training.held.intersection(seen.moved):
        if still := [name for name in names if name not in seen.moved]:
            raise NotChecked(f"{listed(still)} did not move, perhaps as their steps are tiny")
        return RULED_OUT
    elif not seen.rates:
        what = "there are gradients, but optimizer.step() is never called."
        change = "Call optimizer.step() after backward()."
    elif max(seen.rates) > 0 or not training.groups:
        raise NotChecked("no weight moved, perhaps as the steps are lost in rounding")
    elif not case.facts.sees_scheduler:
        raise NotChecked("a scheduler outside the step holds the learning rate at 0")
    else:
        what, where = "there are gradients, but the learning rate is 0.", "the optimizer's lr"
        change = (
            "Set lr above 0. If a scheduler sets it, check the number of steps that it expects."
        )
    cure = partial(_updating, training, names)
    return Found(
        what, where, cures.briefly(case, Kind.WITH_UPDATE, "With the update", cure), change
    )


def gradients_pile_up(case: Case) -> Answer:
    seen, training = case.first, case.training
    has_updates = len(seen.rates) > 1 or case.is_by_hand
    if not (used_twice := seen.events.get(Event.GRADIENT_USED_TWICE)):
        if sum(0 < norm < math.inf for norm in seen.gradient_norms) < 2 or not has_updates:
            raise NotChecked("fewer than two updates had a usable gradient")
        return RULED_OUT

    def clearing(_: object) -> Any:
        optimizer = hookable_optimizers(training.optimizer)[0]
        return optimizer.register_step_pre_hook(partial(_clear_in_closure, optimizer))

    def cleared_after(_: object) -> Any:
        optimizer = hookable_optimizers(training.optimizer)[0]
        return optimizer.register_step_post_hook(lambda *_: optimizer.zero_grad())

    cure: Cure
    if not seen.rates:
        label, cure = "With the gradients cleared after each step", partial(_clearing, training)
        change = "Call model.zero_grad() once for each update of the weights."
    elif Event.CLOSURE in seen.events:
        label, cure = "With zero_grad() in the closure", clearing
        change = "Call optimizer.zero_grad() at the start of the closure."
    else:
        label, cure = "With zero_grad() after each update", cleared_after
        change = "Call optimizer.zero_grad() once for each optimizer.step()."
    return Found(
        "each gradient is added to those that earlier updates have already used.",
        f"{used_twice.where}; {_backward(case)}",
        cures.briefly(case, Kind.WITH_ZERO_GRAD, label, cure),
        change,
    )


@contextmanager
def _clearing(training: Training, _: object) -> Iterator[None]:
    yield
    for param in training.held_params.values():
        param.grad = None


def _clear_in_closure(optimizer: Any, _: object, args: Any, kwargs: dict[str, Any]) -> Any:
    def cleared(closure: Any) -> Any:
        optimizer.zero_grad()
        return closure()

    def wrapped(value: Any) -> Any:
        return partial(cleared, value) if callable(value) else value

    return (args[0], *map(wrapped, args[1:])), {k: wrapped(value) for k, value in kwargs.items()}
