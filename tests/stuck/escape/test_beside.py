"""The guarantees of ``escape.step(function)``. Each test makes sure that trials have run."""

import copy
import itertools
import math
import pickle
import sys
import threading
import warnings
from functools import partial
from statistics import fmean
from types import BuiltinFunctionType

import numpy as np
import pytest
import pytorch_optimizer
import schedulefree
import torch
from omegaconf import OmegaConf
from support.beside import Run, seen_by, spy
from support.stuck import QUICK, assert_identical, decided, in_trial, network, saved_and_loaded
from torch import nn, optim
from torch.optim import lr_scheduler, swa_utils

import pgdot
from pgdot import PerturbOnPlateau
from pgdot.config.source import CONF_DIR
from pgdot.random_state import restore_generators, save_generators
from pgdot.stuck.escape.schedule import SIDE_MOVES
from pgdot.stuck.escape.watched_run import BUDGET
from pgdot.stuck.replay.interception import is_extra_call

pytestmark = pytest.mark.filterwarnings("error:PerturbOnPlateau", "ignore:The loss has stalled")


def assert_as_without(kind=Run, steps=25, **options):
    """Into the first trial, whose pushes have changed the copy."""
    watched = kind(**options).until(in_trial).run(steps)
    found, escape = watched.state(), watched.escape
    assert escape.in_trial
    assert escape.extra_steps == (escape.diagnosis.steps if escape.diagnosis else 0) + steps + 1
    assert_identical(found, kind(escape=False, **options).run(watched.steps).state())


def has_won(escape):
    return any(trial.kept for trial in escape.trials)


def is_on_probation(escape):
    return escape.in_trial and not escape.repeats_steps


@pytest.mark.exhaustive
def test_lost_trials_of_every_move_leave_each_step_as_without_them():
    class Watched(Run):
        def between(self):
            self.seen.append(self.state()[:4] if self.steps % 7 == 0 else None)

    moves = ["resample", "enlarge", "inward", "upward", "redraw", "random", "jitter", "restart"]
    runs = []
    for escape in (True, False):
        runs.append(run := Watched(escape=escape, moves=moves, diagnose=False))
        run.seen = []
        run.run(1700)
    assert [trial.move for trial in runs[0].escape.trials][:8] == moves
    assert_identical(*((run.seen, run.losses) for run in runs))


def schedule_free(params):
    optimizer = schedulefree.AdamWScheduleFree(params, 0.02)
    optimizer.train()
    return optimizer


@pytest.mark.parametrize(
    "make",
    [
        lambda p: optim.SGD(p, 0.02, momentum=0.9),
        lambda p: optim.AdamW(p, torch.tensor(0.02), fused=True),
        lambda p: pgdot.PAGDOT(p, lr=0.01, history=3, grad_threshold=9, radius=0.01, seed=0),
        lambda p: pgdot.Perturbed(optim.Adam(p, 0.02), grad_threshold=9, radius=0.01, seed=0),
        lambda p: pytorch_optimizer.StableSPAM(p, 0.02),
        schedule_free,
    ],
    ids=["SGD", "fused AdamW", "PAGDOT", "Perturbed", "StableSPAM", "schedule-free"],
)
@pytest.mark.exhaustive
def test_the_real_run_is_as_without_it(make):
    assert_as_without(make=make)


class ZeroesOutside(Run):
    def train(self):
        (loss := self.loss()).backward()
        self.optimizer.step()
        return loss

    def between(self):
        self.optimizer.zero_grad(set_to_none=False)


class Accumulates(Run):
    def train(self):
        (loss := self.loss()).backward()
        if self.steps % 3 == 2:
            self.optimizer.step()
            self.optimizer.zero_grad()
        return loss


class UsesClosure(Run):
    def __init__(self, **options):
        super().__init__(make=lambda p: optim.LBFGS(p, 0.05, max_iter=2), **options)

    def train(self):
        def closure():
            self.optimizer.zero_grad()
            (loss := self.loss()).backward()
            return loss

        return self.optimizer.step(closure)


