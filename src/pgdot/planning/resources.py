"""Choose a run's device and threads, share GPUs among workers, and refuse a run that cannot fit."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import psutil
import torch
from filelock import FileLock, Timeout
from torch.nn.attention import SDPBackend, sdpa_kernel

from pgdot.config.schema import Beside, Plateau, Restart, Settings
from pgdot.errors import InputError, brief
from pgdot.problems.base import Problem

_OPTIMIZER_COPIES = 5  # the iterate, its gradient, and Adam's or the noise's tensors
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
log = logging.getLogger(__name__)

_CONTEXT_BYTES = 2**30  # what CUDA and its libraries take in each process
_PROCESS_BYTES = 2**29  # a rank, with torch and Lightning loaded
_WORKER_BYTES = 2**26  # a loader's worker, which shares most of its memory
_last_slot = 0


@dataclass(frozen=True)
class Allocation:
    """Where a run will execute."""

    workers: int = 1  #: how many runs share this machine
    parallel: bool = False  #: whether the launcher is one that runs them side by side
    gpus: tuple[int, ...] = ()  #: the GPU of each worker, if they use any
    remote: bool = False  #: whether it is another machine
    remote_bytes: float = float("inf")
    remote_gpu: bool = False
    nodes: int = 1  #: of a SLURM job
    tasks: int = 1  #: of a SLURM job, on all its nodes
    runs: int = 1  #: how many of the command's runs one process gets, finished or not
    in_benchmark: bool = False
    without_gpu: bool = False  #: a SLURM job that asked for none, though its node may have some

    @property
    def has_own_bar(self) -> bool:
        """Whether each run shows its progress."""
        return self.workers == 1 and not self.in_benchmark


def device(settings: Settings, allocation: Allocation) -> str | None:
    """None for another machine's GPU, on which nothing can be tried from here."""
    if settings.device == "auto" and (settings.compiled is True or allocation.without_gpu):
        return "cpu"
    if not allocation.remote:
        return choose_device(settings.device, parallel=allocation.parallel)
    on_gpu = settings.device == "cuda" or (settings.device == "auto" and allocation.remote_gpu)
    return None if on_gpu else "cpu"


def _physical_cores() -> int:
    return int(os.environ.get("SLURM_CPUS_PER_TASK") or joblib.cpu_count(only_physical_cores=True))


def cores() -> int:
    """Those that this process may use, within any limit that the user has set for its threads."""
    limits = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_LIMITS)
    return min([_physical_cores(), *(int(n) for n in limits if n.isdecimal() and int(n))])


