"""A benchmark's two sweeps: the tuning runs, and then the best settings on fresh seeds."""

import logging
from pathlib import Path

from pgdot.comparison import protocol as protocols
from pgdot.comparison import rerun
from pgdot.comparison.design import design
from pgdot.comparison.record import Comparison, check_ended
from pgdot.config.composer import Composer
from pgdot.config.spelling import quote
from pgdot.errors import InputError
from pgdot.results.runs import Run
from pgdot.sweep.launch import launch

log = logging.getLogger(__name__)

_OUTPUT = "output_dir="


def compare(composer: Composer, words: list[str]) -> Comparison:
    protocol, typed = protocols.split(words)
    folders = [word.removeprefix(_OUTPUT) for word in typed if word.startswith(_OUTPUT)]
    overrides = [o for o in composer.respell(typed, multirun=True) if not o.startswith(_OUTPUT)]
    root = Path(folders[-1].strip("'\"") if folders else "benchmark").expanduser().absolute()
    everything = design(composer, composer.sweep_master(overrides), protocol)
    tuning = [[jobs.tuning(values, protocol) for values in jobs.entry.draws] for jobs in everything]
    log.info(
        "%d tuning runs, and then %d final runs with %d fresh seeds for each of %d best settings.",
        len({tuple(job) for own in tuning for job in own}),
        sum(len(jobs.final({}, protocol)) for jobs in everything),
        *(protocol.final_seeds, len(everything)),
    )
    found = _train(composer, overrides, root / "runs" / "tuning", tuning)
    final = []
    for jobs, runs in zip(everything, found, strict=True):
        jobs.entry.tuning = runs
        best = jobs.entry.best(protocol)
        final.append([] if best is None else jobs.final(jobs.entry.draws[best], protocol))
    if not any(final):
        why = next((r.summary["error"] for own in found for r in own if "error" in r.summary), "")
        raise InputError(
            f"every tuning run failed or diverged. {why or 'Search lower learning rates'}"
        )
    found = _train(composer, overrides, root / "runs" / "final", final)
    for jobs, runs in zip(everything, found, strict=True):
        jobs.entry.final = runs
    comparison = Comparison(root, protocol, [jobs.entry for jobs in everything])
    comparison.save()
    rerun.write(comparison, composer, words)
    return comparison


def _train(
    composer: Composer, overrides: list[str], folder: Path, groups: list[list[list[str]]]
) -> list[list[Run]]:
    """The runs of these groups of jobs. Equal jobs are one run."""

    def refuse(run: Run) -> None:
        raise InputError(f"{run.name}: {run.summary['error']}")

    place = _OUTPUT + quote(str(folder))
    jobs = list(dict.fromkeys(tuple(job) for group in groups for job in group))
    grid = [[*job, place] for job in jobs]
    noun = f"{folder.name} run"
    sweep = launch(composer, [*overrides, place], True, refuse, grid, noun, only_current=True)
    runs = sweep.runs()
    check_ended(runs)  # a refusal would be out of order
    by_job = dict(zip(jobs, runs, strict=True))
    return [[by_job[tuple(job)] for job in group] for group in groups]
