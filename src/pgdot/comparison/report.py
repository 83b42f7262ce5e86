"""Write a benchmark's page, with its figures, CSV files and LaTeX tables."""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from pgdot import atomic
from pgdot.analysis.html import pages
from pgdot.analysis.html.pages import Picture
from pgdot.comparison import (
    caveats,
    cells,
    figures,
    headline,
    latex,
    method,
    scores,
    standings,
    tables,
)
from pgdot.comparison.record import Comparison
from pgdot.comparison.scores import Contest
from pgdot.results.identity import slug

#: Those beside the page.
FILES = (
    *(f"{name}.csv" for name in ("table", "costs", "tuning", "studies", "varied", "standings")),
    *(f"{name}.tex" for name in ("table", "caption", "costs", "settings", "ablation", "standings")),
)


def write_report(comparison: Comparison, everything: list[Contest] | None = None) -> Path:
    root, everything = comparison.root, everything or scores.contests(comparison)
    table, varied = tables.table(everything), tables.varied(everything)
    pages.write_csv(table, root / "table.csv")
    pages.write_csv(tables.costs(everything), root / "costs.csv")
    pages.write_csv(tables.tuning(everything), root / "tuning.csv")
    pages.write_csv(tables.studies(everything), root / "studies.csv")
    atomic.write_text(root / "table.tex", latex.results(comparison, everything, table))
    atomic.write_text(root / "caption.tex", latex.caption(comparison, everything, table))
    atomic.write_text(root / "costs.tex", latex.costs(everything, table))
    atomic.write_text(root / "settings.tex", latex.settings(everything))
    if len(varied):
        pages.write_csv(varied, root / "varied.csv")
        atomic.write_text(root / "ablation.tex", latex.ablation(everything, table, varied))
    ranked = standings.standings(everything, table) if standings.applies(everything) else None
    if ranked is not None:
        pages.write_csv(ranked, root / "standings.csv")
        text = latex.standings(
            standings.cells(ranked, comparison.protocol.baseline), standings.reading(everything)
        )
        atomic.write_text(root / "standings.tex", text)
    return pages.write_benchmark(
        root,
        itertools.chain(_sections(everything, table, varied), [_across(everything, table, ranked)]),
        title="Benchmark of optimizers",
        one_study=caveats.ONE_STUDY,
        advice=caveats.for_a_verdict(comparison),
        caption=method.caption(everything, table),
        axes=figures.AXES,
    )


def _sections(
    everything: list[Contest], table: pd.DataFrame, varied: pd.DataFrame
) -> Iterator[tuple[dict[str, Any], Iterable[Picture]]]:
    for number, contest in enumerate(everything, 1):
        protocol = contest.protocol
        about_costs = f"{method.about_the_target(contest)} {method.about_the_seconds(contest)}"
        section = {
            "title": contest.problem,
            "headline": headline.headline(contest, table),
            "about": method.about(contest),
            "results": cells.results(contest, table),
            "best": [one.entry.optimizer for one in contest.winners],
            "reading": (
                f"The verdict and the gain are about the {cells.name_of(contest.judged)}, against "
                f"{protocol.baseline}. A gain over 0 is an improvement, and the best median is "
                f"bold. {method.statistics(protocol, table)}"
            ),
            "warnings": caveats.warnings(contest, table),
            "ablation": cells.ablation(contest, varied),
            "about_costs": about_costs,
            "costs": cells.costs(contest),
            "curves": _curves(contest),
            "settings": cells.settings(contest),
        }
        yield section, _pictures(contest, f"{number:02}-{slug(contest.problem)}")


def _across(
    everything: list[Contest], table: pd.DataFrame, ranked: pd.DataFrame | None
) -> tuple[dict[str, Any], Iterable[Picture]]:
    caption = (
        "For each factor, the share of problems on which an optimizer's median seed reached the "
        "target with at most so many times the gradients of the fastest. Higher is better."
    )
    profile = Picture("profile", figures.performance_profile(table), caption)
    section: dict[str, Any] = {"title": "Across problems"}
    if ranked is None:
        return section, [profile]
    section["lead"] = standings.headline(ranked, everything)
    section["standings"] = standings.cells(ranked, everything[0].protocol.baseline)
    section["best"] = list(ranked["optimizer"][ranked["place"] == 1])
    section["reading"] = standings.reading(everything)
    if everything[0].protocol.suite:
        section["reading"] += f" {method.about_the_suite(everything)}"
    return section, [
        Picture("standings", figures.standings(ranked, table), "The mean ranks."),
        profile,
    ]


def _curves(contest: Contest) -> dict[str, Any]:
    """As ``benchmark.js`` takes them."""

    def plain(values: Iterable[float]) -> list[float | None]:
        return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values]

    rows = []
    for one, style in figures.styled(contest):
        curves = {
            cost: dict(zip(("x", "y", "low", "high"), map(plain, curve), strict=True))
            for cost in figures.AXES
            if (curve := one.curve(contest.plotted, cost))
        }
        rows.append({"label": one.entry.optimizer, "look": style, "curves": curves})
    name, level = contest.target
    return {
        "title": cells.name_of(contest.plotted),
        "target": plain([level])[0] if name == contest.plotted else None,
        "rows": rows,
        "raceEnds": {cost: figures.end_of_the_race(contest, cost) for cost in figures.AXES},
    }


def _pictures(contest: Contest, name: str) -> Iterator[Picture]:
    for cost in figures.AXES:  # the page has these as charts
        yield Picture(f"{name}-{cost}", figures.curves(contest, cost), "")
    for key in dict.fromkeys(key for one in contest.finalists for key in one.entry.varies):
        caption = (
            f"The winners with {key} alone changed: medians and their intervals. A hollow mark at "
            "the edge failed or diverged."
        )
        yield Picture(f"{name}-vary-{slug(key)}", figures.sensitivity(contest, key), caption)
    over = ", as a median over the studies" if contest.protocol.studies > 1 else ""
    caption = f"The best tuning run so far{over}. A curve that still improves needs more runs."
    yield Picture(f"{name}-tuning_runs", figures.tuning_budget(contest), caption)
    spaces = (one.entry.space.items() for one in contest.finalists if not one.entry.stored_in)
    for key in dict.fromkeys(key for space in spaces for key, own in space if not own.choices):
        caption = (
            f"Each tuning run against its {key}; its other settings vary too. A ring marks a "
            "winner. Hollow marks at the edge failed, diverged, or are among the worst 15%."
        )
        yield Picture(f"{name}-by-{slug(key)}", figures.tuning_runs(contest, key), caption)