def threads(
    settings: Settings,
    problem: Problem,
    allocation: Allocation,
    ranks: int = 1,
    is_compiled: bool = False,
) -> int:
    """``ranks`` is the number of the run's processes that share this task's cores."""
    if settings.threads:
        return settings.threads
    share = max(1, min(_physical_cores() // allocation.workers // ranks, cores()))
    # The built-in problems are so small that a thread pays only when it has seeds to itself.
    seeds_each = 1 if is_compiled else 8
    return min(share, max(1, settings.num_seeds // seeds_each)) if problem.closed_form else share


def check_tasks(devices: int, nodes: int, allocation: Allocation) -> None:
    """Each task of a SLURM job starts an equal share of its node's ranks."""
    if nodes > 1 and allocation.nodes != nodes:
        raise InputError(
            f"trainer.num_nodes={nodes} needs a SLURM job with as many nodes: add "
            "launcher=slurm_gpu or slurm_cpu, and give all its runs the same trainer.num_nodes"
        )
    if devices * nodes > 1 and (allocation.nodes != nodes or devices * nodes % allocation.tasks):
        raise InputError(
            f"the job's {allocation.tasks} tasks on {allocation.nodes} node(s) cannot share "
            f"trainer.devices={devices} and num_nodes={nodes}: leave hydra.launcher.tasks_per_node "
            "and nodes to pgdot"
        )
    if devices > 1 and allocation.gpus:
        raise InputError(
            "launcher=parallel gives each run one GPU: leave out either it or trainer.devices"
        )


def use_the_tasks_gpu(settings: Settings, allocation: Allocation) -> None:
    """Each task of a SLURM job tries its run on the GPU of its first rank."""
    if allocation.tasks == 1 or settings.device == "cpu" or not torch.cuda.is_available():
        return
    count, given = torch.cuda.device_count(), (settings.trainer or {}).get("devices")
    gpus = given if isinstance(given, list) else range(given if isinstance(given, int) else count)
    tasks_here = max(1, allocation.tasks // allocation.nodes)
    task = int(os.environ.get("SLURM_LOCALID", 0)) % tasks_here
    if gpus:
        torch.cuda.set_device(gpus[task * len(gpus) // tasks_here] % count)


def check_processes(devices: int, workers: int, allocation: Allocation) -> None:
    """``devices`` ranks on this node, each with so many workers in its loader."""
    free = allocation.remote_bytes if allocation.remote else _host_bytes()
    needed = devices * (_PROCESS_BYTES + workers * _WORKER_BYTES)
    if needed > free and (devices > 1 or workers):
        key, count = ("trainer.devices", devices) if devices > workers else ("num_workers", workers)
        raise InputError(
            f"{key}={count} starts as many processes, which need about {needed / 2**30:,.0f} GiB "
            f"of memory, and there are {free / 2**30:,.0f} GiB: lower it"
        )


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
    if isinstance(settings.escape, Plateau | Beside | Restart):
        copies = 2 * copies + 2  # a trial's copy of it all, and its pushes
    logs = 4096 + 32 * (problem.steps_per_epoch or 0)
    per_seed = copies * problem.d * problem.dtype.itemsize + problem.working_bytes() + logs
    return per_seed * (1 if settings.uses_trainer else settings.num_seeds)


def check_memory(
    settings: Settings,
    problem: Problem,
    history_length: int,
    allocation: Allocation,
    device: str | None,
) -> int:
    """Refuse a run that cannot fit, and give the bytes that it needs on its device."""
    needed = estimate_bytes(settings, problem, history_length)
    if device is None:
        return needed  # the job checks again, on its GPU
    if device == "cuda":
        needed += sum(data.nbytes for data in problem.buffers())
        sizes = gpu_bytes()
        free: float = max(sizes) if allocation.parallel else sizes[0]
    else:
        free = allocation.remote_bytes if allocation.remote else _host_bytes() / allocation.workers
    if needed > free:
        options = ["num_seeds"] if settings.num_seeds > 1 and not settings.uses_trainer else []
        options += ["optimizer.history"] if history_length > _OPTIMIZER_COPIES else []
        options += ["problem.n_hidden"] if hasattr(problem, "n_hidden") else []
        options += ["hydra.launcher.n_jobs"] if allocation.workers > 1 and device == "cpu" else []
        kind = "GPU memory" if device == "cuda" else "memory"
        raise InputError(
            f"this run needs about {needed / 2**30:,.1f} GiB of {kind} and has "
            f"{free / 2**30:,.1f} GiB: lower {' or '.join(options) or 'the size of the problem'}"
        )
    return needed


def _host_bytes() -> float:
    # The total, not what is free now: a refusal should not depend on what else is running.
    limit = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # a container's limit; "max" if it has none
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


# GPUs


def choose_device(wanted: str, *, parallel: bool) -> str:
    """The device's type. Parallel workers get a GPU only if they ask: each takes room on it."""
    if wanted == "cpu" or (wanted == "auto" and parallel):
        return "cpu"
    if not torch.cuda.is_available():
        if wanted == "cuda":
            raise InputError("device=cuda, but torch finds no GPU here: use device=cpu")
        return "cpu"
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # makes cuBLAS deterministic
    try:
        # A torch that was built without kernels for this GPU still calls it available.
        torch.ones(1, device="cuda").add_(1).item()
    except Exception as error:
        cause = f"this torch cannot run on the GPU ({brief(error)})"
        if wanted == "cuda":
            raise InputError(
                f"device=cuda, but {cause}: install a torch that supports it, or use device=cpu"
            ) from None
        log.warning("Training on the CPU, because %s.", cause)
        return "cpu"
    return "cuda"


def gpu_bytes() -> list[int]:
    """Each GPU's memory. The total, so that a refusal does not depend on what else is running."""
    count = torch.cuda.device_count()
    return [torch.cuda.get_device_properties(index).total_memory for index in range(count)]


def gpu_slots(sizes: list[int], needed: int, most: int) -> tuple[int, ...]:
    """The GPU of each worker: taken in turn, for as long as their memory lasts."""
    room = [size // (needed + _CONTEXT_BYTES) for size in sizes]
    turns = [gpu for turn in range(most) for gpu, fits in enumerate(room) if turn < fits]
    return tuple(turns[:most]) or (sizes.index(max(sizes)),)


@contextmanager
def claim_gpu(gpus: tuple[int, ...], folder: Path) -> Iterator[int]:
    """Wait for a free one of those slots, and give its GPU."""
    global _last_slot
    while True:
        for offset in range(len(gpus)):  # a worker keeps its GPU, where it has a context already
            slot = (_last_slot + offset) % len(gpus)
            try:
                held = FileLock(folder / f"gpu-slot-{slot}.lock").acquire(blocking=False)
            except Timeout:
                continue
            _last_slot = slot
            with held:
                yield gpus[slot]
            return
        time.sleep(0.5)


def gpu_circumstances() -> dict[str, Any]:
    """For a run's summary. TF32 is left as torch, or the user's code, has set it."""
    backends: Any = torch.backends
    if hasattr(backends.cudnn, "conv"):  # from torch 2.9 on, asking the older way can raise
        found = backends.cuda.matmul.fp32_precision, backends.cudnn.conv.fp32_precision
        matmul, convolution = (precision == "tf32" for precision in found)
    else:
        matmul, convolution = backends.cuda.matmul.allow_tf32, backends.cudnn.allow_tf32
    tf32 = {"matmul": matmul, "convolution": convolution}
    return {"gpu": torch.cuda.get_device_name(), "tf32": tf32}


@contextmanager
def deterministic(device: str, keeps_fused_attention: bool = False) -> Iterator[None]:
    """A resumed run can equal an unbroken one only if the GPU's kernels repeat themselves."""
    cudnn = torch.backends.cudnn
    before = cudnn.deterministic, cudnn.benchmark
    was_strict = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    cudnn.deterministic, cudnn.benchmark = True, False
    attention: AbstractContextManager[Any] = nullcontext()
    if device == "cuda" and not was_strict:
        torch.use_deterministic_algorithms(True, warn_only=True)
        if not keeps_fused_attention:  # whose backward pass repeats itself only in strict mode
            attention = sdpa_kernel(SDPBackend.MATH)
    try:
        with attention:
            yield
    finally:
        cudnn.deterministic, cudnn.benchmark = before
        if torch.are_deterministic_algorithms_enabled() or was_strict:  # a Trainer may set it too
            torch.use_deterministic_algorithms(was_strict, warn_only=only_warned)


def keeps_fused_attention(settings: Settings) -> bool:
    """Whoever sets ``trainer.deterministic`` has chosen: strict mode, or none."""
    return (settings.trainer or {}).get("deterministic") is not None
