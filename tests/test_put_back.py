"""What a measurement does to a model is put back."""

import copy
import random
from collections import Counter, deque

import numpy as np
import pytest
import torch
import torchmetrics
import torchvision
from torch import nn

from pgdot.put_back import putting_back


def test_a_resnet_in_training_mode_keeps_its_weights_statistics_and_gradients():
    model, images = torchvision.models.resnet18(num_classes=2), torch.randn(2, 3, 8, 8)
    model(images).sum().backward()
    before, gradient = copy.deepcopy(model.state_dict()), model.fc.weight.grad
    versions = [tensor._version for tensor in (*model.parameters(), *model.buffers())]
    with putting_back(model):
        model.zero_grad()
        model(images).sum().backward()
        torch.optim.SGD(model.parameters(), lr=1).step()
        model.conv1.weight.data = torch.zeros(3)
        model.fc = nn.Identity()
        model.requires_grad_(False).eval()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.fc.weight.grad is gradient
    assert all(param.requires_grad for param in model.parameters())
    assert all(layer.training for layer in model.modules())
    assert [tensor._version for tensor in (*model.parameters(), *model.buffers())] == versions


def test_plain_attributes_come_back_in_their_own_containers_also_after_an_error():
    model = nn.Linear(1, 1)
    model.steps, model.total, model.array = 1, torch.zeros(()), np.zeros(2)
    model.history = history = {"losses": [1], "latest": deque([1], 1), "seen": Counter("a")}
    model.constant = torch.ones(1).expand(3)
    model.mean = torchmetrics.MeanMetric()
    model.mean.update(2)
    with pytest.raises(KeyError), putting_back(model):
        model.steps, model.new = 2, 3
        model.total += model(torch.ones(1)).sum()
        model.array += 1
        history["losses"].append(2)
        history["latest"].append(2)
        history["seen"].update("ab")
        model.mean.update(4)
        raise KeyError
    assert model.steps == 1
    assert not hasattr(model, "new")
    assert model.total == 0
    assert not model.total.requires_grad
    assert not model.array.any()
    assert model.history is history
    assert history == {"losses": [1], "latest": deque([1]), "seen": Counter("a")}
    assert model.mean.compute() == 2


def test_random_numbers_are_drawn_again():
    model = nn.Module()
    model.generator = np.random.default_rng(0)

    def draws():
        return torch.rand(()).item(), np.random.rand(), random.random(), model.generator.random()

    with putting_back(model):
        inside = draws()
    assert draws() == inside
