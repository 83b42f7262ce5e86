"""Small training loops with a known fault, and sound ones that look a little like them."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import nn, optim
from torch.nn import functional as F

import pgdot
from pgdot.stuck.problems import datasets


@dataclass
class Setup:
    model: nn.Module
    optimizer: optim.Optimizer
    step: Callable
    batch: Callable

    def batches(self):
        return (self.batch() for _ in itertools.count())

    def train(self, steps, escape=None):
        for batch in itertools.islice(self.batches(), steps):
            escape.step(lambda: self.step(batch)) if escape else self.step(batch)  # noqa: B023
        return self

    def diagnose(self, **options):
        return pgdot.diagnose(self.optimizer, self.model, self.step, self.batches(), **options)

    def escape(self, **options):
        return pgdot.PerturbOnPlateau(self.optimizer, self.model, 0, **options)


def built(build, seed=0):
    torch.manual_seed(seed)
    return build()


@cache
def _digits():
    x, y = datasets.digits(6000, 10)[0][:]
    return x.flatten(1), y


def digits(scale=1.0, size=64):
    x, y = _digits()
    rows = torch.randint(len(x), (size,))
    return scale * x[rows], y[rows]


def even_or_odd():
    x, y = digits()
    return x, (y % 2).float()


def curve():
    x = torch.randn(64, 3)
    return x, x[:, :1] * x[:, 1:2] + x[:, 2:]


def flat_curve():
    x, y = curve()
    return x, y.flatten()


def mlp(*sizes, unit=nn.ReLU, last=None):
    layers = [part for pair in itertools.pairwise(sizes) for part in (nn.Linear(*pair), unit())]
    return nn.Sequential(*layers[:-1], *[last] * (last is not None))


def setup(model=None, optimizer=None, loss=None, batch=digits, order="zero backward step"):
    """``order`` is the user's loop, in which a function may stand for the optimizer's step."""
    model = mlp(100, 24, 10) if model is None else model
    optimizer = optimizer or (lambda params: optim.Adam(params, 3e-3))
    optimizer = optimizer(model.parameters()) if callable(optimizer) else optimizer
    loss = loss or (lambda x, y: F.cross_entropy(model(x), y))

    def step(batch):
        value = loss(*batch)
        actions = {"zero": optimizer.zero_grad, "backward": value.backward, "step": optimizer.step}
        for action in order.split():
            actions[action]()
        return value

    return Setup(model, optimizer, step, batch)


def regression(model=None, optimizer=None, loss=F.mse_loss, batch=curve):
    model = mlp(3, 24, 1) if model is None else model
    return setup(model, optimizer, lambda x, y: loss(model(x), y), batch)


def sgd(lr, **options):
    return lambda params: optim.SGD(params, lr, **options)


def adam(lr):
    return lambda params: optim.Adam(params, lr)


def scheduled(run, make):
    scheduler, inner = make(run.optimizer), run.step

    def step(batch):
        loss = inner(batch)
        scheduler.step()
        return loss

    run.step = step
    return run


def objective(f, start, optimizer):
    model = nn.ParameterDict({"x": torch.tensor(start, dtype=torch.float64)})
    return setup(model, optimizer, lambda: f(model["x"]), tuple)


def filled(model, value):
    for param in model.parameters():
        nn.init.constant_(param, value)
    return model


def between(function):
    """A network with ``function`` between its halves."""
    model = mlp(100, 24, 10)
    return setup(model, loss=lambda x, y: F.cross_entropy(model[2](function(model[:2], x)), y))


def holds_a_copy():
    model = mlp(100, 24, 10)
    return setup(copy.deepcopy(model), optim.Adam(model.parameters()))


def new_head():
    run = setup()
    run.model[2] = nn.Linear(24, 10)
    return run


def holds_only(layer):
    model = mlp(100, 24, 10)
    return setup(model, optim.Adam(model[layer].parameters(), 0.01))


class InPlainList(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden, self.head = [nn.Linear(100, 24), nn.Linear(24, 24)], nn.Linear(24, 10)

    def forward(self, x):
        for layer in self.hidden:
            x = layer(x).relu()
        return self.head(x)


def rewraps_the_loss():
    model = mlp(100, 24, 10)
    return setup(model, loss=lambda x, y: F.cross_entropy(model(x), y).detach().requires_grad_())


def binary(loss, last=None):
    model = mlp(100, 24, 1, last=last)
    return setup(model, loss=lambda x, y: loss(model(x).squeeze(1), y), batch=even_or_odd)


def ensemble(vote):
    model = nn.ModuleList([mlp(100, 8, 10), mlp(100, 8, 10)])
    return setup(
        model,
        loss=lambda x, y: F.cross_entropy(torch.stack([vote(net(x)) for net in model]).mean(0), y),
    )


def handwritten_bce():
    model = mlp(100, 24, 1, last=nn.Sigmoid())

    def loss(x, y):
        p = model(x)
        return -(y * p.log() + (1 - y) * (1 - p).log()).mean()

    return setup(model, loss=loss, batch=even_or_odd)


def raw_table():
    x, y = curve()
    return x * torch.tensor([1.0, 300, 20_000]) + torch.tensor([0.0, 1000, 50_000]), y


def with_a_gap():
    x, y = curve()
    x[0, 1] = torch.nan
    return x, y


def dead_layer():
    run = setup(mlp(100, 24, 24, 10))
    nn.init.constant_(run.model[2].bias, -5)
    return run


def adapter(lr):
    """A frozen network, and beside it a product of two matrices, of which one starts at zero."""
    model = nn.ModuleDict({"base": mlp(100, 10).requires_grad_(False), "low": mlp(100, 8, 10)})
    filled(model["low"][2], 0)
    return setup(
        model, adam(lr), lambda x, y: F.cross_entropy(model["base"](x) + model["low"](x), y)
    )


def convnet(*after):
    layers = nn.Unflatten(1, (1, 10, 10)), nn.Conv2d(1, 6, 3, 2), *after, nn.ReLU(), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(96, 10))


def in_order(size=32):
    """The digits by class, as a loader without shuffling gives them."""
    x, y = _digits()
    rows = y.argsort(stable=True)
    batches = itertools.cycle(rows[: len(rows) // size * size].split(size))
    return lambda: (x[picked := next(batches)], y[picked])


def only_sevens():
    x, y = digits(size=512)
    return x[y == 7][:24], y[y == 7][:24]


def shifted_curve(scale, offset=0.0):
    def batch():
        x, y = curve()
        return x, scale * y + offset

    return batch


def pixels(loss, scale):
    model = mlp(100, 24, 100)
    return setup(model, loss=lambda x, _: loss(model(x), scale * x))


def dice(logits, y):
    p = logits.sigmoid()
    return 1 - (2 * (p * y).sum() + 1) / (p.sum() + y.sum() + 1)


def bce_by_hand(logits, y):
    p = logits.sigmoid()
    return -(y * (p + 1e-7).log() + (1 - y) * (1 - p + 1e-7).log()).mean()


class Rows(nn.Module):
    """An RNN over the rows of a digit. ``arrange`` puts the time first."""

    def __init__(self, arrange):
        super().__init__()
        self.rnn, self.head, self.arrange = nn.RNN(10, 16), nn.Linear(16, 10), arrange

    def forward(self, x):
        return self.head(self.rnn(self.arrange(x))[0][-1])


class WithoutBatchFirst(Rows):
    def __init__(self):
        super().__init__(lambda x: x.view(-1, 10, 10))

    def forward(self, x):
        return self.head(self.rnn(self.arrange(x))[0][:, -1])


def saturated_head():
    model = mlp(100, 24, 1, last=nn.Sigmoid())
    nn.init.constant_(model[2].bias, -30)
    return setup(model, sgd(0.1), lambda x, y: F.mse_loss(model(x)[:, 0], y), even_or_odd)


def descends_by_hand_and_never_clears():
    run = regression()

    def step(batch):
        (loss := F.mse_loss(run.model(batch[0]), batch[1])).backward()
        for param in run.model.parameters():
            param.data -= 1e-4 * param.grad
        return loss

    run.step = step
    return run


def ends_in_an_lstm():
    model, batch = nn.LSTMCell(3, 1), shifted_curve(3, 5)
    return setup(model, loss=lambda x, y: F.mse_loss(model(x)[0], y), batch=batch)


FAULTS = {
    "not_optimized": {
        "a copy of the model": holds_a_copy,
        "a new head": new_head,
        "a forgotten head": lambda: holds_only(0),
        "layers in a plain list": lambda: setup(InPlainList()),
    },
    "no_gradient": {
        "a detach": lambda: between(lambda body, x: body(x).detach()),
        "through numpy": lambda: between(lambda body, x: torch.tensor(body(x).detach().numpy())),
        "a rewrapped loss": rewraps_the_loss,
        "no backward": lambda: setup(order="zero step"),
        "a rounded prediction": lambda: binary(lambda p, y: F.mse_loss(p.round(), y), nn.Sigmoid()),
        "a sign": lambda: binary(lambda p, y: F.l1_loss(p.sign(), 2 * y - 1)),
    },
    "not_updated": {
        "no step": lambda: setup(order="zero backward"),
        "zero_grad before step": lambda: setup(order="backward zero step"),
        "lr of 0": lambda: setup(optimizer=sgd(0)),
        "a schedule of zeros": lambda: scheduled(
            setup(), lambda o: optim.lr_scheduler.LambdaLR(o, lambda t: t // 10_000)
        ),
    },
    "squashed_twice": {
        "softmax": lambda: setup(mlp(100, 24, 10, last=nn.Softmax(1))),
        "sigmoid": lambda: binary(nn.BCEWithLogitsLoss(), nn.Sigmoid()),
        "two sigmoids": lambda: binary(
            lambda p, y: F.binary_cross_entropy(p.sigmoid(), y), nn.Sigmoid()
        ),
        "one logit": lambda: binary(F.binary_cross_entropy, nn.Softmax(1)),
        "the exp of a log_softmax": lambda: ensemble(lambda logits: logits.log_softmax(1).exp()),
        "a clamped sigmoid": lambda: binary(
            lambda p, y: F.binary_cross_entropy_with_logits(p.clamp(0.01, 0.99), y), nn.Sigmoid()
        ),
        "the mean of an ensemble's softmaxes": lambda: ensemble(lambda logits: logits.softmax(1)),
    },
    "broadcast": {
        "in mse_loss": lambda: regression(batch=flat_curve),
        "by hand": lambda: regression(loss=lambda p, y: ((y - p.squeeze()) ** 2).mean().sqrt()),
        "in a cross-entropy by hand": handwritten_bce,
        "a row against a column": lambda: regression(loss=lambda p, y: F.mse_loss(p, y.T)),
        "in the target": lambda: regression(
            loss=lambda p, y: F.mse_loss(p, y + torch.zeros(len(y)))
        ),
        "flattened before the mean": lambda: regression(
            loss=lambda p, y: F.l1_loss(p, y, reduction="none").view(-1).mean(), batch=flat_curve
        ),
        "in a hinge loss": lambda: regression(
            loss=lambda p, y: (1 - p * y.sign()).clamp(min=0).mean(), batch=flat_curve
        ),
        "in a quantile loss": lambda: regression(
            loss=lambda p, y: torch.max(0.9 * (y - p), 0.1 * (p - y)).mean(), batch=flat_curve
        ),
        "in a relative error": lambda: regression(
            loss=lambda p, y: ((y - p).abs() / (1 + y.abs())).mean(), batch=flat_curve
        ),
    },
    "gradients_pile_up": {
        "no zero_grad": lambda: setup(optimizer=sgd(0.05), order="backward step"),
        "an update by hand": descends_by_hand_and_never_clears,
    },
    "target_range": {
        "bytes in a cross-entropy": lambda: pixels(F.binary_cross_entropy_with_logits, 255),
        "labels of ±1, by hand": lambda: binary(lambda p, y: bce_by_hand(p, 2 * y - 1)),
        "a mask of bytes in a Dice loss": lambda: pixels(dice, 255),
    },
    "output_range": {
        "a ReLU before signed targets": lambda: regression(mlp(3, 24, 1, last=nn.ReLU())),
        "a sigmoid before large targets": lambda: regression(
            mlp(3, 24, 1, last=nn.Sigmoid()), batch=shifted_curve(3, 5)
        ),
        "a tanh on the logits": lambda: setup(mlp(100, 24, 10, last=nn.Tanh())),
        "an LSTM as the last layer": ends_in_an_lstm,
        "a saturated sigmoid": saturated_head,
    },
    "sorted_data": {
        "by class": lambda: setup(optimizer=sgd(0.05, momentum=0.9), batch=in_order()),
        "one class for long": lambda: setup(batch=only_sevens),
    },
    "samples_mixed": {
        "no batch_first": lambda: setup(WithoutBatchFirst()),
        "a view for a transpose": lambda: setup(Rows(lambda x: x.view(10, -1, 10))),
    },
    "target_scale": {
        "prices": lambda: regression(batch=shifted_curve(5e4, 2e5)),
        "prices that SGD diverges on": lambda: regression(
            optimizer=sgd(0.05), batch=shifted_curve(5e4, 2e5)
        ),
    },
    "bad_init": {
        "deep, from the default start": lambda: setup(mlp(100, *[32] * 8, 10), sgd(0.05)),
    },
    "input_scale": {
        "a raw table that diverges": lambda: regression(optimizer=sgd(0.03), batch=raw_table),
        "a raw table with Adam": lambda: regression(batch=raw_table),
        "saturated sigmoids": lambda: setup(
            mlp(100, 24, 10, unit=nn.Sigmoid), sgd(0.5), batch=lambda: digits(25_500)
        ),
        "raw pixels in a convnet": lambda: setup(convnet(), sgd(0.1), batch=lambda: digits(255)),
        "divided twice": lambda: setup(optimizer=sgd(0.1), batch=lambda: digits(1 / 255)),
    },
    "lr_too_high": {
        "Adam kills the units": lambda: setup(mlp(100, 24, 24, 24, 10), adam(0.5)),
        "a thousand times too high": lambda: setup(mlp(100, 24, 24, 10), adam(20)),
        "an adapter that starts at zero": lambda: adapter(1),
        "SGD diverges": lambda: regression(optimizer=sgd(1.5)),
        "one step makes a log infinite": lambda: regression(
            mlp(100, 24, 10), sgd(300), lambda p, y: F.nll_loss(p.softmax(1).log(), y), digits
        ),
        "SGD bounces": lambda: setup(mlp(100, 24, 10, unit=nn.Tanh), sgd(20)),
    },
    "not_finite": {
        "a gap in the data": lambda: regression(batch=with_a_gap),
        "a log of a negative number": lambda: regression(loss=lambda p, y: (p - y).log().mean()),
        "the gradient of a root at 0": lambda: regression(
            loss=lambda p, y: F.mse_loss(p, y) + (p - p[:1]).square().sqrt().mean()
        ),
    },
    "saddle": {
        "a product at zero": lambda: objective(lambda x: (x.prod() - 1) ** 2, [0, 0], sgd(0.1)),
        "a network of zeros": lambda: setup(filled(mlp(100, 24, 10, unit=nn.Tanh), 0), sgd(0.1)),
    },
    "dead_units": {
        "a dead hidden layer": dead_layer,
        "the paper's start": lambda: setup(filled(mlp(100, 24, 10), -1)),
    },
    "lr_too_low": {
        "Adam": lambda: setup(optimizer=adam(1e-7)),
        "one whole batch": lambda: regression(optimizer=sgd(1e-6), batch=cache(curve)),
        "a schedule for epochs, stepped for batches": lambda: scheduled(
            setup(optimizer=sgd(0.2)), lambda o: optim.lr_scheduler.StepLR(o, 2, 0.5)
        ),
    },
}


def frozen_body():
    run = setup()
    run.model[0].requires_grad_(False)
    return run


def spare_head(is_computed):
    model = nn.ModuleDict({"net": mlp(100, 24, 10), "spare": nn.Linear(100, 3)})

    def loss(x, y):
        if is_computed:
            model["spare"](x).softmax(1).log_softmax(1)
        return F.cross_entropy(model["net"](x), y)

    return setup(model, loss=loss)


def tokens(sparse):
    model = nn.Sequential(nn.Embedding(50_000, 4, sparse=sparse), nn.Flatten(), nn.Linear(8, 2))

    def batch():
        ids = torch.randint(40_000, 40_020, (32, 2))
        return ids, ids[:, 0] % 2

    return setup(model, sgd(0.3), batch=batch)


def accumulates(every):
    run, calls = setup(), [0]

    def step(batch):
        (loss := F.cross_entropy(run.model(batch[0]), batch[1])).backward()
        calls[0] += 1
        if calls[0] % every == 0:
            run.optimizer.step()
            run.optimizer.zero_grad()
        return loss

    run.step = step
    return run


def warm_up_outside(first):
    run = setup(optimizer=sgd(0.1))
    optim.lr_scheduler.LambdaLR(run.optimizer, lambda t: first + t / 1000)
    return run


def distillation():
    model, teacher = mlp(100, 24, 10), mlp(100, 24, 10)
    return setup(model, loss=lambda x, _: F.cross_entropy(model(x), (9 * teacher(x)).softmax(1)))


def optimizes_its_input():
    model, image = mlp(100, 24, 10), torch.zeros(4, 100, requires_grad=True)
    labels = torch.arange(4)
    return setup(
        model, optim.Adam([image], 0.1), lambda: F.cross_entropy(model(image), labels), tuple
    )


def two_optimizers():
    run = holds_only(0)
    second, first_step = optim.SGD(run.model[2].parameters(), 0.1), run.step

    def step(batch):
        second.zero_grad()
        loss = first_step(batch)
        second.step()
        return loss

    run.step = step
    return run


def generator_alone():
    model = nn.ModuleDict({"generator": mlp(3, 24, 24, 2), "critic": mlp(2, 8, 1)})
    model.critics_optimizer = optim.Adam(model["critic"].parameters())
    first = optim.Adam(model["generator"].parameters())
    return setup(model, first, lambda z, _: model["critic"](model["generator"](z)).mean(), curve)


def gan(watched):
    """Each network's gradient is added to by the other's loss, and cleared before its own."""
    nets = {"generator": mlp(3, 16, 1), "critic": mlp(1, 16, 1)}
    optimizers = {name: optim.Adam(net.parameters()) for name, net in nets.items()}

    def step(batch):
        losses = {}
        for name, sign in (("critic", 1), ("generator", -1)):
            optimizers[name].zero_grad()
            fake, real = nets["critic"](nets["generator"](batch[0])), nets["critic"](batch[1])
            losses[name] = (F.softplus(sign * fake) + F.softplus(-sign * real)).mean()
            losses[name].backward()
            optimizers[name].step()
        return losses[watched]

    return Setup(nets[watched], optimizers[watched], step, curve)


def zero_last_layer():
    run = setup()
    filled(run.model[2], 0)
    return run


def masked_logits():
    model = mlp(100, 24, 11)
    mask = torch.arange(11) == 10
    return setup(
        model, loss=lambda x, y: F.cross_entropy(model(x).masked_fill(mask, -torch.inf), y)
    )


def with_closure():
    model, (x, y) = mlp(3, 8, 1), curve()
    optimizer = optim.LBFGS(model.parameters(), max_iter=2, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := F.mse_loss(model(x), y)).backward()
        return loss

    return Setup(model, optimizer, lambda _: optimizer.step(closure), tuple)


def by_hand():
    run = setup()

    def step(batch):
        loss = F.cross_entropy(run.model(batch[0]), batch[1])
        params = list(run.model.parameters())
        for param, gradient in zip(params, torch.autograd.grad(loss, params), strict=True):
            param.grad = gradient
        run.optimizer.step()
        return loss.item()

    run.step = step
    return run


def noise_for_labels():
    x, y = digits()
    return x, y[torch.randperm(64)]


def _pairs(a, b):
    return a.flatten()[:, None] - b.flatten()


def likelihood():
    """Its loss is rightly negative, and has no lower bound in the outputs."""

    def loss(outputs, y):
        mean, log_std = outputs.chunk(2, 1)
        return (log_std + ((0.05 * y - mean) / log_std.exp()).square() / 2).mean()

    return regression(mlp(3, 24, 2), loss=loss)


def counts():
    x, _ = curve()
    return x, torch.poisson((2 + x[:, :1] / 2).exp())


class Graph(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(100, 10)

    def forward(self, x, neighbours):
        return self.layer(x + x[neighbours].mean(1))


def graph():
    """Its labels are noise, so that it does not learn, and only the edges excuse its mixing."""
    model = Graph()
    return setup(
        model,
        loss=lambda x, y: F.cross_entropy(model(x, torch.randint(64, (64, 3))), y),
        batch=noise_for_labels,
    )


def curriculum():
    """It begins with two classes, and gets another every 60 steps."""
    steps = itertools.count()

    def batch():
        x, y = digits(size=512)
        known = y < 2 + next(steps) // 60
        return x[known][:32], y[known][:32]

    return setup(batch=batch)


def time_first():
    model = Rows(lambda x: x)
    return setup(
        model, loss=lambda x, y: F.cross_entropy(model(x.view(-1, 10, 10).transpose(0, 1)), y)
    )


def contrastive():
    """Its labels are all 0, and its normalized outputs keep the loss well above 0."""
    model = mlp(100, 24, 8)

    def loss(x, _):
        one, other = (F.normalize(model(x + 0.1 * torch.randn_like(x))) for _ in range(2))
        logits = torch.stack([(one * other.roll(k, 0)).sum(1) for k in range(8)], 1)
        return F.cross_entropy(2 * logits, torch.zeros(len(x), dtype=torch.long))

    return setup(model, loss=loss)


class Stateful(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head, self.hidden = nn.GRUCell(100, 8), nn.Linear(8, 10), None

    def forward(self, x):
        self.hidden = (hidden := self.cell(x, self.hidden)).detach()
        return self.head(hidden)


SOUND = {
    "a hidden state from batch to batch": lambda: setup(Stateful(), batch=noise_for_labels),
    "a likelihood": likelihood,
    "Poisson counts": lambda: regression(loss=F.poisson_nll_loss, batch=counts),
    "a graph": graph,
    "a curriculum": curriculum,
    "a sequence with the time first": time_first,
    "a contrastive loss": contrastive,
    "grey pixels in a cross-entropy": lambda: pixels(bce_by_hand, 1),
    "label smoothing": lambda: regression(
        mlp(100, 24, 10), loss=partial(F.cross_entropy, label_smoothing=0.3), batch=digits
    ),
    "targets of some size": lambda: regression(optimizer=adam(0.03), batch=shifted_curve(20, 50)),
    "plain": setup,
    "slow but fair": lambda: setup(optimizer=adam(1e-4)),
    "frozen": frozen_body,
    "frozen by no_grad": lambda: between(lambda body, x: torch.no_grad()(body)(x)),
    "frozen by leaving it out": lambda: holds_only(2),
    "an unused head": lambda: spare_head(False),
    "a head for the log": lambda: spare_head(True),
    "token ids": lambda: tokens(False),
    "sparse embeddings": lambda: tokens(True),
    "pairs for a ranking": lambda: regression(
        loss=lambda p, y: F.softplus(-_pairs(p, p) * _pairs(y, y).sign()).mean()
    ),
    "pairs for a Chamfer distance": lambda: regression(
        loss=lambda p, y: (p - y).abs().amin(0).mean(), batch=flat_curve
    ),
    "pairs for an energy distance": lambda: regression(
        loss=lambda p, y: 2 * (p - y).abs().mean() - (p - p.flatten()).abs().mean(),
        batch=flat_curve,
    ),
    "pairs for a ranking against fixed scores": lambda: regression(
        loss=lambda p, y: (1 - (p - y)).relu().mean() + p.square().mean(), batch=flat_curve
    ),
    "pairs with a transport plan": lambda: regression(
        loss=lambda p, y: ((p - y) ** 2 * (-_pairs(y, y).abs()).softmax(1)).mean(), batch=flat_curve
    ),
    "pairs for the worst match": lambda: regression(
        loss=lambda p, y: (p - y).abs().max(1).values.mean(), batch=flat_curve
    ),
    "pairs for quantile regression": lambda: regression(
        loss=lambda p, y: (
            F.huber_loss(p, y.T, reduction="none") * (0.3 - (p > y.T).float()).abs()
        ).mean()
    ),
    "pairs of outputs as a penalty": lambda: regression(
        loss=lambda p, y: F.mse_loss(p, y) + 0.1 * F.mse_loss(p[:, None], p[None])
    ),
    "one target for 64 heads": lambda: regression(mlp(3, 24, 64)),
    "a random layer as noise": lambda: between(
        lambda body, x: body(x + 0.1 * nn.Linear(100, 100)(x))
    ),
    "the mean of an ensemble's logits": lambda: ensemble(lambda logits: logits),
    "a probability joined to logits": lambda: between(
        lambda body, x: torch.cat([body(x)[:, :1].sigmoid(), body(x)[:, 1:]], 1).sigmoid()
    ),
    "rounding with a straight-through gradient": lambda: between(
        lambda body, x: (h := body(x)) + (h.round() - h).detach()
    ),
    "rounding beside a gradient": lambda: between(lambda body, x: (h := body(x)) * h.sign()),
    "a sign in a loss that has reached 0": lambda: objective(
        lambda x: (9 - x * x.sign()).relu().sum(), [10, -10], sgd(0.1)
    ),
    "a weight for each sample": lambda: regression(
        loss=lambda p, y: ((p - y) ** 2 * y.abs()).mean()
    ),
    "log_softmax before cross_entropy": lambda: setup(mlp(100, 24, 10, last=nn.LogSoftmax(1))),
    "a sigmoid before binary_cross_entropy": lambda: binary(F.binary_cross_entropy, nn.Sigmoid()),
    "soft targets": distillation,
    "BatchNorm on raw inputs": lambda: regression(
        nn.Sequential(nn.BatchNorm1d(3), mlp(3, 24, 1)), batch=raw_table
    ),
    "BatchNorm after raw pixels": lambda: setup(
        convnet(nn.BatchNorm2d(6)), batch=lambda: digits(255)
    ),
    "accumulation": lambda: accumulates(4),
    "a long accumulation": lambda: accumulates(32),
    "zero_grad at the end": lambda: setup(order="backward step zero"),
    "a warm-up inside the step": lambda: scheduled(
        setup(optimizer=sgd(0.1)), lambda o: optim.lr_scheduler.LambdaLR(o, lambda t: t / 10_000)
    ),
    "a warm-up outside the step": lambda: warm_up_outside(1e-5),
    "a warm-up from 0 outside the step": lambda: warm_up_outside(0),
    "an optimized input": optimizes_its_input,
    "two optimizers": two_optimizers,
    "a generator without its critic's step": generator_alone,
    "a GAN's generator": lambda: gan("generator"),
    "a GAN's critic": lambda: gan("critic"),
    "a last layer of zeros": zero_last_layer,
    "an adapter": lambda: adapter(3e-3),
    "masked logits": masked_logits,
    "a closure": with_closure,
    "gradients set by hand": by_hand,
    "labels that are noise": lambda: setup(batch=noise_for_labels),
    "a hinge loss": lambda: binary(lambda p, y: (1 - p * (2 * y - 1)).relu().mean()),
    "single samples": lambda: setup(optimizer=sgd(0.01), batch=lambda: digits(size=1)),
    "Rosenbrock's valley": lambda: objective(
        lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1], sgd(1e-3)
    ),
    "Adam's noise floor": lambda: objective(lambda x: (x - 1).square().sum(), [0] * 5, adam(0.05)),
}
