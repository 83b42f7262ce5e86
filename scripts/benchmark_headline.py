"""Time the command of `make run` as a process: its two runs, and everything around them."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pgdot.results.runs import read_runs

TRAIN = Path(__file__).parents[1] / "train.py"
COMMAND = ("-m", "optimizer=pgdot,adam", "problem=mnist", "epochs=150")


def seconds(variables: dict[str, str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        start, command = time.perf_counter(), [sys.executable, str(TRAIN), *COMMAND]
        subprocess.run(
            command, cwd=folder, env=os.environ | variables, capture_output=True, check=True
        )
        whole = time.perf_counter() - start
        summaries = [run.summary for run in read_runs(Path(folder, "runs"))]
    runs = {summary["optimizer"]: summary["train_seconds"] for summary in summaries}
    return {"whole": whole, **dict(sorted(runs.items())), "rest": whole - sum(runs.values())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    found: dict[str, list[dict[str, float]]] = {"empty cache": [], "cached kernel": []}
    for _ in range(parser.parse_args().rounds):
        with tempfile.TemporaryDirectory() as cache:
            for rounds in found.values():
                rounds.append(seconds({"NUMBA_CACHE_DIR": cache}))
    for case, rounds in found.items():
        medians = (f"{key} {statistics.median(r[key] for r in rounds):.1f} s" for key in rounds[0])
        print(f"{case}: {', '.join(medians)}")
