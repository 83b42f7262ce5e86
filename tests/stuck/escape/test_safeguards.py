"""A win must not harm: ``validate=``, and what protects a run without it."""

import logging
import math
import pickle

import pytest
import torch
from support.beside import Run, seen_by, spy
from support.steps import update
from support.stuck import QUICK, assert_identical, decided, in_trial, saved_and_loaded
from torch import nn
from torch.nn.functional import mse_loss

import pgdot

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The loss has stalled")


class Validated(Run):
    """A dead network, which the first trial frees. ``score`` turns its loss into the score."""

    def __init__(self, score=lambda loss: loss, **options):
        self.score, self.scores = score, []
        super().__init__(dead=True, diagnose=False, validate=self.validate, **options)

    def validate(self):
        self.net.eval()
        x = torch.randn(64, 3, dtype=torch.float64)
        self.scores.append(mse_loss(self.net(x), x[:, :1]))
        return self.score(self.scores[-1])

    def extras(self):
        return self.scores, self.net.training


def test_a_trial_wins_if_it_validates_better_and_the_user_is_told(caplog):
    logger = logging.getLogger(
        "pgdot.stuck.escape"
    )  # a sweep keeps pgdot's log from the root's handlers
    logger.addHandler(caplog.handler)
    try:
        run = Validated().until(decided)
    finally:
        logger.removeHandler(caplog.handler)
    (told,) = {one for one in caplog.records if one.levelno == logging.WARNING}
    assert run.escape.trials[0].kept
    assert "has switched to the weights of a trial (move 'restart')" in told.getMessage()


def test_a_trial_that_validates_worse_is_lost_and_validating_leaves_no_trace():
    run = Validated(score=lambda loss: -loss).until(decided)
    (trial,) = run.escape.trials
    assert trial.loss_after < trial.loss_before / 2
    assert trial.reason.startswith("its validation score was")
    assert_identical(run.state(), Validated(escape=False).run(run.steps).state())


@pytest.mark.parametrize(
    ("score", "reason"),
    [
        (lambda _: 1 / 0, "it raised ZeroDivisionError"),
        pytest.param(lambda _: None, "validate must return one real", marks=pytest.mark.exhaustive),
        pytest.param(lambda _: {"loss": 1}, "but returned dict", marks=pytest.mark.exhaustive),
        pytest.param(lambda _: math.nan, "it returned NaN", marks=pytest.mark.exhaustive),
    ],
)
def test_a_validation_that_fails_loses_each_trial_with_one_warning(score, reason):
    with pytest.warns(UserWarning, match=f"validation failed: .*{reason}") as said:
        run = Validated(score, moves=["restart"]).until(lambda escape: len(escape.trials) == 2)
    assert len(said) == 1
    assert [trial.reason for trial in run.escape.trials] == ["validation failed"] * 2
    assert_identical(run.state(), Validated(escape=False).run(run.steps).state())


def test_validate_must_be_a_function_and_needs_the_step():
    with pytest.raises(ValueError, match=r"validate must be a function.*write validate=lambda"):
        Run(validate=0.5)
    with pytest.raises(ValueError, match=r"validate= needs step\(function\)"):
        Validated().escape.step(1.0)


