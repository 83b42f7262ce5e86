"""``trainer.*`` and ``callbacks``: on problems with data, in a run's identity, and when wrong."""

import pandas as pd
import pytest
import torch
from support.command import PLUGINS, metrics, weights

import pgdot
from pgdot.analysis.stats import traces

MODULE = "problem=lightning problem._target_=fitted.Plain epochs=1"
DATASET = "problem=dataset initialization=pytorch epochs=2 problem._target_=fitted."


def names(cli, line, *variants):
    for variant in variants:
        cli.train(f"{line} {variant}", PLUGINS)
    return [run.name for run in cli.runs()]


def test_what_only_shows_or_keeps_things_makes_no_new_run(cli):
    neutral = "+trainer.log_every_n_steps=3", "trainer.max_epochs=1", "callbacks=model_checkpoint"
    assert len(names(cli, MODULE, "", *neutral, "trainer.accelerator=cpu")) == 1


def test_arguments_and_callbacks_are_swept_and_label_their_runs(cli):
    line = f"-m {MODULE} trainer.gradient_clip_val=null,1 callbacks=none,early_stopping"
    shown = cli.train(line, PLUGINS).out
    assert "4 finished" in shown
    assert "callbacks=early_stopping gradient_clip_val=1" in shown


def test_any_callback_can_be_named_and_checkpoints_go_into_the_runs_folder(cli):
    target = "callbacks._target_=pytorch_lightning.callbacks.ModelCheckpoint"
    cli.train(f"{MODULE} {target} callbacks.filename=mine", PLUGINS)
    assert len(list(cli.run().folder.path.glob("seed_0/**/mine.ckpt"))) == 1


@pytest.mark.parametrize(
    "line",
    [
        "problem=blobs initialization=pytorch optimizer=pgdot optimizer.grad_threshold=9",
        "problem=blobs model=stateful optimizer=sgd",
        "problem=dataset problem._target_=kinds.curve optimizer=sgd problem.standardize=true",
        "problem=table problem.file=table.csv problem.target=y optimizer=sgd",
        "problem=mnist model=cnn model.width=1 optimizer=sgd problem.batch_size=20000",
    ],
)
@pytest.mark.slow
def test_a_problem_with_data_trains_as_it_does_stacked(cli, line):
    x = torch.randn(60, 3, generator=torch.Generator().manual_seed(0))
    pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": x.sum(1)}).to_csv("table.csv", index=False)
    cli.train(f"{line} epochs=2 num_seeds=2 output_dir=stacked", PLUGINS)
    cli.train(f"{line} epochs=2 num_seeds=2 trainer.devices=1", PLUGINS)
    stacked, fitted = metrics(cli.run("stacked")), metrics(cli.run())
    pd.testing.assert_frame_equal(fitted, stacked, rtol=1e-3)
    torch.testing.assert_close(weights(seed=1), weights("stacked", 1), rtol=1e-3, atol=1e-4)
    assert cli.run().name != cli.run("stacked").name


def test_augmentation_is_live_and_a_third_data_set_is_for_validation(cli):
    cli.train(f"{DATASET}augmented +model._target_=fitted.Remembers num_workers=0", PLUGINS)
    first, second = weights()["sums"]  # of the two epochs' only batches
    assert abs(first - second) > 1e-3
    row = pgdot.load().summary.iloc[0]
    assert row.val_loss != row.test_loss


@pytest.mark.slow
def test_a_data_set_need_not_fit_in_memory(cli):
    cli.train(f"{DATASET}Huge trainer.limit_train_batches=2 problem.batch_size=4", PLUGINS)
    assert cli.run().summary["steps"] == 4


def test_early_stopping_holds_out_a_validation_set_and_stops_each_seed(cli):
    line = "problem=blobs initialization=pytorch optimizer=adam optimizer.lr=0.01"
    line += " epochs=30 num_seeds=3"
    cli.train(f"{line} callbacks=early_stopping callbacks.early_stopping.min_delta=0.25", PLUGINS)
    assert cli.run().settings["val_share"] == 0.1
    last = metrics(cli.run()).groupby("seed").last()
    assert last.step.nunique() > 1
    assert traces.metrics(cli.run()).columns["val_loss"][-1].tolist() == pytest.approx(
        last.val_loss.tolist()
    )
    cli("report")


def test_a_trainers_global_flags_do_not_outlast_its_run(cli):
    cli.train(f"{MODULE} trainer.deterministic=true", PLUGINS)
    assert not torch.are_deterministic_algorithms_enabled()


THEORY = "optimizer=pgd_theory optimizer.ell=1 optimizer.rho=1 optimizer.delta_f=1"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{MODULE} trainer.gradient_clip=1", "write trainer.gradient_clip_val"),
        (f"{MODULE} trainer.precision=8", "Precision 8 is invalid"),
        (f"{MODULE} trainer.devices=0", "give a number from 1 up"),
        (f"{MODULE} trainer.strategy=fsdp", "FSDPStrategy is not supported"),
        (f"{MODULE} trainer.num_nodes=2", "needs a SLURM job"),
        (f"{MODULE} trainer.max_epochs=2", "set only one of them"),
        (f"{MODULE} {THEORY} trainer.precision=bf16-mixed", "with trainer.precision: leave"),
        (f"{MODULE} callbacks=early_stopping callbacks.early_stopping.monitor=f1", "`f1`"),
        (f"{MODULE} callbacks=early_stopping callbacks.patience=2", "early_stopping.patience"),
        (f"{MODULE} callbacks._target_=torch.nn.ReLU", "must be a pytorch_lightning.Callback"),
        (f"{MODULE} optimizer=own scheduler=cosine", "leave scheduler out"),
        (f"{MODULE} problem._target_=fitted.GAN optimizer=own escape=beside", "manual"),
        ("problem=staircase trainer.devices=2", "for problems with data"),
        ("problem=mnist optimizer=own", "choose another optimizer"),
    ],
)
def test_what_cannot_work_is_refused_before_training(cli, line, message):
    assert message in cli.refusal(line, PLUGINS)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trainer.devices=5000", "trainer.devices=5000 starts as many processes"),
        ("num_workers=1000000", "num_workers=1000000 starts as many processes"),
        ("trainer.accumulate_grad_batches=-1", "accumulate_grad_batches=-1: give 1 or more"),
        ("trainer.accumulate_grad_batches=1.5", "give a whole number"),
        ("trainer.max_steps=0", "max_steps=0: give 1 or more"),
        ("trainer.limit_train_batches=0", "limit_train_batches=0: give a number of batches"),
        ("trainer.gradient_clip_val=-1", "gradient_clip_val=-1: give 0 or more"),
        ("trainer.max_steps=4 steps=5", "set only one"),
    ],
)
def test_absurd_values_are_refused_with_their_cause(cli, words, message):
    assert message in cli.refusal(f"problem=blobs {words}", PLUGINS)


@pytest.mark.parametrize("shares", [False, True])
@pytest.mark.slow
def test_workers_read_a_stream_once(cli, shares):
    line = f"problem=dataset problem._target_=rivalry.Numbers +problem.shares={shares}"
    said = cli.train(f"{line} problem.batch_size=8 optimizer=sgd epochs=1 num_workers=2", PLUGINS)
    assert cli.run().summary["steps"] == 4
    assert ("One worker reads the stream" in said.err) == (not shares)
