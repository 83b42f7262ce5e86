"""What ``pgdot.diagnose`` promises about the user's objects, its limit and bad input."""

import copy
import itertools
import random

import numpy as np
import pytest
import schedulefree
import torch
from support import faults
from support.beside import Run, seen_by, spy
from support.faults import FAULTS, built, mlp, setup
from support.stuck import assert_identical
from torch import nn, optim
from torch.utils.data import DataLoader, TensorDataset

import pgdot


def hooks(run):
    tables = [vars(part) for part in (*run.net.modules(), run.optimizer)]
    counts = [len(v) for table in tables for k, v in table.items() if k.endswith("hooks")]
    tensors = ((p._backward_hooks, p._post_accumulate_grad_hooks) for p in run.net.parameters())
    return counts, [bool(table) for pair in tensors for table in pair]


def schedule_free(params):
    (optimizer := schedulefree.AdamWScheduleFree(params, 0.02)).train()
    return optimizer


class Scheduled(Run):
    def __init__(self, **options):
        super().__init__(escape=False, **options)
        self.scheduler = optim.lr_scheduler.ExponentialLR(self.optimizer, 0.999)
        self.average = optim.swa_utils.AveragedModel(self.net)

    def train(self, _=None):
        loss = super().train()
        self.scheduler.step()
        self.average.update_parameters(self.net)
        return loss

    def batch(self):
        x = torch.randn(32, 4, dtype=torch.float64)
        return x[:, :3], x[:, 3:]

    def extras(self):
        return self.scheduler.state_dict(), self.average.state_dict(), hooks(self)


@pytest.mark.parametrize("steps", [0, 5])
@pytest.mark.parametrize(
    "make",
    [
        lambda p: optim.Adam(p, 0.02),
        lambda p: pgdot.PAGDOT(p, lr=0.01, history=3, grad_threshold=9, radius=0.01, seed=0),
        lambda p: pgdot.Perturbed(optim.Adam(p, 0.02), grad_threshold=9, radius=0.01, seed=0),
        schedule_free,
    ],
    ids=["Adam", "PAGDOT", "Perturbed", "schedule-free"],
)
@pytest.mark.exhaustive
def test_it_leaves_no_trace(make, steps):
    run = Scheduled(make=make).run(steps)
    before = run.state()
    report = pgdot.diagnose(run.optimizer, run.net, run.train, itertools.count(), max_steps=200)
    assert report.steps > 140  # into the experiments
    assert_identical(run.state(), before)
    assert_identical(run.run(9).state(), Scheduled(make=make).run(steps + 9).state())


@pytest.mark.parametrize(("error", "call"), [(KeyError, 4), (KeyboardInterrupt, 140)])
def test_it_leaves_no_trace_after_an_exception(error, call):
    run, calls = Scheduled().run(3), spy()
    before = run.state()

    def step(_):
        loss = run.train()
        calls()
        if calls.call_count > call:
            raise error
        return loss

    with pytest.raises(error):
        pgdot.diagnose(run.optimizer, run.net, step, itertools.count())
    assert_identical(run.state(), before)


@pytest.mark.parametrize("has_generator", [False, True])
def test_a_data_loader_keeps_its_order_and_each_experiment_gets_the_same_batches(has_generator):
    run, seen = built(FAULTS["squashed_twice"]["softmax"]), spy()
    generator = torch.Generator().manual_seed(0) if has_generator else None
    loader = DataLoader(TensorDataset(*faults.digits()), 4, shuffle=True, generator=generator)
    states = torch.get_rng_state(), random.getstate(), generator and generator.get_state()

    def step(batch):
        seen(batch[0].sum().item())
        random.random(), np.random.rand(), batch[0].zero_()
        return run.step(batch)

    pgdot.diagnose(run.optimizer, run.model, step, loader)
    after = torch.get_rng_state(), random.getstate(), generator and generator.get_state()
    assert_identical(after, states)
    seen = seen_by(seen)
    assert seen[:10] == seen[10:] == [x.sum().item() for x, _ in loader][:10]


