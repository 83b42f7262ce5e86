"""What release e014d11 stored still opens, and goes on from wherever it was stopped.

The files in ``e014d11`` were made by that release. Never regenerate them.
"""

import pickle
import shutil

import pandas as pd
import pytest
import torch
from released.e014d11 import client, runs

import pgdot

PHASES = [
    pytest.param("diagnosis", marks=pytest.mark.exhaustive),
    pytest.param("trial", marks=pytest.mark.slow),
    pytest.param("probation", marks=pytest.mark.slow),
]
EXPECTED = torch.load(client.HERE / "result.pt")

# The bias before a BatchNorm gets only rounding errors as its gradient, which Adam enlarges and
# validation sees. And that release counted ReDo's look at a batch for the logged values.
LOOSE = ["test_loss", "test_accuracy", "val_loss", "val_acc", "spread", "train_acc"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def from_state_dicts(phase):
    parts = client.parts()
    for part, state in zip(parts, torch.load(client.HERE / f"{phase}.pt"), strict=True):
        part.load_state_dict(state)
    return parts


def from_pickle(phase):
    return pickle.loads((client.HERE / f"{phase}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("phase", "load"),
    [
        pytest.param("trial", from_state_dicts, marks=pytest.mark.slow),
        pytest.param("probation", from_pickle, marks=pytest.mark.slow),
        pytest.param("trial", from_pickle, marks=pytest.mark.exhaustive),
        pytest.param("probation", from_state_dicts, marks=pytest.mark.exhaustive),
        pytest.param("diagnosis", from_state_dicts, marks=pytest.mark.exhaustive),
        pytest.param("diagnosis", from_pickle, marks=pytest.mark.exhaustive),
    ],
)
def test_an_escape_goes_on_from_the_middle_of_each_phase(phase, load):
    steps = range(EXPECTED["steps"][phase], client.LAST_STEP)
    found = client.result(*client.train(*load(phase), steps))
    assert found["trials"] == EXPECTED["trials"]
    assert "dead_units" in found["report"]
    torch.testing.assert_close(found["weights"], EXPECTED["weights"])


@pytest.mark.parametrize("phase", PHASES)
def test_the_callback_goes_on_from_the_middle_of_each_phase(phase):
    module, escape = client.fit(350, resume=client.HERE / f"{phase}.ckpt")
    assert escape.trials[0].kept
    assert client.loss_of(module.net, 0) < 0.1


def copy_of(folder, tmp_path):
    shutil.copytree(client.HERE / folder, tmp_path / "runs")
    (run,) = pgdot.load(tmp_path / "runs", config_dir=client.HERE).runs
    return run


@pytest.mark.parametrize("name", runs.RUNS)
@pytest.mark.slow
def test_an_interrupted_lightning_run_predicts_and_ends_as_an_unbroken_one(name, tmp_path):
    stored = copy_of(f"runs/{name}", tmp_path)
    predictions = [stored.model(seed)(runs.INPUTS) for seed in stored.seeds]
    torch.testing.assert_close(predictions, torch.load(client.HERE / "predictions.pt")[name])

    (resumed,) = runs.train(name, tmp_path / "runs").runs
    assert resumed.name == stored.name
    assert resumed.summary["train_seconds"] > stored.summary["train_seconds"]
    expected = pd.read_csv(tmp_path / "runs/unbroken.csv")
    found = pd.read_csv(resumed.path / "metrics.csv")[expected.columns]
    exact = expected.columns.difference(LOOSE)
    pd.testing.assert_frame_equal(found[exact], expected[exact], rtol=1e-4, atol=1e-5)
    pd.testing.assert_frame_equal(found, expected, atol=0.02)


def test_a_finished_lightning_run_is_not_trained_again(tmp_path):
    stored = copy_of("finished", tmp_path)
    before = (stored.path / "last.ckpt").read_bytes()
    (found,) = runs.train("schedule", tmp_path / "runs").runs
    assert found.path == stored.path
    assert (found.path / "last.ckpt").read_bytes() == before
    assert found.diagnose(1, max_steps=30).steps > 0