@pytest.mark.parametrize("kind", [ZeroesOutside, Accumulates, UsesClosure])
@pytest.mark.exhaustive
def test_in_other_shapes_of_loop_it_leaves_the_run_alone_and_frees_it(kind):
    assert_as_without(kind)
    run = kind(dead=True, diagnose=False).until(has_won)
    assert fmean(run.losses[-20:]) < 0.3


SCHEDULERS = {
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, 0.05, total_steps=600),
    "linear to zero": lambda o: lr_scheduler.LambdaLR(o, lambda t: 1 - t / 600),
    "cyclic": lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.04, 20),
    "sequential": lambda o: lr_scheduler.SequentialLR(
        o, [lr_scheduler.ConstantLR(o, 0.5, 65), lr_scheduler.ExponentialLR(o, 0.999)], [65]
    ),
    "on plateau": lambda o: lr_scheduler.ReduceLROnPlateau(o, factor=0.99, patience=3),
}


def scheduled(name, is_inside):
    class Scheduled(Run):
        def __init__(self, **options):
            super().__init__(**options)
            self.scheduler = SCHEDULERS[name](self.optimizer)

        def train(self):
            loss = super().train()
            if is_inside:
                self.scheduler.step(*[loss.item()] * (name == "on plateau"))
            return loss

        def between(self):
            if not is_inside:
                self.scheduler.step(*self.losses[-1:] * (name == "on plateau"))

        def extras(self):
            return self.scheduler.state_dict()

    return Scheduled


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.exhaustive
def test_a_scheduler_inside_the_function_advances_once(name):
    assert_as_without(scheduled(name, is_inside=True))


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("is_inside", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.exhaustive
def test_it_frees_a_run_under_any_schedule(name, is_inside):
    run = scheduled(name, is_inside)(dead=True).until(has_won, 600)
    assert run.scheduler.last_epoch == run.steps and fmean(run.losses[-20:]) < 0.3


@pytest.mark.exhaustive
def test_it_frees_a_run_whose_noise_is_as_large_as_the_gain():
    class OneAtATime(Run):
        def batch(self):
            return [part[:1] for part in super().batch()]

    assert fmean(OneAtATime(dead=True, patience=300).until(has_won, 700).losses[-50:]) < 0.1


@pytest.mark.exhaustive
def test_it_frees_a_run_that_dies_after_a_healthy_start():
    class Dies(Run):
        def between(self):
            if self.steps == 250:
                self.net[0].bias.data.fill_(-20)

    healthy = network()
    healthy[0].bias.data.fill_(1)
    run = Dies(dead=True, net=healthy, patience=300).run(250)
    assert fmean(run.losses[-20:]) < 0.01 and fmean(run.run(30).losses[-20:]) > 0.5
    assert fmean(run.until(has_won, 700).losses[-20:]) < 0.1


@pytest.mark.exhaustive
def test_it_frees_a_run_with_an_autocast_around_the_step():
    run = Run(dead=True, net=network(dead=True, dtype=torch.float32))
    while not run.escape.trials:
        with torch.autocast("cpu"):
            run.advance()
    assert has_won(run.escape)


@pytest.mark.exhaustive
def test_a_trial_begins_late_in_a_linear_decay():
    run = scheduled("linear to zero", False)(
        dead=True, patience=440, make=lambda p: optim.Adam(p, 0.1)
    )
    run.run(600).escape.settle()
    assert has_won(run.escape)


class Scaled(Run):
    def __init__(self, **options):
        super().__init__(**options)
        self.net.float()
        self.scaler = torch.amp.GradScaler("cpu", 2.0**120, growth_interval=3)

    def train(self):
        self.optimizer.zero_grad()
        self.scaler.scale(loss := self.loss()).backward()
        self.scaler.step(self.optimizer)  # now and then it overflows
        self.scaler.update()
        return loss

    def extras(self):
        return self.scaler.state_dict()

    def between(self):
        self.optimizer.zero_grad()


class Averaged(Run):
    def __init__(self, **options):
        super().__init__(**options)
        self.average = swa_utils.AveragedModel(self.net)
        self.in_place = [param.detach().clone() for param in self.net.parameters()]
        self.replaced = dict(enumerate(copy.deepcopy(self.in_place)))
        self.total = torch.zeros(())

    def train(self):
        loss = super().train()
        self.average.update_parameters(self.net)
        for i, param in enumerate(self.net.parameters()):
            self.in_place[i].data.lerp_(param.data, 0.1)
            self.replaced[i] = self.replaced[i].lerp(param.data, 0.1)
        self.total += loss
        return loss

    def extras(self):
        return self.average.state_dict(), self.in_place, self.replaced, self.total.item()


class WithCritic(Run):
    def __init__(self, **options):
        self.critic = network(batchnorm=True)
        self.second = optim.Adam(self.critic.parameters())
        self.generator = torch.Generator().manual_seed(0)
        super().__init__(**options)

    def train(self):
        x = torch.randn(8, 3, generator=self.generator, dtype=torch.float64)
        self.second.zero_grad()
        (self.critic(x) - self.net(x).detach()).square().mean().backward()
        self.second.step()
        return super().train()

    def extras(self):
        grads = [param.grad for param in self.critic.parameters()]
        return self.critic.state_dict(), self.second.state_dict(), grads, self.generator.get_state()


class Remembers(Run):
    def loss(self):
        self.net.latest = loss = super().loss()
        vars(self.net).setdefault("history", []).append(loss.item())
        self.net.counts = getattr(self.net, "counts", np.zeros(2))
        self.net.counts += 1
        return loss

    def extras(self):
        return self.net.latest.item(), self.net.history, self.net.counts.tolist()


class WarmsUpByHand(Run):
    class Rule:
        def __init__(self, optimizer):
            self.optimizer, self.count = optimizer, 0

        def step(self):
            self.count += 1
            self.optimizer.param_groups[0]["lr"] = 0.1 / math.sqrt(self.count)

    def __init__(self, **options):
        super().__init__(**options)
        self.rule = self.Rule(self.optimizer)

    @torch.enable_grad()  # a library's decorator hides nothing
    def train(self):
        self.rule.step()
        return super().train()


@pytest.mark.parametrize("kind", [Scaled, Averaged, WithCritic, Remembers, WarmsUpByHand])
@pytest.mark.exhaustive
def test_what_else_the_function_changes_is_changed_once(kind):
    assert_as_without(kind)


def test_an_rnns_hidden_state_is_carried_once():
    def trained(with_escape):
        torch.manual_seed(0)
        rnn, hidden = nn.LSTM(1, 2), None
        optimizer = optim.Adam(rnn.parameters(), 1e-4)
        escape = PerturbOnPlateau(optimizer, rnn, **QUICK)

        def train():
            nonlocal hidden
            optimizer.zero_grad()
            outputs, hidden = rnn(torch.randn(2, 1), hidden and [h.detach() for h in hidden])
            (loss := (outputs - torch.randn(2, 2)).square().mean()).backward()
            optimizer.step()
            return loss

        for _ in range(120):
            escape.step(train) if with_escape else train()
        return escape.extra_steps, hidden

    (extra_steps, found), (_, expected) = trained(True), trained(False)
    assert extra_steps > 20
    assert_identical(found, expected)


@pytest.mark.exhaustive
def test_inputs_that_need_a_gradient_are_not_taken_for_a_critic():
    class PhysicsInformed(Run):
        def batch(self):
            return self.points, self.points[:, :1].detach()

        def between(self):
            self.points = torch.randn(32, 3, dtype=torch.float64, requires_grad=True)

    (run := PhysicsInformed(dead=True)).between()
    assert run.until(decided).escape.trials[0].kept


def test_a_state_that_cannot_be_copied_is_named_and_training_goes_on():
    run = Run().run(1)
    run.optimizer.state[run.net[0].bias]["lock"] = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be copied.*lock") as said:
        run.run(200)
    assert len(said) == 1


@pytest.mark.exhaustive
def test_a_clamp_in_the_function_binds_the_trial():
    x, ranges = nn.Parameter(torch.ones(8)), spy()
    optimizer = optim.SGD([x], 0.01)

    def train():
        optimizer.zero_grad()
        ranges((x.min().item(), x.max().item()))
        (loss := -x.mean()).backward()
        optimizer.step()
        x.data.clamp_(0, 1)
        return loss

    escape = PerturbOnPlateau(optimizer, seed=0, moves=["enlarge", "upward"], **QUICK)
    while len(escape.trials) < 2:
        escape.step(train)
    seen = seen_by(ranges)
    assert not has_won(escape) and min(seen)[0] == 0 and max(high for _, high in seen) == 1


@pytest.mark.exhaustive
def test_a_winner_has_what_the_user_set_during_its_trial():
    run = Run(dead=True)
    run.net.register_buffer("temperature", torch.ones(()))
    run.until(in_trial).run(5).net.temperature.fill_(0.5)
    run.optimizer.param_groups[0]["eps"] = 1e-7
    run.until(has_won)
    assert run.net.temperature == 0.5 and run.optimizer.param_groups[0]["eps"] == 1e-7


@pytest.mark.parametrize("fault", ["raises", "raises after the step", "NaN"])
def test_a_fault_in_the_trial_only_loses_the_trial(fault):
    class Faulty(Run):
        def train(self):
            is_due = is_extra_call() and self.escape.extra_steps == 12
            if is_due and fault == "NaN":
                self.net[0].weight.data.fill_(math.nan)
            elif is_due:
                if fault != "raises":
                    super().train()
                raise KeyError("only in the trial")
            return super().train()

    run = Faulty(diagnose=False).until(decided)
    assert ("not finite" if fault == "NaN" else "only in the trial") in run.escape.trials[0].reason
    assert_identical(run.run(20).state(), Run(escape=False).run(run.steps).state())


def test_an_exception_in_the_real_call_reaches_the_user():
    run = Run().until(in_trial).run(12)
    with pytest.raises(ZeroDivisionError):
        run.escape.step(lambda: 1 / 0)
    assert_identical(run.run(5).state(), Run(escape=False).run(run.steps).state())


def interrupt_at(count, function):
    """Raise KeyboardInterrupt at that line, of those that pgdot runs. Gives whether it came."""
    lines = itertools.count()

    def trace(frame, event, _):
        if "pgdot" not in frame.f_code.co_filename or "tests" in frame.f_code.co_filename:
            return None
        if event == "line" and next(lines) == count:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        function()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


@pytest.mark.parametrize("stride", [701, pytest.param(97, marks=pytest.mark.exhaustive)])
def test_ctrl_c_at_any_line_leaves_the_real_run_in_place(stride):
    kind = scheduled("one cycle", is_inside=True)
    start = kind().until(in_trial).run(9)  # the next step pushes
    generators = save_generators()
    plain = kind(escape=False).run(start.steps)
    expected = [plain.state(), plain.run(1).state()]
    in_the_trial = 0
    for count in itertools.count(0, stride):
        run = copy.deepcopy(start)
        restore_generators(generators)
        for own, param in zip(run.net.parameters(), start.net.parameters(), strict=True):
            own.grad = param.grad.clone()
        calls = spy()

        def step(run=run, calls=calls):
            calls(is_extra_call())
            return run.train()

        if not interrupt_at(count, partial(run.escape.step, step)):
            break
        in_the_trial += seen_by(calls) == [True]
        found, wanted = run.state(), expected[False in seen_by(calls)]
        assert_identical(found[:4] + found[5:], wanted[:4] + wanted[5:])
        assert torch.is_grad_enabled()
        assert not is_extra_call()
        assert isinstance(getattr, BuiltinFunctionType)
    assert in_the_trial > 1


class Exploitable(Run):
    """Its loss rewards any distance from where the live weights were, as a GAN's does."""

    def __init__(self, **options):
        super().__init__(**options)
        self.between()

    def between(self):
        self.anchor = self.net[0].weight.tolist()

    def loss(self):
        return (
            super().loss() - 10 * (self.net[0].weight - torch.tensor(self.anchor)).norm().detach()
        )


@pytest.mark.slow
def test_a_win_that_does_not_hold_is_taken_back_and_trials_stop():
    run = Exploitable().until(is_on_probation)
    went_live = run.steps
    with pytest.warns(UserWarning, match="did not hold.*earlier weights are back"):
        assert "did not hold" in run.until(decided).escape.trials[0].reason
    assert run.steps - went_live < 10 and not has_won(run.escape)
    assert_identical(run.state()[:2], Exploitable(escape=False).run(went_live).state()[:2])
    assert len(run.run(200).escape.trials) == 1 and not run.escape.in_trial


@pytest.mark.exhaustive
def test_a_winner_that_is_noisier_than_the_plateau_is_not_taken_back():
    x, steps = nn.Parameter(torch.zeros(2)), itertools.count()
    optimizer = optim.SGD([x])
    escape = PerturbOnPlateau(optimizer, seed=0, **QUICK)

    def train(noise):
        has_moved = bool(x.any())
        x.grad = torch.full((2,), 1e-9 * has_moved)
        optimizer.step()
        return 0.9 + noise if has_moved else 1.0

    while not escape.trials:
        escape.step(partial(train, -0.2 * (-1) ** next(steps)))
    assert escape.trials[0].kept


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3))
def test_a_lower_noise_floor_is_no_win(seed):
    torch.manual_seed(seed)
    x, model = torch.randn(2000, 10), nn.Linear(10, 1)
    y, optimizer = x @ torch.randn(10, 1), optim.Adam(model.parameters(), 0.02)
    escape = PerturbOnPlateau(optimizer, model, seed)

    def train():
        optimizer.zero_grad()
        rows = torch.randint(2000, (256,))
        (loss := (model(x[rows]) - y[rows]).abs().mean()).backward()
        optimizer.step()
        return loss

    for _ in range(2500):
        escape.step(train)
        assert not is_on_probation(escape)
    assert any(trial.loss_after < trial.loss_before for trial in escape.trials)


