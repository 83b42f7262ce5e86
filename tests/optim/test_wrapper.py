import pytest
import torch
from support.optimizers import ALWAYS, flat, network, train

from pgdot import Perturbed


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
