"""The study's findings in plain words. Each sentence follows from the runs at hand."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pgdot.analysis.html.pages import Picture, Section
from pgdot.analysis.stats.series import Series
from pgdot.study import figures, rivals
from pgdot.study.claims import Claim
from pgdot.study.design import ADAM_DECAY, MAIN_WIDTH
from pgdot.study.evidence import NAMES, Cell, NotRun, StudyRuns
from pgdot.study.rules import VERDICTS, verdict, where_run

_TRAP = Cell("mnist", "negative_mean", MAIN_WIDTH)
_SCENES = {
    _TRAP: "A small network on MNIST starts with all weights near −1, so that no ReLU is active "
    "and the gradient vanishes.",
    Cell("staircase"): "The paper's staircase is a function with flat steps, on which the "
    "gradient vanishes.",
}
_SHOWN = ("gd", "sgd", "adam", "pgd", "pagd", "pgdot", "pagdot")
_IDEA = (
    "When training stalls, perturbed gradient descent (PGD) adds random noise to the weights. The "
    "paper's PGDOT pushes each weight away from where it has spent its time instead. PAGD and "
    "PAGDOT are the same two with momentum."
)

_Point = tuple[str, str]


def section(
    evidence: StudyRuns,
    claims: list[Claim],
    variants: list[Series],
    decayed: list[Series],
    beyond_the_paper: list[_Point],
) -> Section:
    points: list[_Point] = []
    pictures = []
    for cell, scene in _SCENES.items():
        if not points and (series := figures.labelled(evidence, cell, _SHOWN)):
            points.append(_headline(series, scene))
            caption = "Medians over seeds; curves that are stuck lie on top of each other."
            pictures.append(Picture("headline", figures.headline(series, cell), caption))
    points += [*_ties(evidence, variants), *_decay(decayed), *_verdicts(claims), *beyond_the_paper]
    return Section("What we found", _IDEA, pictures, points=points)


def _escapes(one: Series) -> bool:
    return bool(np.isfinite(np.median(one.values("escape_step"))))


def _loss(one: Series) -> str:
    return f"{np.median(one.values('final_loss')):.3g}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _headline(series: list[Series], scene: str) -> _Point:
    parts = []
    for wanted, verbs in ((True, ("escapes", "escape")), (False, ("stays stuck", "stay stuck"))):
        if names := [one.label for one in series if _escapes(one) == wanted]:
            parts.append(f"{_listed(names)} {verbs[len(names) > 1]}")
    losses = ", ".join(f"{one.label} {_loss(one)}" for one in series)
    return "; ".join(parts) + ".", f"{scene} The median final losses are: {losses}."


def _ties(evidence: StudyRuns, variants: list[Series]) -> Iterator[_Point]:
    with suppress(NotRun):
        usual = evidence.one(_TRAP, "pgdot")
        for one in variants:
            change = one.settings["problem.name"], one.settings.get("optimizer.ties")
            if change == ("mnist", "right"):
                rests = _escapes(usual) and not _escapes(one)
                yield (
                    f"That escape {'rests' if rests else 'does not rest'} on a tie rule.",
                    "A weight that has not moved equals all its past values, and the paper counts "
                    f"those as lying to its left. Counted to the right, {NAMES['pgdot']} ends at "
                    f"{_loss(one)} instead of {_loss(usual)}.",
                )


def _decay(series: list[Series]) -> Iterator[_Point]:
    found = {
        (one.optimizer, one.settings.get("optimizer.weight_decay")): one
        for one in series
        if (one.settings["problem.name"], one.settings["optimizer.lr"])
        == ("mnist", rivals.PAPER_LR)
    }
    ours, rival = found.get(("pgdot", None)), found.get(("adam", ADAM_DECAY))
    if ours and rival:
        outcome = "escapes too" if _escapes(rival) else "stays stuck"
        yield (
            f"Adam with a little weight decay {outcome}.",
            f"After {ours.length // (ours.steps_per_epoch or 1)} epochs on MNIST its loss is "
            f"{_loss(rival)}, and PGDOT's {_loss(ours)}. The paper does not try it.",
        )


def _verdicts(claims: list[Claim]) -> Iterator[_Point]:
    by_verdict: dict[str, list[Claim]] = {word: [] for word in VERDICTS}
    for claim in claims:
        by_verdict[verdict(where_run(claim.checks))].append(claim)
    holding, failing = by_verdict.pop("holds"), by_verdict["does not hold"]
    if len(by_verdict["not run"]) == len(claims):
        return
    rest = " ".join(f"{word.capitalize()}: {len(own)}." for word, own in by_verdict.items() if own)
    is_partial = any(not check.interval.n for claim in holding for check in claim.checks)
    where = " on the problems that were run" if is_partial else ""
    yield f"Of the paper's {len(claims)} claims, {len(holding)} hold{where}.", rest
    for claim in failing:
        cases = [check.subject for check in claim.checks if check.verdict == "does not hold"]
        more = f", and {len(cases) - 1} more" if len(cases) > 1 else ""
        yield (
            f"Does not hold ({claim.key}):",
            f"“{claim.text}.” It fails in {len(cases)} of {len(claim.checks)} checks: "
            f"{cases[0]}{more}.",
        )
