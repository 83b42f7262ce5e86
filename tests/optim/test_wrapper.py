from collections import defaultdict

import pytest
import torch
from support.optimizers import ALWAYS, batch, closure_for, flat, network, tensors_in, train

from pgdot import PGDOT, Perturbed
from pgdot.stuck.problems.objectives import biggs6


@pytest.mark.parametrize("base", ["Adam", "AdamW", "RMSprop", "LBFGS", "Adafactor"])
def test_without_noise_it_is_its_base(base):
    plain, wrapped = network(), network()
    kind = getattr(torch.optim, base)
    expected = train(plain, kind(plain.parameters()), 3)
    assert torch.equal(train(wrapped, Perturbed(kind(wrapped.parameters()), radius=0), 3), expected)


def test_rmsprop_keeps_its_own_alpha():
    group = Perturbed(torch.optim.RMSprop(network().parameters()), alpha=2).param_groups[0]
    assert (group["alpha"], group["perturbation_alpha"]) == (0.99, 2)


def test_one_cycle_reaches_the_bases_momentum():
    model = network()
    optimizer = Perturbed(torch.optim.Adam(model.parameters()), **ALWAYS)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.5, total_steps=10)
    for _ in range(2):
        train(model, optimizer, 1)
        scheduler.step()
    group = optimizer.base_optimizer.param_groups[0]
    assert (group["lr"], group["betas"][0]) == pytest.approx((0.5, 0.85))


def test_a_group_added_to_the_base_is_perturbed():
    model = network()
    base = torch.optim.SGD(model[0].parameters(), lr=0)
    optimizer = Perturbed(base, **ALWAYS)
    base.add_param_group({"params": model[2].parameters()})
    train(model, optimizer, 1)
    assert not torch.equal(flat(model[2]), flat(network()[2]))


def test_wrong_uses_name_the_fix():
    with pytest.raises(TypeError, match=r"Perturbed\(torch.optim.Adam\(params\)\)"):
        Perturbed(network().parameters())
    base = torch.optim.Adam(network().parameters())
    with pytest.raises(ValueError, match="before you wrap it"):
        Perturbed(base).load_state_dict(base.state_dict())


class Scripted(torch.optim.Optimizer):
    """Calls its closure, moves and clears gradients in the order that its script gives."""

    def __init__(self, params, script):
        super().__init__(params, {"lr": 0.1})
        self.script = script

    @torch.no_grad()
    def step(self, closure, scale=1):
        params, losses = self.param_groups[0]["params"], []
        start = [p.clone() for p in params]
        for action in self.script.split():
            if action == "call":
                with torch.enable_grad():
                    losses.append(closure())
            elif action == "clear":
                self.zero_grad()
            for p, old in zip(params, start, strict=True):
                if action == "descend":
                    p.sub_(0.1 * scale * p.grad)
                elif action == "probe":
                    p.add_(0.01)
                elif action == "return":
                    p.copy_(old)
        return losses[-1] if losses else None


SCRIPTS = [
    *("descend", "call descend", "call call descend", "clear call descend", "descend call"),
    *("probe call return descend", "call probe call return descend clear"),
]


def scripted(script, wrap):
    """A model with dropout and BatchNorm, so that one call more or less would show."""
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(3), torch.nn.Dropout(0.2), network())
    optimizer, results = wrap(Scripted(model.parameters(), script)), []
    for index in range(6):
        (closure := closure_for(model, optimizer, batch(index)))()
        results.append(optimizer.step(closure, scale=2))
    return [flat(model).tolist(), model[0].running_mean.tolist(), results], optimizer


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize("quiet", [{"radius": 0}, {"grad_threshold": 0}])
def test_without_noise_the_base_calls_its_closure_as_it_likes(script, quiet):
    expected, _ = scripted(script, lambda base: base)
    assert scripted(script, lambda base: Perturbed(base, **quiet, seed=0))[0] == expected


@pytest.mark.parametrize("script", SCRIPTS[:-1])
def test_no_base_undoes_the_noise(script):
    x = torch.zeros(4, requires_grad=True)
    x.grad = torch.zeros(4)
    optimizer = Perturbed(Scripted([x], script), seed=0)
    optimizer.step(lambda: (0 * x).sum().backward())
    expected = torch.zeros(4, requires_grad=True)
    expected.grad = torch.zeros(4)
    PGDOT([expected], seed=0).step()
    assert torch.equal(x, expected) and optimizer.activity.occupation(x).left.eq(1).all()


def test_it_has_the_bases_methods_and_no_others():
    base = torch.optim.Adam(network().parameters())
    assert not hasattr(Perturbed(base), "eval")
    base.eval = lambda: "the base's"
    assert Perturbed(base).eval() == "the base's"


