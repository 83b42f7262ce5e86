"""Score ``pgdot.diagnose`` on twelve public reports, each rebuilt at a small size.

They are the first reports with a stated cause that searches for the symptoms gave.
The causes are model-labelled. Most threads show no whole program, so the models and the
data are ours. Each trains for 600 steps, and is then diagnosed without its first weights.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn, optim
from torch.nn import functional as F

import pgdot
from pgdot.stuck.problems.datasets import digits

IMAGES, LABELS = digits(20_000, 1)[0][:]
STEPS = 600


class Loop(NamedTuple):
    model: nn.Module
    optimizer: optim.Optimizer
    loss: Callable[[Tensor, Tensor], Tensor]  #: of 32 digits and their labels
    update: Callable[[], None] | None = None  #: in place of zero_grad() and optimizer.step()

    def step(self, rows: Tensor) -> Tensor:
        if self.update is None:
            self.optimizer.zero_grad()
        (loss := self.loss(IMAGES[rows], LABELS[rows])).backward()
        (self.update or self.optimizer.step)()
        return loss


def mlp(*sizes: int, last: nn.Module | None = None) -> nn.Sequential:
    layers = [one for pair in itertools.pairwise(sizes) for one in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(nn.Flatten(), *layers[:-1], *filter(None, [last]))


def as_in_keras(model: nn.Sequential) -> nn.Sequential:
    for layer in model.modules():
        if isinstance(layer, nn.Linear):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
    return model


def line_by_hand() -> Loop:
    """A line is fitted by updates written by hand, which never clear the gradients."""
    model, x = nn.Linear(1, 1), torch.linspace(0, 5, 30)[:, None]
    y = 2 * x + 3 + 0.3 * torch.randn(30, 1)

    def update() -> None:
        for param in model.parameters():
            assert param.grad is not None
            param.data -= 1e-3 * param.grad

    return Loop(model, optim.SGD(model.parameters()), lambda *_: F.mse_loss(model(x), y), update)


def earlier_model() -> Loop:
    """The optimizer gets the parameters of the notebook's earlier model."""
    earlier, model, x = nn.Linear(1, 1), nn.Linear(1, 1), torch.arange(0, 0.8, 0.02)[:, None]
    optimizer = optim.SGD(earlier.parameters(), 0.01)
    return Loop(model, optimizer, lambda *_: F.mse_loss(model(x), 0.7 * x + 0.3))


def slow_at_first() -> Loop:
    """A bidirectional GRU with attention gives one answer for five epochs, and then learns."""
    words, rnn = nn.Embedding(30, 12), nn.GRU(12, 12, batch_first=True, bidirectional=True)
    attend, head = nn.Linear(24, 1), nn.Linear(24, 2)
    nn.init.uniform_(words.weight, -0.05, 0.05)

    def loss(*_: Any) -> Tensor:
        text = torch.randint(30, (32, 6))
        states = rnn(words(text))[0]
        logits = head((attend(states).softmax(1) * states).sum(1))
        return F.cross_entropy(logits, (text[:, 0] + text[:, -1]) % 2)

    model = nn.ModuleList([words, rnn, attend, head])
    return Loop(model, optim.Adam(model.parameters()), loss)


def softmax_for_sigmoid() -> Loop:
    """A binary classifier ends in a softmax, where it needs a sigmoid."""
    model = as_in_keras(mlp(100, 32, 1, last=nn.Softmax(1)))

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return F.binary_cross_entropy(model(x)[:, 0].clamp(1e-7, 1 - 1e-7), (y % 2).float())

    return Loop(model, optim.Adam(model.parameters()), loss)


def few_relus() -> Loop:
    """With a hidden layer of a few ReLUs a regression gives one value. With tanh it works."""
    model, x = as_in_keras(mlp(8, 2, 1)), 1 + torch.rand(256, 8)
    y = x @ torch.randn(8, 1)
    return Loop(model, optim.Adam(model.parameters(), 0.01), lambda *_: F.mse_loss(model(x), y))


def without_biases() -> Loop:
    """A network without biases is stuck on data in [0, 1], and learns on data around 0."""
    model = nn.Sequential(nn.Linear(2, 3, bias=False), nn.ReLU(), nn.Linear(3, 1, bias=False))

    def loss(*_: Any) -> Tensor:
        x = torch.rand(32, 2)
        return F.mse_loss(model(x), 1 - x[:, :1] * x[:, 1:])

    return Loop(model, optim.SGD(model.parameters(), 0.05), loss)


def low_learning_rate() -> Loop:
    """The loss does not change, and the learning rate was just too small."""
    model = as_in_keras(mlp(100, 64, 64, 10))
    return Loop(
        model, optim.SGD(model.parameters(), 1e-4), lambda x, y: F.cross_entropy(model(x), y)
    )


def pointers_for_texts() -> Loop:
    """CLIP does not converge: each report is a Git LFS pointer, which says nothing of its image."""
    image, text = mlp(100, 32, 16), nn.Sequential(nn.EmbeddingBag(40, 32), nn.Linear(32, 16))

    def loss(x: Tensor, _: Tensor) -> Tensor:
        pointers = torch.cat([torch.arange(8).expand(32, 8), torch.randint(8, 40, (32, 4))], 1)
        logits = 14 * F.normalize(image(x)) @ F.normalize(text(pointers)).T
        return F.cross_entropy(torch.cat([logits, logits.T]), torch.arange(32).repeat(2))

    model = nn.ModuleList([image, text])
    return Loop(model, optim.SGD(model.parameters(), 1e-2, momentum=0.9), loss)


