"""The device, threads and memory of a run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import joblib
import psutil
import torch

from pgdot.config.schema import Settings
from pgdot.errors import InputError
from pgdot.problems.base import Problem

_OPTIMIZER_COPIES = 5  # the iterate, its gradient, and Adam's or the noise's tensors


@dataclass(frozen=True)
class Allocation:
    """Where a run will execute: beside how many others, and with what memory if not here."""

    workers: int = 1
    remote: bool = False
    remote_bytes: float = float("inf")


def accelerator(settings: Settings) -> str:
    if settings.device == "cuda" and not torch.cuda.is_available():
        raise InputError("device=cuda, but torch finds no GPU here: use device=cpu")
    return "cuda" if settings.device != "cpu" and torch.cuda.is_available() else "cpu"


def threads(settings: Settings, problem: Problem, allocation: Allocation) -> int:
    if settings.threads:
        return settings.threads
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK") or joblib.cpu_count(only_physical_cores=True))
    share = max(1, cores // allocation.workers)
    # The built-in problems are so small that a thread pays only when it has seeds to itself.
    return min(share, max(1, settings.num_seeds // 8)) if problem.closed_form else share


@contextmanager
def cpu_mode(n_threads: int) -> Iterator[None]:
    previous = torch.get_num_threads()
    # A dead unit's momentum decays to denormal numbers, which many processors handle slowly.
    torch.set_flush_denormal(True)
    torch.set_num_threads(n_threads)
    try:
        yield
    finally:
        torch.set_num_threads(previous)
        torch.set_flush_denormal(False)


def estimate_bytes(settings: Settings, problem: Problem, history_length: int) -> int:
    copies = history_length + _OPTIMIZER_COPIES
    logs = 4096 + 32 * (problem.steps_per_epoch or 0)
    per_seed = copies * problem.d * problem.dtype.itemsize + problem.working_bytes() + logs
    return settings.num_seeds * per_seed


def check_memory(
    settings: Settings, problem: Problem, history_length: int, allocation: Allocation
) -> None:
    needed = estimate_bytes(settings, problem, history_length)
    if allocation.remote:
        free = allocation.remote_bytes
    elif accelerator(settings) == "cuda":
        free = torch.cuda.mem_get_info()[1] / allocation.workers
    else:
        free = _host_bytes() / allocation.workers
    if needed > free:
        options = ["num_seeds"] if settings.num_seeds > 1 else []
        options += ["optimizer.history"] if history_length > _OPTIMIZER_COPIES else []
        options += ["problem.n_hidden"] if hasattr(problem, "n_hidden") else []
        options += ["hydra.launcher.n_jobs"] if allocation.workers > 1 else []
        raise InputError(
            f"this run needs about {needed / 2**30:,.1f} GiB of memory and has "
            f"{free / 2**30:,.1f} GiB: lower {' or '.join(options) or 'the size of the problem'}"
        )


def _host_bytes() -> float:
    # The total, not what is free now: a refusal should not depend on what else is running.
    limit = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # a container's limit; "max" if it has none
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
