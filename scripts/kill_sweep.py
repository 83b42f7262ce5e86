"""Kill a sweep with SIGKILL at random moments, restart it, and compare it with an unbroken one.

Each start is a fork of this process, which has imported the libraries. So the kills land in the
sweep's own work, and saving after every block makes many land in the middle of a write.
"""

import argparse
import multiprocessing
import os
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import torch._dynamo  # noqa: F401 - every optimizer imports it, which takes seconds
from compare_runs import differences

import pgdot.analysis.figures.curves
import pgdot.sweep.job  # noqa: F401
from pgdot import atomic
from pgdot.cli.main import main as pgdot_main
from pgdot.results.runs import read_runs

GRID = "optimizer=pgdot,pagd,adam_ot problem=mnist,staircase num_seeds=3 epochs=3 steps=1500"
FIXED = "-m logger=none threads=1 device=cpu checkpoint_seconds=0 block_steps=37"


def _sweep(arguments: list[str]) -> None:
    silence = os.open(os.devnull, os.O_WRONLY)
    os.dup2(silence, 1)
    os.dup2(silence, 2)
    sys.exit(pgdot_main(["train", *arguments]))


def attempt(grid: str, folder: Path, seconds: float | None) -> bool:
    """Run the sweep for that long, and return whether it had to be killed."""
    arguments = [*FIXED.split(), *grid.split(), f"output_dir={folder}"]
    process = multiprocessing.get_context("fork").Process(target=_sweep, args=(arguments,))
    process.start()
    process.join(seconds)
    process.kill()
    process.join()
    if process.exitcode not in (0, -9):
        sys.exit(f"the sweep failed with status {process.exitcode}: {read_runs(folder)}")
    return process.exitcode == -9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--grid", default=GRID)
    args = parser.parse_args()
    moments, hits = random.Random(args.seed), Counter[str]()
    with tempfile.TemporaryDirectory() as temporary:
        unbroken, started = Path(temporary, "unbroken"), time.monotonic()
        attempt(args.grid, unbroken, None)
        longest = 0.6 * (time.monotonic() - started)
        while hits["kills"] < args.kills:  # a sweep that gets to its end is followed by a new one
            folder = Path(temporary, f"broken-{hits['sweeps']}")
            folder.mkdir()
            while attempt(
                args.grid,
                folder,
                moments.uniform(0, longest) if hits["kills"] < args.kills else None,
            ):
                hits["kills"] += 1
                if any(run.status == "interrupted" for run in read_runs(folder)):
                    hits["in a run"] += 1
                if any(folder.glob(f"*/{atomic.TEMPORARY_PATTERN}")):
                    hits["in a write"] += 1
            if found := differences(unbroken, folder):
                sys.exit("\n".join(found))
            hits["sweeps"] += 1
    print("Every sweep equals the unbroken one:", ", ".join(f"{n} {k}" for k, n in hits.items()))


if __name__ == "__main__":
    main()
