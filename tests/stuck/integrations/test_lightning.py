"""PerturbOnPlateauCallback in a real Trainer."""

from statistics import fmean

import pytest
import pytorch_lightning as pl
import torch
from support.beside import seen_by, spy
from support.fits import Module, fit, outcome
from support.stuck import QUICK, assert_identical
from torch.utils.data import DataLoader

from pgdot import PerturbOnPlateauCallback, lightning_internals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error:PerturbOnPlateau")
slow = pytest.mark.exhaustive


class Manual(Module):
    def __init__(self, dead=False):
        super().__init__(dead)
        self.automatic_optimization = False

    def training_step(self, batch):
        self.optimizers().zero_grad()
        self.manual_backward(loss := self.loss(batch))
        self.optimizers().step()
        self.lr_schedulers().step()
        return loss


def scaled():
    scaler = torch.amp.GradScaler("cpu", 2.0**15, growth_interval=5)
    return {"plugins": pl.plugins.MixedPrecision("16-mixed", "cpu", scaler)}


SETUPS = [
    pytest.param(
        Module, lambda: {"accumulate_grad_batches": 2, "gradient_clip_val": 0.5}, id="sum"
    ),
    pytest.param(Module, lambda: {"precision": "bf16-mixed"}, id="bf16", marks=slow),
    pytest.param(Module, scaled, id="fp16", marks=slow),
    pytest.param(Manual, dict, id="manual", marks=slow),
]


@pytest.mark.parametrize(("kind", "options"), SETUPS)
@slow
def test_a_diagnosis_leaves_no_trace(kind, options):
    callback = PerturbOnPlateauCallback(0, **QUICK)
    found, escape = outcome(fit(kind(), 200, callback, **options())), callback.escape
    assert "not_optimized" in escape.diagnosis.ruled_out and escape.diagnosis.steps > 60
    assert_identical(found, outcome(fit(kind(), 200, **options())))


@pytest.mark.parametrize(("kind", "options"), SETUPS)
@slow
def test_a_lost_trial_leaves_no_trace(kind, options):
    callback = PerturbOnPlateauCallback(0, **{**QUICK, "diagnose": False})
    found, escape = outcome(fit(kind(), 230, callback, **options())), callback.escape
    assert escape.trials and escape.extra_steps >= 30
    assert all(not trial.kept and trial.loss_after != trial.loss_before for trial in escape.trials)
    assert_identical(found, outcome(fit(kind(), 230, **options())))


@pytest.mark.parametrize(("kind", "options"), SETUPS)
@slow
def test_it_frees_a_dead_network(kind, options):
    callback = PerturbOnPlateauCallback(0, **QUICK)
    module = fit(kind(dead=True), 300, callback, **options())
    assert callback.escape.trials[0].kept and fmean(module.losses[-20:]) < 0.1


@pytest.mark.parametrize("stop", [pytest.param(100, marks=slow), pytest.param(200, marks=slow)])
@pytest.mark.parametrize("when", ["during the fit", "after it"])
def test_a_checkpoint_from_the_middle_of_a_trial_resumes_exactly(tmp_path, stop, when):
    class Fixed(Module):  # Lightning does not save the random state
        def loss(self, batch):
            generator = torch.Generator().manual_seed(self.global_step)
            return super().loss({"x": torch.randn(16, 4, generator=generator)})

    first, second, third = (PerturbOnPlateauCallback(seed, **QUICK) for seed in (0, 1, 0))
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
    straight, path = fit(Fixed(True), 300, first, saver), tmp_path / f"step={stop}.ckpt"
    if when == "after it":
        fit(Fixed(True), stop, third).trainer.save_checkpoint(path)
    torch.load(path, weights_only=True)
    resumed = fit(Fixed(True), 300, second, resume=path)
    assert first.escape.trials[0].start < stop < first.escape.trials[0].end
    assert first.escape.trials == second.escape.trials and first.escape.trials[0].kept
    assert_identical(resumed.state_dict(), straight.state_dict())


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("average", ["EMA", "SWA"])
@slow
def test_a_weight_average_sees_only_the_real_run_in_any_order(order, average):
    def averaged(*callbacks):
        if average == "EMA":
            other = pl.callbacks.EMAWeightAveraging(decay=0.9)
        else:  # it brings a new scheduler, in the middle of the trial
            other = pl.callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=4)
        module = fit(Module(), -1, *[other, *callbacks][::order], max_epochs=5)
        return module.validated, module.state_dict()

    callback = PerturbOnPlateauCallback(0, **QUICK)
    assert_identical(averaged(callback), averaged())
    assert callback.escape.extra_steps > 30


