"""Whether the run is learning: the first lines of every report."""

import math
from typing import NamedTuple

from pgdot.stuck.diagnosis.case import CLEAR_LEAD, MANY, NO_LEAD, Case, NotChecked
from pgdot.stuck.diagnosis.experiments import mean

_RUNAWAY = 100  # times the first loss's size; a likelihood gains a few times that at most


class Verdict(NamedTuple):
    is_learning: bool | None
    text: str


def symptom(case: Case) -> str | None:
    """What is visibly wrong with a run whose loss does not fall."""
    seen = case.later.seen
    if not case.is_finite:
        return "the loss is NaN or infinite"
    if case.is_falling or case.has_learnt:
        return None
    if seen.is_collapsed and case.later.lead:
        return "the outputs do not depend on the input"
    if case.is_constant:
        return "the model does no better than one answer for every input"
    return "most of a layer's weights get no gradient" if case.dead_layers(seen) else None


def verdict(case: Case) -> Verdict:
    """It may raise ``Pending`` and ``NotChecked``."""
    level, earlier = case.later.own_level, case.earlier_level
    if not case.is_finite:
        return Verdict(False, "The run is not learning: its loss is NaN or infinite.")
    if not case.has_fixed_loss:
        return Verdict(
            None,
            f"The loss, {level:.3g}, cannot tell whether the run is learning: it depends on "
            "sampled actions, or on a second optimizer.",
        )
    first = case.facts.first_loss if case.facts.is_stalled else earlier
    if first and level < -_RUNAWAY * abs(first):
        return Verdict(
            False,
            f"The run is not learning: its loss falls without bound, from {first:.3g} to "
            f"{level:.3g}. Check the sign of the loss, and what it expects of its inputs.",
        )
    lead = case.later.lead
    if case.is_falling:
        text = f"The run is learning: its loss fell from {earlier:.3g} to {level:.3g}"
        text += f" in about {MANY} steps."
        if lead and not lead.exceeds(CLEAR_LEAD):
            text += " So far it has mostly fitted the targets' average, as runs do at first."
        return Verdict(True, text)
    if case.has_learnt:
        text = f"The run has learnt: its loss of {level:.3g} is "
        if lead:
            text += f"{lead.share:.0%} under that of one answer for every input."
        else:
            text += "well under that of untrained weights."
        return Verdict(True, f"{text} It now falls slowly, or not at all.")
    if lead and lead.share > CLEAR_LEAD and not symptom(case):
        return Verdict(
            None, f"The loss, near {level:.3g}, is too noisy to tell whether the run learns."
        )
    moves = "has risen to" if earlier is not None and level > 2 * abs(earlier) else "stays near"
    text = f"The run is not learning: its loss {moves} {level:.3g}"
    return Verdict(False, f"{text}, and {sign}." if (sign := symptom(case)) else f"{text}.")


def first_impression(case: Case, reason: str) -> Verdict:
    """From the first look alone. ``reason`` says why there was no longer one."""
    try:
        look = case.first_look
    except NotChecked:
        return Verdict(None, f"It is not known whether the run is learning, since {reason}.")
    steps, lead = len(look.losses), look.lead
    if look.level == math.inf:
        return Verdict(False, "The run is not learning: its loss is NaN or infinite.")
    if not look.seen.moved or not any(look.seen.gradient_norms):
        why = "no weight got a gradient" if look.seen.moved else "no weight moved"
        return Verdict(False, f"The run is not learning: {why} in {steps} steps.")
    if lead and lead.exceeds(CLEAR_LEAD):
        text = f"it does {lead.share:.0%} better than one answer for every input"
        return Verdict(True, f"The run has learnt something: {text}.")
    if lead and lead.share <= NO_LEAD:
        text = "it does no better than one answer for every input"
        return Verdict(False, f"The run has not learnt so far: {text}.")
    start, end = mean(look.losses[: steps // 2]), mean(look.losses[steps // 2 :])
    return Verdict(
        None,
        f"It is too early to say whether the run is learning: in {steps} steps its loss went from "
        f"{start:.3g} to {end:.3g}.",
    )
