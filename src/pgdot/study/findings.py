"""The study's findings in plain words. Each sentence follows from the runs at hand."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pgdot.analysis.groups import Series
from pgdot.analysis.page import Picture, Section
from pgdot.study import figures
from pgdot.study.claims import Claim
from pgdot.study.design import MAIN_WIDTH
from pgdot.study.evidence import NAMES, Cell, Evidence, NotRun
from pgdot.study.plateau import scores
from pgdot.study.plateau.design import OURS, RIVALS
from pgdot.study.rules import verdict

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
    evidence: Evidence, claims: list[Claim], variants: list[Series], plateau: pd.DataFrame
) -> Section:
    points: list[_Point] = []
    pictures = []
    for cell, scene in _SCENES.items():
        if not points and (series := figures.labelled(evidence, cell, _SHOWN)):
            points.append(_headline(series, scene))
            caption = "Medians over seeds; curves that are stuck lie on top of each other."
            pictures.append(Picture("headline", figures.headline(series, cell), caption))
    points += [*_ties(evidence, variants), *_verdicts(claims), *_plateau(plateau)]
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


def _ties(evidence: Evidence, variants: list[Series]) -> Iterator[_Point]:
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


def _verdicts(claims: list[Claim]) -> Iterator[_Point]:
    ran = [claim for claim in claims if any(check.interval.n for check in claim.checks)]
    if not ran:
        return
    holding, failing, open_ = (
        [claim for claim in ran if verdict(claim.checks) == wanted]
        for wanted in ("holds", "does not hold", "inconclusive")
    )
    counts = {
        "The runs contradict": failing,
        "They leave open": open_,
        "Nothing was run for": [claim for claim in claims if claim not in ran],
    }
    rest = " ".join(f"{words} {len(own)}." for words, own in counts.items() if own)
    yield f"Of the paper's {len(claims)} claims, the runs confirm {len(holding)}.", rest
    for claim in failing:
        cases = [check.subject for check in claim.checks if check.verdict == "does not hold"]
        more = f", and {len(cases) - 1} more" * (len(cases) > 1)
        yield (
            f"Does not hold ({claim.key}):",
            f"“{claim.text}.” It fails in {len(cases)} of {len(claim.checks)} checks: "
            f"{cases[0]}{more}.",
        )


def _plateau(frame: pd.DataFrame) -> Iterator[_Point]:
    if frame.empty or (own := frame[frame.method == OURS.label]).empty:
        return
    stuck, healthy = ((own.kind == kind).sum() for kind in ("stuck", "healthy"))
    rivals = frame[frame.method.isin([rival.label for rival in RIVALS])]
    freed = scores.is_freed(rivals).groupby(rivals.method).sum()
    best = (
        f" The rival that frees the most, {freed.idxmax()}, frees {freed.max()}."
        if len(freed)
        else ""
    )
    yield (
        f"Our own {OURS.label} frees {scores.is_freed(own).sum()} of {stuck} stuck problems",
        f"without tuning, and harms {scores.is_harmed(own).sum()} of {healthy} healthy ones.{best}",
    )
