"""One table of tests over every optimizer class."""

import copy
import io
import pickle
import warnings

import pytest
import torch
from support.optimizers import (
    ALL,
    CONSTANTS,
    PRACTICAL,
    THEORY,
    batch,
    closure_for,
    flat,
    loss_of,
    network,
    tensors_in,
    train,
)
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import pgdot

every = pytest.mark.parametrize("make", ALL.values(), ids=ALL)
practical = pytest.mark.parametrize("make", PRACTICAL.values(), ids=PRACTICAL)


def built(make, dtype=torch.float32, seed=0, **options):
    model = network(dtype)
    return model, make(model.parameters(), seed=seed, **options)


def test_the_table_has_every_public_class():
    public = set(pgdot.__all__) - {"PerturbOnPlateau"}  # which is no optimizer
    assert {type(built(make)[1]).__name__ for make in ALL.values()} == public


@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_resumed_run_equals_an_unbroken_one(make, dtype):
    model, optimizer = built(make, dtype)
    train(model, optimizer, 7)
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other, resumed = built(make, dtype, seed=99)
    other.load_state_dict(weights)
    resumed.load_state_dict(state)
    for ours, theirs in zip(
        *(tensors_in(o.state_dict()) for o in (resumed, optimizer)), strict=True
    ):
        assert ours.dtype == theirs.dtype and torch.equal(ours, theirs)
    assert torch.equal(train(other, resumed, 9, first=7), train(model, optimizer, 9, first=7))
    assert flat(other).dtype == dtype
    assert resumed.activity.perturbations == optimizer.activity.perturbations == 6


@every
def test_loading_leaves_the_source_alone(make):
    model, optimizer = built(make)
    train(model, optimizer, 4)
    before = copy.deepcopy(optimizer.state_dict())
    other, second = built(make)
    second.load_state_dict(optimizer.state_dict())
    train(other, second, 7)
    assert repr(optimizer.state_dict()) == repr(before)


@every
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_copies_take_the_same_future_steps(make, clone):
    pair = built(make)
    torch.optim.lr_scheduler.StepLR(pair[1], 100)  # patches the instance's step
    train(*pair, 4)
    twin = clone(pair)
    assert torch.equal(train(*twin, 8), train(*pair, 8))


@every
def test_the_seed_decides_and_the_global_generator_is_left_alone(make):
    def run(seed, global_seed):
        model = network()
        torch.manual_seed(global_seed)
        optimizer = make(model.parameters(), seed=seed)
        before = torch.get_rng_state()
        result = train(model, optimizer, 4)
        assert torch.equal(before, torch.get_rng_state())
        return result.tolist()

    assert run(0, 1) == run(0, 2) != run(1, 1)
    assert run(None, 1) == run(None, 1) != run(None, 2)


@every
def test_a_scheduler_works_after_loading(make):
    model, optimizer = built(make, radius=0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda epoch: float(epoch == 0))
    optimizer.load_state_dict(optimizer.state_dict())
    with warnings.catch_warnings(action="ignore"):  # it steps before the optimizer, on purpose
        scheduler.step()
    assert torch.equal(train(model, optimizer, 1), flat(network()))
    optimizer.param_groups[0]["lr"] = 0.1
    assert not torch.equal(train(model, optimizer, 1), flat(network()))


@every
@pytest.mark.parametrize("clearing", ["outside", "in place"])
def test_how_gradients_are_cleared_does_not_matter(make, clearing):
    model, optimizer = built(make)

    def closure():
        if clearing == "in place":
            model.zero_grad(set_to_none=False)
        loss = loss_of(model, batch(index))
        loss.backward()
        return loss

    for index in range(7):  # noqa: B007
        if clearing == "outside":
            model.zero_grad()
        optimizer.step(closure)
    assert torch.equal(flat(model), train(*built(make), 7))


@every
def test_step_returns_the_loss_from_before_the_perturbation(make):
    model, optimizer = built(make)
    expected = loss_of(model, batch(0))
    assert optimizer.step(closure_for(model, optimizer, batch(0))) == expected


@practical
def test_without_a_closure_the_gradient_at_hand_is_used(make):
    results = []
    for closure in (None, lambda: None):  # Lightning's manual optimization passes an empty one
        model, optimizer = built(make)
        for index in range(7):
            closure_for(model, optimizer, batch(index))()
            optimizer.step(closure)
        results.append(flat(model))
    assert torch.equal(*results)
    assert torch.equal(results[0], train(*built(make, reevaluate=False), 7))
    assert not torch.equal(results[0], train(*built(make), 7))


