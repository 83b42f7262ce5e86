"""``steps`` and ``drop_last`` on a problem with data."""

import pytest
import torch
from compare_runs import differences
from support.command import PLUGINS, final_x, metrics, weights

ROWS = "problem=dataset problem._target_=rivalry.rows problem.batch_size=10 optimizer=sgd"
ROWS += " initialization=pytorch +model._target_=rivalry.Dropping"


@pytest.mark.parametrize(("more", "rows"), [("", [5, 10, 11]), ("drop_last=true", [4, 8, 11])])
def test_both_ways_take_the_same_batches(cli, more, rows):
    cli.train(f"{ROWS} steps=11 {more}", PLUGINS)
    cli.train(f"{ROWS} steps=11 {more} num_workers=0 output_dir=fitted", PLUGINS)
    assert "trainer" not in cli.run().config
    assert metrics(cli.run()).step.tolist() == rows
    assert metrics(cli.run("fitted")).step.tolist() == rows
    torch.testing.assert_close(weights(), weights("fitted"))


@pytest.mark.slow
def test_compiled_steps_drop_the_same_batch(cli, monkeypatch):
    line = "problem=mnist problem.batch_size=7000 optimizer=sgd initialization=pytorch"
    line += " steps=19 drop_last=true"
    cli.train(line)
    monkeypatch.setattr("pgdot.training.block.runner.load", lambda is_network: None)
    cli.train(f"{line} output_dir=torch")
    assert cli.run().summary["compiled"]
    assert metrics(cli.run()).step.tolist() == [8, 16, 19]
    torch.testing.assert_close(final_x(cli.run()), final_x(cli.run("torch")))


def test_a_longer_run_goes_on_from_the_middle_of_an_epoch_and_only_in_its_own_unit(cli):
    cli.train(f"{ROWS} epochs=9", PLUGINS)
    assert "Continuing" not in cli.train(f"{ROWS} steps=12", PLUGINS).err
    cli.train(f"{ROWS} steps=7 output_dir=longer", PLUGINS)
    assert "at step 7" in cli.train(f"{ROWS} steps=12 output_dir=longer", PLUGINS).err
    for run in (*cli.runs(), *cli.runs("longer")):
        if run.summary["steps"] != 12:
            run.folder.set_aside()
    assert differences(cli.folder / "runs", cli.folder / "longer") == []


def test_epochs_win_where_both_are_typed(cli):
    assert "steps has no effect" in cli.train(f"{ROWS} steps=3 epochs=1", PLUGINS).err
    assert cli.run().summary["steps"] == 5


@pytest.mark.parametrize("problem", ["staircase", "lightning problem._target_=fitted.Plain"])
def test_drop_last_needs_pgdots_own_batches(cli, problem):
    assert "drop_last" in cli.refusal(f"problem={problem} drop_last=true", PLUGINS)
