"""Which device a run trains on."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from pgdot.errors import InputError, brief

log = logging.getLogger(__name__)

_CONTEXT_BYTES = 2**30  # what CUDA and its libraries take in each process
_last_slot = 0


def choose(wanted: str, *, parallel: bool) -> str:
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


def slots(sizes: list[int], needed: int, most: int) -> tuple[int, ...]:
    """The GPU of each worker: taken in turn, for as long as their memory lasts."""
    room = [size // (needed + _CONTEXT_BYTES) for size in sizes]
    turns = [gpu for turn in range(most) for gpu, fits in enumerate(room) if turn < fits]
    return tuple(turns[:most]) or (sizes.index(max(sizes)),)


@contextmanager
def claim(gpus: tuple[int, ...], folder: Path) -> Iterator[int]:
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


@contextmanager
def deterministic(device: str) -> Iterator[None]:
    """A resumed run can equal an unbroken one only if the GPU's kernels repeat themselves."""
    cudnn = torch.backends.cudnn
    before = cudnn.deterministic, cudnn.benchmark
    strict = device == "cuda" and not torch.are_deterministic_algorithms_enabled()
    cudnn.deterministic, cudnn.benchmark = True, False
    if strict:
        torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        cudnn.deterministic, cudnn.benchmark = before
        if strict:
            torch.use_deterministic_algorithms(False)
