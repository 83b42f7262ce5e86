"""Hand a GPU's tensors to the Triton kernel. It trusts their addresses, so all checks are here."""

import math
import os
from contextlib import nullcontext
from functools import lru_cache

import torch
from torch import Tensor

from pgdot.optim.backend import shards
from pgdot.optim.backend.layout import ActiveParam
from pgdot.optim.backend.packs import Placed
from pgdot.optim.options import LEFT_SHARE_OF_TIES

SWITCH = "PGDOT_TRITON"  #: the environment variable that turns the kernel off, at 0
BLOCK = 1024  #: the coordinates of one of the kernel's programs

_HALVES = (torch.float16, torch.bfloat16)
_MOST_ROWS = 2**16 - 1  # of CUDA's grid

_Entry = tuple[int, int, int, int]  # a row of the kernel's table, without its first block


def can_serve(member: ActiveParam, rows: int, height: int) -> bool:
    """Whether the kernel is made for so many rows of this parameter, whose state is prepared."""
    param, options, ring = member.param, member.options, member.state.get("history")
    if not (_is_in_memory(param) and isinstance(ring, Tensor) and _is_in_memory(ring)):
        return False
    # For some of the rows, torch rounds the noise to half precision before it adds it.
    has_dtype = param.dtype == torch.float32 or (param.dtype in _HALVES and rows == height)
    is_alike = (ring.device, ring.dtype, ring.shape[1:]) == (param.device, param.dtype, param.shape)
    has_power = options["alpha"] % 1 == 0 and options["alpha"] <= 32
    is_on = os.environ.get(SWITCH, "1").lower() not in ("0", "false", "off")
    return bool(has_dtype and is_alike and has_power and rows <= _MOST_ROWS and is_on)


def _is_in_memory(tensor: Tensor) -> bool:
    # Triton's interpreter reads each address on the host.
    is_placed = tensor.is_cpu if os.environ.get("TRITON_INTERPRET") == "1" else tensor.is_cuda
    # An offloaded tensor keeps its shape, while its storage is freed and its address is 0.
    is_plain = type(tensor) in shards.PLAIN and tensor.is_contiguous()
    return is_placed and is_plain and tensor.data_ptr() != 0


def perturb(
    placed: list[Placed], rows: list[int], states: list[int], height: int, step: float
) -> None:
    """Add noise of at most ``step`` per coordinate to parameters with one ``group_key``."""
    param, options, state, _ = placed[0][0]
    entries = tuple(
        (one.param.data_ptr(), one.state["history"].data_ptr(), one.param.numel() // height, first)
        for one, first in placed
    )
    chosen = torch.tensor(list(zip(rows, states, strict=True)), device=param.device)
    slots = min(state["recorded"], len(state["history"]))
    rule = (
        int(options["alpha"]),
        LEFT_SHARE_OF_TIES[options["ties"]],
        float(options["window"]),
        float(step),
    )
    with torch.cuda.device(param.device) if param.is_cuda else nullcontext():
        _launch(*_table(entries, param.device), chosen, param.dtype, height, slots, *rule)
    # Autograd must notice that a weight which it saved has moved.
    torch.autograd.graph.increment_version([one.param for one, _ in placed])


def _launch(
    table: Tensor, blocks: int, chosen: Tensor, dtype: torch.dtype, *numbers: float
) -> None:
    from pgdot.optim.backend import gpu_kernel

    real = getattr(gpu_kernel.tl, str(dtype).removeprefix("torch."))
    gpu_kernel.perturb[blocks, len(chosen)](
        table, len(table), chosen, *numbers, real, BLOCK, **gpu_kernel.OPTIONS
    )


@lru_cache(1024)  # it holds only addresses and sizes, so it is right for any tensors that have them
def _table(entries: tuple[_Entry, ...], device: torch.device) -> tuple[Tensor, int]:
    """The kernel's, and the number of blocks in a row of all tensors."""
    table, blocks = [], 0
    for entry in entries:
        table.append((blocks, *entry))
        blocks += math.ceil(entry[2] / BLOCK)
    return torch.tensor(table, device=device), blocks
