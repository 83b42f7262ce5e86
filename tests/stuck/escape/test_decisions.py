"""When a trial starts, and whether it is kept."""

import logging
import math
import random

import pytest
import torch
from support.stuck import QUICK, Loop, assert_identical, decided, flat, in_trial, network
from torch.optim import lr_scheduler

from pgdot import PerturbOnPlateau
from pgdot.stuck.problems.objectives import biggs6


def scripted(steps, loss, schedule=None, lr=0.1, **options):
    """An escape that is told ``loss(step, escape)``, whatever becomes of its one parameter."""
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr)
    scheduler = schedule and schedule(optimizer)
    escape = PerturbOnPlateau(optimizer, seed=0, **options)
    for step in range(steps):
        optimizer.step()
        escape.step(loss(step, escape))
        if scheduler:
            scheduler.step()
    escape.settle()
    return escape


def outline(escape):
    return [(trial.start, trial.end, trial.move, trial.kept) for trial in escape.trials]


def test_it_frees_dead_units_and_says_so(caplog):
    with caplog.at_level(logging.INFO, "pgdot"):
        logging.getLogger("pgdot.stuck.escape").addHandler(caplog.handler)
        loop = Loop().until(decided)
        logging.getLogger("pgdot.stuck.escape").removeHandler(caplog.handler)
    (trial,) = loop.escape.trials
    assert trial.kept and trial.loss_before > 0.8 and loop.closure() < 0.05
    switch, line = sorted(set(caplog.messages))
    assert "has switched" in switch
    assert f"steps {trial.start} to {trial.end}" in line and "kept" in line
    with pytest.raises(AttributeError):
        loop.escape.trials = ()
    with pytest.raises(AttributeError):
        trial.kept = False


@pytest.mark.parametrize("seed", [0, 1])
def test_lbfgs_does_not_step_by_the_curvature_of_the_point_it_left(seed):
    x = torch.tensor([1.0, 2, 1, 1, 1, 1], dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([x], max_iter=5, line_search_fn="strong_wolfe")
    escape = PerturbOnPlateau(optimizer, seed=seed, patience=50, moves=["redraw"])

    def closure():
        optimizer.zero_grad()
        (loss := biggs6(x)).backward()
        return loss

    for _ in range(110):
        escape.step(optimizer.step(closure))
    assert escape.in_trial and not escape.trials
    escape.settle()


def test_until_the_first_trial_training_is_as_without_it():
    watched, alone = Loop(), Loop(patience=10**9)
    alone.escape.step = lambda loss: None
    watched.watch = True
    watched.until(in_trial).escape.settle()
    assert_identical(watched.before, alone.run(watched.steps).state())


def test_it_leaves_the_global_generators_alone_and_follows_their_seed():
    def pushed(seed):
        net = network(dead=True)
        torch.manual_seed(seed)
        before = torch.get_rng_state(), random.getstate()
        loop = Loop(net, reported=flat, seed=None, **QUICK).until(in_trial).run(20)
        assert torch.equal(torch.get_rng_state(), before[0]) and random.getstate() == before[1]
        weights = net[0].weight.clone()
        loop.escape.settle()
        return weights

    assert torch.equal(pushed(1), pushed(1)) and not torch.equal(pushed(1), pushed(2))


@pytest.fixture(scope="module")
def plain():
    loop = Loop(patience=100, push_steps=100).run(1100)
    loop.escape.settle()
    assert {trial.kept for trial in loop.escape.trials} == {True, False}
    return loop


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (3e7, 0), (1, 1e4), (0.3, -50)])
@pytest.mark.exhaustive
def test_the_unit_and_the_zero_of_the_loss_do_not_matter(plain, scale, shift):
    loop = Loop(reported=lambda step, loss: scale * loss + shift, patience=100, push_steps=100)
    loop.run(1100).escape.settle()
    assert outline(loop.escape) == outline(plain.escape)
    assert_identical(loop.state(), plain.state())


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize("curve", [lambda t: (1 + t / 50) ** -0.5, lambda t: 1 - t / 5000])
def test_a_loss_that_keeps_falling_gets_no_trial(curve, noise):
    draw = random.Random(0).gauss
    assert not scripted(5000, lambda step, _: curve(step) + draw(0, noise)).trials