def stepped():
    model = network()
    optimizer = Perturbed(torch.optim.Adam(model.parameters()), **ALWAYS, seed=0)
    train(model, optimizer, 4)
    return model, optimizer


@pytest.mark.parametrize(
    "reset",
    [
        lambda optimizer: optimizer.state.clear(),
        lambda optimizer: setattr(optimizer, "state", defaultdict(dict)),
        lambda optimizer: [entry.clear() for entry in optimizer.state.values()],
        lambda optimizer: [optimizer.state.pop(p) for p in list(optimizer.state)],
        lambda optimizer: optimizer.state.update({p: {} for p in optimizer.state}),
    ],
)
def test_resetting_the_state_resets_the_base_and_the_history(reset):
    model, optimizer = stepped()
    reset(optimizer)
    train(model, optimizer, 1)
    counts = optimizer.activity.occupation(model[0].bias)
    assert (counts.left + counts.right).eq(1).all()
    assert optimizer.base_optimizer.state[model[0].bias]["step"] == 1


def test_moving_the_state_moves_the_bases_and_the_history():
    model, optimizer = stepped()
    for entry in optimizer.state.values():
        entry.update({k: v.to("meta") for k, v in entry.items() if torch.is_tensor(v)})
    assert [t.is_meta for t in tensors_in(optimizer.state_dict()["state"])] == [True] * 4 * 4
    assert optimizer.base_optimizer.state[model[0].bias]["exp_avg"].is_meta


def test_a_parameter_can_be_exchanged_for_a_larger_one():
    optimizer = Perturbed(torch.optim.Adam([old := torch.ones(2, requires_grad=True)]))
    old.grad = torch.ones(2)
    optimizer.step()
    entry = optimizer.state.get(old)
    for key in "exp_avg", "exp_avg_sq":
        entry[key] = torch.cat([entry[key], torch.zeros(1)])
    del optimizer.state[old]
    optimizer.param_groups[0]["params"][0] = new = torch.ones(3, requires_grad=True)
    optimizer.state[new], new.grad = entry, torch.ones(3)
    optimizer.step()
    assert optimizer.state[new]["step"] == 2 and len(optimizer.state) == 1


def test_a_base_may_save_its_state_in_a_form_of_its_own():
    class Boxed(torch.optim.Adam):
        def state_dict(self):
            return {"base": super().state_dict()}

        def load_state_dict(self, state_dict):
            super().load_state_dict(state_dict["base"])

    first, second = (
        (m, Perturbed(Boxed(m.parameters()), **ALWAYS)) for m in (network(), network())
    )
    train(*first, 5)
    for source, target in zip(first, second, strict=True):
        target.load_state_dict(source.state_dict())
    assert torch.equal(train(*first, 5), train(*second, 5))


def test_it_can_wrap_one_of_ours():
    def build():
        model = network()
        return model, Perturbed(PGDOT(model.parameters(), **ALWAYS, seed=1), cooldown=4, seed=0)

    first, second = build(), build()
    train(*first, 7)
    for source, target in zip(first, second, strict=True):
        target.load_state_dict(source.state_dict())
    assert torch.equal(train(*first, 7), train(*second, 7))
    assert (second[1].activity.steps, second[1].base_optimizer.activity.perturbations) == (14, 5)


@pytest.mark.parametrize("seed", range(5))
def test_lbfgs_survives_the_jumps_on_biggs6(seed):
    """CUTEst's BIGGS6, where LBFGS alone stops at a saddle with f = 5.66e-3."""
    x = torch.tensor([1.0, 2, 1, 1, 1, 1], dtype=torch.float64, requires_grad=True)
    optimizer = Perturbed(torch.optim.LBFGS([x], line_search_fn="strong_wolfe"), seed=seed)

    def closure():
        optimizer.zero_grad()
        (loss := biggs6(x)).backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(100)]
    assert x.isfinite().all() and min(losses) < 1e-4


def test_a_subclass_can_extend_the_descent():
    class Noting(Perturbed):
        def _descend(self, members, closure, loss):
            seen.append((len(members), loss.item()))
            super()._descend(members, closure, loss)

    seen, model = [], network()
    optimizer = Noting(torch.optim.Adam(model.parameters()), **ALWAYS, seed=0)
    assert torch.equal(train(model, optimizer, 4), flat(stepped()[0]))
    assert [count for count, _ in seen] == [4] * 4


def test_a_plain_state_can_be_loaded_into_the_wrapped_base():
    plain = torch.optim.Adam((other := network()).parameters())
    train(other, plain, 9)
    model, optimizer = stepped()
    optimizer.base_optimizer.load_state_dict(plain.state_dict())
    train(model, optimizer, 3)
    assert (optimizer.activity.steps, optimizer.state[model[0].bias]["step"]) == (7, 12)
