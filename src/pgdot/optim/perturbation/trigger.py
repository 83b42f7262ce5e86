"""When to perturb: ‖g‖ ≤ g_thres and t - t_noise > t_thres."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pgdot.optim.backend import shards
from pgdot.optim.backend.layout import ActiveParam, gradients, norms_of, row_norms
from pgdot.optim.interop.clipping import ClippingCheck
from pgdot.optim.options import Options

NEVER = -(2**62)
_RECHECK_STEPS = 100


@dataclass
class TriggerState:
    """Counters per row. They live on the host, so a step in cooldown reads nothing back.

    They are stored in a parameter group, which others copy shallowly, so none changes in place.
    """

    step: int
    perturbations: tuple[int, ...]
    t_noise: tuple[tuple[int, ...], ...]  # [group][row]
    streams: tuple[int, ...]
    parts: tuple[str, ...] = ()  # the description of the user's own weight, noise and trigger
    memory: tuple[dict[str, Any], ...] = ()  # the state of that trigger

    def as_dict(self) -> dict[str, Any]:
        """With the paper's parts, it has only the keys of earlier releases."""
        counters = dict(vars(self))
        if not self.parts:
            del counters["parts"], counters["memory"]
        return counters

    def with_new_group(self) -> "TriggerState":
        return replace(self, t_noise=(*self.t_noise, (NEVER,) * len(self.streams)))

    def armed(self, groups: list[Options]) -> bool:
        """Whether any row of any group is past its cooldown."""
        for options, t_noise in zip(groups, self.t_noise, strict=True):
            if options["radius"] > 0 and self.step - min(t_noise) > options["cooldown"]:
                return True
        return False

    def stuck(
        self, group: int, options: Options, norms: list[float], verdict: list[bool] | None = None
    ) -> tuple[int, ...]:
        """The rows of a group that are to be perturbed. A verdict replaces the test of the norm."""
        if options["radius"] == 0:
            return ()
        t_noise, threshold = self.t_noise[group], options["grad_threshold"]
        latest = self.step - options["cooldown"]
        if verdict is not None:
            return tuple(
                i for i, is_stuck in enumerate(verdict) if is_stuck and t_noise[i] < latest
            )
        return tuple(i for i, norm in enumerate(norms) if norm <= threshold and t_noise[i] < latest)

    def fired(self, stuck: dict[int, tuple[int, ...]], streams: list[int]) -> "TriggerState":
        """The counters after these rows of these groups were perturbed."""
        t_noise, perturbations = list(map(list, self.t_noise)), list(self.perturbations)
        for group, rows in stuck.items():
            for row in rows:
                t_noise[group][row] = self.step
                perturbations[row] = self.perturbations[row] + 1
        counters = tuple(perturbations), tuple(map(tuple, t_noise)), tuple(streams)
        return TriggerState(self.step, *counters, self.parts, self.memory)


Trigger = TriggerState  # as the pickles of earlier releases name it


class GradNormReader:
    """Reads ‖g‖ from the device, and warns of clipping and of noise that rounding would lose.

    Its state decides only about warnings, so it is not part of a state dict.
    """

    def __init__(self) -> None:
        self._clipping = ClippingCheck()
        self._next_resolution_check: float = 0

    def read(
        self, norms: Tensor, raw_norm: Tensor | None, members: list[ActiveParam], d: int, step: int
    ) -> list[float]:
        """Each row's ‖g‖ before any clipping. This is the step's one host read."""
        height, check = len(norms), step >= self._next_resolution_check
        sizes = _parameter_norms(members, height) if check else []
        raw = [] if raw_norm is None or height > 1 else [raw_norm]
        if not sizes and not raw:
            return norms.tolist()
        values = torch.cat([norms, *(value.to(norms) for value in raw + sizes)]).tolist()
        if check:
            warned = _warn_if_rounded_away(members, values[height + len(raw) :], height, d)
            self._next_resolution_check = math.inf if warned else step + _RECHECK_STEPS
        if raw and any(values[0] <= m.options["grad_threshold"] < values[1] for m in members):
            return [self._clipping.true_norm(gradients(members), *values[:2])]
        return values[:height]

    def warn_if_clipped(self, members: list[ActiveParam], norms: list[float]) -> None:
        if len(norms) == 1:
            self._clipping.before_perturbing(gradients(members), norms[0])


def _parameter_norms(members: list[ActiveParam], height: int) -> list[Tensor]:
    """Each parameter's norm, still on the device. Of several rows, the smallest."""
    params = [member.param for member in members]
    if height > 1 or any(map(shards.is_sharded, params)):
        return [row_norms([param], height).amin(0, keepdim=True) for param in params]
    return [norm.unsqueeze(0) for norm in norms_of(params)]


def _warn_if_rounded_away(
    members: list[ActiveParam], norms: list[float], height: int, d: int
) -> bool:
    """Warn, and return True, if the noise is too small for a dtype: in bfloat16, 1 + 0.001 = 1."""
    for (param, options, *_), norm in zip(members, norms, strict=True):
        noise, size = options["radius"] / math.sqrt(d), norm / math.sqrt(param.numel() / height)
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
