"""A learning rate that is too high or too low."""

from collections.abc import Iterator

from pgdot.stuck.diagnosis import cures, first_nan
from pgdot.stuck.diagnosis.case import (
    FEW,
    GOOD_LEAD,
    HALF_SILENT,
    RULED_OUT,
    SOME,
    Answer,
    Case,
    Found,
    NotChecked,
)
from pgdot.stuck.diagnosis.causes.loss import traced
from pgdot.stuck.diagnosis.experiments import CLEAR_GAIN, Kind, Outcome, Start
from pgdot.stuck.diagnosis.progress import symptom

_PAST_THE_START = 0.75  # of the loss at small outputs, which a new network's stays near


def _require_a_learning_rate(case: Case) -> None:
    case.require_a_fixed_loss()
    if not case.sets_lr or not case.peak_lr:
        raise NotChecked("no update with a learning rate was seen")


def _where(case: Case, lr: float) -> str:
    return "your own update of the weights" if case.is_by_hand else f"the optimizer's lr, {lr:.2g}"


def lr_too_high(case: Case) -> Answer:
    _require_a_learning_rate(case)
    if case.is_falling or case.does_well:
        raise NotChecked(cures.IS_LEARNING)
    if not case.is_finite and not _overshoots(traced(case)):
        # A log(0), say, which a lower learning rate would only put off.
        raise NotChecked("the loss turned NaN or infinite without growing first")
    is_intact = not (case.later.seen.is_collapsed or case.dead_layers(case.later.seen, HALF_SILENT))
    can_get_worse = case.is_finite and is_intact and not cures.is_broken(case, "present")
    if can_get_worse and case.lr == case.peak_lr:
        faster = _faster(case, "present", cures.HIGHER[0] * case.lr).outcome
        if not cures.is_worse(faster) and not cures.has_blown_up(faster):
            raise NotChecked(f"a {cures.HIGHER[0]} times higher learning rate did no harm")
    for start in _starts(case):
        if cures.is_broken(case, start):
            continue
        if not cures.is_known_to_fail(case, start) and _learns_as_it_is(case, start):
            break
        if not (best := cures.with_lower_lr(case, start)):
            continue
        return Found(
            f"{symptom(case) or 'the loss does not fall'}.",
            _where(case, case.peak_lr),
            best.result(),
            f"Start again with {best.rate}.{_caveat(case, best)}",
        )
    raise cures.no_cure("a lower learning rate")


def _starts(case: Case) -> Iterator[Start]:
    yield from cures.starts(case)
    if case.facts.has_first_weights and not case.is_finite and case.training.resettable:
        yield "default"  # the first weights may be too large to learn from at any rate


def _caveat(case: Case, best: cures.Attempt) -> str:
    if case.facts.has_first_weights and best.start != "first":
        return " Use PyTorch's default initialization too: your first weights did not learn."
    return best.caveat()


def _overshoots(traced: Outcome) -> bool:
    """Whether the loss grew, or the first few updates were enough to break the model's outputs."""
    origin = traced.results.get("origin", [""])[0]
    is_sudden = 1 < len(traced.losses) <= FEW and first_nan.is_from_an_operation(origin)
    return is_sudden or cures.has_blown_up(traced)


def _learns_as_it_is(case: Case, start: Start) -> bool:
    """Whether these weights learn at the user's rate, and no better at the next lower one."""
    level, lead = case.facts.lowest_loss, case.later.lead
    untrained = case.later.own_level / (1 - lead.share) if lead and lead.share < 1 else 0
    did_well_once = start == "first" and 0 <= level < (1 - GOOD_LEAD) * untrained
    if not did_well_once:
        if not (plain := cures.train(case, start)).learns:
            return False
        level = plain.outcome.level
    lower = cures.train(case, start, cures.rounded(case.peak_lr / cures.LOWER[0]))
    return not lower.outcome.level < level - CLEAR_GAIN * abs(level)


def lr_too_low(case: Case) -> Answer:
    _require_a_learning_rate(case)
    if case.is_falling:
        if case.does_well:
            return RULED_OUT
        raise NotChecked(cures.IS_LEARNING)
    if case.is_warming_up:
        raise NotChecked(f"the learning rate is still warming up, at {case.lr:.2g}")
    rates = [factor * case.lr for factor in cures.HIGHER if case.lr]
    rates = [lr for lr in rates if lr > case.peak_lr / cures.HIGHER[1]]  # if it has decayed
    rates += [case.peak_lr] * (case.peak_lr > max(rates, default=0))
    best = _fastest(case, "present", rates)
    # Pretrained features may have been spent on fitting the average.
    if not best and case.facts.has_first_weights and _has_only_the_average(case):
        best = _fastest(case, "first", rates)
    if not best or best.lr is None:
        raise cures.no_cure("a higher learning rate")
    change = f"Use {best.rate}." if case.is_by_hand else f"Raise lr to about {best.lr:g}."
    change += " Then start again." * (best.start == "first")
    if best.lr <= cures.rounded(case.peak_lr):
        change = f"It was {case.peak_lr:.2g} once: step the scheduler less often."
    return Found("the loss barely moves.", _where(case, case.lr), best.result(), change)


def _fastest(case: Case, start: Start, rates: list[float]) -> cures.Attempt | None:
    best = cures.best_of(_faster(case, start, lr) for lr in rates)
    if not best:
        return None
    slowest = _faster(case, start, rates[0])
    if rates[0] == cures.HIGHER[0] * case.lr and slowest.learns and not _has_only_the_average(case):
        raise NotChecked(f"{slowest.rate} is faster, but yours learns at a fair pace")
    return best if best.outcome.gain > case.facts.descent or not case.has_learnt else None


def _has_only_the_average(case: Case) -> bool:
    """Whether it has trained for long enough to fit the targets' average, and got no further."""
    try:
        return not case.has_learnt and case.later.own_level < _PAST_THE_START * case.probe.small
    except NotChecked:
        return False


def _faster(case: Case, start: Start, lr: float) -> cures.Attempt:
    lr = cures.rounded(lr)
    if not case.has_learnt:
        return cures.train(case, start, lr)
    outcome = case.run(
        Kind.TRAINING, SOME, lr=lr, until=_is_hopeless, read_at=cures.READ_AT, may_fail=True
    )
    return cures.Attempt(outcome, "present", lr, case.is_by_hand)


def _is_hopeless(outcome: Outcome) -> bool:
    """For a run that has learnt, which most stalls are, and which should cost little."""
    progress = len(outcome.losses) / SOME
    is_behind = progress >= 1 / 3 and outcome.gain + outcome.noise < outcome.bar() * progress**2 / 2
    return is_behind or (progress >= 1 / 6 and cures.is_worse(outcome))
