"""Healthy training that a sweep cannot express, since the user's own code is part of each step."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Normal
from torch.nn.functional import cross_entropy, softplus

from pgdot.stuck.escape.plateau import PerturbOnPlateau
from pgdot.stuck.problems.datasets import smeared_digits
from pgdot.stuck.problems.networks import pretrained_mlp
from pgdot.stuck.study.design import BASE, IN_PLACE, OURS, Method


class Loop(NamedTuple):
    model: nn.Module
    optimizer: torch.optim.Optimizer
    #: The user's code between the steps. It gives each step's batch, and may end early.
    batches: Callable[[Callable[[], Any]], Iterator[Any]]
    loss: Callable[[Any], Tensor]
    score: Callable[[], Tensor]  #: lower is better
    after_update: Callable[[], Any] = lambda: None


def early_stopping() -> Loop:
    """Fine-tuning that ends when three validations in a row bring no gain."""
    (train, test), model = smeared_digits(8000, 2000), pretrained_mlp()

    def loss(batch: Any) -> Tensor:
        return cross_entropy(model(batch[0]), batch[1])

    def batches(decided: Callable[[], Any]) -> Iterator[Any]:
        best, misses = math.inf, 0
        for _ in range(30):
            yield from (train[rows] for rows in torch.randint(8000, (100, 16)))
            with decided(), torch.no_grad():
                found = loss(test[:]).item()
            best, misses = min(best, found), (misses + 1) * (found >= best)
            if misses == 3:
                return

    optimizer = torch.optim.AdamW(model.parameters(), 5e-5)
    return Loop(model, optimizer, batches, loss, lambda: loss(test[:]))


def clamped_scale() -> Loop:
    """A regression that learns its noise. A scale under zero raises, so each step clamps it."""
    x, model = torch.randn(2000, 6), nn.Linear(6, 3)
    y = x @ torch.randn(6, 3) + 0.03 * torch.randn(2000, 3)
    model.scale = scale = nn.Parameter(torch.ones(3))

    def loss(rows: Any) -> Tensor:
        return 3 - Normal(model(x[rows]), scale).log_prob(y[rows]).mean()

    return Loop(
        model,
        torch.optim.Adam(model.parameters(), 0.01),
        lambda _: iter(torch.randint(2000, (3000, 64))),
        loss,
        lambda: loss(slice(None)),
        lambda: scale.data.clamp_(min=0.01),
    )


def gan() -> Loop:
    """A generator for a circle. The score is the Chamfer distance to it."""
    model, critic = (
        nn.Sequential(nn.Linear(a, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, b))
        for a, b in ((4, 2), (2, 1))
    )
    first, second = (torch.optim.Adam(n.parameters(), 2e-3, (0.5, 0.999)) for n in (model, critic))

    def circle(size: int) -> Tensor:
        return 2 * nn.functional.normalize(torch.randn(size, 2))

    def batches(_: object) -> Iterator[Tensor]:
        for _ in range(2000):
            fake = model(torch.randn(64, 4)).detach()
            second.zero_grad()
            (softplus(critic(fake)) + softplus(-critic(circle(64)))).mean().backward()
            second.step()
            yield torch.randn(64, 4)

    def score() -> Tensor:
        distances = torch.cdist(model(torch.randn(1000, 4)), circle(1000))
        return distances.amin(0).mean() + distances.amin(1).mean()

    return Loop(model, first, batches, lambda z: softplus(-critic(model(z))).mean(), score)


def policy_gradient() -> Loop:
    """REINFORCE on a contextual bandit. The score is the share of the reward that it misses."""
    model, rewards = nn.Linear(8, 5), nn.Linear(8, 5).requires_grad_(False)

    def batches(_: object) -> Iterator[tuple[Tensor, ...]]:
        for x in torch.randn(2000, 64, 8):
            arms = Categorical(logits=model(x)).sample()
            reward = rewards(x)[range(64), arms]
            yield x, arms, reward - reward.mean()

    def loss(batch: Any) -> Tensor:
        x, arms, advantage = batch
        return -(Categorical(logits=model(x)).log_prob(arms) * advantage).mean()

    def score() -> Tensor:
        offered = rewards(x := torch.randn(4000, 8))
        return 1 - (model(x).softmax(1) * offered).sum() / offered.amax(1).sum()

    return Loop(model, torch.optim.Adam(model.parameters(), 0.01), batches, loss, score)


LOOPS = (early_stopping, clamped_scale, gan, policy_gradient)


def run(build: Callable[[], Loop], method: Method, seed: int) -> dict[str, Any]:
    """A run that raises has an infinite score."""
    torch.manual_seed(seed)
    loop = build()
    escape = PerturbOnPlateau(loop.optimizer, loop.model, seed)

    def train(batch: Any) -> Tensor:
        loop.optimizer.zero_grad()
        (loss := loop.loss(batch)).backward()
        loop.optimizer.step()
        loop.after_update()
        return loss

    try:
        for batch in loop.batches(escape.decided if method == IN_PLACE else nullcontext):
            if method == OURS:
                escape.step(lambda: train(batch))  # noqa: B023 - it is called at once
            elif method == IN_PLACE:
                escape.step(train(batch))
            else:
                train(batch)
        escape.settle()
        score = loop.score().item()
    except ValueError:
        escape.settle()
        score = math.inf
    about = {"problem": build.__name__, "method": method.label, "seed": seed}
    return about | {"score": score, "trials": len(escape.trials)}


def study(seeds: int) -> pd.DataFrame:
    methods = BASE, OURS, IN_PLACE
    return pd.DataFrame(run(b, m, seed) for b in LOOPS for m in methods for seed in range(seeds))
