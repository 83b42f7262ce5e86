"""The diagnosis that ``escape.step(function)`` makes unasked."""

import copy
import pickle
import warnings
from contextlib import suppress

import pytest
import torch
from support import fits
from support.beside import Run, spy
from support.faults import FAULTS, SOUND, built
from support.stuck import QUICK, assert_identical, decided, saved_and_loaded

from pgdot import PerturbOnPlateauCallback
from pgdot.stuck.replay.interception import is_extra_call

pytestmark = pytest.mark.filterwarnings("ignore:Using a target size")

TOO_FAST = FAULTS["lr_too_high"]["Adam kills the units"]


def trained(run, steps, escape):
    """Gives the warnings about a stall."""
    with warnings.catch_warnings(record=True, action="always") as said:
        run.train(steps, escape)
    return [str(one.message) for one in said if "target size" not in str(one.message)]


def state(run):
    grads = [param.grad for param in run.model.parameters()]
    parts = run.model.state_dict(), run.optimizer.state_dict(), grads, torch.get_rng_state()
    return copy.deepcopy(parts)


@pytest.mark.parametrize(
    ("cause", "case"),
    [
        ("not_optimized", "a copy of the model"),
        ("no_gradient", "a rewrapped loss"),
        ("not_updated", "lr of 0"),
        ("squashed_twice", "one logit"),
        ("broadcast", "in mse_loss"),
        ("gradients_pile_up", "no zero_grad"),
        ("input_scale", "divided twice"),
        ("lr_too_high", "Adam kills the units"),
        ("lr_too_high", "an adapter that starts at zero"),
        ("lr_too_low", "one whole batch"),
        ("lr_too_low", "a schedule for epochs, stepped for batches"),
    ],
)
@pytest.mark.exhaustive
def test_what_trials_cannot_cure_gets_one_warning_no_trial_and_no_change(cause, case):
    run = built(FAULTS[cause][case])
    (warning,) = trained(run, 560, escape := run.escape(patience=100))
    assert f"\n{cause}: " in warning and escape.diagnosis.causes[0] == cause
    assert not escape.trials and not escape.in_trial and escape.extra_steps >= 10
    assert_identical(state(run), state(built(FAULTS[cause][case]).train(560)))


def test_a_loss_of_nan_is_diagnosed_at_once():
    run = built(FAULTS["not_finite"]["a gap in the data"])
    (warning,) = trained(run, 40, run.escape())
    assert "not_finite: the data that enters linear" in warning


@pytest.mark.parametrize(
    ("cause", "case"), [("dead_units", "a dead hidden layer"), ("saddle", "a product at zero")]
)
@pytest.mark.exhaustive
def test_what_trials_can_cure_is_named_and_freed(cause, case):
    run = built(FAULTS[cause][case])
    (warning,) = trained(run, 450, escape := run.escape(**QUICK))
    assert f"\n{cause}: " in warning and escape.diagnosis.causes == [cause]
    assert escape.trials[0].kept


@pytest.mark.parametrize("name", ["labels that are noise", "a warm-up inside the step"])
@pytest.mark.exhaustive
def test_a_run_that_never_learns_gets_one_word_and_trials_even_without_a_cause(name):
    run = built(SOUND[name])
    (warning,) = trained(run, 350, escape := run.escape(**QUICK))
    assert "found no cause" in warning
    assert escape.diagnosis.causes == [] and (escape.trials or escape.in_trial)


@pytest.mark.exhaustive
def test_a_later_collapse_is_diagnosed_too_and_a_step_size_that_had_trained_is_not_blamed():
    run = built(SOUND["a hinge loss"])
    escape = run.escape(moves=["inward"], budget=0.5)
    assert not trained(run, 600, escape)
    assert escape.diagnosis.causes == []
    run.model[0].bias.data.fill_(-50)
    (warning,) = trained(run, 500, escape)
    assert "\ndead_units: " in warning


@pytest.mark.exhaustive
def test_trials_start_once_the_user_has_mended_the_cause():
    run = built(FAULTS["not_updated"]["lr of 0"])
    run.batch = SOUND["labels that are noise"]().batch
    assert trained(run, 90, escape := run.escape(**QUICK)) and not escape.in_trial
    run.optimizer.param_groups[0]["lr"] = 0.01
    assert not trained(run, 450, escape)
    assert escape.diagnosis.causes == [] and (escape.trials or escape.in_trial)


