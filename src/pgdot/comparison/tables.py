"""A benchmark's results as data frames, which its CSV files hold."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pgdot.analysis.stats import paired, targets
from pgdot.comparison import choice
from pgdot.comparison.scores import Contest, Finalist, Pairs

Row = dict[str, Any]

_OF_THE_TEST = ("wins", "losses", "p_value", "p_adjusted")
# Last, so that the columns of 0.3.0 keep their places.
_LAST = (
    *("verdict_on", "studies", "ties", "gain", "gain_low", "gain_high", "gain_is_relative"),
    *("is_best", "steps_to_target", "state_bytes", "perturbations", "no_effect"),
)


def _each(everything: list[Contest]) -> Iterator[tuple[Contest, Finalist, Row]]:
    for contest in everything:
        for one in contest.finalists:
            yield contest, one, {"problem": contest.problem, "optimizer": one.entry.optimizer}


def table(everything: list[Contest]) -> pd.DataFrame:
    """A row per problem and optimizer. Nothing in it depends on the clock."""
    rows, families = [], defaultdict(list)
    for contest, one, names in _each(everything):
        rows.append(row := names | _row(contest, one))
        if not (one.runs and contest.baseline.runs):
            row["verdict"] = "no baseline" if one.runs else "no setting trained"
        elif one is not contest.baseline:
            family = contest.protocol.family_of(one.entry.optimizer)
            families[family].append((row, contest.compare(one, contest.baseline)))
    for compared in families.values():
        _add_verdicts(compared)
    frame = pd.DataFrame(rows)
    return frame.reindex(columns=[*(name for name in frame if name not in _LAST), *_LAST])


def _add_verdicts(compared: list[tuple[Row, Pairs]]) -> None:
    verdicts = paired.verdicts([pairs.tested for _, pairs in compared])
    for (row, pairs), verdict in zip(compared, verdicts, strict=True):
        row.update(verdict=verdict.words, **{key: getattr(verdict, key) for key in _OF_THE_TEST})
        row["ties"] = pairs.gain.n - verdict.wins - verdict.losses
        row.update(zip(("gain", "gain_low", "gain_high"), pairs.gain[:3], strict=True))
        row["gain_is_relative"] = pairs.is_relative


def _row(contest: Contest, one: Finalist) -> Row:
    entry, protocol = one.entry, contest.protocol
    tuning = [run for study in entry.studies for run in study.tuning]
    trained = one.values("loss")[[bool(runs) for runs in one.by_study]]
    row = {
        "settings": " ".join(f"{key}={value}" for key, value in one.tuned.items()),
        "metric": contest.judged,
        **dict(zip(("median", "low", "high"), one.estimate(contest.judged)[:3], strict=True)),
        "verdict": "baseline",
        "baseline": protocol.baseline,
        **dict.fromkeys(_OF_THE_TEST, math.nan),
        "seeds": trained.size,
        "seeds_failed": int(np.isinf(trained).sum()),
        "select": entry.select,
        "tuning_runs": len(tuning),
        "tuning_runs_failed": int(np.isnan(choice.scores(tuning, entry.select, protocol)).sum()),
        "at_edge": " ".join(one.edges),
        "target_metric": contest.target[0],
        "target": contest.target[1],
        "seeds_reached": int(np.isfinite(contest.costs[entry.optimizer]["step"]).sum()),
        "grad_evals_to_target": contest.to_target(one, "grad_evals"),
        "verdict_on": protocol.verdict_on,
        "studies": protocol.studies,
        "is_best": one in contest.winners,
        "steps_to_target": contest.to_target(one, "step"),
        "state_bytes": one.typical("state_bytes"),
        "perturbations": one.typical("perturbations"),
        "no_effect": " ".join(entry.no_effect),
    }
    row |= _accuracy(contest, one)
    for key, value in one.settings.items():
        row[path := entry.paths[key]] = value
        if protocol.studies > 1 and not entry.space[key].choices:
            row |= {f"{path}_low": min(one.chosen(key)), f"{path}_high": max(one.chosen(key))}
    return row


def _accuracy(contest: Contest, one: Finalist) -> Row:
    if not (name := contest.accuracy):
        return {}
    return dict(zip((name, f"{name}_low", f"{name}_high"), one.estimate(name)[:3], strict=True))


def varied(everything: list[Contest]) -> pd.DataFrame:
    """A row for each value of a ``vary.``, compared with the winner that it was changed from."""
    rows, compared = [], []
    for contest, one, names in _each(everything):
        for key, values in one.entry.varies.items() if one.runs else ():
            for value in values:
                arm = one.varied(key, value)
                row = names | {"key": key, "value": value, "metric": contest.judged}
                row.update(
                    zip(("median", "low", "high"), arm.estimate(contest.judged), strict=False)
                )
                rows.append(row := row | _accuracy(contest, arm))
                compared.append((row, contest.compare(arm, one)))
    _add_verdicts(compared)
    return pd.DataFrame(rows)


def studies(everything: list[Contest]) -> pd.DataFrame:
    """A row per problem, optimizer and study: its winner, and the median of its final seeds."""
    return pd.DataFrame(
        names
        | {"study": number, "metric": contest.judged, "median": np.median(values)}
        | {one.entry.paths[key]: value for key, value in study.settings.items()}
        for contest, one, names in _each(everything)
        for number, (study, values) in enumerate(
            zip(one.entry.studies, one.values(contest.judged), strict=True)
        )
    )


def tuning(everything: list[Contest]) -> pd.DataFrame:
    """A row per draw."""
    rows = []
    for contest, one, names in _each(everything):
        for number, study in enumerate(one.entry.studies):
            scores = choice.scores(study.tuning, contest.select, contest.protocol)
            for place, (run, draw) in enumerate(zip(study.tuning, study.draws, strict=True)):
                row = names | {"run": run.name, "select": contest.select, "score": scores[place]}
                row |= {"chosen": place == study.best, "study": number}
                rows.append(row | {one.entry.paths[key]: value for key, value in draw.items()})
    frame = pd.DataFrame(rows)
    return frame[[*frame.columns.drop("study"), "study"]]


def costs(everything: list[Contest]) -> pd.DataFrame:
    """A row per problem, optimizer and seed: the costs to the target, a step's time, the state."""
    frames = [
        contest.costs[one.entry.optimizer]
        .rename_axis("seed")
        .reset_index()
        .assign(**names, compiled=one.is_compiled, state_bytes=one.state_bytes)
        .assign(study=np.indices(one.seeds.shape)[0].ravel())
        for contest, one, names in _each(everything)
    ]
    later = "compiled", "study", "seconds_per_step", "state_bytes"
    return pd.concat(frames, ignore_index=True)[
        ["problem", "optimizer", "seed", *targets.COSTS, *later]
    ]
