"""Time and temporary memory of one optimizer step on a large model, beside Adam's."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

from pgdot import PAGDOT, PGDOT

HISTORY = 50


def parameter(size: int) -> Tensor:
    x = torch.randn(size, requires_grad=True)
    x.grad = torch.randn(size)
    return x


def filled(kind: Any, size: int, **options: Any) -> torch.optim.Optimizer:
    """An optimizer with a full history. With no cooldown, every step tests the gradient's norm."""
    optimizer = kind([parameter(size)], grad_threshold=0, cooldown=0, history=HISTORY, **options)
    for _ in range(HISTORY):
        optimizer.step()
    return optimizer


def step(optimizer: torch.optim.Optimizer, threshold: float) -> None:
    optimizer.param_groups[0]["grad_threshold"] = threshold
    optimizer.step()


def peak_bytes(call: Callable[[], Any]) -> int:
    """The most memory that torch held for the call, beyond what it held before."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        call()
    results: Any = recording.profiler
    events = [e for e in results.kineto_results.events() if e.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda e: e.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak


def measure(size: int, rounds: int) -> None:
    optimizers = {
        "PGDOT": filled(PGDOT, size),
        "PAGDOT": filled(PAGDOT, size),
        "PGDOT, window": filled(PGDOT, size, window=1.0),
        "PGDOT, moments": filled(PGDOT, size, counts="moments"),
    }
    history = next(iter(optimizers["PGDOT"].state.values()))["history"]
    cases: dict[Any, Callable[[], Any]] = {
        "adam": torch.optim.Adam([parameter(size)]).step,
        "read": history.sum,
    }
    for name, optimizer in optimizers.items():
        cases[name, "plain"] = partial(step, optimizer, 0)
        cases[name, "perturb"] = partial(step, optimizer, torch.inf)
    times: dict[Any, list[float]] = {key: [] for key in cases}
    for _ in range(rounds):
        for key, case in cases.items():
            start = time.perf_counter()
            case()
            times[key].append(1e3 * (time.perf_counter() - start))
    ms = {key: statistics.median(values) for key, values in times.items()}
    print(f"{size:,} parameters: Adam {ms['adam']:.1f} ms, history.sum() {ms['read']:.1f} ms")
    for name in optimizers:
        plain, perturb = ms[name, "plain"], ms[name, "perturb"]
        temporary = peak_bytes(cases[name, "perturb"])
        print(
            f"  {name:<15} plain {plain:6.1f} ms = {plain / ms['adam']:.2f}× Adam;  "
            f"perturbing {perturb:7.1f} ms = {perturb / ms['read']:.1f}× a read;  "
            f"temporary {temporary / 2**20:.0f} MiB "
            f"= {temporary / history.nbytes:.1%} of the history"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2_000_000, 20_000_000])
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(f"float32, history {HISTORY}, one thread. Targets: 0.6× Adam, 6× a read, 10%.")
    for size in args.sizes:
        measure(size, args.rounds)
