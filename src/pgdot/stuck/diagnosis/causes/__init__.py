"""The causes of a flat loss, in the order in which they are checked.

A check takes a ``Case``. It returns ``Found`` or ``RULED_OUT``, or raises ``NotChecked``.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

from pgdot.stuck.diagnosis import progress
from pgdot.stuck.diagnosis.case import RULED_OUT, Answer, Case, Found, NotChecked, Pending
from pgdot.stuck.diagnosis.causes import data, learning_rate, loop, loss, weights
from pgdot.stuck.diagnosis.experiments import Experiment
from pgdot.stuck.diagnosis.report import Finding, Report


class Cause(NamedTuple):
    name: str
    check: Callable[[Case], Answer]
    #: A "fault" shows in a few steps, and makes all later experiments pointless. After a "root",
    #: only its symptoms are looked for.
    kind: Literal["fault", "root", "symptom"]
    trials_can_cure: bool = False
    misleads: bool = False  #: whether it lowers the loss without any learning


# A cause with several checks is ruled out only if each of them rules it out.
_CHECKS = (
    Cause("not_optimized", loop.not_optimized, "fault"),
    Cause("no_gradient", loop.no_gradient, "fault"),
    Cause("not_updated", loop.not_updated, "fault"),
    Cause("squashed_twice", loss.squashed_twice, "fault"),
    Cause("output_range", loss.not_log_probabilities, "fault", misleads=True),
    Cause("broadcast", loss.broadcast, "fault"),
    Cause("gradients_pile_up", loop.gradients_pile_up, "fault"),
    Cause("target_range", loss.target_range, "root", misleads=True),
    Cause("output_range", loss.limited_outputs, "root"),
    Cause("sorted_data", data.sorted_data, "root", misleads=True),
    Cause("samples_mixed", data.samples_mixed, "root"),
    Cause("target_scale", data.target_scale, "root"),
    Cause("input_scale", data.input_scale, "root"),
    Cause("lr_too_high", learning_rate.lr_too_high, "root"),
    Cause("not_finite", loss.not_finite, "symptom"),
    Cause("output_range", loss.saturated_outputs, "symptom"),
    Cause("saddle", weights.saddle, "root", trials_can_cure=True),
    Cause("dead_units", weights.dead_units, "symptom", trials_can_cure=True),
    Cause("bad_init", weights.bad_init, "root", trials_can_cure=True),
    Cause("lr_too_low", learning_rate.lr_too_low, "root"),
)
CAUSES = {cause.name: cause for cause in _CHECKS}


def examine(case: Case) -> Report | Experiment:
    """The report, or the experiment that it is waiting for."""
    report, root = case.report, None
    try:
        for cause in _CHECKS:
            answer = _answer(case, cause, root)
            if isinstance(answer, Found):
                report.findings.append(Finding(cause.name, *answer))
                root = root or cause
            elif answer is not RULED_OUT:
                report.not_checked.setdefault(cause.name, str(answer))
        report.is_learning, report.verdict = _verdict(case, root)
    except Pending as pending:
        return pending.experiment
    for name in report.causes:
        report.not_checked.pop(name, None)
    report.ruled_out = [n for n in CAUSES if n not in (*report.causes, *report.not_checked)]
    return report


def _answer(case: Case, cause: Cause, root: Cause | None) -> Answer | NotChecked:
    """One fault can hide another, so nothing is ruled out after a finding."""
    hidden = NotChecked(f"{root and root.name} must be mended first")
    follows = "fault" if root and root.kind == "fault" else "symptom"
    if root and (cause.kind != follows or cause.name in case.report.causes):
        return hidden
    try:
        answer = cause.check(case)
        if not isinstance(answer, Answer):
            raise TypeError(f"a check must return Found or RULED_OUT, not {answer!r}")
    except NotChecked as reason:
        return hidden if root else reason
    except Exception as error:  # it must not stop the user's training
        return NotChecked(f"the check raised {error!r}")
    return hidden if root and answer is RULED_OUT else answer


def _verdict(case: Case, root: Cause | None) -> progress.Verdict:
    if root and root.misleads:
        text = f"The run is not learning what it should: {root.name} makes its loss misleading."
        return progress.Verdict(False, text)
    if root and root.kind == "fault":  # it is reported at once
        return progress.first_impression(case, f"{root.name} must be mended first")
    try:
        return progress.verdict(case)
    except NotChecked as reason:
        return progress.first_impression(case, str(reason))
    except Exception as error:
        return progress.first_impression(case, f"the check raised {error!r}")
