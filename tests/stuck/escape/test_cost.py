"""What makes a trial cheap changes none of its results."""

import copy
import weakref

import pytest
import torch
from support.beside import Run, seen_by, spy
from support.stuck import assert_identical, decided, in_trial, saved_and_loaded
from torch import nn

from pgdot.stuck.escape import moves
from pgdot.stuck.escape.moves import Pushes
from pgdot.stuck.replay import snapshot


@pytest.mark.parametrize("move", ["inward", "restart"])
def test_the_kernel_pushes_as_torch_does_bit_for_bit(move, monkeypatch):
    def pushed():
        torch.manual_seed(0)
        params = [torch.randn(shape) for shape in [(300, 250), (), (7,), (4, 3, 2, 2)]]
        params[-1] = params[-1].to(memory_format=torch.channels_last)
        own = Pushes(params, copy.deepcopy(params), move, stream=-5)
        own.begin()
        for trend in [0] * 25 + [1, -1, 1, 0] * 6:
            for param in params:
                param.grad = torch.randn_like(param) * (torch.rand_like(param) < 0.03)
                param.sub_(param.grad, alpha=0.02)
            own.mark_coordinates_with_gradient(by_gradient=True)
            own.push(trend)
        return own._kernel() is not None, params, own.state_dict()

    expected = pushed()
    monkeypatch.setattr(moves, "_LEAST_FOR_KERNEL", 0)
    found = pushed()
    assert found[0] and not expected[0]
    assert_identical(found[1:], expected[1:])


def wide(**options):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(3, 70), nn.Linear(70, 70), nn.Linear(70, 1)).double()
    return Run(net=net, make=lambda p: torch.optim.Adam(p, 1e-3), diagnose=False, **options)


@pytest.mark.parametrize("has_view", [False, True])
def test_memory_is_traded_only_if_nothing_else_refers_to_it(has_view):
    run, places = wide(), spy()
    weight = run.net[1].weight
    view, home = weight.detach() if has_view else None, weight.data_ptr()
    run.net.register_forward_hook(lambda *_: places(weight.data_ptr()))
    run.until(in_trial).run(12)
    assert len(set(seen_by(places))) == (1 if has_view else 2) and weight.data_ptr() == home
    assert view is None or torch.equal(view, weight)
    assert_identical(run.state(), wide(escape=False).run(run.steps).state())


def test_a_step_of_the_copy_frees_its_old_gradients_before_it_makes_new_ones():
    run, made, alive = wide().until(in_trial).run(5), spy(), spy()

    def count(weight):
        made(weakref.ref(weight.grad))
        alive(sum(grad() is not None for grad in seen_by(made)))

    run.net[1].weight.register_post_accumulate_grad_hook(count)
    run.run(5)
    assert made.call_count == 10 and max(seen_by(alive)) == 2  # the run's and the copy's


@pytest.mark.parametrize("options", [{}, {"offload": True}])
@pytest.mark.exhaustive
def test_a_state_dict_needs_no_copy_and_yet_stays_as_it_was(options):
    run = wide(**options).until(in_trial).run(12)
    state, again = run.escape.state_dict(), run.escape.state_dict()
    first, second = (one["state"][0]["beside"] for one in (state, again))
    for part, key in ("snapshot", "params"), ("pushes", "placed"):
        assert first[part][key][2].data_ptr() == second[part][key][2].data_ptr()
    expected = saved_and_loaded(state)
    run.until(decided)
    assert_identical(state, expected)
    assert run.escape.trials == wide().until(decided).escape.trials


@pytest.mark.exhaustive
def test_without_torchs_private_count_everything_is_copied(monkeypatch):
    expected = wide().until(decided)
    monkeypatch.setattr(snapshot, "_ONE_USER", None)
    assert wide().until(decided).escape.trials == expected.escape.trials
