"""Muon's README: hidden weights only, and not embeddings, the head, or the first convolution."""

import pytest
import torch
import torchvision
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from pgdot.problems.roles import roles_of, traced_roles


def not_hidden(module, loss):
    roles = roles_of(module, dict(module.named_parameters())) | traced_roles(module, loss)
    return {name: role for name, role in roles.items() if role not in ("hidden", "vectors")}


def test_a_resnet():
    model = torchvision.models.resnet.ResNet(torchvision.models.resnet.BasicBlock, [1] * 4, 3)
    found = not_hidden(model, model(torch.randn(2, 3, 8, 8)).sum())
    assert found == {"conv1.weight": "input", "fc.weight": "output"}


def test_a_vision_transformer():
    model = torchvision.models.VisionTransformer(8, 4, 2, 2, 8, 8, num_classes=3)
    assert not_hidden(model, model(torch.randn(2, 3, 8, 8)).sum()) == {
        "class_token": "embeddings",
        "conv_proj.weight": "input",
        "encoder.pos_embedding": "embeddings",
        "heads.head.weight": "output",
    }


def test_heads_that_are_defined_first_and_a_frozen_layer_after_them():
    layers = {name: nn.Linear(3, 3) for name in ("head", "other_head", "body", "frozen")}
    model = nn.ModuleDict(layers)
    model.frozen.requires_grad_(False)
    weight_norm(model.body)
    hidden = model.body(torch.randn(2, 3))
    loss = model.frozen(model.head(hidden)).sum() + model.other_head(hidden).sum()
    loss += sum(param.square().sum() for param in model.parameters())
    assert not_hidden(model, loss).keys() == {"head.weight", "other_head.weight", "frozen.weight"}


def test_a_table_that_is_also_the_weight_of_the_output_layer_as_in_gpt_2():
    model = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4), nn.Linear(4, 9, bias=False))
    model[2].weight = model[0].weight
    assert not_hidden(model, model(torch.ones(2).long()).sum()) == {"0.weight": "embeddings"}


@pytest.mark.parametrize("body", [nn.Conv1d(4, 4, 1), nn.LSTM(4, 4), nn.GRU(4, 4)], ids=type)
def test_what_lies_between_a_table_and_its_tied_head_is_hidden(body):
    model = nn.ModuleDict({"table": nn.Embedding(9, 4), "body": body})
    hidden = body(model.table(torch.ones(2, 4).long()))[0]
    assert not_hidden(model, (hidden @ model.table.weight.T).sum()) == {
        "table.weight": "embeddings"
    }


def test_a_network_whose_loss_differentiates_it():
    model = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 1))
    t = torch.rand(5, 1, requires_grad=True)
    (slope,) = torch.autograd.grad(model(t).sum(), t, create_graph=True)
    assert not_hidden(model, slope.square().mean()) == {"4.weight": "output"}


def test_the_factors_of_a_bare_product_are_hidden():
    model = nn.ParameterDict({name: torch.randn(4, 2) for name in "uv"})
    assert not_hidden(model, (model["u"] @ model["v"].T).sum()) == {}
