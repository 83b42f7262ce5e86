"""``pgdot status DIR``."""

import argparse
from pathlib import Path

from pgdot.cli.table import print_table
from pgdot.errors import InputError
from pgdot.results.runs import read_runs
from pgdot.results.sweep import SweepRecord


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="pgdot status",
        description="List the runs in a folder, and the jobs that the latest command refused. "
        "Exits with 1 if any failed or was refused.",
    )
    parser.add_argument("dir", nargs="?", default="runs", type=Path, help="default: runs")
    root = parser.parse_args(argv).dir.expanduser()
    latest = SweepRecord.latest(root)
    runs = read_runs(root) + (latest.refusals() if latest else [])
    if not runs:
        raise InputError(f"{root} holds no runs: give the output_dir of pgdot train")
    print_table(runs)
    return int(any("error" in run.summary for run in runs))
