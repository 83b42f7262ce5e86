"""Rewrite the docs' generated tables from docs/results/*.csv, after taking a study's if given."""

import argparse
import math
import re
import shutil
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pgdot.analysis import outcomes
from pgdot.analysis.intervals import Interval
from pgdot.analysis.page import FILES
from pgdot.study.tables import READABLE

DOCS = Path(__file__).parents[1] / "docs"
_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _plugins(frame: pd.DataFrame) -> pd.DataFrame:
    shown = outcomes.readable(frame).drop(columns="escape step")
    shown["perturbations"] = [f"{count:.0f}" for count in frame.perturbations]
    effects = (
        Interval(r.added_loss, r.added_low, r.added_high, r.seeds) for r in frame.itertuples()
    )
    shown["loss added by the noise"] = [
        "" if math.isnan(e.estimate) else f"{e:.2g}" for e in effects
    ]
    return shown


_VIEWS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {**READABLE, "plugins": _plugins}


def _markdown(name: str) -> str:
    frame = _VIEWS[name](pd.read_csv(DOCS / "results" / f"{name}.csv"))
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def updated(page: Path) -> str:
    text = page.read_text(encoding="utf-8")
    return _BLOCK.sub(lambda match: match[1] + _markdown(match[2]) + match[3], text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", type=Path, help="the output_dir of pgdot reproduce")
    if study := parser.parse_args().study:
        for file in (
            *(study / FILES / f"{name}.csv" for name in READABLE),
            *(study / FILES).glob("*.png"),
        ):
            shutil.copy(file, DOCS / "results")
    for page in DOCS.glob("*.md"):
        page.write_text(updated(page), encoding="utf-8")
