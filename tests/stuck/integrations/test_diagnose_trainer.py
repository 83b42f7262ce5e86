"""``pgdot.diagnose_trainer`` with Lightning. Hugging Face's Trainer is in ``tests/ecosystem``."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from support import fits
from support.beside import seen_by, spy
from support.stuck import assert_identical
from torch.utils.data import DataLoader

import pgdot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Squashed(fits.Module):
    def training_step(self, batch):
        outputs = self.net(batch["x"][:, :3]).sigmoid()
        self.log("mean", outputs.mean())
        return torch.nn.BCEWithLogitsLoss()(outputs, (batch["x"][:, 3:] > 0).float())


class Data(pl.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(fits.Draws(), batch_size=None)


def trainer(**options):
    quiet = dict(enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
    return pl.Trainer(accelerator="cpu", max_steps=12, logger=fits.Logger(), **quiet, **options)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_it_names_the_fault_and_the_fit_is_as_without_it(precision):
    outcomes = []
    for is_diagnosed in (False, True):
        module, data = Squashed(), Data()
        own = trainer(precision=precision, accumulate_grad_batches=2, gradient_clip_val=1)
        if is_diagnosed:
            report = pgdot.diagnose_trainer(own, module, datamodule=data)
        own.fit(module, datamodule=data)
        outcomes.append(fits.outcome(module))
    assert report.causes == ["squashed_twice"]
    assert "test_diagnose_trainer.py" in report.findings[0].where
    assert_identical(*outcomes)


def test_its_steps_are_the_fits_own_with_accumulation_and_schedule():
    class Watched(fits.Module):
        def on_before_optimizer_step(self, optimizer):
            updates((self.count, optimizer.param_groups[0]["lr"]))

    updates, module = spy(), Watched()
    pgdot.diagnose_trainer(own := trainer(accumulate_grad_batches=3), module, Data(), max_steps=10)
    diagnosed = seen_by(updates)
    updates.reset_mock()
    own.fit(module, Data())
    assert diagnosed[:8] == seen_by(updates)[:8]


def test_after_a_fit_the_module_keeps_its_trainer_and_weights():
    module, own = Squashed(), trainer()
    own.fit(module, Data())
    before = copy.deepcopy(fits.outcome(module))
    assert pgdot.diagnose_trainer(own, module, Data()).causes == ["squashed_twice"]
    assert module.trainer is own
    assert_identical(fits.outcome(module), before)


def test_bad_input_gets_a_short_message():
    with pytest.raises(TypeError, match="takes a Trainer of Lightning or Hugging Face"):
        pgdot.diagnose_trainer(Squashed())
    with pytest.raises(TypeError, match="give the module too"):
        pgdot.diagnose_trainer(trainer())