def test_noise_alone_earns_no_keep():
    draw = random.Random(0).gauss
    trials = scripted(6000, lambda *_: draw(0, 1)).trials
    assert len(trials) >= 4 and not any(trial.kept for trial in trials)


def test_a_last_digit_earns_no_keep():
    lower = torch.nextafter(torch.tensor(2.3), torch.tensor(0.0))
    escape = scripted(200, lambda _, e: lower if e.in_trial else torch.tensor(2.3), **QUICK)
    assert escape.trials and not escape.trials[0].kept


WARM_UPS = {
    "linear": lambda o: lr_scheduler.LinearLR(o, 1e-3, total_iters=600),
    "from zero": lambda o: lr_scheduler.LambdaLR(o, lambda t: min(1, t / 600)),
    "constant": lambda o: lr_scheduler.ConstantLR(o, 0.01, total_iters=600),
    "in two stairs": lambda o: lr_scheduler.LambdaLR(o, lambda t: min(1, (t // 300 + 1) / 3)),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, 1, 2000),
}


@pytest.mark.parametrize("name", WARM_UPS)
def test_a_warm_up_is_no_plateau(name):
    assert scripted(900, flat, WARM_UPS[name], **QUICK).trials[0].start > 600


def test_nor_is_a_warm_up_that_is_set_by_hand():
    def loss(step, escape):
        escape.optimizer.param_groups[0]["lr"] = min(1, step / 600)
        return 1.0

    assert scripted(900, loss, **QUICK).trials[0].start > 600


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.StepLR(o, 500, 0.1),
        lambda o: lr_scheduler.StepLR(o, 450, 0.7),
        lambda o: lr_scheduler.ExponentialLR(o, 0.999),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 1500),
    ],
)
def test_a_smaller_step_does_not_earn_a_keep(schedule):
    """SGD at the noise floor of a quadratic, which falls with the step size."""
    x = torch.ones(2000, requires_grad=True)
    optimizer, noise = torch.optim.SGD([x], 0.5), torch.Generator().manual_seed(0)
    scheduler, escape = schedule(optimizer), PerturbOnPlateau(optimizer, patience=50, seed=0)
    for step in range(1300):
        x.grad = x.detach() + torch.randn(2000, generator=noise)
        optimizer.step()
        escape.step(x.square().mean())
        if step > 60:
            scheduler.step()
    escape.settle()
    assert escape.trials and not any(trial.kept for trial in escape.trials)


def test_a_real_gain_is_kept_under_a_falling_step_size():
    loop = Loop()
    scheduler = lr_scheduler.CosineAnnealingLR(loop.optimizer, 4000)
    while not loop.escape.trials:
        loop.step()
        scheduler.step()
    assert loop.escape.trials[0].kept and "control" in loop.escape.trials[0].reason
    assert loop.closure() < 0.05


def test_slow_progress_after_a_warm_up_is_no_plateau():
    draw = random.Random(0).gauss
    curve = lambda step, _: (1 + step / 50) ** -0.5 + draw(0, 0.03)  # noqa: E731
    warm_up = lambda o: lr_scheduler.LinearLR(o, 0.01, total_iters=3000)  # noqa: E731
    assert not scripted(5000, curve, warm_up).trials


@pytest.mark.exhaustive
def test_failed_trials_take_a_shrinking_share():
    trials = scripted(40_000, flat, **QUICK).trials
    shares = [
        sum(min(trial.end, end) - trial.start for trial in trials if trial.start < end) / end
        for end in (2500, 10_000, 40_000)
    ]
    assert shares == sorted(shares, reverse=True) and shares[2] < shares[0] / 4
    assert [trial.move for trial in trials[:5]] == [
        "inward",
        "upward",
        "redraw",
        "random",
        "inward",
    ]


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_loss_that_is_not_finite_outside_a_trial_is_left_to_the_user(value):
    assert not scripted(500, lambda *_: value, **QUICK).trials
    assert scripted(200, lambda step, _: value if step == 3 else 1.0, **QUICK).trials
