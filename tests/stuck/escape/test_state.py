"""What a trial changes, stores and puts back."""

import copy
import gc
import math
import warnings

import numpy as np
import pytest
import pytorch_optimizer
import schedulefree
import torch
from support.stuck import (
    QUICK,
    Loop,
    assert_identical,
    decided,
    flat,
    in_trial,
    network,
    saved_and_loaded,
)
from torch import nn, optim
from torch.utils._python_dispatch import TorchDispatchMode

import pgdot
from pgdot import PerturbOnPlateau
from pgdot.stuck.escape.plateau import in_place_of


def schedule_free(params):
    optimizer = schedulefree.AdamWScheduleFree(params, 0.01)
    optimizer.train()
    return optimizer


OPTIMIZERS = {
    "SGD": lambda p: optim.SGD(p, 0.01, momentum=0.9),
    "AdamW": lambda p: optim.AdamW(p, 0.01, amsgrad=True),
    "LBFGS": lambda p: optim.LBFGS(p, 0.1, max_iter=2, history_size=3),
    "PAGDOT": lambda p: pgdot.PAGDOT(p, lr=0.01, history=3, grad_threshold=9, seed=0),
    "Perturbed": lambda p: pgdot.Perturbed(optim.Adam(p), history=3, grad_threshold=9, seed=0),
    "SAM": lambda p: pytorch_optimizer.SAM(p, optim.Adam, lr=0.01),
    "schedule-free": schedule_free,
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_undone_trial_restores_everything(name):
    loop = Loop(network(batchnorm=True), OPTIMIZERS[name], flat, **QUICK)
    loop.watch = True
    assert not loop.until(decided).escape.trials[0].kept
    assert_identical(loop.state(), loop.before)


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_also_after_nan_or_infinity(value, dtype):
    loop = Loop(network(batchnorm=True, dtype=dtype), reported=flat, **QUICK)
    loop.watch = True
    loop.until(in_trial).run(7)
    for tensor in [*loop.net.parameters(), loop.net[0].running_mean]:
        tensor.data.fill_(value)
    loop.reported = lambda step, loss: loss
    (trial,) = loop.run(1).escape.trials
    assert not trial.kept and "not finite" in trial.reason
    assert_identical(loop.state(), loop.before)


def test_state_that_began_in_the_trial_goes_and_the_schedule_stays():
    old, late = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    optimizer = optim.Adam([old, late], 0.1)
    escape = PerturbOnPlateau(optimizer, **QUICK)
    while not escape.trials:
        old.grad, late.grad = torch.ones(2), torch.ones(2) if escape.in_trial else None
        optimizer.param_groups[0]["lr"] = 0.09 if escape.in_trial else 0.1
        optimizer.step()
        escape.step(1)
    assert list(optimizer.state) == [old] and optimizer.param_groups[0]["lr"] == 0.09
    assert late.tolist() == [1, 1]


@pytest.mark.parametrize("name", ["StableSPAM", "Ranger21"])
def test_counters_that_an_optimizer_keeps_as_attributes_are_restored_too(name):
    def make(params):
        options = {"num_iterations": 1000} if name == "Ranger21" else {}
        return getattr(pytorch_optimizer, name)(list(params), **options)

    undone, plain = (Loop(network(), make, flat, **QUICK) for _ in range(2))
    undone.until(in_trial).run(23).escape.settle()
    undone.steps = plain.run(undone.escape.trials[0].start).steps
    plain.escape.settle()
    assert_identical(undone.run(8).state(), plain.run(8).state())


def test_what_others_add_or_remove_during_a_trial_stays_so():
    loop = Loop(network(batchnorm=True), reported=flat, **QUICK)
    loop.net.register_buffer("early", torch.ones(1))
    loop.until(in_trial).net.register_buffer("late", torch.ones(1))
    del loop.net.early
    scheduler = optim.swa_utils.SWALR(loop.optimizer, swa_lr=0.02)
    loop.run(5).escape.settle()
    scheduler.step()
    assert not loop.escape.trials[0].kept and loop.optimizer.param_groups[0]["swa_lr"] == 0.02
    assert loop.net.late == 1 and not hasattr(loop.net, "early")


@pytest.mark.parametrize("how", ["grown", "replaced"])
def test_a_layer_that_changes_ends_the_trial_and_the_others_are_restored(how):
    net = nn.Sequential(*network(), nn.BatchNorm1d(1).double())
    loop = Loop(net, reported=flat, **QUICK)
    loop.watch = True
    loop.until(in_trial).run(7)
    wider = nn.Linear(6, 2).double(), nn.BatchNorm1d(2).double()
    for param in net[2:].parameters():
        del loop.optimizer.state[param]
    if how == "replaced":
        net[2], net[3] = wider
        loop.optimizer.param_groups[0]["params"] = list(net.parameters())
    else:
        old, new = (part.state_dict(keep_vars=True) for part in (net[2:], nn.Sequential(*wider)))
        for tensor, values in zip(old.values(), new.values(), strict=True):
            tensor.data, tensor.grad = values.data, None
    loop.escape.step(1.0)
    assert "parameters changed" in loop.escape.trials[0].reason
    assert_identical(net[0].weight.data, loop.before[0]["0.weight"])
    assert net[3].running_mean.shape == net[3].weight.shape == (2,)
    assert all(state["exp_avg"].shape == p.shape for p, state in loop.optimizer.state.items())


def test_a_group_that_joins_ends_the_trial():
    loop = Loop(reported=flat, **QUICK)
    loop.watch = True
    loop.until(in_trial).run(7).optimizer.add_param_group({"params": [nn.Parameter(torch.ones(1))]})
    assert "parameters changed" in loop.run(1).escape.trials[0].reason
    assert_identical(loop.state()[0], loop.before[0])


@pytest.mark.parametrize(
    ("make", "sparse", "clear"),
    [
        (lambda p: optim.SGD(p, 0.5), False, lambda o: None),
        (lambda p: optim.SGD(p, 0.5), True, lambda o: o.zero_grad()),
        (lambda p: optim.AdamW(p, 0.03), False, lambda o: o.zero_grad(set_to_none=False)),
    ],
    ids=["dense", "sparse, cleared early", "decayed, zeroed early"],
)
@pytest.mark.parametrize("settle_after", [None, 120])
def test_what_played_no_part_ends_where_it_began(make, sparse, clear, settle_after):
    table = nn.Embedding.from_pretrained(torch.zeros(5, 2), freeze=False, sparse=sparse)
    unused, frozen = nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(3), requires_grad=False)
    optimizer = make([table.weight, unused, frozen])
    escape, steps = PerturbOnPlateau(optimizer, seed=0, patience=50, push_steps=150), 0
    while not escape.trials:
        optimizer.zero_grad()
        loss = (table(torch.tensor([0, 1])).prod(1) - 1).square().mean()
        loss.backward()
        optimizer.step()
        clear(optimizer)
        escape.step(loss)
        if (steps := steps + escape.in_trial) == settle_after:
            assert table.weight[2:].all()
            escape.settle()
    assert escape.trials[0].kept and table.weight[:2].all() and not table.weight[2:].any()
    assert unused.tolist() == frozen.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("name", "stop"),  # it watches, pushes from step 50, and rests from step 100
    [("AdamW", 43), ("AdamW", 73), ("AdamW", 117), ("LBFGS", 73), ("Perturbed", 73)],
)
@pytest.mark.exhaustive
def test_the_state_dict_is_exact(name, stop):
    def loop(seed):
        def reported(step, loss):  # the first trial fails, and the second is kept
            return torch.tensor(1.0 if step < 255 else 0.5)

        return Loop(network(batchnorm=True), OPTIMIZERS[name], reported, seed, **QUICK)

    first, second = loop(0).run(stop), loop(1)
    state = first.escape.state_dict(), first.net.state_dict(), first.optimizer.state_dict()
    for part, saved in zip(("escape", "net", "optimizer"), saved_and_loaded(state), strict=True):
        getattr(second, part).load_state_dict(saved)
    second.steps = stop
    for one in (first, second):
        one.run(350 - stop)
    assert [trial.kept for trial in first.escape.trials] == [False, True]
    assert first.escape.trials == second.escape.trials
    assert_identical(first.state(), second.state())


