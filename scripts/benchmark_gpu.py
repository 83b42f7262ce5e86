"""A short table of speeds on this machine's GPU, to paste into a bug report."""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable

import torch

import pgdot
from pgdot.optim.backend import gpu
from pgdot.optim.perturbation.noise import is_trusted

HISTORY, MNIST_BATCHES = 50, 469
# From the smallest step to the largest, on both sides of each of device=auto's two limits.
RUNS = (
    "problem=staircase",
    *(f"problem=mnist num_seeds={seeds}" for seeds in (1, 64, 256)),
    *(f"problem=mnist model=cnn model.width={width}" for width in (4, 8, 32)),
)


def milliseconds(call: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        torch.cuda.synchronize()
        started = time.perf_counter()
        call()
        torch.cuda.synchronize()
        times.append(1000 * (time.perf_counter() - started))
    return statistics.median(times[2:])


def optimizers(weights: int) -> None:
    params = [torch.randn(weights // 50, device="cuda", requires_grad=True) for _ in range(50)]
    for param in params:
        param.grad = torch.randn_like(param)
    adam = milliseconds(torch.optim.Adam(params, fused=True).step)
    optimizer = pgdot.PGDOT(params, 1e-3, radius=9, grad_threshold=0, cooldown=0, history=HISTORY)
    for _ in range(HISTORY):
        optimizer.step()
    plain = milliseconds(optimizer.step)
    read = milliseconds(lambda: [optimizer.state[param]["history"].sum() for param in params])
    optimizer.param_groups[0]["grad_threshold"] = torch.inf
    perturbation = milliseconds(optimizer.step) - plain
    os.environ[gpu.SWITCH] = "0"
    with_torch = milliseconds(optimizer.step) - plain
    del os.environ[gpu.SWITCH]
    has_kernel = is_trusted(params[0].device, torch.float32)
    print(f"PGDOT on {weights:,} weights, with a history of {HISTORY}")
    print(f"  plain step         {plain:8.2f} ms  {plain / adam:5.2f} × fused Adam (aim: 1)")
    for name, own in (("perturbation", perturbation), ("  without Triton", with_torch)):
        print(f"  {name:<18} {own:8.2f} ms  {own / read:5.2f} × a read of the history (aim: 1.3)")
    print(f"  Triton's kernel {'gives' if has_kernel else 'DOES NOT give'} torch's bits here")


def devices(steps: int) -> None:
    print("µs for a step of Adam: on the CPU, on the GPU, and what device=auto takes")
    for line in RUNS:
        (cpu, _), (cuda, _), (_, chosen) = (run(line, steps, d) for d in ("cpu", "cuda", "auto"))
        print(f"  {line:<42} {1e6 * cpu:8.0f} {1e6 * cuda:8.0f}  {chosen}")


def run(line: str, steps: int, device: str) -> tuple[float, str]:
    """The seconds of a step in its second half, when all is loaded, and the device."""
    spacing = steps // 2 / MNIST_BATCHES if "mnist" in line else steps // 2
    words = f"{line} optimizer=adam steps={steps} log_every={spacing} device={device}".split()
    if device == "cpu" and "model" not in line:
        words.append("compiled=true")  # as a run of the usual length would be
    with tempfile.TemporaryDirectory() as folder:
        results = pgdot.run(*words, "logger=none", f"output_dir={folder}")
        rows = results.metrics.query("seed == 0 and step > 0")[["step", "seconds"]]
    gone = rows.iloc[-1] - rows.iloc[0]
    return gone["seconds"] / gone["step"], results.runs[0].summary["device"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", type=int, help="by default 100M, or as many as fit")
    parser.add_argument("--steps", type=int, default=400, help="0 leaves out the runs")
    args = parser.parse_args()
    if not torch.cuda.is_available():
        parser.exit(1, "torch finds no GPU here.\n")
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}, pgdot {pgdot.__version__}")
    optimizers(args.weights or min(10**8, torch.cuda.mem_get_info()[0] // (6 * (HISTORY + 6))))
    if args.steps:
        devices(args.steps)
