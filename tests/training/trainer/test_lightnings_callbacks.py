"""With each of Lightning's own callbacks, a stopped or lengthened run ends as an unbroken one."""

import inspect
import shutil

import pytest
import pytorch_lightning as pl
import torch
from support.command import PLUGINS, interrupt_fit, metrics, weights

import pgdot

LINE = "problem=lightning problem._target_=rivalry.WithBackbone optimizer=own epochs=5"
WITH_BATCH_NORM = "+problem.batch_norm=true"
# Each with its arguments.
CHANGE_THE_RUN = {
    "BackboneFinetuning": f"callbacks.unfreeze_backbone_at_epoch=1 {WITH_BATCH_NORM}",
    "EMAWeightAveraging": "callbacks.decay=0.9",
    "EarlyStopping": "callbacks.monitor=val_loss callbacks.min_delta=9",
    "GradientAccumulationScheduler": "callbacks._target_=rivalry.accumulating",
    "ModelPruning": "callbacks.pruning_fn=l1_unstructured callbacks.amount=0.1",
    "SpikeDetection": "callbacks.window=3 callbacks.rtol=99",
    "StochasticWeightAveraging": "callbacks.swa_lrs=0.1 callbacks.swa_epoch_start=2",
    "StochasticWeightAveraging with BatchNorm": (
        f"callbacks.swa_lrs=0.1 callbacks.swa_epoch_start=0.5 {WITH_BATCH_NORM}"
    ),
    "WeightAveraging": WITH_BATCH_NORM,
}
ONLY_WATCH = {
    "DeviceStatsMonitor": {},
    "LambdaCallback": {},
    "LearningRateMonitor": {},
    "ModelCheckpoint": {"monitor": "val_loss"},
    "ModelSummary": {},
    "OnExceptionCheckpoint": {"dirpath": "crashes"},
    "TQDMProgressBar": {},
    "ThroughputMonitor": {"batch_size_fn": "{_target_:builtins.len,_partial_:true}"},
    "Timer": {},
}
REFUSED = ["BatchSizeFinder", "LearningRateFinder"]
BASES_AND_LOOKS = [
    *("BaseFinetuning", "BasePredictionWriter", "Callback", "Checkpoint", "ProgressBar"),
    *("RichModelSummary", "RichProgressBar"),
]


def target(name):
    return f"_target_=pytorch_lightning.callbacks.{name.split()[0]}"


def test_every_callback_is_in_one_of_the_lists():
    names = {name for name, _ in inspect.getmembers(pl.callbacks, inspect.isclass)}
    assert names <= {*CHANGE_THE_RUN, *ONLY_WATCH, *REFUSED, *BASES_AND_LOOKS}


def assert_stops_and_length_change_nothing(cli, monkeypatch, line, stops):
    cli.train(f"{line} output_dir=unbroken", PLUGINS)
    for batches in stops:
        assert interrupt_fit(cli, monkeypatch, line, batches).status == "interrupted"
    cli.train(line, PLUGINS)
    torch.testing.assert_close(weights(), weights("unbroken"), rtol=0, atol=0)
    scores = ["step", "loss", "val_loss"]
    assert metrics(cli.run())[scores].equals(metrics(cli.run("unbroken"))[scores])

    cli.train(f"{line} epochs=3 output_dir=longer", PLUGINS)
    cli.train(f"{line} output_dir=longer", PLUGINS)
    (longer,) = (run for run in pgdot.load("longer").runs if run.config["epochs"] == 5)
    torch.testing.assert_close(longer.model().state_dict(), weights("unbroken"), rtol=0, atol=0)


@pytest.mark.parametrize("name", CHANGE_THE_RUN)
@pytest.mark.slow
def test_those_that_change_the_run(cli, monkeypatch, name):
    line = f"{LINE} callbacks.{target(name)} {CHANGE_THE_RUN[name]}"
    stops = [14, 16, 30] if name.endswith("BatchNorm") else [14, 16]  # it adds an epoch
    assert_stops_and_length_change_nothing(cli, monkeypatch, line, stops)


@pytest.mark.slow
def test_those_that_only_watch(cli, monkeypatch):
    words = [f"callbacks.{name}.{target(name)}" for name in ONLY_WATCH]
    for name, options in ONLY_WATCH.items():
        words += [f"callbacks.{name}.{key}={value}" for key, value in options.items()]
    line = " ".join([LINE, *words])
    assert_stops_and_length_change_nothing(cli, monkeypatch, line, [14, 16])


@pytest.mark.slow
def test_a_new_run_does_not_take_up_the_checkpoint_of_another_runs_crash(cli):
    cli.train(f"{LINE} output_dir=plain", PLUGINS)
    (cli.folder / "crashes").mkdir()
    shutil.copy(cli.run("plain").folder.checkpoint, "crashes/on_exception.ckpt")
    line = f"{LINE} callbacks.{target('OnExceptionCheckpoint')} callbacks.dirpath=crashes"
    cli.train(line, PLUGINS)
    torch.testing.assert_close(weights(), weights("plain"), rtol=0, atol=0)


@pytest.mark.parametrize(("more", "step"), [("", 12), ("callbacks.affects_result=false", 14)])
@pytest.mark.slow
def test_a_callback_that_acts_at_an_epochs_start_resumes_from_there(cli, monkeypatch, more, step):
    line = f"{LINE} callbacks._target_=rivalry.Greets {more}"
    interrupt_fit(cli, monkeypatch, f"{line} checkpoint_seconds=0", 14)
    assert f"from step {step}." in cli.train(line, PLUGINS).err


@pytest.mark.parametrize("name", REFUSED)
def test_those_that_train_fits_of_their_own_are_refused(cli, name):
    assert "tune it with pgdot benchmark" in cli.refusal(
        f"{LINE} callbacks.{target(name)}", PLUGINS
    )
