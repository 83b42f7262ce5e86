"""The study's report: verdicts, the paper's figures, and why the method works where it does."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from pgdot import experimental
from pgdot.analysis.html import pages
from pgdot.analysis.html.pages import Picture, Section, Table
from pgdot.analysis.stats import outcomes
from pgdot.analysis.stats.failed_runs import failed_rows, usable_runs
from pgdot.analysis.stats.series import Series, to_panels, to_series
from pgdot.results.runs import Run
from pgdot.study import figures, findings, rivals, tables
from pgdot.study.claims import PERTURBED, Claim, judge
from pgdot.study.design import Design
from pgdot.study.escape_times import ConfirmingRules
from pgdot.study.evidence import StudyRuns
from pgdot.study.rules import Rules, where_run

_BANDS = "Curves are medians over seeds, with bands from the first to the third quartile."
_RULES = (
    "A claim is a set of checks, and has the verdict of its least favourable one. A check holds if "
    "its whole 95% interval is on the claimed side of the threshold, and does not hold if none of "
    "it is. Otherwise it is inconclusive, or too small to tell if a ratio is surely within 2% of 1."
)
_CONFIRMING = (
    "Each figure compares the steps that two optimizers need to get under a loss level, averaged "
    "over all levels from the start down to the lowest that either reaches. Under 1, the first is "
    "faster. It is the geometric mean over random instances, with a 95% interval. The verdicts on "
    "Examples 2 and 3 use this rule. It was written after a first study, whose rule had one fixed "
    "level for each problem. A full study gets its runs from: pgdot reproduce --only confirm."
)
_RIVALS = (
    "Weight decay is not in the paper. Networks have 32 hidden units and start with all weights "
    "near −1. The table has the seeds that escaped, and in brackets the median final loss."
)


def write_study_report(root: Path) -> Path:
    design, everything = Design.load(root), usable_runs(root)
    folders = [(run.folder.path.parent, run) for run in everything if run.folder]

    def series(*parts: str) -> list[Series]:
        own = {root / part for part in parts}
        return to_series(run for folder, run in folders if folder in own)

    fixed, first = series("example1", "example4"), series("example2", "example3")
    evidence = StudyRuns(design, fixed + first)
    variants, decayed = series("ablations"), series("rivals")
    judged = evidence if design.quick else StudyRuns(design, fixed + series("confirm"))
    claims, plateau_findings, plateau_sections = judge(ConfirmingRules(judged)), [], []
    if (root / "plateau").is_dir():
        plateau_findings, plateau_sections = experimental.plateau_report(root / "plateau")
    sections = [
        findings.section(evidence, claims, variants, decayed, plateau_findings),
        *_claims(claims, StudyRuns(design, first)),
        *_rivals(decayed),
        *_examples(root, evidence),
        *_reasons(evidence, variants),
        *_walk(root / "walk"),
        *plateau_sections,
        *_troubles(root, everything),
    ]
    if panels := to_panels(evidence.series):
        frame = outcomes.frame(panels)
        table = Table("results", frame, outcomes.readable(frame), f"{len(frame)} rows")
        sections.append(Section("Every setting", outcomes.NOTE, tables=[table]))
    title = "Occupation-time-adapted perturbations: a reproduction"
    return pages.write_study(root, title, _lead(design, everything, claims), sections)


def _lead(design: Design, runs: list[Run], claims: list[Claim]) -> str:
    complete, checks = sum(run.complete for run in runs), [c for one in claims for c in one.checks]
    ran = {check.problem for check in where_run(checks)}
    missing = dict.fromkeys(check.problem for check in checks if check.problem not in ran)
    sentences = []
    if design.quick:
        sentences.append("This is the quick study, so its verdicts are provisional.")
    sentences.append(f"The study has {complete:,} complete runs.")
    if complete < len(runs):
        sentences.append(f"Another {len(runs) - complete} are not complete.")
    if missing:
        sentences.append(f"The claims were not tested on: {', '.join(missing)}.")
    sentences.append(_BANDS)
    if design.cifar10_jpeg:
        sentences.append(
            "CIFAR-10 is a JPEG copy, whose pixels differ slightly from the official archive's."
        )
    return " ".join(sentences)


def _claims(judged: list[Claim], first: StudyRuns) -> Iterator[Section]:
    checks = tables.checks_frame(judged)
    claims = tables.claims_by_data_set(checks)
    if first.design.quick:
        claims.loc[claims.verdict != "not run", "verdict"] += " (provisional)"
    shown = [
        Table("claims", claims, claims),
        Table(None, checks, tables.weakest_checks(checks), "Each claim's least favourable check"),
        Table("checks", checks, tables.every_check(checks), f"All {len(checks)} checks"),
    ]
    yield Section("The paper's claims", _RULES, tables=shown)
    ratios = tables.passage_ratios(checks)
    shown = [] if ratios.empty else [Table(None, ratios, ratios)]
    if not (old := tables.checks_frame(judge(Rules(first))).query("n > 0")).empty:
        shown.append(Table("first_rule", old, tables.every_check(old), "By the first rule"))
    if shown:
        yield Section("Examples 2 and 3, over all levels", _CONFIRMING, tables=shown)


def _rivals(series: list[Series]) -> Iterator[Section]:
    if any(one.settings["optimizer.lr"] == rivals.PAPER_LR for one in series):
        caption = (
            "At the paper's learning rate of 0.01. Those that stay stuck lie on top of each other."
        )
        picture, frame = Picture("rivals", rivals.figure(series), caption), rivals.frame(series)
        table = Table("rivals", frame, rivals.readable(frame))
        yield Section("A rival: weight decay", _RIVALS, [picture], [table])


def _examples(root: Path, evidence: StudyRuns) -> Iterator[Section]:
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
        yield Section("Example 2: Airy regression", "", [Picture("example2", figure, caption)])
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


def _reasons(evidence: StudyRuns, variants: list[Series]) -> Iterator[Section]:
    if variants and (frame := tables.ablations(evidence, variants)).empty:
        yield Section("Ablations", "These are compared with example1 and example4: run those too.")
    elif variants:
        pictures = []
        if any(one.steps_per_epoch for one in variants):
            caption = "The paper counts a past iterate that equals the present one as left."
            pictures.append(Picture("ties", figures.ties(evidence, variants), caption))
        text = f"Networks have 32 hidden units and start from N(−1, 0.01). {outcomes.NOTE}"
        table = Table("ablations", frame, outcomes.readable(frame))
        yield Section("Ablations", text, pictures, [table])
    if not (frame := tables.end_points(evidence.series)).empty:
        text = (
            "The last iterates of up to five seeds a run that never escaped; networks have 32 "
            "hidden units and start from N(−1, 0.01). A strict saddle has a negative eigenvalue. "
            "A dead unit is active on no training image. Values are medians."
        )
        table = Table("end_points", frame, tables.readable_end_points(frame))
        yield Section("Where runs stall", text, tables=[table])


def _walk(folder: Path) -> Iterator[Section]:
    if (folder / "exponents.csv").exists():
        paths, growth, frame = (
            pd.read_csv(folder / f"{n}.csv") for n in ("paths", "growth", "exponents")
        )
        caption = f"{frame.walks[0]:,} walks of {frame.steps[0]:,} steps for each weight."
        text = "The exponent is fitted over the last two decades of t. The conjecture is 4/3."
        picture = Picture("walk", figures.walks(paths, growth), caption)
        table = Table("walks", frame, tables.readable_walks(frame))
        yield Section("The vertex-repelling walk", text, [picture], [table])


def _troubles(root: Path, runs: list[Run]) -> Iterator[Section]:
    if rows := failed_rows(root, runs):
        frame = pd.DataFrame(rows)
        text = "Diverged seeds count in the figures and tables. Runs that are not complete do not."
        folded = f"{len(rows)} runs" if len(rows) > 10 else None
        table = Table("troubled_runs", frame, frame, folded)
        yield Section("Unfinished, failed and diverged runs", text, tables=[table])