@pytest.mark.parametrize("settles", [False, True])
@pytest.mark.exhaustive
def test_it_is_exact_in_a_control_too(settles):
    def run(loop, steps):
        for _ in range(steps):
            loop.optimizer.param_groups[0]["lr"] = 0.02 * 0.9999**loop.steps
            loop.step()

    first, second = Loop(), Loop()
    while not (first.escape.in_trial and in_place_of(first.escape).trial.is_aside):
        run(first, 1)
    run(first, 20)
    for part in ("escape", "net", "optimizer"):
        getattr(second, part).load_state_dict(saved_and_loaded(getattr(first, part).state_dict()))
    second.steps = first.steps
    for loop in (first, second):
        loop.escape.settle() if settles else run(loop, 340)
    assert first.escape.trials == second.escape.trials and first.escape.trials[0].kept
    assert_identical(first.state(), second.state())


def test_decided_shows_the_old_state_and_the_trial_goes_on():
    looked, plain = (Loop(network(batchnorm=True), reported=flat, **QUICK) for _ in range(2))
    looked.watch = True
    with looked.run(70).escape.decided(), looked.escape.decided():
        assert_identical(looked.state(), looked.before)
        with pytest.raises(RuntimeError, match="train outside it"):
            looked.escape.step(1.0)
    assert_identical(looked.run(20).state(), plain.run(90).state())
    looked.escape.settle(), plain.escape.settle()


