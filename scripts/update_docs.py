"""Rewrite the docs' generated tables from docs/results/*.csv, after taking a study's if given."""

import argparse
import re
import shutil
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pgdot.analysis.html.pages import FILES
from pgdot.analysis.stats import outcomes
from pgdot.comparison import standings
from pgdot.stuck.study.report import VIEWS, loops_table
from pgdot.study import rivals, tables

DOCS = Path(__file__).parents[1] / "docs"
RESULTS = DOCS / "results"
_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _tuned(frame: pd.DataFrame) -> pd.DataFrame:
    same = {"gd": "gd, sgd", "sgd": "gd, sgd"}
    marks = frame["verdict"].map({"better": " ▲", "worse": " ▼"}).fillna("")
    cells = frame.assign(
        cell=frame["median"].map("{:.3g}".format) + marks,
        optimizer=frame["optimizer"].replace(same if "gd" in set(frame["optimizer"]) else {}),
        problem=frame["problem"].str.replace("initialization=", "from ").str.replace("_", " "),
    )
    wide = cells.pivot_table("cell", "optimizer", "problem", "first", fill_value="", sort=False)
    return wide.reset_index()


def _main_ablations(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the intervals, and the many values of the radius and the history."""
    shown = outcomes.readable(frame).replace(r" \[.*", "", regex=True)
    shown = shown[~shown["change"].str.match("radius|history")]
    return shown[["problem", "optimizer", "change", "escaped", "escape step", "final loss"]]


def _freed(frame: pd.DataFrame) -> pd.DataFrame:
    """Only the optimizers with which some seed escaped."""
    return rivals.readable(frame[frame.groupby("optimizer")["escaped"].transform("sum") > 0])


def _standings(frame: pd.DataFrame) -> pd.DataFrame:
    return standings.cells(frame, "adamw")


#: For each table of the docs: its CSV file, and how that is shown.
TABLES: dict[str, tuple[str, Callable[[pd.DataFrame], pd.DataFrame]]] = {
    "claims": ("checks", lambda frame: tables.claims_by_data_set(frame).drop(columns="verdict")),
    "ratios": ("checks", tables.passage_ratios),
    "rivals": ("rivals", _freed),
    "tuned": ("tuned", _tuned),
    "standings": ("standings", _standings),
    "suite": ("suite", _tuned),
    "ablations": ("ablations", _main_ablations),
    "walks": ("walks", tables.readable_walks),
    "plateau_summary": ("plateau", VIEWS["summary"]),
    "plateau_loops": ("plateau_loops", loops_table),
}


def _markdown(name: str) -> str:
    file, view = TABLES[name]
    frame = view(pd.read_csv(RESULTS / f"{file}.csv"))
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def updated(page: Path) -> str:
    text = page.read_text(encoding="utf-8")
    return _BLOCK.sub(lambda match: match[1] + _markdown(match[2]) + match[3], text)


def take(study: Path, only: str) -> None:
    """Renew the files that the docs have. A report holds more, which no page uses."""
    for file in (study / FILES).glob(f"{only}*"):
        if (RESULTS / file.name).exists():
            shutil.copy(file, RESULTS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", type=Path, help="the output_dir of pgdot reproduce")
    parser.add_argument("--only", default="", help="take only the files whose names start so")
    args = parser.parse_args()
    if args.study:
        take(args.study, args.only)
    for page in (DOCS.parent / "README.md", *DOCS.rglob("*.md")):
        page.write_text(updated(page), encoding="utf-8")
