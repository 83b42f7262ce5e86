"""The command that the report gives for a run leads to that same run."""

import shutil

import pytest
from support.command import PLUGINS, ROOT

from pgdot.config import repeat

pytestmark = pytest.mark.slow


def assert_repeats(cli, run, summary):
    line = repeat.command(run.config, summary, run.folder.path.parent)
    out = cli(line.removeprefix("pgdot ")).out
    assert "\n1 skipped." in out and f"Results: {run.folder.path}\n" in out, line


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("pgdot.cli.train._plot", lambda *_: None)  # it would take half the time


@pytest.mark.parametrize(
    "line",
    [
        "-m problem=staircase optimizer.radius=1e-5,2 steps=5 fresh=true scheduler=step",
        "experiment=plateau/biggs6 escape=plateau escape.moves=[random] steps=2",
        "problem=blobs model=stateful optimizer=adam +optimizer.betas=[0.5,0.9] epochs=1",
        "problem=cubic steps=2 initialization=zero_mean +initialization.name=\"'\\${a} $b, é'\"",
    ],
)
def test_as_typed_and_spelled_out(cli, line):
    cli.train(line, PLUGINS, "output_dir=my runs, $HOME")
    run = cli.runs("my runs, $HOME")[0]
    assert "threads=1" in run.summary["typed"]
    assert_repeats(cli, run, run.summary)
    assert_repeats(cli, run, run.summary | {"typed": None})


def test_for_runs_of_the_first_release(cli):
    shutil.copytree(ROOT / "tests/released/fe96083/finished", cli.folder / "runs")
    for run in cli.runs():
        assert_repeats(cli, run, run.summary)
