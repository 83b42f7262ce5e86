"""Draw new weights of a usual size, the same however the model is laid out or sharded."""

import math

from torch import Tensor

from pgdot.optim.backend import shards, streams
from pgdot.stuck.replay.bundles import Bundle, bundles, real

_BIAS = 0.2  # fresh biases are positive, so that fewer ReLUs start dead


def usual_size(param: Tensor) -> float:
    """He's standard deviation for a layer's weights, which lets a signal through."""
    return math.sqrt(2 * len(param) / param.numel()) if param.ndim > 1 else 0.3


def uniform_pairs(bundle: Bundle, params: list[Tensor], stream: int) -> tuple[Tensor, ...]:
    """Two Unif(0, 1) for each of the bundle's coordinates."""
    positions = bundle.positions(params)
    return streams.uniform_pairs([stream], 0, positions, positions.device)[0].unbind(1)


def draw(params: list[Tensor], stream: int, kept: float = 0.0, size: float = 1.0) -> None:
    """``kept`` is the share of the old weights that stays, and ``size`` is against He's."""
    shares, sizes, means = zip(*(_blend(p, params, kept, size) for p in params), strict=True)
    for bundle in bundles(params):
        x, amount = bundle.gather(params), uniform_pairs(bundle, params, stream)[0]
        x.mul_(kept or bundle.spread(shares))  # spread() would round it to float32
        x.add_((2 * amount - 1) * math.sqrt(3) * bundle.spread(sizes))
        bundle.scatter(x.add_(bundle.spread(means)), params)


def _blend(
    param: Tensor, params: list[Tensor], kept: float, size: float
) -> tuple[float, float, float]:
    """The share of the old values that stays, and the new ones' standard deviation and mean."""
    if param.ndim > 1:
        return kept, size * usual_size(param), 0.0
    if kept:
        return kept, usual_size(param) * 0.3, 0.0
    if all(other.ndim < 2 for other in params):  # no network
        return 0.0, size * usual_size(param), 0.0
    if shards.whole(real(param.detach())).min() > 0:
        return 1.0, 0.0, 0.0  # a scale, such as a normalisation layer's, must not go to zero
    return 0.0, usual_size(param) * 0.3, _BIAS
