"""A benchmark's results, warnings and method in sentences, for the terminal, the page and LaTeX."""

import math
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pgdot.analysis.stats import paired
from pgdot.comparison import cells, choice
from pgdot.comparison.cells import listed, name_of, number, printed
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.record import Comparison, Entry
from pgdot.comparison.scores import Contest, Finalist
from pgdot.results.columns import column
from pgdot.version import __version__

_STUDIES = 10  # at which the verdict's error rates are measured
_HARDLY = 0.01  # of the untrained model's loss
ONE_STUDY = "One tuning: the verdicts are about these settings, and not about the optimizers."


def _many(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _names(finalists: list[Finalist]) -> str:
    return listed(one.entry.optimizer for one in finalists)


# What can be said before any training


def _comparisons(comparison: Comparison) -> int:
    return len(comparison.entries) - len(comparison.by_problem())


def before_training(comparison: Comparison) -> Iterator[str]:
    protocol, comparisons = comparison.protocol, _comparisons(comparison)
    if too_few := _too_few(protocol, comparisons):
        yield too_few
    arms = sum(len(values) for entry in comparison.entries for values in entry.varies.values())
    if too_few := _too_few(protocol, arms):
        yield f"{too_few} Those are the values of vary."
    if protocol.studies == 1 and comparisons:
        yield (
            "One study compares the settings that it finds, and gives no verdict on the "
            f"optimizers. For that, add studies={_enough_studies(comparison)}."
        )
    yield from dict.fromkeys(filter(None, map(_schedules, comparison.by_problem().values())))


def _too_few(protocol: Protocol, comparisons: int) -> str | None:
    if not comparisons or protocol.pairs >= (needed := paired.seeds_needed(comparisons)):
        return None
    key = "studies" if protocol.studies > 1 else "final_seeds"
    return (
        f"There are too few {protocol.units} for a verdict: "
        f"with {_many(comparisons, 'comparison')}, it needs {key}={needed} or more."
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


# The results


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
        return f"None reaches the target, {target(contest)}."
    text = (
        f"Fastest to {target(contest)}: {by_gradients}, with {_many(round(gradients), 'gradient')}"
    )
    if math.isinf(seconds):
        return f"{text}."
    if by_time == by_gradients:
        return f"{text} and {cells.duration(seconds)}."
    return f"{text}, and by the clock {by_time}, with {cells.duration(seconds)}."


def target(contest: Contest) -> str:
    name, level = contest.target
    return f"{name_of(name)} {number(level, name)}".strip()


def about(contest: Contest) -> str:
    training, chosen = _set_up(contest)
    return f"Training: {', '.join(training)}. {chosen}." if training else f"{chosen}."


def _set_up(contest: Contest) -> tuple[list[str], str]:
    """How the problem was trained, as far as that was not searched, and what chose the settings."""
    usual = (one for one in contest.finalists if one.entry.schedule != "own")
    entry = next(usual, contest.finalists[0]).entry
    searched = [entry.paths[key] for key in entry.space]
    fixed = {k: v for k, v in entry.studies[0].tuning[0].settings.items() if k not in searched}
    parts = [_many(fixed[unit], unit[:-1]) for unit in ("epochs", "steps") if unit in fixed]
    if "problem.batch_size" in fixed:
        parts.append(f"batches of {fixed['problem.batch_size']}")
    if "model.name" in fixed and "model" not in searched:
        parts.append(f"the model {fixed['model.name']}")
    if "scheduler.name" in fixed and "scheduler" not in searched:
        parts.append(f"the schedule {fixed['scheduler.name']}")
    elif entry.schedule == "constant":
        parts.append("constant learning rates")
    if "initialization.mean" in fixed:
        trap = ", which is a trap for ReLUs" if _starts_in_the_trap(fixed) else ""
        parts.append(f"weights that start around {fixed['initialization.mean']:g}{trap}")
    text = f"Settings were chosen by the {name_of(contest.select)}"
    if (share := fixed.get("val_share")) and contest.select.startswith("val"):
        text += f", on {share:.0%} of the training set"
        if fixed["problem.kind"] in ("dataset", "lightning"):
            text += " unless the problem has a validation set"
    if contest.judged == contest.select and "val_share" in fixed:
        text += ", and are judged by it too"
    return parts, text


def _starts_in_the_trap(settings: dict[str, object]) -> bool:
    is_relu = settings.get("problem.activation") == "relu"
    return is_relu and settings["initialization.name"] == "negative_mean"


def warnings(contest: Contest, table: pd.DataFrame) -> list[str]:
    found = list(filter(None, [_schedules([one.entry for one in contest.finalists])]))
    name, level = contest.target
    start = choice.starting_value(contest.baseline.runs, name)
    if not contest.baseline.entry.target and level > start - _HARDLY * abs(start):
        found.append(
            f"The baseline's {name_of(name)} ends hardly under the untrained model's loss, so the "
            f"default target says little: set target.{name}=LEVEL."
        )
    for one, row in zip(contest.finalists, cells.rows_of(contest, table), strict=True):
        found += [f"{one.entry.optimizer}: {text}" for text in _troubles(one, row)]
    return found


def _troubles(one: Finalist, row: cells.Row) -> Iterator[str]:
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
        yield f"{key} has no effect, and so is not tuned: {first} and {second} give the same run."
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
        runs = [run for study in entry.studies for run in study.tuning]
        error = next((f" ({run.summary['error']})" for run in runs if "error" in run.summary), "")
        yield f"{failed} of {row['tuning_runs']} tuning runs failed or diverged{error}."
    if failed := row["seeds_failed"]:
        error = next((f" ({r.summary['error']})" for r in one.runs if "error" in r.summary), "")
        yield f"{failed} of {row['seeds']} final seeds failed or diverged{error}."


# The method


def for_a_verdict(comparison: Comparison) -> tuple[str, str] | None:
    """After one study: a sentence, and the command that it leads up to."""
    if comparison.protocol.studies > 1 or not _comparisons(comparison):
        return None
    studies = _enough_studies(comparison)
    seconds = sum({run.name: run.summary["train_seconds"] for run in comparison.runs}.values())
    minutes = max(1, round((studies - 1) * comparison.pace * seconds / 60))
    wait = _many(minutes, "minute") if minutes < 120 else _many(round(minutes / 60), "hour")
    text = (
        f"For a verdict on the optimizers, repeat the tuning {studies} times. That keeps these "
        f"runs, and takes about {wait} more at their pace:"
    )
    words = [w for w in comparison.command if not w.lstrip("+").startswith(("studies=", "fresh="))]
    command = shlex.join(["pgdot", "benchmark", *words]) if words else "the same command, with"
    return text, f"{command} studies={studies}"


def method(protocol: Protocol, table: pd.DataFrame, baseline: str | None = None) -> str:
    baseline = baseline or protocol.baseline
    comparisons = int(table["wins"].notna().sum())
    interval = "95% intervals" if protocol.pairs > 5 else "their range"
    runs = _many(protocol.tuning_runs, "quasi-random tuning run")
    if protocol.tuning_seeds > 1:
        runs += f" of {protocol.tuning_seeds} seeds each"
    seeds = _many(protocol.final_seeds, "fresh seed")
    if protocol.studies > 1:
        text = (
            f"Medians over {protocol.studies} independent studies, with {interval}. In each study, "
            f"every optimizer gets {runs}, and its result is the median of its best setting on "
            f"{seeds}. All optimizers share a study's seeds."
        )
        pairs = f"an optimizer with {baseline}, study by study"
    else:
        text = f"Medians over {seeds}, with {interval}, of the best of {runs}."
        pairs = f"a best setting with that of {baseline}, seed by seed"
    if not comparisons:
        return text
    if too_few := _too_few(protocol, comparisons):
        return f"{text} {too_few}"
    return (
        f"{text} Each verdict compares {pairs}: Wilcoxon's signed-rank test at {paired.LEVEL:.0%}, "
        f"with Holm's correction for {_many(comparisons, 'comparison')}."
    )


def caption(everything: list[Contest], table: pd.DataFrame) -> str:
    """For ``table.tex``: all that a reviewer must know."""
    protocol = everything[0].protocol
    baseline = printed(protocol.baseline or "")
    parts = [method(protocol, table, baseline), "The best median is bold."]
    if table["verdict"].isin(["better", "worse"]).any():
        parts.append(f"A raised + marks a result as better than {baseline}'s, and − as worse.")
    if protocol.studies == 1 and len(everything[0].finalists) > 1:
        parts.append(ONE_STUDY)
    set_ups = {contest.problem: _set_up(contest) for contest in everything}
    if training := _once_each({problem: own[0] for problem, own in set_ups.items()}):
        parts.append(f"Training: {'; '.join(training)}.")
    parts += [f"{text}." for text in _once_each({p: [own[1]] for p, own in set_ups.items()})]
    targets = _once_each({contest.problem: [target(contest)] for contest in everything})
    parts.append(f"Costs are counted up to {listed(targets)}.")
    parts += [*_spaces(everything), *_caveats(everything), f"Made with pgdot {__version__}."]
    return " ".join(parts)


def _once_each(facts: dict[str, list[str]], whose: str = "({})") -> list[str]:
    """Each fact, with the names of those that it holds for, unless it does for all."""
    owners = defaultdict(list)
    for name, own in facts.items():
        for fact in dict.fromkeys(own):
            owners[fact].append(printed(name))
    return [
        fact if len(names) == len(facts) else f"{fact} {whose.format(listed(names))}"
        for fact, names in owners.items()
    ]


def _spaces(everything: list[Contest]) -> Iterator[str]:
    searched: dict[str, list[str]] = defaultdict(list)
    for entry in (one.entry for contest in everything for one in contest.finalists):
        keys = (key for key in entry.space if key not in entry.no_effect)
        searched[entry.optimizer] += [f"{key} ({entry.space[key]})" for key in keys]
    if ranges := _once_each(searched, "for {}"):
        yield f"Searched: {'; '.join(ranges)}."


def _caveats(everything: list[Contest]) -> Iterator[str]:
    """The warnings in short."""
    finalists = [one for contest in everything for one in contest.finalists]
    trained = [one for one in finalists if one.runs]
    kinds = {
        "With its own schedule": [one for one in finalists if one.entry.schedule == "own"],
        "Not tuned": [one for one in finalists if not one.entry.space],
        "No setting trained": [one for one in finalists if not one.runs],
        "A best value is at the edge of its range": [one for one in trained if one.edges],
        "A chosen setting never perturbed": [one for one in trained if one.studies_unperturbed],
        "Some runs failed, and rank last": [
            one for one in trained if np.isinf(one.values("loss")).any()
        ],
    }
    for text, found in kinds.items():
        names = [
            printed(name) + ("" if count == len(everything) else f" on {_many(count, 'problem')}")
            for name, count in Counter(one.entry.optimizer for one in found).items()
        ]
        if names:
            yield f"{text}: {listed(names)}."


def about_the_target(contest: Contest) -> str:
    text = f"The target is {target(contest)}"
    if contest.finalists[0].entry.target:
        return f"{text}."
    share = choice.TARGET_SHARE
    result = (
        "the baseline's result" if contest.protocol.studies == 1 else "the baseline's first study"
    )
    if column(contest.target[0]).is_loss:
        return f"{text}: {share:.0%} of the way from the untrained model to {result}."
    return f"{text}: within {1 - share:.0%} of {result}."
