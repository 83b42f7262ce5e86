"""``pgdot report DIR``."""

import argparse
from pathlib import Path


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="pgdot report",
        description="Write DIR/report.html, with its figures and tables in DIR/report_files. "
        "The folder of pgdot reproduce gets the paper's figures and the verdicts.",
    )
    parser.add_argument("dir", nargs="?", default="runs", type=Path, help="default: runs")
    root = parser.parse_args(argv).dir.expanduser()

    from pgdot.analysis.report import write_report
    from pgdot.study.design import MARKER
    from pgdot.study.report import write_study_report

    print(f"Report: {(write_study_report if (root / MARKER).exists() else write_report)(root)}")
    return 0
