"""Train the rivals of suite=small, one after another, and store each beside the suite's file.

Without names it trains all, and then renews the standings in docs/results.
"""

import argparse
import shutil
from pathlib import Path

import pgdot
from pgdot.comparison.run import compare
from pgdot.comparison.suite import named_in, short_name
from pgdot.config.composer import Composer
from pgdot.garbage import spare_collections
from pgdot.messages import show_log

RESULTS = Path(__file__).resolve().parents[1] / "docs/results"


def publish(folder: Path) -> None:
    result = pgdot.benchmark("suite=small", f"output_dir={folder}")
    columns = ["problem", "optimizer", "settings", "median", "low", "high", "verdict", "p_adjusted"]
    result.table[columns].to_csv(RESULTS / "suite.csv", index=False, float_format="%.6g")
    shutil.copy(folder / "standings.csv", RESULTS)
    shutil.copy(folder / "report_files/standings.png", RESULTS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the runs; it goes on where it stopped")
    parser.add_argument("rivals", nargs="*", help="by default all")
    args = parser.parse_args()
    spare_collections()
    show_log()
    suite = named_in(["suite=small"], Composer())
    assert suite is not None
    for rival in args.rivals or map(short_name, suite.rivals):
        words = f"suite=small store=true rivals={rival} logger=none".split()
        compare(Composer(), [*words, f"output_dir={args.folder / rival}"], all_cores=True)
    if not args.rivals:
        publish(args.folder / "standings")
