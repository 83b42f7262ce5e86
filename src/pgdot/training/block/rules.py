"""Read an optimizer as the numbers that the compiled steps take, if they can take its steps."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import optim

from pgdot.optim import PAGD, PAGDOT, PGD, PGDOT, Perturbed, PerturbedOptimizer
from pgdot.optim.interop.optimizers import decouples_weight_decay
from pgdot.optim.options import LEFT_SHARE_OF_TIES

SGD, NESTEROV, ADAM, RMSPROP = range(4)
NO_NOISE, BALL, OCCUPATION = range(3)
_OURS = (PGD, PAGD, PGDOT, PAGDOT)


class Descent(NamedTuple):
    kind: int
    weight_decay: float = 0.0
    beta1: float = 0.0  #: or SGD's momentum
    beta2: float = 0.0  #: or RMSprop's alpha
    eps: float = 0.0
    decoupled_decay: float = 0.0


class Perturbation(NamedTuple):
    kind: int = NO_NOISE
    radius: float = 0.0
    grad_threshold: float = 0.0
    cooldown: int = 0
    reevaluates: bool = False
    rule: np.ndarray = np.zeros(4)  #: as the optimizers' kernel takes it


def base_of(optimizer: Any) -> Any:
    return optimizer.base_optimizer if type(optimizer) is Perturbed else optimizer


def descent_of(optimizer: Any) -> Descent | None:
    """None for a subclass too, which may change anything."""
    base = base_of(optimizer)
    kind, group = type(base), base.param_groups[0]
    if group.get("maximize") or (kind in _OURS and base is not optimizer):
        return None
    decay, momentum = (float(group.get(key) or 0) for key in ("weight_decay", "momentum"))
    if kind in _OURS or (kind is optim.SGD and not group["dampening"]):
        return Descent(NESTEROV if group.get("nesterov", True) else SGD, decay, momentum)
    if kind in (optim.Adam, optim.AdamW):
        added, decoupled = (0.0, decay) if decouples_weight_decay(base) else (decay, 0.0)
        beta1, beta2 = map(float, group["betas"])
        return Descent(ADAM, added, beta1, beta2, float(group["eps"]), decoupled)
    if kind is optim.RMSprop and not (momentum or group["centered"]):
        return Descent(RMSPROP, decay, 0.0, float(group["alpha"]), float(group["eps"]))
    return None


def perturbation_of(optimizer: Any, d: int) -> Perturbation | None:
    if not isinstance(optimizer, PerturbedOptimizer):
        return Perturbation()
    (options,) = optimizer._groups()
    radius, threshold = float(options["radius"]), float(options["grad_threshold"])
    trigger = radius, threshold, int(options["cooldown"]), bool(optimizer._reevaluate)
    if any(optimizer._parts):
        return None
    if not optimizer.activity.has_history:
        return Perturbation(BALL, *trigger)
    if options["counts"] != "exact" or options["history"] is None:
        return None
    ties, step = LEFT_SHARE_OF_TIES[options["ties"]], radius / math.sqrt(d)
    rule = np.array([ties, options["window"], options["alpha"], step], float)
    return Perturbation(OCCUPATION, *trigger, rule)
