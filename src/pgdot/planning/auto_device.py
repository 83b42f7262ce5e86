"""``device=auto``: the CPU where a step is too small to gain from a GPU, and else the GPU."""

from collections.abc import Callable

import torch

from pgdot.config.schema import Settings
from pgdot.errors import InputError
from pgdot.planning import resources
from pgdot.planning.resources import Allocation
from pgdot.problems.base import Problem
from pgdot.results.folder import RunFolder
from pgdot.results.runs import Run

# The arithmetic of a forward pass, over all seeds, up to which the CPU is taken to be faster: about
# what it does while a GPU waits for a step's launches. scripts/benchmark_gpu.py checks them.
_TINY_FLOPS, _COMPILED_FLOPS = 10**7, 10**8


def device_of(
    settings: Settings, allocation: Allocation, folder: RunFolder, on_the_cpu: Callable[[], Problem]
) -> str | None:
    """None for another machine's GPU. ``on_the_cpu`` builds the problem there."""
    if settings.device != "auto" or allocation.remote or not torch.cuda.is_available():
        return resources.device(settings, allocation)
    has_begun = folder.checkpoint.exists() and not settings.fresh
    began_on = Run.read(folder).summary.get("device") if has_begun else None
    if began_on == "cuda" and not allocation.without_gpu:  # also in a parallel worker
        return resources.choose_device("auto", parallel=False)
    if began_on == "cpu" or _is_small(settings, on_the_cpu):
        return "cpu"
    return resources.device(settings, allocation)


def _is_small(settings: Settings, on_the_cpu: Callable[[], Problem]) -> bool:
    if settings.uses_trainer:  # only a fit would tell
        return False
    try:
        problem = on_the_cpu()
        is_compiled = problem.closed_form and settings.compiled is not False
        most = (_COMPILED_FLOPS if is_compiled else _TINY_FLOPS) / settings.num_seeds
        return problem.least_flops <= most and problem.flops <= most
    except InputError:  # the user's code may need the GPU
        return False
