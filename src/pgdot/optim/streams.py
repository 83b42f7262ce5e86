"""One random stream per row, drawn for many rows in one call.

A ``torch.Generator`` serves one stream per call and differs between devices. SplitMix64 (Steele,
Lea and Flood, 2014) computes the n-th number of a stream directly from one integer, so its state
is a plain list and the numbers are the same on every device and for any split into blocks.
"""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

_BITS = 23  # (k + 1/2) / 2**23 is exact in float32 and is never 0 or 1


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


_GAMMA = _signed(0x9E3779B97F4A7C15)
_ROUNDS = ((30, _signed(0xBF58476D1CE4E5B9)), (27, _signed(0x94D049BB133111EB)), (31, None))


def start(seed: int) -> int:
    """The first state of a seed's stream. Hashing keeps the streams of nearby seeds apart."""
    digest = hashlib.blake2b(str(seed).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def advance(state: int, count: int) -> int:
    """The state after ``count`` numbers."""
    return _signed(state + count * _GAMMA)


def bits(states: Sequence[int], first: int, count: int, device: torch.device) -> Tensor:
    """Numbers ``first … first + count - 1`` of each stream, as int64 ``[len(states), count]``."""
    positions = torch.arange(first + 1, first + count + 1, device=device)
    z = torch.tensor(states, device=device).unsqueeze(1).add(positions, alpha=_GAMMA)
    for shift, multiplier in _ROUNDS:
        # torch shifts signed integers, so the copies of the sign bit are masked off.
        z ^= (z >> shift).bitwise_and_(2 ** (64 - shift) - 1)
        if multiplier:
            z *= multiplier
    return z


def uniform(z: Tensor, dtype: torch.dtype, *, high: bool = False) -> Tensor:
    """Unif(0, 1) from the low or the high bits of ``z``. The two are independent."""
    field = (z >> (64 - _BITS) if high else z) & (2**_BITS - 1)
    return field.to(dtype).add_(0.5).mul_(2.0**-_BITS)
