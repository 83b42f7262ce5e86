"""Run the study's sweeps, part by part."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from functools import cache, partial
from pathlib import Path

from pgdot import experimental
from pgdot.config.composer import Composer
from pgdot.config.resolve import to_settings
from pgdot.config.spelling import quote
from pgdot.errors import InputError
from pgdot.results.runs import Run
from pgdot.study.design import OFFICIAL_CIFAR, PARTS, Design
from pgdot.sweep.launch import launch

log = logging.getLogger(__name__)

Show = Callable[[list[Run]], None]


def run_parts(
    composer: Composer,
    design: Design,
    root: Path,
    parts: Collection[str],
    overrides: list[str],
    show_incomplete: Show,
) -> int:
    """Train and measure. Returns the number of sweeps that are incomplete.

    The quick study is content with the data that it can get. The full one counts the rest.
    """
    missed, has_cifar = 0, cache(partial(_has_cifar, composer, overrides))
    for part in filter(parts.__contains__, PARTS):
        for stage in _stages(part, design, root):
            # As one command, so that no core waits for the end of a small sweep.
            jobs: list[list[str]] = []
            for folder, sweep in stage:
                if OFFICIAL_CIFAR in sweep and not has_cifar():
                    if not design.quick:
                        missed += 1
                    continue
                log.info("%s: %s", folder.relative_to(root).as_posix(), " ".join(sweep))
                command = [*sweep, *overrides, f"output_dir={quote(str(folder))}"]
                jobs += composer.grid(composer.sweep_master(command)) or []
            if jobs and not _completes(composer, overrides, jobs, show_incomplete):
                missed += 1
        from pgdot.study.measurements import measure

        measure(part, design, root)
    return missed


def _has_cifar(composer: Composer, overrides: list[str]) -> bool:
    from pgdot.planning.load_data import load_data

    config = composer.master([OFFICIAL_CIFAR, *overrides], multirun=True)
    try:
        load_data(to_settings(config, config.hydra.runtime.choices))
    except InputError as error:
        log.warning("The runs on CIFAR-10 are left out. %s", error)
        return False
    return True


def _stages(part: str, design: Design, root: Path) -> Iterable[list[tuple[Path, list[str]]]]:
    """A stage has the sweeps that can run together, each with its folder."""
    if part == "plateau":
        return experimental.plateau_stages(root / part, design.quick)
    return [[(root / part, sweep) for sweep in design.sweeps(part)]]


def _completes(
    composer: Composer, overrides: list[str], jobs: list[list[str]], show_incomplete: Show
) -> bool:
    """A stage that cannot start does not stop the others."""
    output = next(override for override in jobs[0] if override.startswith("output_dir="))
    try:
        runs = launch(composer, [*overrides, output], multirun=True, grid=jobs).runs()
    except InputError as error:
        log.error("%s", error)
        return False
    if incomplete := [run for run in runs if not run.complete]:
        show_incomplete(incomplete)
    log.info("  %s", ", ".join(f"{n} {s}" for s, n in Counter(r.status for r in runs).items()))
    return not incomplete
