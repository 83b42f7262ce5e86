"""What a benchmark found on one problem, in a few sentences."""

import math

import pandas as pd

from pgdot.comparison import cells, choice
from pgdot.comparison.cells import listed, many, name_of, number
from pgdot.comparison.scores import Contest, Finalist
from pgdot.results.columns import column


def headline(contest: Contest, table: pd.DataFrame) -> str:
    """Who is best, on which value and by how much, and who is fastest."""
    name, winners = contest.judged, contest.winners
    if not winners:
        return f"No optimizer has a finite {name_of(name)}."
    value = winners[0].estimate(name).estimate
    most = "highest" if contest.protocol.is_higher_better(name) else "lowest"
    verb = f"has the {most}" if len(winners) == 1 else f"tie for the {most}"
    if len(contest.finalists) == 1:
        verb = "ends with this"
    lead = "" if contest.protocol.studies > 1 else "With the settings of this one tuning, "
    text = f"{lead}{_names(winners)} {verb} median {name_of(name)}, {number(value, name)}"
    text += f"{_margin(contest, value)}."
    return " ".join(filter(None, [text, _against_the_baseline(contest, table), _fastest(contest)]))


def _names(finalists: list[Finalist]) -> str:
    return listed(one.entry.optimizer for one in finalists)


def _margin(contest: Contest, best: float) -> str:
    name, sign = contest.judged, contest.protocol.sign(contest.judged)
    rest = [one for one in contest.finalists if one.runs and one not in contest.winners]
    if not rest:
        return ""
    second = min(rest, key=lambda one: sign * one.estimate(name).estimate)
    value, way = second.estimate(name).estimate, "below" if sign == 1 else "above"
    if not math.isfinite(value):
        return ", while no other has a finite one"
    if abs(best) < choice.resolution(0, contest.start):
        return f", which counts as solved. The next is {number(value, name)} of {_names([second])}"
    if column(name).is_share:
        margin = f"{100 * abs(value - best):.2g} percentage points"
    elif 0 < 10 * min(value, best) < max(value, best):
        margin = f"a factor of {cells.factor(max(value / best, best / value))}"
    elif min(value, best) > 0:
        margin = f"{cells.percent(abs(value - best) / value).lstrip('+')}%"
    else:
        margin = f"{abs(value - best):.3g}"
    return f", which is {margin} {way} the next, {number(value, name)} of {second.entry.optimizer}"


def _against_the_baseline(contest: Contest, table: pd.DataFrame) -> str:
    rows, parts = cells.rows_of(contest, table), []
    phrases = {"better": "better", "worse": "worse", "no clear difference": "not clearly different"}
    for verdict, phrase in phrases.items():
        if names := [row["optimizer"] for row in rows if row["verdict"] == verdict]:
            parts.append(f"{listed(names)} {'is' if len(names) == 1 else 'are'} {phrase}")
    if any(row["verdict"] == "too few seeds" for row in rows):
        return f"There are too few {contest.protocol.units} to tell whether that is luck."
    lead = "Against" if contest.protocol.studies > 1 else "With these settings, against"
    return f"{lead} {contest.protocol.baseline}: {'; '.join(parts)}." if parts else ""


def _fastest(contest: Contest) -> str:
    def first(cost: str) -> tuple[str, float]:
        costs = [contest.to_target(one, cost) for one in contest.finalists]
        least = min(filter(math.isfinite, costs), default=math.inf)
        fastest = [one for one, own in zip(contest.finalists, costs, strict=True) if own == least]
        return _names(fastest) if fastest else "", least

    (by_gradients, gradients), (by_time, seconds) = first("grad_evals"), first("seconds")
    if math.isinf(gradients):
        return f"None reaches the target, {cells.target(contest)}."
    spent = many(round(gradients), "gradient")
    text = f"Fastest to {cells.target(contest)}: {by_gradients}, with {spent}"
    is_timed = not any(math.isnan(contest.to_target(one, "seconds")) for one in contest.finalists)
    if math.isinf(seconds) or not is_timed:
        return f"{text}."
    if by_time == by_gradients:
        return f"{text} and {cells.duration(seconds)}."
    return f"{text}, and by the clock {by_time}, with {cells.duration(seconds)}."