def test_shared_and_expanded_buffers_under_inference_mode():
    net, count = network(), torch.zeros(1)
    for layer in (net[0], net[2]):
        layer.register_buffer("count", count)
    net.register_buffer("mask", torch.ones(1).expand(3))
    escape = Loop(net, reported=flat, **QUICK).until(in_trial).escape
    count += 1
    with torch.inference_mode(), escape.decided():
        assert count == 0
    assert count == 1 and not net.mask.is_inference()
    escape.settle()


def test_a_deep_copy_takes_the_same_steps():
    first = Loop(patience=50, push_steps=100).until(in_trial).run(8)
    second = copy.deepcopy(first)
    assert_identical(first.until(decided).state(), second.until(decided).state())
    assert second.escape.trials[0].kept


def test_layout_and_size_do_not_change_the_pushes(monkeypatch):
    def pushed(layout):
        x = torch.zeros(4, 3, 2, 2).to(memory_format=layout).requires_grad_()
        params = [x, nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.ones(2) * 1j)]
        escape = PerturbOnPlateau(optim.SGD(params), seed=0, **QUICK)
        for _ in range(70):
            escape.step(1.0)
        found = [p.detach().clone() for p in params]
        escape.settle()
        return found

    expected = pushed(torch.contiguous_format)
    assert expected[0].unique().numel() == 48 and expected[1] != 1 and expected[2].real.all()
    monkeypatch.setattr("pgdot.stuck.replay.bundles._LENGTH", 13)
    assert_identical(pushed(torch.channels_last), expected)


def held_numbers():
    tensors = (t for t in gc.get_objects() if type(t) in (torch.Tensor, nn.Parameter))
    return sum({t.data_ptr(): t.numel() for t in tensors if t.numel() > 1000}.values())


def test_it_stores_nothing_outside_a_trial_and_three_numbers_inside():
    x = torch.zeros(50_000, requires_grad=True)
    x.grad, optimizer = torch.ones_like(x), optim.Adam([x])
    optimizer.step()
    gc.collect()
    before, escape, extra = held_numbers(), PerturbOnPlateau(optimizer, **QUICK), []
    for steps in (49, 20, 131):
        for _ in range(steps):
            escape.step(1.0)
        extra.append((held_numbers() - before) / len(x))
    assert extra == [0, 3 + 2, 0]  # Adam's two moments are copied as well