@practical
def test_a_grad_scaler_works(make):
    model, optimizer = built(make)
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    for index in range(7):
        optimizer.zero_grad()
        scaler.scale(loss_of(model, batch(index))).backward()
        scaler.step(optimizer)
        scaler.update()
    assert torch.equal(flat(model), train(*built(make, reevaluate=False), 7))


@practical
@pytest.mark.parametrize(("reevaluate", "passes"), [(True, 4), (False, 3)])
def test_reevaluation_can_be_kept_from_batchnorm(make, reevaluate, passes):
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(3), network())
    train(model, make(model.parameters(), reevaluate=reevaluate), 3)
    assert model[0].num_batches_tracked == passes


@pytest.mark.parametrize("make", THEORY.values(), ids=THEORY)
def test_theory_forms_ask_for_a_closure(make):
    with pytest.raises(RuntimeError, match="needs a closure"):
        built(make)[1].step()


@every
def test_frozen_and_unused_parameters_are_left_out(make):
    model = network()
    frozen, unused = torch.ones(1000), torch.ones(1000, requires_grad=True)
    optimizer = make([frozen, unused, *model.parameters()], seed=0)
    reference = built(make)
    for key in reference[1].param_groups[0].keys() - {"params"}:  # a theory form counts d once
        optimizer.param_groups[0][key] = reference[1].param_groups[0][key]
    assert torch.equal(train(model, optimizer, 7), train(*reference, 7))
    assert frozen.eq(1).all() and unused.eq(1).all()


@every
def test_a_group_added_later_joins(make):
    model = network()
    optimizer = make(model[0].parameters(), seed=0)
    train(model, optimizer, 4)
    model.zero_grad()
    optimizer.add_param_group({"params": model[2].parameters(), "lr": 0.0})
    before = flat(model[2])
    train(model, optimizer, 1)
    assert 0 < (flat(model[2]) - before).norm() <= 0.2
    if optimizer.activity.has_history:
        counts = optimizer.activity.occupation(model[2].bias)
        assert (counts.left + counts.right).item() == 1


@practical
@pytest.mark.parametrize("quiet", [{"radius": 0.0}, {"grad_threshold": 0.0}, {"cooldown": 99}])
def test_groups_have_their_own_options(make, quiet):
    model = network()
    groups = [{"params": model[0].parameters(), **quiet}, {"params": model[2].parameters()}]
    optimizer = make(groups, lr=0.0, seed=0)
    train(model, optimizer, 1)
    before = flat(model[0]), flat(model[2])
    train(model, optimizer, 6)
    assert torch.equal(flat(model[0]), before[0]) and not torch.equal(flat(model[2]), before[1])


@every
def test_any_memory_layout(make):
    def run(layout):
        x = torch.linspace(-1, 1, 48).view(2, 3, 4, 2).to(memory_format=layout).requires_grad_()
        optimizer = make([x], seed=0)

        def closure():
            optimizer.zero_grad()
            loss = x.cos().sum()
            loss.backward()
            return loss

        for _ in range(7):
            optimizer.step(closure)
        assert x.is_contiguous(memory_format=layout)
        return x

    torch.testing.assert_close(run(torch.channels_last), run(torch.contiguous_format))


@every
def test_noise_under_the_resolution_warns_once(make):
    with pytest.warns(RuntimeWarning, match="resolution of torch.bfloat16") as caught:
        train(*built(make, torch.bfloat16, radius=0.001), 110)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        train(*built(make, torch.float32, radius=0.001), 2)


@every
@pytest.mark.parametrize("kind", ["sparse", "complex"])
def test_unsupported_gradients_are_refused_by_name(make, kind):
    x = torch.zeros(3, dtype=torch.cfloat if kind == "complex" else None, requires_grad=True)

    def closure():
        x.grad = torch.ones_like(x) if kind == "complex" else torch.ones(3).to_sparse()
        return torch.ones(())

    with pytest.raises(RuntimeError, match=kind):
        make([x]).step(closure)
    assert not x.any()


@every
def test_a_misspelt_group_option_is_refused_by_name(make):
    with pytest.raises(ValueError, match=r"'raduis'.*'radius'"):
        make([{"params": network().parameters(), "raduis": 1}])


@pytest.mark.parametrize("key", ["Radius", "LR", "cool_down", "grad_thresh", "weigth_decay", "tie"])
def test_other_misspellings_are_refused(key):
    with pytest.raises(ValueError, match=key):
        pgdot.PGDOT([{"params": network().parameters(), key: 1}])


@every
def test_other_libraries_group_keys_are_carried_along(make):
    keys = dict(weight_decay=0.0, weight_decay_mult=1.0, lr_scale=2, rho=0, c=-1, tag="head")
    model = network()
    optimizer = make([{"params": model.parameters(), **keys}], seed=0)
    assert torch.equal(train(model, optimizer, 4), train(*built(make), 4))
    assert keys.items() <= optimizer.state_dict()["param_groups"][0].items()