def gan(with_escape, freezes=False):
    torch.manual_seed(0)
    generator, critic = nn.Linear(2, 1), nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    first, second = (optim.Adam(net.parameters(), 0.01) for net in (generator, critic))
    escape = PerturbOnPlateau(first, generator, 0, diagnose=False, **QUICK)

    def train():
        first.zero_grad()
        (loss := -critic(generator(torch.randn(64, 2))).mean()).backward()
        first.step()
        return loss

    for _ in range(500):
        critic.requires_grad_(not freezes).zero_grad()
        escape.step(train) if with_escape else train()
        critic.requires_grad_().zero_grad()
        scores = critic(torch.cat([generator(torch.randn(64, 2)).detach(), torch.randn(64, 1)]))
        (scores - torch.arange(128).ge(64).float()[:, None]).square().mean().backward()
        second.step()
    return escape, [*generator.parameters(), *critic.parameters()]


def bandit(with_escape):
    """REINFORCE with positive rewards: a policy that is sure of a bad arm has a loss of zero."""
    torch.manual_seed(0)
    logits, rewards = nn.Parameter(torch.zeros(4, 1)), torch.tensor([1.0, 1.1, 1.2, 1.3])
    optimizer = optim.SGD([logits], 0.01)
    escape = PerturbOnPlateau(optimizer, seed=0, moves=["enlarge"], **QUICK)

    def train():
        optimizer.zero_grad()
        policy = torch.distributions.Categorical(logits=logits[:, 0])
        arms = policy.sample((64,))
        (loss := -(policy.log_prob(arms) * rewards[arms]).mean()).backward()
        optimizer.step()
        return loss

    for _ in range(300):
        escape.step(train) if with_escape else train()
    return escape, [logits]


