"""One answer across the problems: each optimizer's mean rank, and its place."""

import math
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from pgdot.analysis.stats import intervals
from pgdot.comparison import choice
from pgdot.comparison.cells import listed
from pgdot.comparison.scores import Contest

_RESAMPLES = 2000
_VERDICTS = {"better": "better", "worse": "worse", "unclear": "no clear difference"}


def applies(everything: list[Contest]) -> bool:
    return len(everything) > 1 and any(len(contest.finalists) > 1 for contest in everything)


def standings(everything: list[Contest], table: pd.DataFrame) -> pd.DataFrame:
    """A row per optimizer, the best first. The intervals are over the studies, if several."""
    names = list(dict.fromkeys(table["optimizer"]))
    ranks = defaultdict(list)
    for contest in everything:
        for one, own in zip(contest.finalists, _ranks(contest, len(names)), strict=True):
            ranks[one.entry.optimizer].append(own)
    by_study = np.array([np.mean(ranks[name], axis=0) for name in names])
    count = by_study.shape[1]
    resamples = np.random.RandomState(0).randint(count, size=(_RESAMPLES, count))
    places = _places(by_study[:, resamples].mean(2))
    ends = np.quantile(places, [0.025, 0.975], axis=1, method="nearest").T
    rows = []
    for number, (name, place) in enumerate(zip(names, _places(by_study.mean(1)), strict=True)):
        mean, low, high, _ = intervals.mean(by_study[number])
        verdicts = list(table["verdict"][table["optimizer"] == name])
        row = {"optimizer": name, "place": place, "mean_rank": mean}
        if count > 1:
            row |= {"mean_rank_low": max(1, low), "mean_rank_high": min(len(names), high)}
            row |= {"place_low": ends[number, 0], "place_high": ends[number, 1]}
        row |= {"problems": len(ranks[name])}
        rows.append(row | {key: verdicts.count(words) for key, words in _VERDICTS.items()})
    return pd.DataFrame(rows).sort_values("place", kind="stable", ignore_index=True)


def _ranks(contest: Contest, everybody: int) -> np.ndarray:
    """Optimizers by studies. Where some are missing, the ranks are spread to the usual range."""
    name, sign = contest.judged, contest.protocol.sign(contest.judged)
    values = sign * np.array([np.median(one.values(name), axis=1) for one in contest.finalists])
    margins = choice.resolution(values, contest.start)
    is_ahead = values[:, None] + margins[:, None] < values[None]
    present = len(values)
    if present == 1:
        return np.full(values.shape, (1 + everybody) / 2)
    behind = (present - 1 + is_ahead.sum(0) - is_ahead.sum(1)) / 2  # a tie counts half
    return 1 + behind * (everybody - 1) / (present - 1)


def _places(mean_ranks: np.ndarray) -> np.ndarray:
    return rankdata(mean_ranks.round(9), method="min", axis=0).astype(int)


def cells(frame: pd.DataFrame, baseline: str | None) -> pd.DataFrame:
    """As the terminal and the page show them."""
    rows, problems = [], frame["problems"].max()
    for row in frame.to_dict("records"):
        shown = {"optimizer": row["optimizer"], "place": _place(row)}
        shown["mean rank"] = f"{row['mean_rank']:.1f}"
        if "mean_rank_low" in row:
            shown["mean rank"] += f" [{row['mean_rank_low']:.1f}, {row['mean_rank_high']:.1f}]"
            counts = [f"{word} on {row[word]}" for word in _VERDICTS if row[word]]
            verdicts = ", ".join(counts) or "no verdict"
            shown[f"against {baseline}"] = "baseline" if row["optimizer"] == baseline else verdicts
        if frame["problems"].min() < problems:
            shown["ranked on"] = f"{row['problems']} of {problems}"
        rows.append(shown)
    return pd.DataFrame(rows)


def _place(row: dict[str, float]) -> str:
    low, high = row.get("place_low", math.nan), row.get("place_high", math.nan)
    return f"{row['place']:.0f} ({low:.0f} to {high:.0f})" if low < high else f"{row['place']:.0f}"


def headline(frame: pd.DataFrame, everything: list[Contest]) -> str:
    """Who leads, and in a suite where those stand that were trained here."""
    protocol, rows = everything[0].protocol, frame.to_dict("records")
    leaders = [row["optimizer"] for row in rows if row["place"] == 1]
    lead = "Over" if protocol.studies > 1 else "With this one tuning, over"
    verb = "has" if len(leaders) == 1 else "share"
    parts = [f"{lead} the {len(everything)} problems, {listed(leaders)} {verb} the best mean rank."]
    entries = [one.entry for contest in everything for one in contest.finalists]
    stored = {entry.optimizer for entry in entries if entry.stored_in}
    for row in (row for row in rows if stored and row["optimizer"] not in stored):
        text = f"{row['optimizer']} is in place {_place(row)} among {len(rows)} optimizers"
        if row["problems"] < len(everything):
            text += (
                f", ranked on {row['problems']} of the problems, since it cannot run on the rest"
            )
        parts.append(f"{text}.")
    return " ".join(parts)


def reading(everything: list[Contest]) -> str:
    text = "In each study the optimizers are ranked on each problem, and 1 is the best."
    if everything[0].protocol.studies == 1:
        return f"{text} One study cannot tell how much of that is luck."
    return (
        f"{text} The brackets are 95% intervals over the studies: Student's for the mean rank, and "
        "a bootstrap's for the place."
    )