def test_a_keyword_turns_it_off_and_then_no_weights_are_kept():
    run = built(TOO_FAST)
    assert not trained(run, 100, escape := run.escape(diagnose=False, **QUICK))
    assert escape.diagnosis is None and escape.in_trial
    assert escape.state_dict()["state"][0]["diagnosis"] is None


def test_its_experiments_count_against_the_budget():
    run, calls = built(TOO_FAST), spy()
    step, run.step = run.step, lambda batch: calls() or step(batch)
    (warning,) = trained(run, 200, escape := run.escape(budget=0.003, **QUICK))
    assert "found no cause" in warning
    assert calls.call_count - 200 == escape.extra_steps == escape.diagnosis.steps == 30
    assert "budget" in escape.diagnosis.not_checked["lr_too_high"]


@pytest.mark.filterwarnings("ignore:The loss has stalled")
@pytest.mark.parametrize("stop", [4, 12, 40])
@pytest.mark.parametrize(
    "how", ["state_dict", pytest.param("pickle", marks=pytest.mark.exhaustive)]
)
@pytest.mark.exhaustive
def test_its_state_is_exact_in_mid_diagnosis(stop, how):
    first = (
        Run(moves=["resample"], diagnose=True).until(lambda escape: escape.repeats_steps).run(stop)
    )
    generators = first.state()[3]
    if how == "pickle":
        second = pickle.loads(pickle.dumps(first))
    else:
        second = Run(seed=1, moves=["resample"], diagnose=True)
        for part in ("net", "optimizer", "escape"):
            saved = saved_and_loaded(getattr(first, part).state_dict())
            getattr(second, part).load_state_dict(saved)
        second.steps, second.losses = first.steps, list(first.losses)
    assert second.escape.repeats_steps and second.escape.diagnosis is None
    outcomes = []
    for run in (first, second):
        run.rewind(generators)
        outcomes.append((run.until(decided).state(), run.escape.trials, str(run.escape.diagnosis)))
    assert_identical(*outcomes)


@pytest.mark.exhaustive
def test_the_first_weights_and_the_report_survive_a_checkpoint():
    run = built(TOO_FAST)
    run.train(20, first := run.escape(**QUICK))
    (second := run.escape(**QUICK)).load_state_dict(saved_and_loaded(first.state_dict()))
    (warning,) = trained(run, 400, second)
    assert "From your first weights" in warning
    (third := run.escape(**QUICK)).load_state_dict(saved_and_loaded(second.state_dict()))
    assert third.diagnosis == second.diagnosis and not trained(run, 200, third)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
@pytest.mark.exhaustive
def test_an_exception_in_an_experiment_leaves_the_real_run(error):
    class Faulty(Run):
        def train(self):
            loss = super().train()
            if is_extra_call() and self.escape.extra_steps == 25:
                raise error
            return loss

    run = Faulty(diagnose=True)
    with suppress(KeyboardInterrupt):
        run.until(lambda escape: escape.extra_steps == 25)
    assert_identical(run.state()[:4], Run(escape=False).run(run.steps).state()[:4])
    assert not run.until(lambda escape: escape.diagnosis).escape.diagnosis.causes


@pytest.mark.slow
def test_in_lightning():
    class Squashed(fits.Module):
        def training_step(self, batch):
            outputs = self.net(batch["x"][:, :3]).sigmoid()
            return torch.nn.BCEWithLogitsLoss()(outputs, (batch["x"][:, 3:] > 0).float())

    with pytest.warns(UserWarning, match="squashed_twice: ") as said:
        callback = PerturbOnPlateauCallback(0, **QUICK)
        module = fits.fit(Squashed(), 200, callback, accumulate_grad_batches=2)
    assert sum("stalled" in str(one.message) for one in said) == 1
    assert "test_at_stall.py" in callback.escape.diagnosis.findings[0].where
    assert not callback.escape.trials
    alone = fits.fit(Squashed(), 200, accumulate_grad_batches=2)
    assert_identical(module.state_dict(), alone.state_dict())
