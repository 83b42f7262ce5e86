"""Count torch's operator calls in one step over a ResNet-18's parameters.

On a GPU the number of calls decides the time. The meta device takes the path that a GPU takes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torchvision
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from pgdot import PAGDOT, PGD, PGDOT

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
    work = views = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.views += func.is_view
        self.work += not func.is_view
        return func(*args, **(kwargs or {}))


def count(make: Callable[..., Optimizer], params: list[Tensor], warm_up: int = 50) -> list[Calls]:
    """For a step that only tests the gradient's norm, and for one that perturbs."""
    for param in params:
        param.grad = torch.zeros_like(param)
    optimizer, found = make(params, grad_threshold=0, cooldown=0, seed=0), []
    with ReadsOnes():
        for _ in range(warm_up):
            optimizer.step()
        for threshold in (0, torch.inf):
            optimizer.param_groups[0]["grad_threshold"] = threshold
            with Calls() as calls:
                optimizer.step()
            found.append(calls)
    return found


if __name__ == "__main__":
    print("Calls that compute or allocate (and views, which launch nothing)")
    for name, make in OPTIMIZERS.items():
        with torch.device("meta"):
            params = list(torchvision.models.resnet18().parameters())
        plain, perturbing = (f"{c.work:5} ({c.views})" for c in count(make, params))
        print(f"{name:<16} plain {plain:<14} perturbing {perturbing}")
