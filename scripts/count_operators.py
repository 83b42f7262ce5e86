"""Count torch's operator calls in one step over a ResNet-18's parameters.

On a GPU the number of calls decides the time. The meta device takes the path that a GPU takes.
It has no memory, so the Triton kernel's launches are only counted.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
import torchvision
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from pgdot import PAGDOT, PGD, PGDOT
from pgdot.optim.backend import gpu
from pgdot.optim.perturbation import noise

OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "PGDOT": PGDOT,
    "PAGDOT": PAGDOT,
    "PGDOT, window": partial(PGDOT, window=1.0),
    "PGDOT, moments": partial(PGDOT, counts="moments"),
    "PGD": PGD,
}


class ReadsOnes(TorchFunctionMode):
    """Meta tensors have no values, so this stands in for the trigger's read."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ == "tolist":
            return torch.ones(args[0].shape).tolist()
        return func(*args, **(kwargs or {}))


class Calls(TorchDispatchMode):
    work = views = launches = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.is_view:
            self.views += 1
        else:
            self.work += 1
        return func(*args, **(kwargs or {}))


def count(
    make: Callable[..., Optimizer],
    params: list[Tensor],
    warm_up: int = 50,
    with_kernel: bool = False,
) -> list[Calls]:
    """For a step that only tests the gradient's norm, and for one that perturbs."""
    for param in params:
        param.grad = torch.zeros_like(param)
    optimizer, found = make(params, grad_threshold=0, cooldown=0, seed=0), []
    with (
        ReadsOnes(),
        patch.object(gpu, "_is_in_memory", return_value=with_kernel),
        patch.object(noise, "is_trusted"),
        patch.object(gpu, "_launch") as launch,
    ):
        for _ in range(warm_up):
            optimizer.step()
        for threshold in (0, torch.inf):
            optimizer.param_groups[0]["grad_threshold"] = threshold
            with Calls() as calls:
                optimizer.step()
            calls.launches = launch.call_count
            found.append(calls)
    return found


def resnet_parameters() -> list[Tensor]:
    with torch.device("meta"):
        return list(torchvision.models.resnet18().parameters())


if __name__ == "__main__":
    print("Calls that compute or allocate, with the kernel's launches")
    for name, make in OPTIMIZERS.items():
        plain, without = count(make, resnet_parameters())
        calls = count(make, resnet_parameters(), with_kernel=True)[1]
        print(
            f"{name:<16} plain {plain.work:<4} perturbing {calls.work + calls.launches:<5} "
            f"without Triton {without.work}"
        )
