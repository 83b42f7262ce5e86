"""Tune PGDOT and its rivals alike on the paper's problems, and write docs/results/tuned.csv."""

import argparse
import sys
from pathlib import Path

import pandas as pd

from pgdot.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
BENCHMARKS = {
    "mnist": "problem=mnist initialization=negative_mean,zero_mean epochs=50 log_every=10 "
    "optimizer=pgdot,pagdot,pgd,pagd,sgd,adam,amsgrad,rmsprop,adam_decay final_seeds=3",
    "synthetic": "problem=staircase,airy,linear_quadratic,phase_retrieval "
    "optimizer=pgdot,pagdot,pgd,pagd,gd,momentum,adam tuning_seeds=5 final_seeds=20",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the runs; it goes on where it stopped")
    folder = parser.parse_args().folder
    for name, line in BENCHMARKS.items():
        words = [*line.split(), "studies=10", "logger=none", f"output_dir={folder / name}"]
        if status := main(["benchmark", "--config-dir", str(ROOT / "examples/plugins"), *words]):
            sys.exit(status)
    tables = [pd.read_csv(folder / name / "table.csv") for name in ("synthetic", "mnist")]
    pd.concat(tables).to_csv(ROOT / "docs/results/tuned.csv", index=False, float_format="%.6g")
