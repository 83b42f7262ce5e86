"""``problem=lightning`` stores what a plain Trainer reports for the same module."""

import importlib
import math

import pytest
import pytorch_lightning as pl
import torch
from support import wandb_files
from support.command import PLUGINS, interrupt_fit, metrics, weights

import pgdot

LINE = "problem=lightning optimizer=sgd optimizer.lr=0.1 epochs=4 problem._target_=logging_modules."


def last_row():
    return pgdot.load().metrics.iloc[-1]


def logged_by_trainer_fit(cli, kind):
    """From the weights at which pgdot starts."""
    cli.train(f"{LINE}{kind} optimizer.lr=0 epochs=1 output_dir=start", PLUGINS)
    module = getattr(importlib.import_module("logging_modules"), kind)()
    module.load_state_dict(weights("start"))
    options = dict(enable_checkpointing=False, enable_progress_bar=False, num_sanity_val_steps=0)
    logger = pl.loggers.TensorBoardLogger(cli.folder / "board")
    (trainer := pl.Trainer(max_epochs=4, logger=logger, **options)).fit(module)
    return {name: value.item() for name, value in trainer.callback_metrics.items()}


@pytest.mark.slow
def test_every_logged_value_is_that_of_trainer_fit_and_reaches_every_reader(cli):
    expected = logged_by_trainer_fit(cli, "Template")
    cli.train(f"{LINE}Template logger=wandb", PLUGINS)
    expected |= {"test_loss": expected["val/loss"], "test_accuracy": expected["val/acc"]}
    expected["module/lr"] = expected.pop("lr")
    del expected["late"]
    results = pgdot.load()
    for row in results.metrics.iloc[-1], results.summary.iloc[0]:
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert results.metrics.late.fillna(0).tolist() == [0, 0, 7, 0]
    [(_, _, history, _)] = wandb_files.read(cli.run())
    assert expected.keys() <= {name for row in history for name in row}
    cli("report")
    assert '"epoch, squared"' in (cli.folder / "runs/report.html").read_text()


@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("Collections", ""),
        ("ReadsTheTrainer", "scheduler=step scheduler.step_size=1 scheduler.gamma=0.5"),
    ],
)
@pytest.mark.slow
def test_it_logs_what_trainer_fit_does(cli, kind, more):
    expected = logged_by_trainer_fit(cli, kind)
    cli.train(f"{LINE}{kind} {more} num_seeds=2", PLUGINS)
    row = pgdot.load().metrics.query("seed == 0").iloc[-1]
    assert len(expected) >= 6
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("kind", "goes_on"), [("Plain", True), ("ReadsTheTrainer", False)])
@pytest.mark.slow
def test_a_longer_run_starts_afresh_if_the_module_reads_the_length(cli, kind, goes_on):
    cli.train(f"{LINE}{kind} epochs=2", PLUGINS)
    said = cli.train(f"{LINE}{kind}", PLUGINS)
    assert any(run.summary.get("continued_from") for run in pgdot.load().runs) == goes_on
    assert ("reads max_epochs" in said.out + said.err) != goes_on


@pytest.mark.parametrize(  # a stop after 7 steps comes after a validation
    ("kind", "steps"), [("Template", 3), ("Template", 7), ("Collections", 7), ("MeanTeacher", 7)]
)
@pytest.mark.slow
def test_a_resumed_run_logs_the_same_also_where_steps_are_evaluated_twice(
    cli, monkeypatch, kind, steps
):
    line = f"{LINE}{kind} optimizer=pgdot optimizer.grad_threshold=9"
    cli.train(f"{line} output_dir=straight", PLUGINS)
    interrupt_fit(cli, monkeypatch, line, steps)
    cli.train(line, PLUGINS)
    assert metrics(cli.run()).equals(metrics(cli.run("straight")))
    assert last_row().perturbations
    if kind == "Template":
        assert last_row()["module/lr"] == pytest.approx(last_row().loss)


def test_the_model_has_the_frozen_weights_that_the_step_has_changed(cli):
    cli.train(f"{LINE}MeanTeacher", PLUGINS)
    model = pgdot.load().runs[0].model()
    x, y = model.val_dataloader().dataset[:]
    loss = torch.nn.functional.cross_entropy(model.teacher(x), y)
    assert loss.item() == pytest.approx(last_row().val_loss, rel=1e-5)


@pytest.mark.parametrize(
    ("names", "more", "source"),
    [
        ("[val_loss,l2_loss]", "", "val_loss"),
        ("[validation_ce_loss]", "", "validation_ce_loss"),
        ("[val_reg_loss]", "", None),
        ("[val_ce_loss,val_dice_loss]", "", None),
        ("[val_ce_loss,val_dice_loss]", "problem.val_loss_from=val_dice_loss", "val_dice_loss"),
        ("[val_ce_loss,val_dice_loss]", "problem.test_loss_from=val_dice_loss", "val_dice_loss"),
    ],
)
def test_the_test_loss_is_never_a_guess(cli, names, more, source):
    said = cli.train(f"{LINE}Plain epochs=1 +problem.names={names} {more}", PLUGINS)
    row = last_row()
    assert row.get("test_loss") == row.get(source) and "test_accuracy" not in row
    assert ("problem.val_loss_from=NAME" in said.err) == (source is None)


def test_without_a_logged_loss_it_is_training_steps_and_a_frozen_part_stays_frozen(cli):
    cli.train(f"{LINE}Plain +problem.names=[val_jaccard]", PLUGINS)
    row, model = last_row(), pgdot.load().runs[0].model()
    assert row.test_loss == pytest.approx(row.val_jaccard) and "test_accuracy" not in row
    assert math.isfinite(row.test_loss) and not model.frozen[0].num_batches_tracked


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Fails", "in on_validation_epoch_end at logging_modules.py:"),
        ("Plain problem.test_loss_from=loss", "Choose from 'val_loss'"),
    ],
)
def test_what_cannot_work_is_refused_before_training(cli, line, message):
    assert message in cli.refusal(f"{LINE}{line}", PLUGINS)


def test_scoring_by_training_step_leaves_the_fit_as_it_was(cli):
    line = "problem=lightning problem._target_=fitted.Unscored optimizer=own epochs=3"
    cli.train(f"{line} +problem.logs_loss=true output_dir=logged", PLUGINS)
    cli.train(line, PLUGINS)
    assert metrics(cli.run()).val_loss.notna().all()
    torch.testing.assert_close(weights(), weights("logged"), rtol=0, atol=0)
