"""The Triton kernel gives the torch path's bits: on a GPU, or with TRITON_INTERPRET=1 on the CPU.

This file needs only torch and pytest.
"""

import math
import os
import random

import pytest
import torch

import pgdot
from pgdot.optim.backend import gpu
from pgdot.optim.perturbation import noise

pytestmark = [pytest.mark.triton, pytest.mark.filterwarnings("error:pgdot's Triton kernel")]
IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = "cpu" if IS_INTERPRETED else "cuda"
on_a_real_gpu = pytest.mark.skipif(IS_INTERPRETED, reason="it needs a real GPU")


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    """After the kernel's own check."""
    monkeypatch.setattr("pgdot.optim.backend.compiled.takes", lambda *_: False)
    assert noise.is_trusted(torch.empty(0, device=DEVICE).device, torch.float32)
    calls, launch = [], gpu._launch
    monkeypatch.setattr(gpu, "_launch", lambda *given: calls.append(given) or launch(*given))
    return calls


def walk(params, steps, stuck, **options):
    """On a lattice with some NaN, so that many values tie. Gives the weights after each step."""
    generator, found = torch.Generator().manual_seed(0), []
    optimizer = pgdot.PGDOT(params, lr=0, grad_threshold=1e-3, cooldown=0, **options)
    for step in range(steps):
        for param in params:
            values = torch.randint(-4, 5, param.shape, generator=generator) / 4
            values[torch.rand(param.shape, generator=generator) < 0.01] = math.nan
            param.detach().copy_(values)
            param.grad = torch.ones_like(param)
            param.grad[stuck(step)] = 0
        optimizer.step()
        found.append([param.detach().clone() for param in params])
    return found


def assert_as_torch(monkeypatch, make_params, *arguments, **options):
    found = walk(make_params(), *arguments, **options)
    monkeypatch.setenv(gpu.SWITCH, "0")
    expected = walk(make_params(), *arguments, **options)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


def zeros(*shapes, **options):
    return [torch.zeros(shape, device=DEVICE, requires_grad=True, **options) for shape in shapes]


@pytest.mark.parametrize("case", range(24))
def test_random_shapes_seeds_and_options(monkeypatch, launches, case):
    draw = random.Random(case)
    height, steps = draw.choice([1, 1, 3]), 7
    sizes = [1, 5, 33, gpu.BLOCK - 1, gpu.BLOCK, gpu.BLOCK + 1]
    shapes = [(height, draw.choice(sizes), draw.randint(1, 2)) for _ in range(draw.randint(1, 5))]
    stuck = {s: sorted(draw.sample(range(height), draw.randint(1, height))) for s in (0, 3, 6)}
    assert_as_torch(
        monkeypatch,
        lambda: zeros(*shapes),
        *(steps, lambda step: stuck.get(step, [])),
        seed=[draw.getrandbits(60) for _ in range(height)],
        radius=draw.uniform(0.1, 50),
        history=draw.randint(1, 8),
        window=draw.choice([math.inf, 0.5, 0.3]),
        ties=draw.choice(["left", "right", "split"]),
        alpha=draw.choice([0, 1, 2, 5, 7, 31, 32]),
    )
    assert len(launches) == len(stuck)


@pytest.mark.parametrize(
    "dtype", [torch.float16, pytest.param(torch.bfloat16, marks=on_a_real_gpu)]
)
def test_half_precision(monkeypatch, launches, dtype):
    def params():
        return zeros((70, 20), (3,), dtype=dtype)

    assert noise.is_trusted(params()[0].device, dtype)
    launches.clear()
    assert_as_torch(monkeypatch, params, 4, lambda _: ..., seed=1, radius=9, history=3)
    assert len(launches) == 4


def test_what_it_does_not_serve_takes_the_torch_path_in_the_same_stream(monkeypatch, launches):
    def params():
        strided = torch.zeros(4, 6, device=DEVICE).T.requires_grad_()
        return [*zeros((9,)), strided, *zeros((5,), dtype=torch.float64), *zeros((2, 2))]

    assert_as_torch(monkeypatch, params, 3, lambda _: ..., seed=1, history=2)
    assert [len(table) for table, *_ in launches] == [2] * 3
    assert len({id(table) for table, *_ in launches}) == 1


@pytest.mark.parametrize(
    "options", [{"alpha": 1.5}, {"alpha": 33}, {"history": None}, {"counts": "moments"}]
)
def test_options_that_it_does_not_serve(launches, options):
    assert walk(zeros((9,)), 2, lambda _: ..., seed=0, **options)[1][0].mul(4).frac().any()
    assert not launches


def test_a_kernel_that_differs_is_a_warning_and_is_not_used(monkeypatch, launches):
    expected, launch = walk(zeros((50,)), 3, lambda _: ..., seed=0), gpu._launch
    monkeypatch.setattr(gpu, "_launch", lambda *given: launch(*given[:-1], 1.000001 * given[-1]))
    noise.is_trusted.cache_clear()
    with pytest.warns(RuntimeWarning, match="does not give torch's numbers") as said:
        found = walk(zeros((50,)), 3, lambda _: ..., seed=0)
    noise.is_trusted.cache_clear()
    assert len([one for one in said if "Triton" in str(one.message)]) == 1
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@on_a_real_gpu
def test_offsets_beyond_32_bits(monkeypatch, launches):
    if torch.cuda.mem_get_info()[0] < 7 * 2**30:
        pytest.skip("it needs 7 GiB")

    def last_push():
        (x,) = zeros((2**25,), dtype=torch.float16)
        x.grad = torch.zeros_like(x)
        optimizer = pgdot.PGDOT([x], radius=500, grad_threshold=1, cooldown=33, history=70, seed=0)
        for _ in range(69):
            optimizer.step()
        return x.detach()

    found = last_push()
    assert launches[-1][5] * 2**25 > 2**31
    monkeypatch.setenv(gpu.SWITCH, "0")
    assert torch.equal(found, last_push())


@on_a_real_gpu
def test_a_history_that_does_not_fit_is_named():
    (x,) = zeros((2**20,))
    x.grad = torch.zeros_like(x)
    with pytest.raises(torch.OutOfMemoryError, match=r"4,096\.0 GiB.*lower history"):
        pgdot.PGDOT([x], history=2**20).step()