def trajectories() -> Loop:
    """A bivariate Gaussian's likelihood turns NaN in training, until the learning rate is lower."""
    model = mlp(8, 32, 5)

    def loss(*_: Any) -> Tensor:
        past = torch.randn(32, 8)
        future, outputs = past[:, :2] + 0.02 * torch.randn(32, 2), model(past)
        spread, correlation = outputs[:, 2:4].exp(), outputs[:, 4].tanh()
        error, rest = (future - outputs[:, :2]) / spread, 1 - correlation**2
        distance = error.square().sum(1) - 2 * correlation * error.prod(1)
        density = (-distance / (2 * rest)).exp() / (2 * math.pi * spread.prod(1) * rest.sqrt())
        return -density.clamp(min=1e-20).log().mean()

    return Loop(model, optim.SGD(model.parameters(), 0.1), loss)


def flat_fine_tuning() -> Loop:
    """A fine-tuned language model's loss looks flat. Nothing is wrong: most tokens are masked."""
    model = nn.Sequential(nn.Embedding(16, 16), nn.LayerNorm(16), nn.Linear(16, 16))

    def loss(x: Tensor, _: Tensor, masked: int = 80) -> Tensor:
        tokens = (15 * x.flatten(1)).long()
        labels = tokens[:, 1:].masked_fill(torch.arange(99) < masked, -100)
        return F.cross_entropy(model(tokens[:, :-1]).mT, labels)

    earlier = Loop(model, optim.Adam(model.parameters(), 0.01), lambda x, y: loss(x, y, 0))
    for rows in torch.randint(20_000, (200, 32)):
        earlier.step(rows)
    return Loop(model, optim.AdamW(model.parameters(), 2e-4), loss)


def segmentation() -> Loop:
    """A segmentation loss turns NaN within a few steps, and falls at a lower learning rate."""
    layers = [nn.Conv2d(a, b, 3, padding=1) for a, b in itertools.pairwise((1, 8, 8, 2))]
    model = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])

    def loss(x: Tensor, _: Tensor) -> Tensor:
        mask = (x[:, 0].roll(1, 2) > 0.3).long()
        return F.nll_loss(model(10 * x).softmax(1).log(), mask, reduction="sum")

    return Loop(model, optim.SGD(model.parameters(), 1e-3, momentum=0.9), loss)


def gap_in_the_data() -> Loop:
    """Every input gets the same output, and the table has NaN in it."""
    model, x = as_in_keras(mlp(8, 32, 1)), torch.randn(20_000, 8)
    y, x[::500, 3] = x[:, :1] * x[:, 1:2], math.nan

    def loss(*_: Any) -> Tensor:
        rows = torch.randint(len(x), (32,))
        return F.mse_loss(model(x[rows]), y[rows])

    return Loop(model, optim.Adam(model.parameters()), loss)


#: None stands for a cause that has no name here, or for no fault.
REPORTS = {
    # https://github.com/greebear/pytorch-learning/issues/1
    line_by_hand: "gradients_pile_up",
    # https://github.com/mrdbourke/pytorch-deep-learning/issues/399
    earlier_model: "not_optimized",
    # https://github.com/keras-team/keras/issues/6447
    slow_at_first: None,
    # https://github.com/keras-team/keras/issues/6447
    gap_in_the_data: "not_finite",
    # https://github.com/keras-team/keras/issues/2975
    softmax_for_sigmoid: "squashed_twice",
    # https://github.com/keras-team/keras/issues/13891
    few_relus: "dead_units",
    # https://github.com/mratsim/Arraymancer/issues/202
    without_biases: None,
    # https://github.com/keras-team/keras/issues/2711
    low_learning_rate: "lr_too_low",
    # https://github.com/rajpurkarlab/CheXzero/issues/15
    pointers_for_texts: None,
    # https://github.com/abduallahmohamed/Social-STGCNN/issues/20
    trajectories: "lr_too_high",
    # https://github.com/unslothai/unsloth/issues/3398
    flat_fine_tuning: None,
    # https://github.com/arslan-chaudhry/dcsp_segmentation/issues/1
    segmentation: "lr_too_high",
}
#: Only some of their starts show what was reported.
SYMPTOMS: dict[Any, Callable[[Tensor], Any]] = {
    slow_at_first: lambda losses: losses[-50:].mean() > 0.65,
    few_relus: lambda losses: losses[-50:].std() < 1e-3 and losses[-1] > 0.2,
    trajectories: lambda losses: not losses[-1].isfinite(),
    segmentation: lambda losses: not losses[-1].isfinite(),
}


def stuck(build: Callable[[], Loop]) -> tuple[Loop, int, Tensor]:
    """The loop after its steps, its seed, and its losses."""
    for seed in range(20):
        torch.manual_seed(seed)
        loop = build()
        losses = torch.tensor([loop.step(r).item() for r in torch.randint(20_000, (STEPS, 32))])
        if build not in SYMPTOMS or SYMPTOMS[build](losses):
            return loop, seed, losses
    raise RuntimeError(f"{build.__name__} never gets stuck")


def main() -> None:
    torch.set_num_threads(1)
    right = 0
    for build, cause in REPORTS.items():
        loop, seed, losses = stuck(build)
        batches = torch.randint(20_000, (130, 32))
        report = pgdot.diagnose(loop.optimizer, loop.model, loop.step, batches, progress=False)
        if next(iter(report.causes), None) == cause:
            right += 1
        span = f"loss {losses[0]:.3g} to {losses[-50:].mean():.3g}"
        print(f"## {build.__name__}, seed {seed}, {span}, label {cause}")
        print(report, end="\n\n", flush=True)
        if cause in report.ruled_out:
            print("Its cause was ruled out.")
    print(f"{right} of {len(REPORTS)} are right.")


if __name__ == "__main__":
    main()
