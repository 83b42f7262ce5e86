"""What a reader must mind about a benchmark: before it trains, and in its results."""

import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pgdot.analysis.stats import paired
from pgdot.comparison import cells, choice
from pgdot.comparison.cells import listed, many, name_of
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.record import Comparison, Entry
from pgdot.comparison.scores import Contest, Finalist
from pgdot.comparison.tables import Row
from pgdot.results.runs import Run

_STUDIES = 10  # at which the verdict's error rates are measured
_HARDLY = 0.01  # of the untrained model's loss
ONE_STUDY = "One tuning: the verdicts are about these settings, and not about the optimizers."


def before_training(comparison: Comparison) -> Iterator[str]:
    protocol, comparisons = comparison.protocol, _comparisons(comparison)
    if lack := too_few(protocol, comparisons):
        yield lack
    arms = sum(len(values) for entry in comparison.entries for values in entry.varies.values())
    if lack := too_few(protocol, arms):
        yield f"{lack} Those are the values of vary."
    if protocol.studies == 1 and comparisons:
        yield (
            "One study compares the settings that it finds, and gives no verdict on the "
            f"optimizers. For that, add studies={_enough_studies(comparison)}."
        )
    yield from dict.fromkeys(filter(None, map(_schedules, comparison.by_problem().values())))


def _comparisons(comparison: Comparison) -> int:
    protocol, names = comparison.protocol, (entry.optimizer for entry in comparison.entries)
    return protocol.largest_family(name for name in names if name != protocol.baseline)


def too_few(protocol: Protocol, comparisons: int) -> str | None:
    if not comparisons or protocol.pairs >= (needed := paired.seeds_needed(comparisons)):
        return None
    if protocol.suite and protocol.studies == 1:  # more seeds would need the rivals trained
        return "A first look has too few seeds for a verdict."
    key = "studies" if protocol.studies > 1 else "final_seeds"
    return (
        f"There are too few {protocol.units} for a verdict: "
        f"with {many(comparisons, 'comparison')}, it needs {key}={needed} or more."
    )


def _enough_studies(comparison: Comparison) -> int:
    return max(_STUDIES, paired.seeds_needed(_comparisons(comparison)))


def _schedules(entries: list[Entry]) -> str | None:
    own, constant = ([e.optimizer for e in entries if e.schedule == k] for k in ("own", "constant"))
    if not (own and constant):
        return None
    return (
        f"The learning rate of {listed(constant)} is constant, which favours {listed(own)} with "
        "its own schedule: add scheduler=warmup_cosine."
    )


def for_a_verdict(comparison: Comparison) -> tuple[str, str] | None:
    """After one study: a sentence, and the command that it leads up to."""
    if comparison.protocol.studies > 1 or not _comparisons(comparison):
        return None
    studies = _enough_studies(comparison)
    seconds = sum({run.name: run.summary["train_seconds"] for run in comparison.runs}.values())
    minutes = max(1, round((studies - 1) * comparison.pace * seconds / 60))
    wait = many(minutes, "minute") if minutes < 120 else many(round(minutes / 60), "hour")
    text = (
        f"For a verdict on the optimizers, repeat the tuning {studies} times. That keeps these "
        f"runs, and takes about {wait} more at their pace:"
    )
    words = [w for w in comparison.command if not w.lstrip("+").startswith(("studies=", "fresh="))]
    command = shlex.join(["pgdot", "benchmark", *words]) if words else "the same command, with"
    return text, f"{command} studies={studies}"


def warnings(contest: Contest, table: pd.DataFrame, of_stored: bool = True) -> list[str]:
    """``of_stored`` includes those about a suite's stored rivals."""
    found = list(filter(None, [_schedules([one.entry for one in contest.finalists])]))
    name, level = contest.target
    start = choice.starting_value(contest.baseline.runs, name)
    if not contest.baseline.entry.target and level > start - _HARDLY * abs(start):
        found.append(
            f"The baseline's {name_of(name)} ends hardly under the untrained model's loss, so the "
            f"default target says little: set target.{name}=LEVEL."
        )
    for one, row in zip(contest.finalists, cells.rows_of(contest, table), strict=True):
        if of_stored or not one.entry.stored_in:
            found += [f"{one.entry.optimizer}: {text}" for text in _troubles(one, row)]
    return found


def _troubles(one: Finalist, row: Row) -> Iterator[str]:
    entry, studies = one.entry, one.protocol.studies

    def in_studies(count: int) -> str:
        return f" in {count} of {studies} studies" if studies > 1 else ""

    for key, (end, count) in one.edges.items():
        value = f", {one.settings[key]}," if studies == 1 else ""
        yield (
            f"the best {key}{value} is at the {end} edge of the values tried from its range "
            f"({entry.space[key]}){in_studies(count)}, so a better one may lie beyond."
        )
    for key, (first, second) in entry.no_effect.items():
        yield (
            f"{key} has no effect on {'any study' if studies > 1 else 'the tuning'}'s winner, and "
            f"is left out of the chosen settings: {first} and {second} give the same run."
        )
    for key, values in entry.varies.items() if one.runs else ():
        results = [one.varied(key, value).values("loss") for value in values]
        if len(values) > 1 and all(np.array_equal(own, one.values("loss")) for own in results):
            yield f"vary.{key} has no effect: each value ends at the winner's very loss."
    if count := one.studies_unperturbed:
        yield (
            f"the chosen setting never perturbed{in_studies(count)}, so there it is just its base "
            "optimizer."
        )
    if not entry.space:
        yield "it has nothing to search, so it was not tuned."
    if failed := row["tuning_runs_failed"]:
        error = _first_error([run for study in entry.studies for run in study.tuning])
        yield f"{failed} of {row['tuning_runs']} tuning runs failed or diverged{error}."
    if failed := row["seeds_failed"]:
        yield f"{failed} of {row['seeds']} final seeds failed or diverged{_first_error(one.runs)}."


def _first_error(runs: list[Run]) -> str:
    return next((f" ({run.summary['error']})" for run in runs if "error" in run.summary), "")
