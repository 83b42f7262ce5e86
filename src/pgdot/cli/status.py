"""``pgdot status DIR``: list the runs in a folder, and how far each has come."""

import argparse
from pathlib import Path

from pgdot.cli.table import print_table
from pgdot.results.runs import in_order, no_runs, read_runs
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
    runs = in_order(read_runs(root)) + (latest.refusals() if latest else [])
    if SweepRecord.is_any_starting(root):
        print("A sweep is starting: it is checking its jobs and loading their data.")
        if not runs:
            return 0
    if not runs:
        raise no_runs(root)
    print_table(runs)
    return 1 if any("error" in run.summary for run in runs) else 0
