"""What can be known of the Triton kernel on any machine."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from count_operators import count, resnet_parameters
from torch.utils._python_dispatch import TorchDispatchMode

import pgdot
from pgdot.optim.backend import gpu


@pytest.mark.slow
def test_it_gives_torchs_bits_in_tritons_interpreter():
    pytest.importorskip("triton")
    tests = Path(__file__).with_name("test_gpu_kernel.py")
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", "-m", "triton", tests]
    ended = subprocess.run(
        command, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stdout[-4000:]


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_its_machine_code_has_no_fused_or_approximate_arithmetic(architecture, dtype):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from pgdot.optim.backend import gpu_kernel

    kinds = "*i64", "i32", "*i64", "i32", "i32", "i32", "fp32", "fp32", "fp32"
    constants = {"REAL": getattr(triton.language, dtype), "BLOCK": gpu.BLOCK}
    signature = dict(
        zip(gpu_kernel.perturb.arg_names, (*kinds, "constexpr", "constexpr"), strict=True)
    )
    source = triton.compiler.ASTSource(gpu_kernel.perturb, signature, constants)
    built = triton.compile(source, GPUTarget("cuda", architecture, 32), dict(gpu_kernel.OPTIONS))
    assert built.asm["cubin"]
    arithmetic = set(
        re.findall(r"\b(?:add|sub|mul|div|fma|mad|rcp)\.[\w.]*f(?:16|32|64)\w*", built.asm["ptx"])
    )
    # Only an instruction that names its rounding is left alone by the assembler.
    assert arithmetic == {f"{name}.rn.f32" for name in ("add", "sub", "mul", "div")}
    assert not re.search(r"\.(approx|ftz)", built.asm["ptx"])


def test_a_perturbing_step_of_a_resnet_takes_few_calls():
    plain, perturbing = count(pgdot.PGDOT, resnet_parameters(), warm_up=3, with_kernel=True)
    assert (plain.launches, perturbing.launches) == (0, 1)
    assert perturbing.work + perturbing.launches <= 25


class FullDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket is torch.ops.aten.zeros_like and args[0].numel() > 2**28:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return func(*args, **(kwargs or {}))


def test_a_history_that_does_not_fit_is_named_and_a_shorter_one_goes_on():
    x = torch.zeros(1024, requires_grad=True)
    x.grad = torch.zeros_like(x)
    optimizer = pgdot.PGDOT([x], history=2**20)
    with FullDevice(), pytest.raises(torch.OutOfMemoryError, match=r"4\.0 GiB.*lower history"):
        optimizer.step()
    optimizer.param_groups[0]["history"] = 4
    optimizer.step()
    assert optimizer.activity.perturbations == 1
