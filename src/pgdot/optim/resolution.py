"""Notice noise that is too small for the parameters' dtype: in bfloat16, 1 + 0.001 = 1."""

import math
import warnings

import torch
from torch import Tensor

from pgdot.optim.layout import row_norms
from pgdot.optim.members import Member

RECHECK_STEPS = 100


def magnitudes(members: list[Member], height: int) -> list[Tensor]:
    """Each parameter's root mean square, still on the device. Of several rows, the smallest."""
    return [
        row_norms([param], height).amin(0, keepdim=True) / math.sqrt(param.numel() / height)
        for param, *_ in members
    ]


def warn_if_lost(members: list[Member], sizes: list[float], d: int) -> bool:
    """Warn, and return True, if rounding would swallow the noise of any parameter."""
    for (param, options, *_), size in zip(members, sizes, strict=True):
        noise = options["radius"] / math.sqrt(d)
        if 0 < noise < size * torch.finfo(param.dtype).eps / 2 < math.inf:
            warnings.warn(
                f"the noise per coordinate, radius/sqrt(d) = {noise:.2g}, is under the resolution "
                f"of {param.dtype} for parameters of size {size:.2g}, so rounding loses it: "
                "raise radius, or keep the parameters in a wider dtype",
                RuntimeWarning,
                stacklevel=2,
            )
            return True
    return False