class Regression:
    """A healthy run at its noise floor, on so few rows that fresh weights fit the noise better."""

    def __init__(self, escape=True, validates=False, **options):
        torch.manual_seed(0)
        self.x = torch.randn(1150, 10)
        self.y = self.x @ torch.randn(10, 1) * 0.25 + 0.7 * torch.randn(1150, 1)
        torch.manual_seed(1)
        hidden = nn.Linear(10, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
        self.net = nn.Sequential(*hidden, nn.Linear(64, 1))
        self.optimizer = torch.optim.SGD(self.net.parameters(), 0.01)
        options |= {"validate": self.held_out} if validates else {}
        self.escape = escape and pgdot.PerturbOnPlateau(self.optimizer, self.net, **options)

    def held_out(self):
        return mse_loss(self.net(self.x[150:]), self.y[150:]).item()

    def run(self, steps):
        for _ in range(steps):
            rows = torch.randint(150, (32,))

            def step(rows=rows):
                return update(self.optimizer, mse_loss(self.net(self.x[rows]), self.y[rows]))

            self.escape.step(step) if self.escape else step()
        return self


@pytest.mark.exhaustive
def test_a_run_that_has_learnt_keeps_its_weights_and_hears_what_the_trial_found():
    with pytest.warns(UserWarning, match="reached a training loss of .*give validate=") as said:
        run = Regression().run(1500)
    assert len(said) == 1
    assert "it may only have fitted the noise" in [trial.reason for trial in run.escape.trials]
    assert_identical(run.net.state_dict(), Regression(escape=False).run(1500).net.state_dict())


@pytest.mark.exhaustive
def test_moves_that_the_user_gave_are_obeyed_and_validation_stops_them():
    alone = Regression(escape=False).run(1100).held_out()
    assert Regression(moves=["restart", "enlarge"]).run(1100).held_out() > 1.1 * alone
    validated = Regression(moves=["restart", "enlarge"], validates=True).run(1100)
    assert any("validation score" in trial.reason for trial in validated.escape.trials)
    assert validated.held_out() == alone


@pytest.mark.exhaustive
def test_a_dead_network_that_has_learnt_only_the_mean_is_freed():
    class Shifted(Run):
        def batch(self):
            x, y = super().batch()
            return x, y + 2

    run = Shifted(dead=True, diagnose=False).until(decided)
    assert run.losses[0] > 3 * run.escape.trials[0].loss_before
    assert run.escape.trials[0].kept


@pytest.mark.exhaustive
def test_names_do_not_make_a_likelihood_a_policy_gradient():
    class Likelihood(Run):
        def loss(self):
            sample, y = self.batch()
            noise = torch.bernoulli(torch.full_like(y, 0.5)) / 100
            return -torch.distributions.Normal(self.net(sample), 1.0).log_prob(y + noise).mean()

    assert Likelihood(dead=True, diagnose=False).until(decided).escape.trials[0].kept


@pytest.mark.exhaustive
def test_with_validate_a_trial_may_win_where_actions_are_sampled():
    class Samples(Validated):
        def loss(self):
            torch.normal(self.net(self.batch()[0]).detach(), 1.0)
            return super().loss()

    assert Samples().until(decided).escape.trials[0].kept


@pytest.mark.exhaustive
def test_what_a_trial_has_seen_survives_a_checkpoint():
    first, second = (Run(dead=True, diagnose=False) for _ in range(2))
    first.until(in_trial).run(55)
    assert first.escape.extra_steps > 56  # it has begun to shuffle
    for part in ("escape", "net", "optimizer"):
        getattr(second, part).load_state_dict(saved_and_loaded(getattr(first, part).state_dict()))
    second.steps = first.steps
    assert first.until(decided).escape.trials == second.until(decided).escape.trials
    assert first.escape.extra_steps == second.escape.extra_steps


def test_a_pickle_names_no_private_class_and_opens_where_the_model_holds_the_escape():
    run = Run(diagnose=False).until(in_trial).run(3)
    run.net.escape = run.escape
    stored = pickle.dumps(run.net)
    assert b"Driver" not in stored
    net = pickle.loads(stored)
    assert net.escape.in_trial
    assert net.escape.model is net
    assert_identical(net.escape.state_dict(), run.escape.state_dict())


def test_a_loop_that_calls_the_parts_of_version_0_2_still_gets_trials():
    run, calls = Run(dead=True, escape=False), spy()
    escape = pgdot.PerturbOnPlateau(run.optimizer, run.net, 0, diagnose=False, **QUICK)
    while not escape.trials:
        escape.before_real_step([run.train])
        calls(escape.repeats_steps)
        escape.after_real_step(run.train().item(), run.train)
        run.steps += 1
    assert escape.trials[0].kept
    assert any(seen_by(calls))