@pytest.mark.parametrize("name", ["PGD", "PGDOT", "PAGD", "PAGDOT"])
def test_weight_decay_is_that_of_torchs_sgd(name):
    def run(kind, **options):
        model = network()
        groups = [
            {"params": model[0].parameters(), "weight_decay": 0.5},
            {"params": model[2].parameters()},
        ]
        return train(model, kind(groups, lr=0.05, weight_decay=0.1, **options), 9)

    accelerated = dict(momentum=0.9, nesterov=True) if "A" in name else {}
    torch.testing.assert_close(
        run(getattr(pgdot, name), radius=0), run(torch.optim.SGD, **accelerated)
    )


@every
@pytest.mark.parametrize("lr", [0.0, 0.1])
def test_a_distributed_checkpoint_of_a_new_optimizer_takes_no_step(make, lr):
    model, optimizer = built(make, lr=lr)
    get_optimizer_state_dict(model, optimizer)
    assert torch.equal(flat(model), flat(network())) and optimizer.activity.steps == 0
    if not isinstance(optimizer, pgdot.Perturbed):  # torch's own optimizers count that step
        assert torch.equal(train(model, optimizer, 7), train(*built(make, lr=lr), 7))


@pytest.mark.parametrize(
    "option",
    [
        *({"lr": -1}, {"radius": -1}, {"radius": float("nan")}, {"grad_threshold": -1}),
        *({"cooldown": 1.5}, {"history": 0}, {"window": 0}, {"alpha": -1}, {"ties": "up"}),
        *({"counts": "many"}, {"momentum": 1}, {"seed": 0.5}, {"seed": []}, {"raduis": 1}),
        {"weight_decay": -1},
    ],
    ids=str,
)
def test_a_bad_argument_is_refused_by_name(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        pgdot.PAGDOT(network().parameters(), **option)


@every
def test_step_hooks_run_once_a_step(make):
    model, optimizer = built(make)
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    optimizer.register_step_post_hook(lambda *_: calls.append("post"))
    train(model, optimizer, 2)
    assert calls == ["pre", "post"] * 2


@every
def test_repr_names_the_class_and_its_options(make):
    optimizer = built(make)[1]
    assert repr(optimizer).startswith(type(optimizer).__name__) and "radius: 0.1" in repr(optimizer)


@every
def test_the_view_is_live_and_read_only(make):
    model, optimizer = built(make)
    view = optimizer.activity
    assert (view.steps, view.perturbations, view.last_step) == (0, 0, None)
    train(model, optimizer, 5)
    assert (view.steps, view.perturbations, view.last_step) == (5, 2, 3)
    with pytest.raises(AttributeError):
        view.perturbations = 0
    if view.has_history:
        view.occupation(model[0].weight).left.zero_()
    assert torch.equal(train(model, optimizer, 4, first=5), train(*built(make), 9))


@every
@pytest.mark.parametrize("width", [3, 9000])
def test_a_stacked_seed_equals_that_seed_alone(make, width):
    def run(seeds):
        x = torch.tensor(seeds, dtype=torch.float64)[:, None].repeat(1, width).requires_grad_()
        options = {"grad_threshold": 0.5 * width**0.5, "lr": 0.1, "radius": width**0.5}
        optimizer = make([x], seed=seeds, **options)

        def closure():
            optimizer.zero_grad()
            losses = x.cos().sum(1)
            losses.sum().backward()
            return losses

        for _ in range(25):
            optimizer.step(closure)
        return x, optimizer.activity.perturbations_by_seed

    together, counts = run([0, 1, 3, 2, 6])
    assert len(set(counts)) > 1  # the rows did not perturb in step
    for row, seed in enumerate([0, 1, 3, 2, 6]):
        torch.testing.assert_close(run([seed])[0][0], together[row], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda p, **limit: pgdot.PGDOT(p, history=None, **limit),
        lambda p, **limit: pgdot.PGDOTTheory(p, **CONSTANTS, **limit),
        lambda p, **limit: pgdot.PAGDOTTheory(p, **CONSTANTS, **limit),
    ],
)
def test_a_full_history_is_refused_at_its_limit_with_nothing_changed(make):
    model = network(torch.float64)
    optimizer = make(model.parameters(), max_history_bytes=5 * 21 * 8)
    before = train(model, optimizer, 5)
    with pytest.raises(pgdot.optim.HistoryLimitError, match="max_history_bytes"):
        train(model, optimizer, 1)
    assert torch.equal(flat(model), before)