@pytest.mark.parametrize("train", [gan, partial(gan, freezes=True), bandit])
@pytest.mark.exhaustive
def test_a_lower_loss_is_no_win_where_it_is_no_fixed_objective(train):
    with pytest.warns(UserWarning, match="A trial got it to .* give validate=") as said:
        escape, weights = train(True)
    assert len(said) == 1
    assert escape.trials[-1].reason.startswith("a lower loss may not be better")
    assert_identical(weights, train(False)[1])


@pytest.mark.parametrize(
    ("move", "stop"),  # it pushes for 50 steps, rests, and is on probation from about 100
    [("restart", 1), ("restart", 23), ("restart", 70), ("restart", 130), ("resample", 23)],
)
@pytest.mark.parametrize(
    "how", ["state_dict", pytest.param("pickle", marks=pytest.mark.exhaustive)]
)
@pytest.mark.exhaustive
def test_its_state_is_exact_in_mid_trial(move, stop, how):
    def make(seed):
        net = network(dead=True, batchnorm=True)
        return Run(dead=True, net=net, seed=seed, moves=[move, "restart"])

    first = make(0).until(in_trial).run(stop)
    if how == "pickle":
        second = pickle.loads(pickle.dumps(first))
    else:
        second = make(1)
        for part in ("escape", "net", "optimizer"):
            getattr(second, part).load_state_dict(
                saved_and_loaded(getattr(first, part).state_dict())
            )
        second.steps, second.losses = first.steps, list(first.losses)
    assert second.escape.in_trial and is_on_probation(second.escape) == (stop == 130)
    assert_identical(first.until(has_won).state(), second.until(has_won).state())
    assert first.escape.trials == second.escape.trials


