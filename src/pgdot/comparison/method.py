"""How a benchmark was made, in sentences, and as a caption for its table."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pgdot.analysis.stats import paired
from pgdot.comparison import cells, choice
from pgdot.comparison.caveats import ONE_STUDY, too_few
from pgdot.comparison.cells import listed, many, name_of, printed
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.scores import Contest
from pgdot.results.columns import column
from pgdot.version import __version__


def statistics(protocol: Protocol, table: pd.DataFrame, baseline: str | None = None) -> str:
    baseline = baseline or protocol.baseline
    comparisons = protocol.largest_family(table["optimizer"][table["wins"].notna()])
    interval = "95% intervals" if protocol.pairs > 5 else "their range"
    runs = many(protocol.tuning_runs, "quasi-random tuning run")
    if protocol.tuning_seeds > 1:
        runs += f" of {protocol.tuning_seeds} seeds each"
    seeds = many(protocol.final_seeds, "fresh seed")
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
    if lack := too_few(protocol, comparisons):
        return f"{text} {lack}"
    counted = many(comparisons, "comparison")
    if protocol.suite:
        counted = f"each optimizer's {counted}"
    return (
        f"{text} Each verdict compares {pairs}: Wilcoxon's signed-rank test at {paired.LEVEL:.0%}, "
        f"with Holm's correction for {counted}."
    )


def about(contest: Contest) -> str:
    training, chosen = _set_up(contest)
    return f"Training: {', '.join(training)}. {chosen}." if training else f"{chosen}."


def _set_up(contest: Contest) -> tuple[list[str], str]:
    """How the problem was trained, as far as that was not searched, and what chose the settings."""
    usual = (one for one in contest.finalists if one.entry.schedule != "own")
    entry = next(usual, contest.finalists[0]).entry
    searched = [entry.paths[key] for key in entry.space]
    fixed = {k: v for k, v in entry.studies[0].tuning[0].settings.items() if k not in searched}
    parts = [many(fixed[unit], unit[:-1]) for unit in ("epochs", "steps") if unit in fixed]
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


def about_the_target(contest: Contest) -> str:
    text = f"The target is {cells.target(contest)}"
    if contest.finalists[0].entry.target:
        return f"{text}."
    share = choice.TARGET_SHARE
    result = (
        "the baseline's result" if contest.protocol.studies == 1 else "the baseline's first study"
    )
    if column(contest.target[0]).is_loss:
        return f"{text}: {share:.0%} of the way from the untrained model to {result}."
    return f"{text}: within {1 - share:.0%} of {result}."


def about_the_seconds(contest: Contest) -> str:
    if any(one.step_seconds is not None for one in contest.finalists):
        return (
            "Seconds are the steps times the time of one step. That was measured for each "
            "optimizer in the same plain PyTorch loop, over the first steps of one winner. One "
            "that cannot run here has no seconds."
        )
    here = (one for one in contest.finalists if not one.entry.stored_in)
    summaries = [run.summary for one in here for run in one.runs if run.complete]
    text = "Seconds are those of the training steps, without evaluating, logging and saving."
    if any(len(summary["seeds"]) > 1 for summary in summaries):
        text += " They are those of all seeds, which train side by side."
    loops = {summary.get("stepped") for summary in summaries}
    is_under_the_trainer = all(summary["format_version"] > 1 for summary in summaries)
    if len(loops) > 1 or (None in loops and not is_under_the_trainer):
        text += " These optimizers may not have trained in the same loop: do not rank them by time."
    return text


def about_the_suite(everything: list[Contest]) -> str:
    protocol = everything[0].protocol
    entries = (one.entry for contest in everything for one in contest.finalists)
    names = dict.fromkeys(printed(entry.optimizer) for entry in entries if entry.stored_in)
    text = f"Suite {protocol.suite}, version {protocol.suite_version}"
    if protocol.changes:
        text += f", with another {listed(protocol.changes)}"
    text += f", with the stored results of {listed(names)}." if names else "."
    return f"{text} A ranking on these workloads may change with scale."


def caption(everything: list[Contest], table: pd.DataFrame) -> str:
    """For ``table.tex``: all that a reviewer must know."""
    protocol = everything[0].protocol
    baseline = printed(protocol.baseline or "")
    parts = [statistics(protocol, table, baseline), "The best median is bold."]
    if protocol.suite:
        parts.insert(0, about_the_suite(everything))
    if table["verdict"].isin(["better", "worse"]).any():
        parts.append(f"A raised + marks a result as better than {baseline}'s, and − as worse.")
    if protocol.studies == 1 and len(everything[0].finalists) > 1:
        parts.append(ONE_STUDY)
    set_ups = {contest.problem: _set_up(contest) for contest in everything}
    if training := _once_each({problem: own[0] for problem, own in set_ups.items()}):
        parts.append(f"Training: {'; '.join(training)}.")
    parts += [f"{text}." for text in _once_each({p: [own[1]] for p, own in set_ups.items()})]
    targets = _once_each({contest.problem: [cells.target(contest)] for contest in everything})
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
            printed(name) + ("" if count == len(everything) else f" on {many(count, 'problem')}")
            for name, count in Counter(one.entry.optimizer for one in found).items()
        ]
        if names:
            yield f"{text}: {listed(names)}."
