"""From the same weights and batch order, a run ends where a plain ``Trainer.fit`` does."""

import importlib
import re

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, StochasticWeightAveraging
from support.command import PLUGINS, metrics, weights

import pgdot
from pgdot.problems import seeding

LINE = "problem=lightning optimizer=adam optimizer.lr=0.05 epochs=8 problem._target_=fitted."
QUIET = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False, accelerator="cpu")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def plain_fit(kind, *arguments, **options):
    seeding.seed_everything(0, "start")
    module = getattr(importlib.import_module("fitted"), kind)(*arguments)
    trainer = pl.Trainer(**{"max_epochs": 8, "enable_model_summary": False, **QUIET, **options})
    trainer.fit(module)
    return module, trainer


def assert_same_weights(module):
    torch.testing.assert_close(weights(), module.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"gradient_clip_val": 0.05},
        {"accumulate_grad_batches": 4},
        {"precision": "bf16-mixed", "gradient_clip_val": 0.05},
        {"precision": "64-true"},
        {"max_steps": 10},
        {"limit_train_batches": 2, "val_check_interval": 1},
    ],
    ids=str,
)
@pytest.mark.slow
def test_with_the_trainers_arguments(cli, options):
    cli.train(
        f"{LINE}Plain", PLUGINS, *(f"trainer.{key}={value}" for key, value in options.items())
    )
    module, trainer = plain_fit("Plain", **options)
    assert_same_weights(module)
    assert cli.run().summary["steps"] == trainer.global_step
    assert not torch.equal(module.net[0].weight, plain_fit("Plain")[0].net[0].weight)


@pytest.mark.parametrize("loader", ["sampler", "generator", "counting"])
@pytest.mark.slow
def test_with_a_loader_that_has_its_own_order(cli, loader):
    cli.train(f"{LINE}Plain +problem.loader={loader}", PLUGINS)
    assert_same_weights(plain_fit("Plain", loader)[0])


def test_with_early_stopping(cli):
    stopping = "callbacks=early_stopping callbacks.early_stopping.min_delta=0.05"
    cli.train(f"{LINE}Plain {stopping} epochs=40", PLUGINS)
    callback = EarlyStopping("val_loss", min_delta=0.05)
    module, trainer = plain_fit("Plain", max_epochs=40, callbacks=callback)
    assert_same_weights(module)
    assert len(metrics(cli.run())) == trainer.current_epoch < 40


def test_weights_that_a_callback_averages_at_the_end_are_those_that_are_scored(cli):
    cli.train(f"{LINE}Plain callbacks=swa callbacks.swa.swa_epoch_start=3", PLUGINS)
    module, trainer = plain_fit("Plain", callbacks=StochasticWeightAveraging(0.01, 3))
    assert_same_weights(module)
    (scores,) = trainer.validate(module, verbose=False)
    assert cli.run().summary["val_loss"] == [scores["val_loss"]]


def test_a_module_that_stops_itself(cli):
    cli.train(f"{LINE}Stops", PLUGINS)
    assert_same_weights(plain_fit("Stops")[0])
    assert metrics(cli.run()).step.tolist() == [6, 8]


def test_a_gan_keeps_its_own_optimizers(cli):
    assert "needs optimizer=own" in cli.refusal(f"{LINE}GAN", PLUGINS)
    cli.train("problem=lightning problem._target_=fitted.GAN optimizer=own epochs=8", PLUGINS)
    assert_same_weights(plain_fit("GAN")[0])
    assert cli.run().status == "finished"
    assert metrics(cli.run()).step.tolist() == list(range(6, 49, 6))


@pytest.mark.slow
def test_the_test_scores_are_the_test_sets_and_the_rest_are_not_called_so(cli):
    shown = cli.train(f"{LINE}Tested", PLUGINS).out
    module, trainer = plain_fit("Tested")
    (val,), (test,) = trainer.validate(module, verbose=False), trainer.test(module, verbose=False)
    row = pgdot.load().summary.iloc[0]
    assert [row.val_loss, row.val_accuracy] == [val["val_loss"], val["val_acc"]]
    assert [row.test_loss, row.test_accuracy] == [test["test_loss"], test["test_acc"]]
    assert "test accuracy" in shown

    shown = cli.train(f"{LINE}Plain output_dir=untested", PLUGINS).out
    row = pgdot.load("untested").summary.iloc[0]
    assert [row.test_loss, row.test_accuracy] == [val["val_loss"], val["val_acc"]]
    shown += cli("report untested").out
    assert "val accuracy" in shown
    assert " test accuracy" not in shown
    page = (cli.folder / "untested/report.html").read_text()
    without_labels = re.sub(r'id="columns">.*?</script>', "", page)
    assert '"val_loss"' in without_labels
    assert '"test_loss"' not in without_labels


def test_each_seed_has_its_own_weights_and_all_share_one_split_of_the_data(cli):
    cli.train(f"{LINE}SplitsItself num_seeds=2 epochs=1", PLUGINS)
    rows = pgdot.load().summary
    assert rows["first"].nunique() == 1
    assert rows.final_loss.nunique() == 2


def test_layers_that_are_lazy_and_made_in_setup_follow_the_seed(cli):
    line = f"{LINE}Lazy epochs=1 optimizer.lr=0"
    cli.train(f"{line} num_seeds=2", PLUGINS)
    cli.train(f"{line} seed=1 output_dir=alone", PLUGINS)
    torch.testing.assert_close(weights(seed=1), weights("alone"))
    assert not torch.equal(weights(seed=0)["net.0.weight"], weights(seed=1)["net.0.weight"])