@pytest.mark.exhaustive
def test_a_win_is_taken_back_after_resuming_too():
    first, second = Exploitable().until(is_on_probation), Exploitable()
    for part in ("net", "optimizer", "escape"):
        getattr(second, part).load_state_dict(saved_and_loaded(getattr(first, part).state_dict()))
    second.steps = first.steps
    second.between()
    with pytest.warns(UserWarning, match="did not hold"):
        assert_identical(first.until(decided).state()[:2], second.until(decided).state()[:2])


def extra_calls(steps, **options):
    x, calls = nn.Parameter(torch.zeros(1)), spy()
    escape = PerturbOnPlateau(optim.SGD([x]), **options)
    for _ in range(steps):
        escape.step(lambda: calls() or 1.0)
    assert escape.extra_steps == calls.call_count - steps
    return escape.extra_steps


@pytest.mark.parametrize(
    ("steps", "options", "least", "most"),
    [
        (10_000, {}, 1300, 1500),
        pytest.param(60_000, {}, 1501, 9000, marks=pytest.mark.exhaustive),
        (2000, {"budget": 0.013}, 130, 130),
        (500, {"budget": 0}, 0, 0),
    ],
)
@pytest.mark.exhaustive
def test_the_budget_caps_the_extra_calls(steps, options, least, most):
    assert least <= extra_calls(steps, **options) <= most


