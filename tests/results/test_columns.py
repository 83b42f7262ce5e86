"""A column that is declared in the one table reaches every reader."""

import math
import re

import pytest
from support.command import ROOT

from pgdot.comparison.protocol import Protocol
from pgdot.errors import InputError
from pgdot.results.columns import COLUMNS, Kind, column
from pgdot.results.metrics import Point, Tally


@pytest.mark.parametrize("name", COLUMNS)
def test_the_manual_has_each_column(name):
    assert re.search(rf"^\|[^|]*`{name}`", (ROOT / "docs/run-format.md").read_text("utf-8"), re.M)


def test_a_users_name_does_not_decide_its_direction_or_its_format():
    assert column("top5_accuracy").format() == ".4g"
    with pytest.raises(InputError, match="mode=min or mode=max"):
        Protocol().is_higher_better("top5_accuracy")
    assert Protocol(mode="min").is_higher_better("val_accuracy")


def test_a_seed_that_diverged_keeps_its_counts_and_costs_and_loses_its_scores():
    logged = [name for name, one in COLUMNS.items() if one.kind not in (Kind.OUTCOME, Kind.EVENT)]
    tally = Tally.empty(2, None)
    tally.add(Point(5, {name: [3, 3] for name in logged} | {"loss": [1, math.nan]}))
    summary = tally.summary()
    assert summary["grad_evals"] == summary["trials"] == [3, 3]
    assert summary["test_accuracy"] == [3, None]
    assert summary["logged"].keys() == {"val_loss", "val_accuracy", "lambda_min"}
