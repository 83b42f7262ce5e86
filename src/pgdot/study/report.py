"""The study's report: verdicts, the paper's figures, and why the method works where it does."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from pgdot.analysis import outcomes, page
from pgdot.analysis.groups import Series, to_panels, to_series
from pgdot.analysis.page import Picture, Section, Table
from pgdot.analysis.troubles import troubles, usable_runs
from pgdot.results.runs import Run
from pgdot.study import figures, findings, sensitivity, tables
from pgdot.study.claims import PERTURBED, Claim, judge
from pgdot.study.design import Design
from pgdot.study.evidence import Evidence
from pgdot.study.plateau import report as plateau
from pgdot.study.plateau import scores

_BANDS = "Curves are medians over seeds, with bands from the first to the third quartile."
_RULES = (
    "A claim is a set of checks. A check holds if its whole 95% interval is on the claimed side of "
    "the threshold, and fails if none of it is. A claim holds if all of its checks hold, does not "
    "hold if any fails, and is otherwise inconclusive. Where a problem is random, the unit of the "
    "statistics is the instance; elsewhere it is the seed."
)


def write_study_report(root: Path) -> Path:
    design, everything = Design.load(root), usable_runs(root)
    runs = [r for r in everything if r.folder and root / "plateau" not in r.folder.path.parents]
    is_variant = [
        run.folder is not None and run.folder.path.parent.name == "ablations" for run in runs
    ]
    evidence = Evidence(
        design, to_series(r for r, v in zip(runs, is_variant, strict=True) if not v)
    )
    variants = to_series(r for r, v in zip(runs, is_variant, strict=True) if v)
    lead = f"{sum(r.complete for r in everything)} of {len(everything)} runs are complete. {_BANDS}"
    if design.quick:
        lead = f"This is the quick study, so its verdicts are provisional. {lead}"
    if design.cifar10_jpeg:
        lead += (
            " CIFAR-10 is a JPEG copy, whose pixels differ slightly from the official archive's."
        )
    claims, beyond = judge(evidence), scores.results(root / "plateau")
    sections = [
        findings.section(evidence, claims, variants, beyond),
        _claims(claims, design),
        *_examples(root, evidence),
        *_reasons(evidence, variants),
        *_walk(root / "walk"),
        *plateau.sections(root / "plateau", beyond),
        *_troubles(root, everything),
    ]
    if panels := to_panels(evidence.series):
        frame = outcomes.frame(panels)
        table = Table("results", frame, outcomes.readable(frame), f"{len(frame)} rows")
        sections.append(Section("Every setting", outcomes.NOTE, tables=[table]))
    return page.write(root, "Occupation-time-adapted perturbations: a reproduction", lead, sections)


def _claims(judged: list[Claim], design: Design) -> Section:
    checks = tables.checks(judged)
    claims = tables.readable_claims(checks, provisional=design.quick)
    every = Table("checks", checks, tables.readable_checks(checks), f"All {len(checks)} checks")
    return Section("The paper's claims", _RULES, tables=[Table("claims", claims, claims), every])


def _examples(root: Path, evidence: Evidence) -> Iterator[Section]:
    ran = {one.settings["problem.name"] for one in evidence.series}
    if "staircase" in ran and (root / "example1/landscape.csv").exists():
        cubic, profile, landscape = (
            pd.read_csv(root / f"example1/{n}.csv") for n in ("cubic", "profile", "landscape")
        )
        caption = "PGDOT on x³ from x = 1, with lr 0.05, radius 0.1 and the full history."
        yield Section("Occupation times", "", [Picture("cubic", figures.cubic(cubic), caption)])
        figure = figures.example1(evidence, profile, landscape)
        caption = (
            "Nesterov's method is not in the paper's figure: it shows what momentum alone does."
        )
        yield Section("Example 1: the staircase", "", [Picture("example1", figure, caption)])
    if "airy" in ran and (root / "example2/fit.csv").exists():
        figure = figures.example2(evidence, pd.read_csv(root / "example2/fit.csv"))
        caption = "An instance is a random starting point. The curves' first steps are cut off."
        text = (
            "The verdicts use the escape level f(0)/2 = 0.0314, which lies on a plateau. The table "
            "repeats their checks at other levels: the share escaped, and ratios of escape steps."
        )
        levels = _table("airy_levels", sensitivity.airy_levels(evidence))
        yield Section(
            "Example 2: Airy regression", text, [Picture("example2", figure, caption)], levels
        )
    if ran & {"linear_quadratic", "phase_retrieval"}:
        caption = (
            "Where the gradient never falls to the threshold before the escape, nothing is "
            "perturbed and the curves coincide. Never escaping counts as the length of the run."
        )
        picture = Picture("example3", figures.example3(evidence), caption)
        yield Section("Example 3: linear-quadratic and phase retrieval", "", [picture])
    if ran & {"mnist", evidence.design.cifar}:
        grid = figures.networks(
            evidence, ("zero_mean", "negative_mean"), ("sgd", "adam", *PERTURBED)
        )
        appendix = figures.networks(
            evidence, ["negative_mean"], ("amsgrad", "rmsprop", "pgdot", "pagdot")
        )
        pictures = [
            Picture("example4", grid, "Stuck optimizers lie on top of each other at ln 10 = 2.30."),
            Picture("appendix", appendix, "Appendix F: AMSGrad and RMSProp from N(−1, 0.01)."),
        ]
        yield Section("Example 4: multilayer perceptrons", "", pictures)


def _table(name: str, frame: pd.DataFrame) -> list[Table]:
    return [Table(name, frame, tables.READABLE[name](frame))]


def _reasons(evidence: Evidence, variants: list[Series]) -> Iterator[Section]:
    if variants and (frame := tables.ablations(evidence, variants)).empty:
        yield Section("Ablations", "These are compared with example1 and example4: run those too.")
    elif variants:
        pictures = []
        if any(one.steps_per_epoch for one in variants):
            caption = "The paper counts a past iterate that equals the present one as left."
            pictures.append(Picture("ties", figures.ties(evidence, variants), caption))
        text = f"Networks have 32 hidden units and start from N(−1, 0.01). {outcomes.NOTE}"
        yield Section("Ablations", text, pictures, _table("ablations", frame))
    if not (frame := tables.end_points(evidence.series)).empty:
        text = (
            "The last iterates of up to five seeds a run that never escaped; networks have 32 "
            "hidden units and start from N(−1, 0.01). A strict saddle has a negative eigenvalue. "
            "A dead unit is active on no training image. Values are medians."
        )
        yield Section("Where runs stall", text, tables=_table("end_points", frame))


def _walk(folder: Path) -> Iterator[Section]:
    if (folder / "exponents.csv").exists():
        paths, growth, frame = (
            pd.read_csv(folder / f"{n}.csv") for n in ("paths", "growth", "exponents")
        )
        caption = f"{frame.walks[0]:,} walks of {frame.steps[0]:,} steps for each weight."
        text = "The exponent is fitted over the last two decades of t. The conjecture is 4/3."
        picture = Picture("walk", figures.walks(paths, growth), caption)
        yield Section("The vertex-repelling walk", text, [picture], _table("walks", frame))


def _troubles(root: Path, runs: list[Run]) -> Iterator[Section]:
    if rows := troubles(root, runs):
        frame = pd.DataFrame(rows)
        text = "Diverged seeds count in the figures and tables. Runs that are not complete do not."
        folded = f"{len(rows)} runs" if len(rows) > 10 else None
        table = Table("troubled_runs", frame, frame, folded)
        yield Section("Unfinished, failed and diverged runs", text, tables=[table])
