"""``record=``: measure something at each logged step, and leave the run as it was."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from numpy.linalg import LinAlgError
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from pgdot import hessian
from pgdot.put_back import putting_back

# Lanczos's method stops once its error is under this share of the Hessian's largest eigenvalue.
_TOLERANCE, _RESTARTS = 2e-4, 100


@dataclass(frozen=True)
class ProbeInput:
    """What a probe is called with, for one seed at one logged step.

    A probe returns a number, or a dict of numbers. What it does to the model is undone.

    Attributes:
        step: The number of steps taken so far.
        seed: The seed.
        model: The module that is trained. For a plain function, one whose parameter is ``x``.
        params: Its trainable parameters.
        loss: Call it for the loss at ``params``, which autograd can differentiate. For a problem
            with data, that is the loss of the epoch's last batch.
    """

    step: int
    seed: int
    model: nn.Module
    params: Sequence[Tensor]
    loss: Callable[[], Tensor]

    @property
    def x(self) -> Tensor:
        """A copy of the parameters, as one vector."""
        return torch.cat([param.detach().flatten() for param in self.params])


Probe = Callable[[ProbeInput], Any]


def lambda_min(now: ProbeInput) -> float:
    """The Hessian's lowest eigenvalue. Under 0, the loss curves down in some direction."""
    from scipy.sparse.linalg import ArpackError  # slow to import

    # The fused kernels of attention and of cuDNN's RNNs have no second derivative.
    with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False):
        gradient, product = hessian.gradient_and_hessian(now.loss(), now.params)
    if not gradient.isfinite().all():
        return math.nan
    try:
        if len(gradient) <= hessian.DENSE:
            return hessian.lowest_eigenvalue(product, len(gradient))
        return hessian.extreme_eigenvalues(product, len(gradient), _TOLERANCE, _RESTARTS)[0]
    except (ArpackError, OverflowError, LinAlgError):
        return math.nan


def measure(name: str, probe: Probe, now: ProbeInput) -> dict[str, float]:
    """The probe's columns. It may keep a state of its own, and write files."""

    def loss() -> Tensor:
        with putting_back(now.model):  # so that each call has the same dropout masks
            return now.loss()

    with torch.inference_mode(False), torch.enable_grad(), putting_back(now.model):
        now.model.zero_grad()
        found = probe(replace(now, loss=loss))
    values = (
        {f"{name}/{k}": v for k, v in found.items()}
        if isinstance(found, Mapping)
        else {name: found}
    )
    for value in values.values():
        if not isinstance(value, Real) and math.prod(getattr(value, "shape", (0,))) != 1:
            got = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else type(value).__name__
            raise TypeError(f"it must return a number or a dict of numbers, but returned {got}")
    return {key: float(v if isinstance(v, Real) else v.item()) for key, v in values.items()}