def test_it_reads_from_the_device_once_in_ten_steps(monkeypatch):
    reads, tolist = [], torch.Tensor.tolist

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            reads.extend([func] * (func is torch.ops.aten._local_scalar_dense.default))
            return func(*args, **kwargs or {})

    monkeypatch.setattr(torch.Tensor, "tolist", lambda t: reads.append(t) or tolist(t))
    escape = PerturbOnPlateau(optim.Adam([nn.Parameter(torch.ones(1))], torch.tensor(0.1)))
    with Counting():
        for step in range(400):
            escape.step(torch.tensor(-float(step)))
    assert len(reads) == 40


def test_a_loss_tensor_that_is_reused_is_read_as_it_was():
    escape, loss = (
        PerturbOnPlateau(optim.SGD([nn.Parameter(torch.ones(1))]), **QUICK),
        torch.ones(1),
    )
    for _ in range(50):
        escape.step(loss.fill_(2))
        loss.zero_()
    escape.step(np.float32(2))
    escape.settle()
    assert escape.trials[0].loss_before == 2


def test_a_forgotten_settle_is_noticed():
    loop = Loop(reported=flat, **QUICK).until(in_trial)
    x = torch.ones(1, 3, dtype=torch.float64)
    with pytest.warns(UserWarning, match=r"escape\.decided\(\)"):
        loop.net.eval()(x)
    with warnings.catch_warnings(action="error"):
        copy.deepcopy(loop.net)(x)
        with loop.escape.decided():
            loop.net(x)
    with pytest.warns(UserWarning, match=r"call escape\.settle\(\) after the last step"):
        del loop.escape


@pytest.mark.parametrize("end", [PerturbOnPlateau.settle, PerturbOnPlateau.state_dict])
def test_but_not_after_settling_or_saving(end, recwarn):
    loop = Loop(reported=flat, **QUICK).until(in_trial)
    end(loop.escape)
    del loop.escape
    assert not recwarn


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda o: PerturbOnPlateau(o).step(torch.ones(4)), r"shape \(4,\).*\.mean\(\)"),
        (lambda o: PerturbOnPlateau(o).step(None), "one real number, but got NoneType"),
        (lambda o: PerturbOnPlateau(o).step({"loss": 1}), "but got dict"),
        (lambda o: PerturbOnPlateau(network()), "takes an optimizer"),
        (lambda o: PerturbOnPlateau(o, 3), "model must be"),
        (lambda o: PerturbOnPlateau(o, seed=0.5), "seed must be"),
        (lambda o: PerturbOnPlateau(o, patience=3), "patience must be"),
        (lambda o: PerturbOnPlateau(o, moves="inward"), "moves must be a list"),
        (lambda o: PerturbOnPlateau(o, moves=["resample"]).step(1), r"needs step\(function\)"),
        (lambda o: PerturbOnPlateau(o, budget=15), "budget must be a share"),
        (lambda o: PerturbOnPlateau(o).load_state_dict(o.state_dict()), "not the state of"),
    ],
)
def test_bad_input(use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        use(optim.SGD(network().parameters()))


def test_a_trial_on_other_parameters_is_refused():
    state = Loop(reported=flat, **QUICK).until(in_trial).escape.state_dict()
    with pytest.raises(ValueError, match="other parameters"):
        Loop(network(batchnorm=True)).escape.load_state_dict(state)


def test_beside_a_grad_scaler():
    loop, scaler = Loop(network(dead=True, dtype=torch.float32)), torch.amp.GradScaler("cpu")
    x = torch.randn(16, 3)
    while not loop.escape.trials:
        loop.optimizer.zero_grad()
        loss = (loop.net(x) - x[:, :1]).square().mean()
        scaler.scale(loss).backward()
        scaler.step(loop.optimizer)
        scaler.update()
        loop.escape.step(loss)
    assert loop.escape.trials[0].kept
