"""Check every job of a command before the first one trains."""

import logging
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from pgdot.config import schema
from pgdot.config.resolve import to_settings
from pgdot.errors import InputError
from pgdot.results.sweep import SweepRecord

if TYPE_CHECKING:
    from pgdot.training.resources import Allocation

log = logging.getLogger(__name__)

Checked = schema.Settings | InputError


def check_configs(configs: list[DictConfig], typed_keys: set[str]) -> list[Checked]:
    """Each job's settings, or why it is refused. Needs no torch, so that typos answer at once."""
    checked: list[Checked] = []
    for config in configs:
        try:
            checked.append(to_settings(config, config.hydra.runtime.choices))
        except InputError as error:
            checked.append(error)
    valid = _valid(checked)
    lengths = {"steps" if settings.steps else "epochs" for settings in valid}
    for typed in {"steps", "epochs"} & typed_keys:
        if not lengths & typed_keys:
            raise InputError(
                f"{typed} has no effect on {valid[0].problem.name}: set {lengths.pop()} instead"
            )
    for output_dir in {settings.output_dir for settings in valid}:
        _check_writable(output_dir)
    return checked


def _valid(checked: list[Checked]) -> list[schema.Settings]:
    """The settings of the jobs that can run. If none can, the command ends here."""
    valid = [entry for entry in checked if isinstance(entry, schema.Settings)]
    if not valid:
        raise InputError("\nError: ".join(dict.fromkeys(map(str, checked))))
    return valid


def _check_writable(output_dir: Path) -> None:
    try:
        output_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=output_dir, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        why = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot write to output_dir {output_dir} ({why}): choose another"
        ) from None


def allocation(master: DictConfig, n_jobs: int | None, output_dir: Path) -> "Allocation":
    """Where the launcher will run the jobs."""
    launcher = master.hydra.launcher
    kind = launcher._target_.rpartition(".")[2]
    if kind == "SlurmLauncher" and shutil.which("sbatch") is None:
        raise InputError(
            "sbatch is not on the PATH, so this is no SLURM login node: go to one, "
            "or use launcher=parallel"
        )
    if kind in ("SlurmLauncher", "LocalLauncher") and set("%\n\\") & set(str(output_dir)):
        raise InputError(f"SLURM misreads the % or \\ in {output_dir}: choose another output_dir")

    import joblib

    from pgdot.training.resources import Allocation

    if kind == "SlurmLauncher":
        return Allocation(remote=True, remote_bytes=(launcher.mem_gb or float("inf")) * 2**30)
    if kind == "JoblibLauncher":
        workers = joblib.effective_n_jobs(launcher.n_jobs)
        return Allocation(workers=min(workers, n_jobs or workers))
    return Allocation(workers=n_jobs or 1) if kind == "LocalLauncher" else Allocation()


def register(
    configs: list[DictConfig], checked: list[Checked], where: "Allocation", sweep: SweepRecord
) -> None:
    """Load the data, try the plug-ins and give each run its folder. Refusals are recorded."""
    from pgdot.cli.job import job_names
    from pgdot.training.plan import make_plan
    from pgdot.training.run import announce

    for number, entry in enumerate(checked):
        if isinstance(entry, schema.Settings):
            try:
                plan = make_plan(entry, where)
                announce(plan, sweep.id)
                sweep.note_run(number, plan.folder)
            except InputError as error:
                checked[number] = error
    _valid(checked)
    for number, (config, entry) in enumerate(zip(configs, checked, strict=True)):
        if isinstance(entry, InputError):
            names = job_names(config.hydra)
            log.warning("Refused %s: %s", names["overrides"], entry)
            sweep.note_refusal(number, names, str(entry))