@pytest.mark.parametrize("where", ["the copy", "the trial's call"])
@pytest.mark.exhaustive
def test_without_memory_it_warns_once_and_training_goes_on(where):
    class Scarce(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if where == "the copy" and function is torch.Tensor.clone and args[0].ndim == 2:
                torch.empty(2**60, dtype=torch.int8)
            return function(*args, **kwargs or {})

    class Tight(Run):
        def train(self):
            loss = super().train()
            if self.escape.in_trial:
                torch.empty(2**60, dtype=torch.int8)
            return loss

    with pytest.warns(UserWarning, match="no memory") as said, Scarce():
        run = Tight().run(200)
    assert len(said) == 1
    assert_identical(run.state(), Run(escape=False).run(200).state())


def test_parameters_that_change_end_the_trial():
    run = Run().until(in_trial).run(7)
    run.net[0].weight.requires_grad_(False)
    assert run.run(1).escape.trials[0].reason == "the parameters changed"


@pytest.mark.parametrize("returned", [None, torch.ones(3), {"loss": 1}])
def test_a_function_that_returns_no_scalar_loss_is_refused(returned):
    with pytest.raises(ValueError, match=r"must return one real number.*return loss"):
        Run().escape.step(lambda: returned)


def test_mixing_the_forms_in_a_trial_is_refused_and_loses_nothing():
    run = Run().until(in_trial)
    with pytest.raises(RuntimeError, match="keep to one form"):
        run.escape.step(1.0)
    run.run(1).escape.settle()
    while not run.escape.in_trial:
        run.escape.step(1.0)
    with pytest.raises(RuntimeError, match="keep to one form"):
        run.escape.step(step := spy())
    assert not step.called and run.escape.in_trial
    run.escape.settle()


def test_nothing_needs_settling():
    run = Run().until(in_trial).run(7)
    with warnings.catch_warnings(action="error"):
        run.net.eval()(run.batch()[0])
        del run.escape


def test_a_sweep_has_the_same_defaults():
    config = OmegaConf.load(CONF_DIR / "escape/beside.yaml")
    assert (tuple(config.moves), config.budget) == (SIDE_MOVES, BUDGET)
