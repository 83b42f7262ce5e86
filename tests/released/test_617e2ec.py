"""What release 617e2ec stored in the middle of a trial still goes on.

The files in ``617e2ec`` were made by that release. Never regenerate them.
"""

import importlib
import pickle

import pytest
import torch

client = importlib.import_module("released.617e2ec.client")


def from_state_dicts():
    parts = client.parts()
    for part, state in zip(parts, torch.load(client.HERE / "open_trial.pt"), strict=True):
        part.load_state_dict(state)
    return parts


STARTS = {
    "the program": lambda: client.train(*client.parts(), range(100)),
    "its state dicts": from_state_dicts,
    "its pickle": lambda: pickle.loads((client.HERE / "open_trial.pickle").read_bytes()),
}


@pytest.mark.parametrize("start", STARTS)
def test_trials_in_place_end_as_they_did(start):
    weights, trials = client.result(*client.train(*STARTS[start](), range(100, 700)))
    expected = torch.load(client.HERE / "result.pt")
    assert trials == expected[1] and any(kept for *_, kept in trials)
    torch.testing.assert_close(weights, expected[0])


@pytest.mark.filterwarnings("ignore::UserWarning", "error:PerturbOnPlateau")
def test_the_callbacks_open_trial_goes_on_beside_the_fit():
    path = client.HERE / "open_trial.ckpt"
    (state,) = torch.load(path)["callbacks"]["PerturbOnPlateauCallback"]["state"]
    module, escape = client.fit(450, resume=path)
    assert escape.trials[0].start == state["open"]["plan"]["start"] < 100
    assert escape.trials[0].kept and client.loss_of(module.net, 0) < 0.1
