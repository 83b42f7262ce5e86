"""``log_every`` changes no weight, and no hook or callback can tell it."""

from pathlib import Path

import pytest
import torch
from support.command import PLUGINS, metrics, weights

pytestmark = pytest.mark.slow

ROWS = "problem=dataset problem._target_=rivalry.rows problem.batch_size=8 initialization=pytorch"
MODULE = "problem=lightning problem._target_="
EMA = "callbacks._target_=pytorch_lightning.callbacks.EMAWeightAveraging +callbacks.decay=0.9"
AVERAGED = f"{ROWS} +model._target_=rivalry.Normed optimizer=schedule_free"


def train_thrice(cli, line, spacings=(0.1, 1, 2)):
    for every in spacings:
        cli.train(f"epochs=5 {line} log_every={every} output_dir=every_{every}", PLUGINS)
    for every in spacings[1:]:
        found, expected = weights(f"every_{every}"), weights(f"every_{spacings[0]}")
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
    return [metrics(cli.run(f"every_{every}")).set_index("step") for every in spacings]


@pytest.mark.parametrize(
    "line",
    [
        f"{MODULE}rivalry.Watched optimizer=own",
        f"{MODULE}fitted.Unscored optimizer=own",
        f"{MODULE}fitted.Plain optimizer=adam {EMA}",
        f"{ROWS} +model._target_=rivalry.Counts optimizer=adam val_share=0.2",
        f"{ROWS} +model._target_=rivalry.Counts optimizer=adam val_share=0.2 num_workers=0",
        f"{AVERAGED} val_share=0.2",
        f"{AVERAGED} val_share=0.2 num_workers=0",
    ],
)
def test_the_weights_and_the_common_rows_are_the_same(cli, line):
    fine, whole, coarse = train_thrice(cli, line)
    assert len(fine) > len(whole) > len(coarse)
    assert fine.val_loss.notna().all()
    assert fine.val_loss[whole.index].equals(whole.val_loss)
    assert whole.val_loss[coarse.index].equals(coarse.val_loss)


def test_a_module_without_data(cli):
    line = "problem=module problem._target_=rivalry.Counts optimizer=adam steps=6"
    train_thrice(cli, line, (1, 3))


@pytest.mark.parametrize("problem", [f"{MODULE}fitted.Plain", ROWS])
def test_early_stopping_stops_at_the_same_step(cli, problem):
    line = f"{problem} epochs=20 callbacks=early_stopping callbacks.early_stopping.min_delta=9"
    assert {rows.index[-1] for rows in train_thrice(cli, line)} == {24}


def test_a_callback_sees_one_validation_an_epoch(cli):
    train_thrice(cli, f"{MODULE}fitted.Plain callbacks._target_=rivalry.Spy")
    rehearsed_and_trained = ["1", "6", "12", "18", "24", "30"]
    assert Path("validations").read_text().split() == rehearsed_and_trained * 3


def test_an_extra_row_has_the_scores_that_a_real_validation_would_give(cli):
    line = f"{MODULE}fitted.Plain optimizer=adam {EMA} epochs=2 log_every=0.5"
    cli.train(line, PLUGINS)
    cli.train(f"{line} trainer.val_check_interval=3 output_dir=real", PLUGINS)
    assert metrics(cli.run()).equals(metrics(cli.run("real")))


def test_what_needs_the_hooks_is_left_out_of_an_extra_row(cli):
    line = f"{MODULE}rivalry.NeedsItsHooks epochs=2 log_every=0.5"
    assert "Rows inside an epoch have no validation scores" in cli.train(line, PLUGINS).err
    assert metrics(cli.run()).val_loss.notna().tolist() == [False, True, False, True]
