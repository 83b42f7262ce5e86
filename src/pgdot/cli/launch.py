"""Run a command's jobs through Hydra."""

import logging
import os

from pgdot.cli import preflight
from pgdot.cli.workers import workers_save_first
from pgdot.config import schema, spelling
from pgdot.config.composer import Composer
from pgdot.errors import InputError, brief
from pgdot.results.sweep import SweepRecord

log = logging.getLogger(__name__)


def launch(composer: Composer, overrides: list[str], multirun: bool) -> SweepRecord:
    """Check and run the jobs. What became of them is in the record."""
    master = composer.master(overrides, multirun=True)
    multirun = multirun or str(master.hydra.mode).endswith("MULTIRUN")
    if multirun:
        grid = composer.grid(master)
    elif master.hydra.runtime.choices["hydra/launcher"] != "basic":
        raise InputError("a launcher runs only sweeps: add -m")
    else:
        grid = [composer.master(overrides, multirun=False)]
    typed_keys = {override.lstrip("+").partition("=")[0] for override in overrides}
    checked = preflight.check_configs(grid or [master], typed_keys)
    output_dir = next(s.output_dir for s in checked if isinstance(s, schema.Settings))
    allocation = preflight.allocation(master, len(grid) if grid else None, output_dir)
    sweep = SweepRecord.new(output_dir)
    if grid:
        preflight.register(grid, checked, allocation, sweep)
    if allocation.remote:
        log.info("Submitting to SLURM. To follow the runs: pgdot status %s", output_dir)

    from pgdot.cli.job import Job

    job = Job(sweep, allocation, composer.import_folders)
    folder = spelling.quote(str(sweep.path))
    overrides = [*overrides, f"hydra.sweep.dir={folder}", f"hydra.run.dir={folder}"]
    start = composer.hydra.multirun if multirun else composer.hydra.run
    try:
        with workers_save_first(sweep):
            start(composer.config_name, job, overrides)
    except Exception as error:  # a launcher's own trouble; the table shows which runs it cost
        if os.environ.get("HYDRA_FULL_ERROR"):
            raise
        if not sweep.runs():
            raise InputError(f"the sweep could not start: {brief(error)}") from error
        log.error("the launcher stopped: %s. HYDRA_FULL_ERROR=1 shows more.", brief(error))
    return sweep
