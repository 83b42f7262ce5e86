"""Rewrite the docs' generated tables from docs/results/*.csv, after taking a study's if given."""

import argparse
import re
import shutil
from pathlib import Path

import pandas as pd

from pgdot.analysis.files import FILES
from pgdot.study.plateau.tables import VIEWS
from pgdot.study.tables import READABLE

DOCS = Path(__file__).parents[1] / "docs"
_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _markdown(name: str) -> str:
    file, _, view = name.partition("_") if name.startswith("plateau_") else (name, "", "")
    frame = (VIEWS[view] if view else READABLE[name])(pd.read_csv(DOCS / "results" / f"{file}.csv"))
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def updated(page: Path) -> str:
    text = page.read_text(encoding="utf-8")
    return _BLOCK.sub(lambda match: match[1] + _markdown(match[2]) + match[3], text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", type=Path, help="the output_dir of pgdot reproduce")
    parser.add_argument("--only", default="", help="take only the files whose names start so")
    args = parser.parse_args()
    if study := args.study:
        names = (*READABLE, "plateau", "plateau_tuning")
        figures = list((study / FILES).glob("*.png"))
        for file in (*(study / FILES / f"{name}.csv" for name in names), *figures):
            if file.stem.startswith(args.only):
                shutil.copy(file, DOCS / "results")
    for page in DOCS.glob("*.md"):
        page.write_text(updated(page), encoding="utf-8")
