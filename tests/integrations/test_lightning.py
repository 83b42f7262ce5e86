"""PerturbOnPlateauCallback in a real Trainer."""

import pytest
import pytorch_lightning as pl
import torch
from support.stuck import QUICK, Loop, assert_identical, batch, network
from torch.utils.data import DataLoader

from pgdot import PerturbOnPlateauCallback

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Module(pl.LightningModule):
    """With ``hopeless`` the loss never moves, so the first trial lasts from step 50 to 200."""

    def __init__(self, hopeless=True):
        super().__init__()
        self.net, self.hopeless, self.validated = (
            network(dead=True, batchnorm=hopeless),
            hopeless,
            {},
        )

    def training_step(self, _):
        x, y = batch(self.global_step)
        loss = (self.net(x) - y).square().mean()
        return loss - loss.detach() + 1 if self.hopeless else loss

    def validation_step(self, _):
        self.validated[self.global_step] = weights(self)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


def weights(module):
    return {name: value.clone() for name, value in module.state_dict().items()}


def fit(module, steps, *callbacks, resume=None, **options):
    trainer = pl.Trainer(
        accelerator="cpu",
        max_steps=steps,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=len(callbacks) > 1,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        **options,
    )
    trainer.fit(module, DataLoader(range(25)), DataLoader([0]), ckpt_path=resume)
    return module


@pytest.mark.parametrize("accumulate", [1, 5])
@pytest.mark.slow
def test_it_equals_the_plain_loop_whatever_the_validations(accumulate):
    callback = PerturbOnPlateauCallback(0, patience=50, push_steps=100)
    loop = Loop(patience=50, push_steps=100)
    while not loop.escape.trials:
        loop.step()
    module = fit(Module(False), loop.steps, callback, accumulate_grad_batches=accumulate)
    (found,), (expected,) = callback.escape.trials, loop.escape.trials
    assert found.kept and found[:3] == expected[:3]
    assert found.loss_before == pytest.approx(expected.loss_before)
    torch.testing.assert_close(module.net.state_dict(), loop.net.state_dict())


@pytest.mark.parametrize("weights_only", [False, True])
def test_nothing_outside_training_sees_an_open_trial(tmp_path, weights_only):
    saver = pl.callbacks.ModelCheckpoint(
        tmp_path, "saved", every_n_train_steps=83, save_weights_only=weights_only
    )
    module = fit(Module(), 130, PerturbOnPlateauCallback(0, **QUICK), saver)
    before = weights(fit(Module(), 50))
    saved = dict(torch.load(tmp_path / "saved.ckpt", weights_only=True)["state_dict"])
    for seen in (module.validated[75], module.validated[125], saved, weights(module)):
        assert_identical(seen, before)


def test_a_checkpoint_from_the_middle_of_a_trial_resumes_exactly(tmp_path):
    callbacks = [PerturbOnPlateauCallback(seed, **QUICK) for seed in (0, 1)]
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
    straight = fit(Module(False), 250, callbacks[0], saver)
    start = callbacks[0].escape.trials[0].start
    resumed = fit(
        Module(False), 250, callbacks[1], resume=tmp_path / f"step={start // 25 * 25 + 25}.ckpt"
    )
    assert callbacks[0].escape.trials == callbacks[1].escape.trials
    assert_identical(weights(resumed), weights(straight))


def test_an_error_leaves_the_decided_weights():
    class Failing(Module):
        def on_after_backward(self):
            if self.global_step == 80:
                raise KeyError

    with pytest.raises(KeyError):
        fit(module := Failing(), 130, PerturbOnPlateauCallback(0, **QUICK))
    assert_identical(weights(module), module.validated[50])


def test_what_it_cannot_do_is_refused():
    class Manual(Module):
        def __init__(self, optimizers):
            super().__init__()
            self.automatic_optimization, self.count = False, optimizers

        def training_step(self, _):
            pass

        def configure_optimizers(self):
            return [torch.optim.SGD(self.parameters()) for _ in range(self.count)]

    with pytest.raises(ValueError, match="needs one optimizer"):
        fit(Manual(2), 1, PerturbOnPlateauCallback(), max_epochs=1)
    with pytest.raises(ValueError, match="return it from training_step"):
        fit(Manual(1), 1, PerturbOnPlateauCallback(), max_epochs=1)
    with pytest.raises(ValueError, match="patience must be"):
        PerturbOnPlateauCallback(patience=1)
