"""A benchmark's two sweeps: the tuning runs, and then the best settings on fresh seeds."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from pgdot.comparison import caveats, choice, controls, earlier, rerun, timing
from pgdot.comparison import protocol as protocols
from pgdot.comparison import suite as suites
from pgdot.comparison.design import Jobs, design
from pgdot.comparison.lineup import Lineup
from pgdot.comparison.record import Comparison, Study
from pgdot.comparison.sources import Sources
from pgdot.comparison.stage import OUTPUT, Stage
from pgdot.config.composer import Composer
from pgdot.errors import InputError
from pgdot.planning import resources
from pgdot.results.runs import Run
from pgdot.sweep import placement
from pgdot.sweep.launch import Batch
from pgdot.sweep.pool import Pool

log = logging.getLogger(__name__)


def compare(composer: Composer, words: list[str], all_cores: bool = False) -> Comparison:
    """With ``all_cores`` it may start workers, unless the user has chosen a launcher."""
    sources, suite = Sources(composer), suites.named_in(words, composer)
    protocol, typed = protocols.split(suite.around(words) if suite else words)
    folders = [word.removeprefix(OUTPUT) for word in typed if word.startswith(OUTPUT)]
    overrides = [o for o in composer.respell(typed, multirun=True) if not o.startswith(OUTPUT)]
    root = Path(folders[-1].strip("'\"") if folders else "benchmark").expanduser().absolute()
    before, master = earlier.stored(root), composer.sweep_master(overrides)
    lineup = None
    if suite:
        protocol.suite, protocol.suite_version = suite.name, suite.version
        if protocol.store:
            suites.check_may_store(words)
        lineup = Lineup(suite, composer, overrides, protocol)
    runnable = (
        lineup.runnable if lineup else design(composer, master, protocol, before.get("entries", []))
    )
    processes = _share_cores(runnable, master) if all_cores else 1
    if lineup:
        lineup.check_stored_runs(root, overrides)
    entries = lineup.entries(root) if lineup else [jobs.entry for jobs in runnable]
    comparison = Comparison(root, protocol, entries, _command(words, composer))
    everything = [jobs for jobs in runnable if not jobs.entry.stored_in]
    sources.add(jobs.settings.plain() for jobs in everything)
    stages = []
    if everything:
        _announce(comparison, everything)
        is_fresh = everything[0].settings.fresh
        sources.warn_of_edited_helpers(root / "runs" / ".helpers.json", is_fresh)
        stages = _train(comparison, everything, composer, overrides, processes, sources, master)

    comparison.pace = _pace(stages, comparison) or before.get("pace", 1.0)
    if any(stage.trained for stage in stages) or not _has_entries_of(before, comparison):
        comparison.step_seconds = timing.where_runs_differ(comparison, runnable)
    else:
        comparison.step_seconds = before.get("step_seconds", {})
    earlier.keep(comparison)
    comparison.save()
    rerun.write(comparison, composer, words, sources)
    if lineup and protocol.store:
        lineup.store()
    return comparison


def _train(
    comparison: Comparison,
    everything: list[Jobs],
    composer: Composer,
    overrides: list[str],
    processes: int,
    sources: Sources,
    master: DictConfig,
) -> list[Stage]:
    tuning, final = Stage(comparison.root, "tuning"), Stage(comparison.root, "final")
    for jobs, number, study in _studies(everything):
        study.tuning = tuning.add([jobs.tuning(values, number) for values in study.draws])
    final_runs = comparison.protocol.studies * sum(jobs.final_runs for jobs in everything)
    with Pool(processes, len(tuning) + final_runs) as pool:
        batch = Batch(everything[0].configs, pool)
        tuning.train(composer, overrides, batch)
        _check_unchanged(sources)
        sources.add(run.config for run in comparison.runs)
        for jobs, number, study in _studies(everything):
            _choose(jobs, number, study, final)
        _check_any_trained(comparison)
        first_controls = controls.of_first_winners(everything, final)
        pool.expect(len(final) - final_runs)
        final.train(composer, overrides, batch)
        again = Stage(comparison.root, controls.FOLDER)
        suspects = [
            (first, controls.of_later_winners(first, again))
            for first in first_controls
            if first.is_the_same
        ]
        if len(again) > 0:
            pool.expect(len(again))
            again.train(composer, overrides, batch)
    if pool.has_workers or not (placement.stays_here(master) and _has_one_code(comparison)):
        _check_unchanged(sources)
    sources.add(run.config for run in comparison.runs)
    for first, later in suspects:
        if all(control and control.is_the_same for control in later):
            first.jobs.entry.no_effect[first.key] = first.values
    return [tuning, final]


def _studies(everything: list[Jobs]) -> Iterator[tuple[Jobs, int, Study]]:
    """One whole study after another: its runs share their batches, and it tells the time left."""
    for number in range(everything[0].protocol.studies):
        for jobs in everything:
            yield jobs, number, jobs.entry.studies[number]


def _share_cores(everything: list[Jobs], master: DictConfig) -> int:
    """Give each run its threads, however short the benchmark. Returns how many run at a time."""
    has_launcher = master.hydra.runtime.choices.get("launcher") or not placement.stays_here(master)
    if has_launcher or placement.needs_hydras_launcher(master):
        return 1
    if not everything or not all(jobs.suits_one_core for jobs in everything):
        return 1
    for jobs in everything:
        if jobs.settings.threads is None:
            jobs.overrides.append("threads=1")
    return max(1, resources.cores() // max(jobs.settings.threads or 1 for jobs in everything))


def _check_any_trained(comparison: Comparison) -> None:
    if all(study.best is None for entry in comparison.trained for study in entry.studies):
        why = next((run.summary["error"] for run in comparison.runs if "error" in run.summary), "")
        raise InputError(
            f"every tuning run failed or diverged. {why or 'Search lower learning rates'}"
        )


def _has_entries_of(stored: dict[str, Any], comparison: Comparison) -> bool:
    return bool(stored.get("entries") == comparison.plain()["entries"])


def _command(words: list[str], composer: Composer) -> list[str]:
    """As it can be given again from the same folder. Paths outside that are left to fill in."""
    found = list(words)
    if composer.config_dir:
        is_here = Path(composer.config_dir) == Path.cwd()
        found.append(f"--config-dir={'.' if is_here else composer.config_dir}")
    here = f"={Path.cwd() / '_'}".removesuffix("_")
    return [rerun.without_folders(word.replace(here, "="), ".../") for word in found]


def _announce(comparison: Comparison, everything: list[Jobs]) -> None:
    protocol, studies = comparison.protocol, list(_studies(everything))
    log.info(
        "%d tuning runs, and then %d final runs with %d fresh seeds for each of %d best settings.",
        sum(len({tuple(draw.values()) for draw in study.draws}) for _, _, study in studies),
        sum(jobs.final_runs for jobs, _, _ in studies),
        *(protocol.final_seeds, len(studies)),
    )
    for warning in caveats.before_training(comparison):
        log.warning("%s", warning)


def _choose(jobs: Jobs, number: int, study: Study, final: Stage) -> None:
    entry = jobs.entry
    study.best = choice.best(study.tuning, entry.select, jobs.protocol, entry.target)
    if study.best is None:
        return
    study.final = final.add(jobs.final(study.settings, number))
    for key, values in entry.varies.items():
        changed = {value: jobs.final(study.settings | {key: value}, number) for value in values}
        study.varied[key] = {value: final.add(own, "varied") for value, own in changed.items()}


def _check_unchanged(sources: Sources) -> None:
    if names := sources.changed():
        raise InputError(
            f"{', '.join(names)} was changed while the benchmark ran, so its runs would be of "
            "different code. Undo that to go on, or keep it, and give the same command again"
        )


def _has_one_code(comparison: Comparison) -> bool:
    """Whether all final runs have the code that their settings were chosen with."""

    def code(run: Run) -> dict[str, str]:
        return {key: value for key, value in run.settings.items() if key.endswith("_code")}

    studies = (study for entry in comparison.entries for study in entry.studies)
    return all(
        code(run) == code(study.tuning[study.best or 0]) for study in studies for run in study.final
    )


def _pace(stages: list[Stage], comparison: Comparison) -> float | None:
    """None unless this command has trained most of the runs."""
    trained = [run for stage in stages for run in stage.trained]
    inside = sum(run.summary["train_seconds"] for run in trained)
    if not inside or 2 * len(trained) < len({run.name for run in comparison.runs}):
        return None
    return round(sum(stage.seconds for stage in stages) / inside, 3)
