"""What differs between launchers (serial, joblib, SLURM): their resources, limits and signals."""

import dataclasses
import math
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from pgdot.errors import InputError
from pgdot.results.sweep import SweepRecord

if TYPE_CHECKING:
    from pgdot.planning.resources import Allocation

_SLURMS_DEFAULT = 1001
_GRACE_SECONDS = 10
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def kind(master: DictConfig) -> str:
    return str(master.hydra.launcher._target_).rpartition(".")[2]


def stays_here(master: DictConfig) -> bool:
    """Whether the jobs run in this process."""
    return kind(master) == "BasicLauncher"


def check(master: DictConfig, output_dir: Path) -> None:
    if kind(master) == "SlurmLauncher" and shutil.which("sbatch") is None:
        raise InputError(
            "sbatch is not on the PATH, so this is not a SLURM login node: go to one, "
            "or use launcher=parallel"
        )
    if kind(master) in ("SlurmLauncher", "LocalLauncher") and set("%\n\\") & set(str(output_dir)):
        raise InputError(f"SLURM misreads the % or \\ in {output_dir}: choose another output_dir")


def ask_for_devices(master: DictConfig, trainers: list[dict[str, Any]]) -> None:
    """Ask SLURM for a task and a GPU for each of ``trainer.devices``, unless the user has."""
    if kind(master) != "SlurmLauncher":
        return
    given = (options.get("devices", 1) for options in trainers)
    devices = {len(n) if isinstance(n, list) else n for n in given}
    nodes, launcher = {options.get("num_nodes", 1) for options in trainers}, master.hydra.launcher
    if not all(type(n) is int and n > 0 for n in devices | nodes):
        return  # "auto" takes what the job is given, and anything else is refused later
    if launcher.nodes == 1 and len(nodes) == 1:
        launcher.nodes = nodes.pop()
    if launcher.gpus_per_node == 1:
        launcher.gpus_per_node = max(devices)
    if launcher.tasks_per_node == 1 and len(devices) == 1:
        launcher.tasks_per_node = devices.pop()


def most_jobs(master: DictConfig) -> int | None:
    """How many jobs one SLURM array may have. None for other launchers."""
    if kind(master) != "SlurmLauncher":
        return None
    try:
        command = ["scontrol", "show", "config"]
        text = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        text = ""
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", text)
    return max(1, min(map(int, limits), default=_SLURMS_DEFAULT))  # at 0, arrays are switched off


def needs_hydras_launcher(master: DictConfig) -> bool:
    """Whether the jobs go to another machine, or the user has Hydra do something for each."""
    hydra = master.hydra
    is_local = kind(master) in ("BasicLauncher", "JoblibLauncher")
    return not is_local or bool(hydra.callbacks or hydra.job.env_set or hydra.job.chdir)


def of_a_benchmark(master: DictConfig) -> "Allocation":
    """Whatever its size, and however much is finished: a run's threads decide how it rounds."""
    return dataclasses.replace(allocation(master, None), in_benchmark=True)


def allocation(master: DictConfig, n_jobs: int | None, n_runs: int = 1) -> "Allocation":
    """For ``n_jobs`` unfinished jobs, of the command's ``n_runs``."""
    import joblib

    from pgdot.planning.resources import Allocation

    launcher = master.hydra.launcher
    if kind(master) == "SlurmLauncher":
        gpu = launcher.gpus_per_node or launcher.gpus_per_task or "gpu" in (launcher.gres or "")
        memory = (launcher.mem_gb or float("inf")) * 2**30
        size = {"nodes": launcher.nodes, "tasks": launcher.nodes * launcher.tasks_per_node}
        return Allocation(remote=True, remote_bytes=memory, remote_gpu=bool(gpu), **size)
    if kind(master) == "JoblibLauncher":
        workers = joblib.effective_n_jobs(launcher.n_jobs)
        each = math.ceil(n_runs / workers)
        return Allocation(workers=min(workers, n_jobs or workers), parallel=True, runs=each)
    if kind(master) == "LocalLauncher":
        return Allocation(workers=n_jobs or 1, parallel=True)
    return Allocation(runs=n_runs)


def share_gpus(master: DictConfig, where: "Allocation", needed: int) -> "Allocation":
    """Spread parallel workers over the GPUs, and have no more than their memory holds."""
    from pgdot.planning import resources

    if not where.parallel:
        return where
    resources.choose_device("cuda", parallel=True)  # refuses a machine without a usable GPU
    gpus = resources.gpu_slots(resources.gpu_bytes(), needed, where.workers)
    if "n_jobs" in master.hydra.launcher:
        master.hydra.launcher.n_jobs = len(gpus)
    return dataclasses.replace(where, workers=len(gpus), gpus=gpus)


# joblib kills all of its workers as soon as one dies or the main process is interrupted. So on a
# signal each worker saves and then waits, and the main process goes on only when all have saved.


@contextmanager
def workers_save_first(sweep: SweepRecord) -> Iterator[None]:
    """For the main process: turn either signal into an interruption, once no run is running."""

    def stop(number: int, frame: FrameType | None) -> None:
        workers = multiprocessing.active_children()
        if workers:
            sweep.stop_file.touch()  # terminate() would kill them outright on Windows
        deadline = time.monotonic() + _GRACE_SECONDS
        while workers and time.monotonic() < deadline:
            if not any(run.status == "running" for run in sweep.runs()):
                break
            time.sleep(0.1)
        raise KeyboardInterrupt

    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def outlive_signals_if_worker(sweep: SweepRecord) -> None:
    def wait_to_be_killed(number: int, frame: FrameType | None) -> None:
        time.sleep(_GRACE_SECONDS + 1)
        os._exit(128 + number)

    if multiprocessing.current_process().name.startswith("Loky"):
        for number in _SIGNALS:
            signal.signal(number, wait_to_be_killed)
        if sweep.stop_file.exists():
            wait_to_be_killed(signal.SIGTERM, None)
