"""Try a cure. It counts only if the run then learns, and not if it merely beats the broken run."""

import math
from collections.abc import Iterable, Iterator
from statistics import median
from typing import Any, NamedTuple

from pgdot.stuck.diagnosis.case import (
    CLEAR_LEAD,
    FEW,
    GOOD_LEAD,
    MANY,
    NO_LEAD,
    SOME,
    Case,
    NotChecked,
)
from pgdot.stuck.diagnosis.experiments import CLEAR_GAIN, WINDOW, Cure, Kind, Outcome, Start, mean

LONGEST = 2 * MANY  #: steps, for a cure that has begun to work
READ_AT = range(SOME // 2 + 2, LONGEST, 3)  #: ten readings by the first step that decides
IS_LEARNING = "the run is learning, so no cure was tried"

_BLOWN_UP = 3  # times the first loss; the noise between batches stays under that
LOWER = (10, 100, 1000, 10_000, 100_000)  # Adam at 100 has been reported, where 1e-3 is usual
_CALM_RUNGS = 3  # of those, beyond which only a run that still blows up is followed
#: What the first of these gains in an experiment, the run gains in 1,800 steps: a fair pace.
HIGHER = (30, 300, 3000, 30_000)
_NEARLY = 0.8  # of another's gain. Then the lower learning rate is the safer one for a long run.
_WEIGHTS = {
    "present": "your present weights",
    "first": "your first weights",
    "default": "PyTorch's default initialization",
    "fresh": "He's initialization",
}


def compared(outcome: Outcome) -> str:
    levels = outcome.level, outcome.own_level
    digits = next((n for n in (3, 4, 5) if len({f"{level:.{n}g}" for level in levels}) == 2), 3)
    loss, own = (f"{x:.{digits}g}" if x < math.inf else "not finite" for x in levels)
    return f"the loss was {loss} after {len(outcome.losses)} steps, where yours is {own}."


def briefly(case: Case, kind: Kind, label: str, cure: Cure) -> str:
    """The effect of a cure, for a fault that is certain without it."""
    try:
        outcome = case.run(kind, FEW, cure=cure)
    except NotChecked as reason:
        return f"The change is untested, since {reason}."
    return f"{label}, {compared(outcome)} Diagnose the mended run, to see whether it learns."


class Attempt(NamedTuple):
    outcome: Outcome
    start: Start
    lr: float | None  #: None for the user's own
    is_by_hand: bool  #: see ``Case``

    @property
    def rate(self) -> str:
        """As advice gives it."""
        return (
            f"{self.lr:g} times your learning rate"
            if self.is_by_hand
            else f"an lr near {self.lr:g}"
        )

    @property
    def learns(self) -> bool:
        return learns(self.outcome)

    def result(self, how: str = "") -> str:
        """``how`` is the cure, as in "with standardized inputs"."""
        rate = self.lr and (self.rate if self.is_by_hand else f"lr={self.lr:g}")
        changes = " and ".join(filter(None, [how, f"with {rate}" if rate else ""]))
        text = f"From {_WEIGHTS[self.start]} {changes}".rstrip()
        text += f", {compared(self.outcome)}"
        if not self.learns:
            return f"{text} That does not show yet that it learns: something else may be wrong too."
        if lead := self.outcome.lead:
            text += f" That is {lead.share:.0%} under the loss of one answer for every input."
        return text

    def caveat(self) -> str:
        if self.start in ("present", "first"):
            return ""
        return f" This was tried from {_WEIGHTS[self.start]}. If yours differs, give first_weights."

    def advice(self, change: str) -> str:
        """The change, with all else that this attempt needed."""
        if not self.learns:
            return change
        if self.lr is not None:
            change += f" Use {self.rate} with it."
        if self.start != "present":
            change += " Then start again."
        return change + self.caveat()


def learns(outcome: Outcome, share: float = CLEAR_GAIN) -> bool:
    if not outcome.losses or not outcome.is_better(share):
        return False
    if lead := outcome.lead:
        return lead.exceeds(CLEAR_LEAD)
    # Other weights can have a lower loss without any training.
    start = mean(outcome.losses[:3])
    return outcome.level < start - CLEAR_GAIN * abs(start)


def has_blown_up(outcome: Outcome) -> bool:
    finite = list(filter(math.isfinite, outcome.losses))
    if not finite:
        return False
    first = finite[0]
    return max(finite) > first + (_BLOWN_UP - 1) * abs(first)


def _is_decided(outcome: Outcome) -> bool:
    losses = outcome.losses
    if not math.isfinite(mean(losses[-3:])):
        return len(losses) >= FEW  # a GradScaler skips its first steps
    if len(losses) >= FEW and median(losses[-5:]) > _BLOWN_UP * abs(max(losses[:2])):
        return True
    if len(losses) < SOME or len(losses) % WINDOW:
        return False
    if learns(outcome):
        return len(losses) >= MANY
    lead, earlier = outcome.lead, mean(losses[-2 * WINDOW : -WINDOW])
    is_falling = earlier - outcome.level > NO_LEAD * abs(earlier)
    first_sign = NO_LEAD * (len(losses) >= MANY)
    is_waking = bool(lead and lead.exceeds(first_sign) and not lead.exceeds(CLEAR_LEAD))
    may_catch_up = outcome.is_better() or outcome.can_get_better(LONGEST - len(losses))
    return not (is_waking or (is_falling and may_catch_up))


def train(
    case: Case,
    start: Start,
    lr: float | None = None,
    kind: Kind = Kind.TRAINING,
    cure: Cure | None = None,
    most: int = LONGEST,
) -> Attempt:
    """Until it learns, or shows no sign that it will."""
    has_decayed = start != "present" and case.sets_lr and case.peak_lr > case.lr
    rate = lr or (case.peak_lr if has_decayed else None)
    options: dict[str, Any] = dict(start=start, lr=rate, cure=cure, read_at=READ_AT, may_fail=True)
    return Attempt(case.run(kind, most, until=_is_decided, **options), start, lr, case.is_by_hand)


def starts(case: Case) -> Iterator[Start]:
    """The weights from which to try a cure. A collapse does not heal."""
    if case.facts.has_first_weights:
        yield "first"
        return
    if is_usable := not is_broken(case, "present"):
        yield "present"
    if can_reset := bool(case.training.resettable):
        yield "default"
    if not (is_usable and can_reset):
        yield "fresh"


def is_broken(case: Case, start: Start) -> bool:
    look = case.at(start)
    is_at_start = len(look.losses) > 0 and math.isfinite(look.losses[0])
    has_gradient = bool(look.seen.gradient_norms) and look.seen.gradient_norms[0] != 0
    return not (is_at_start and has_gradient) or case.is_inert(look)


def with_lower_lr(
    case: Case, start: Start, kind: Kind = Kind.TRAINING, cure: Cure | None = None
) -> Attempt | None:
    """The best of ever lower learning rates, if any learns."""
    best: Attempt | None = None
    for rung, factor in enumerate(LOWER, 1):
        lr, most = rounded(case.peak_lr / factor), len(best.outcome.losses) if best else LONGEST
        try:
            attempt = train(case, start, lr, kind, cure, most)
        except NotChecked:
            if best:  # no steps are left to look for a better one
                break
            raise
        if best and not (attempt.learns and is_as_good(attempt, best)):
            break
        if best and (lead := attempt.outcome.lead) and lead.exceeds(GOOD_LEAD):
            return attempt  # it trains well, a rung under one that learns too
        best = attempt if attempt.learns else None
        is_calm = not has_blown_up(attempt.outcome) and attempt.outcome.level < math.inf
        is_slow = len(attempt.outcome.losses) == LONGEST
        if not best and is_calm and (rung >= _CALM_RUNGS or is_slow or case.has_learnt):
            break
    return best


def is_as_good(attempt: Attempt, other: Attempt) -> bool:
    one, two = attempt.outcome, other.outcome
    if len(one.losses) != len(two.losses):
        return len(one.losses) < len(two.losses)  # it has learnt sooner
    top = two.own_level if two.own_level < math.inf else mean(two.losses[:3])
    if two.lead and two.lead.share < 1:
        top = min(top, two.level / (1 - two.lead.share))  # one answer for every input
    return top - one.level >= _NEARLY * (top - two.level)


def rounded(lr: float) -> float:
    """So that what was tried is what the report prints."""
    return float(f"{lr:.2g}")


def with_cure(case: Case, kind: Kind, cure: Cure, share: float = CLEAR_GAIN) -> Attempt:
    """The first attempt that learns, if need be with another learning rate, or else the best."""
    attempts = []
    for start in starts(case):
        attempts.append(train(case, start, None, kind, cure))
        if learns(attempts[-1].outcome, share):
            return attempts[-1]
    attempt = min(attempts, key=lambda one: one.outcome.level)
    if case.is_falling or case.has_learnt or not case.sets_lr or attempt.outcome.failure:
        return attempt
    if has_blown_up(attempt.outcome) or attempt.outcome.level == math.inf:
        return with_lower_lr(case, attempt.start, kind, cure) or attempt
    rates = [factor * case.peak_lr for factor in HIGHER]
    return best_of(train(case, attempt.start, rounded(lr), kind, cure) for lr in rates) or attempt


def best_of(faster: Iterable[Attempt]) -> Attempt | None:
    """Of attempts with ever higher learning rates, which are made only as far as they help."""
    best = None
    for attempt in faster:
        if best and (not attempt.learns or is_as_good(best, attempt)):
            break
        if attempt.learns:
            best = attempt
        elif has_blown_up(attempt.outcome) or is_worse(attempt.outcome):
            break
    return best


def is_worse(outcome: Outcome) -> bool:
    return outcome.gain + outcome.noise < -outcome.bar() / 10


def tried(case: Case, kind: Kind, cure: Cure, how: str, change: str) -> tuple[str, str]:
    """The result and the advice, for a cause that is certain even if its cure is not."""
    try:
        attempt = with_cure(case, kind, cure)
    except NotChecked as reason:
        return f"The change is untested, since {reason}.", change
    return attempt.result(how), attempt.advice(change)


def is_known_to_fail(case: Case, start: Start) -> bool:
    """Whether the run itself shows that these weights do not learn as things are."""
    level = case.later.own_level
    was_never_lower = case.facts.lowest_loss > level - CLEAR_GAIN * abs(level)
    return start == "present" or (start == "first" and was_never_lower)


def needs_the_cure(case: Case, attempt: Attempt) -> bool:
    """Whether the same weights and learning rate do clearly worse without it."""
    if attempt.lr is None and is_known_to_fail(case, attempt.start):
        return True
    plain = train(case, attempt.start, attempt.lr)
    return not (plain.learns and is_as_good(plain, attempt))


def no_cure(what: str) -> NotChecked:
    return NotChecked(f"{what} did not help in a short experiment")
