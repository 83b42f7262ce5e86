"""Tune PGDOT and its rivals alike on the paper's problems, and write docs/results/tuned.csv."""

import argparse
from pathlib import Path

import pandas as pd

import pgdot

ROOT = Path(__file__).resolve().parents[1]
BENCHMARKS = {
    "synthetic": "problem=staircase,airy,linear_quadratic,phase_retrieval "
    "optimizer=pgdot,pagdot,pgd,pagd,gd,momentum,adam tuning_seeds=5 final_seeds=20",
    "mnist": "problem=mnist initialization=negative_mean,zero_mean epochs=50 "
    "optimizer=pgdot,pagdot,pgd,pagd,sgd,adam,amsgrad,rmsprop,adam_decay",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the runs; it goes on where it stopped")
    folder = parser.parse_args().folder
    tables = [
        pgdot.benchmark(
            *f"{line} launcher=parallel logger=none".split(),
            "search.lr=tag(log,interval(1e-4,1))",  # that of the published table
            f"output_dir={folder / name}",
            config_dir=ROOT / "examples/plugins",
        ).table
        for name, line in BENCHMARKS.items()
    ]
    pd.concat(tables).to_csv(ROOT / "docs/results/tuned.csv", index=False, float_format="%.6g")