def test_a_few_one_shot_batches_are_enough():
    run = built(FAULTS["lr_too_high"]["Adam kills the units"])
    batches = itertools.islice(run.batches(), 7)
    assert pgdot.diagnose(run.optimizer, run.model, run.step, batches).causes[0] == "lr_too_high"


@pytest.mark.exhaustive
def test_the_first_weights_are_used_if_given():
    run = built(FAULTS["lr_too_high"]["Adam kills the units"])
    first = copy.deepcopy(run.model.state_dict())
    run.train(100)
    assert run.diagnose().findings[0].experiment.startswith("From PyTorch's default")
    assert run.diagnose(first_weights=first).findings[0].experiment.startswith("From your first")


@pytest.mark.parametrize("limit", [10, 45, 200])
def test_the_limit_holds_and_what_is_left_is_listed(limit):
    run, calls = built(FAULTS["lr_too_low"]["Adam"]), spy()
    step, run.step = run.step, lambda batch: calls() or step(batch)
    report = run.diagnose(max_steps=limit)
    assert calls.call_count == report.steps == limit and not report.causes
    assert f"limit of {limit}" in report.not_checked["lr_too_low"]
    assert "squashed_twice" in report.ruled_out


def test_a_compiled_model_and_a_plain_number_are_checked_too():
    model = torch.compile(mlp(100, 8, 10, last=nn.Softmax(1)), backend="eager", fullgraph=True)
    run = setup(model)
    step, run.step = run.step, lambda batch: step(batch).item()
    assert run.diagnose().causes == ["squashed_twice"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_what_torchscript_hides_is_listed_as_not_checked():
    report = setup(torch.jit.script(mlp(100, 8, 10, last=nn.Softmax(1)))).diagnose()
    assert "TorchScript" in report.not_checked["squashed_twice"]


def test_a_grad_scaler_that_skips_its_first_steps_is_no_fault():
    run, scaler = built(setup), torch.amp.GradScaler("cpu", 2.0**127)

    def step(batch):
        run.optimizer.zero_grad()
        loss = 1e6 * nn.functional.cross_entropy(run.model(batch[0]), batch[1])
        scaler.scale(loss).backward()
        scaler.step(run.optimizer)
        scaler.update()
        return loss

    run.step = step
    assert not run.diagnose().causes and scaler.get_scale() == 2.0**127


def test_the_report_says_what_it_ruled_out_and_escapes_names_in_a_notebook():
    assert "Ruled out: not_optimized, no_gradient" in str(built(setup).diagnose())
    model = nn.ModuleDict({"<i>": mlp(100, 10, last=nn.Softmax(1))})
    run = setup(model, loss=lambda x, y: nn.functional.cross_entropy(model["<i>"](x), y))
    page = run.diagnose()._repr_html_()
    assert "<b>squashed_twice</b>" in page and "&lt;i&gt;" in page and "<i>" not in page


def test_progress_shows_only_when_it_takes_long(capsys, monkeypatch):
    run, slow_steps = built(setup), spy()
    monkeypatch.setattr("tqdm.std.time", lambda: 0.35 * slow_steps.call_count)
    run.diagnose(max_steps=10)
    assert not capsys.readouterr().err
    step, run.step = run.step, lambda batch: (slow_steps(), step(batch))[1]
    run.diagnose(max_steps=10)
    assert "of at most 10 steps" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"train_step": lambda batch: None}, "train_step must return one real number.*return loss"),
        ({"batches": []}, "batches is empty"),
        ({"batches": None}, "batches cannot be a NoneType"),
        ({"optimizer": nn.Linear(1, 1)}, r"write diagnose\(optimizer, model"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"first_weights": {}}, "first_weights do not fit"),
        ({"model": nn.LazyLinear(1)}, "run one forward pass first"),
    ],
)
def test_bad_input_gets_a_short_message(change, message):
    run = setup()
    given = dict(optimizer=run.optimizer, model=run.model, train_step=run.step, batches=[None])
    with pytest.raises((TypeError, ValueError), match=message):
        pgdot.diagnose(**given | change)