def test_a_trial_obeys_the_modules_own_hook():
    largest = spy()

    class Boxed(Module):
        def training_step(self, batch):
            largest(self.net[0].weight.abs().max().item())
            return super().training_step(batch)

        def on_train_batch_end(self, *_):
            self.net[0].weight.data.clamp_(-0.6, 0.6)

    fit(Boxed(), 90, PerturbOnPlateauCallback(0, moves=["enlarge"], **QUICK))
    assert largest.call_count > 100 and max(seen_by(largest)) == pytest.approx(0.6)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
@pytest.mark.exhaustive
def test_an_exception_in_the_trial_leaves_the_real_run(error):
    callback = PerturbOnPlateauCallback(0, diagnose=False, **QUICK)

    class Failing(Module):
        def on_after_backward(self):
            if self.global_step == 84 and not self.trainer.callbacks:
                raise error

    module = Failing()
    if error is KeyError:
        fit(module, 85, callback)
    else:
        with pytest.raises(SystemExit):
            fit(module, 99, callback)
    assert callback.escape.trials[0].reason in ("its step raised KeyError()", "interrupted")
    steps = 85 if error is KeyError else 84
    found, expected = outcome(module), outcome(fit(Module(), steps))
    assert module.global_step == steps and found[:3] == expected[:3]
    assert_identical(found[4:6], expected[4:6])


def test_validating_a_checkpoint_neither_erases_the_escape_nor_reaches_the_next_fit(tmp_path):
    callback = PerturbOnPlateauCallback(0, diagnose=False, **QUICK)
    module = fit(Module(), 100, callback, pl.callbacks.ModelCheckpoint(tmp_path))
    module.trainer.validate(module, DataLoader([0]), ckpt_path="best", verbose=False)
    assert callback.escape.trials
    fit(Module(), 5, callback)
    assert not callback.escape.trials and not callback.escape.extra_steps


class TwoOptimizers(Manual):
    def training_step(self, batch):
        self.count += 1
        self.optimizers()[0].step()

    def configure_optimizers(self):
        return [torch.optim.SGD(self.parameters()) for _ in range(2)]


class NoLoss(Manual):
    def training_step(self, batch):
        super().training_step(batch)


class OwnBatches(Module):
    def training_step(self, dataloader_iter):
        return self.loss(next(dataloader_iter)[0])


@pytest.mark.parametrize(
    ("kind", "reason"),
    [(TwoOptimizers, "one optimizer"), (NoLoss, "returns no loss"), (OwnBatches, "own batches")],
)
def test_where_it_cannot_it_says_so_once_and_the_fit_goes_on(kind, reason):
    with pytest.warns(UserWarning, match=reason) as said:
        module = fit(kind(), 5, PerturbOnPlateauCallback())
    assert module.count == 5 and sum("PerturbOnPlateau" in str(w.message) for w in said) == 1


def test_bad_options_are_refused_before_the_fit():
    with pytest.raises(ValueError, match="patience must be"):
        PerturbOnPlateauCallback(patience=1)


class Validating(Module):
    """It is stuck, and ``sign`` says whether a trial that frees it validates better."""

    def __init__(self, how, sign):
        super().__init__(dead=True)
        self.how, self.sign = how, sign

    def validation_step(self, _):
        x = torch.randn(64, 3)
        loss = self.sign * (self.net(x) - x[:, :1]).square().mean()
        self.validated.append(loss)
        if self.how == "returned":
            return loss
        if self.how == "logged":
            self.log_dict({"val/loss": loss, "val/kl_loss": -loss}, batch_size=64)

    def on_validation_epoch_end(self):
        if self.how == "monitored":
            self.log_dict({"score": -self.validated[-1], "val_loss": -self.validated[-1]})


@pytest.mark.parametrize("how", ["logged", "returned", "monitored"])
@slow
def test_the_trainers_validation_decides_and_is_not_disturbed(how):
    def fitted(sign, *callbacks):
        stopping = [pl.callbacks.EarlyStopping("score", patience=99, mode="max")]
        others = stopping * (how == "monitored")
        return fit(Validating(how, sign), 175, *callbacks, *others)

    worse, better = (PerturbOnPlateauCallback(0, diagnose=False, **QUICK) for _ in range(2))
    assert_identical(outcome(fitted(-1, worse)), outcome(fitted(-1)))
    assert worse.escape.trials[0].reason.startswith("its validation score was")
    fitted(1, better)
    assert better.escape.trials[0].kept


def test_a_lightning_that_has_changed_gets_a_warning_and_a_plain_fit(monkeypatch):
    monkeypatch.setattr(lightning_internals, "_RELIED_ON", ["fit_loop.renamed"])
    with pytest.warns(UserWarning, match="no trials, since this version of Lightning"):
        assert fit(Module(), 5, PerturbOnPlateauCallback()).count == 5
