"""Optimizers, models and modules that show whether each optimizer is run as its makers say."""

import enum
import random
from pathlib import Path

import pytorch_lightning as pl
import torch
from fitted import Plain, points
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler


def rows():
    return points(48, 0), points(20, 1)


class Normed(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 2))


class Dropping(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(3, 8), nn.Dropout(0.5), nn.Linear(8, 2))


class Spare(nn.Linear):
    """With a weight that is never used. ``vmap`` can run it."""

    def __init__(self):
        super().__init__(3, 2)
        self.spare = nn.Parameter(torch.ones(2))


class Fading(Spare):
    """It uses that weight in its first eight steps."""

    def __init__(self):
        super().__init__()
        self.register_buffer("steps", torch.tensor(0))

    def forward(self, x):
        if self.training:
            self.steps += 1
        return super().forward(x) * self.spare if self.steps <= 8 else super().forward(x)


class Counts(nn.Linear):
    """Each call changes it, also in eval mode."""

    def __init__(self):
        super().__init__(3, 2)
        self.register_buffer("calls", torch.tensor(0.0))

    def forward(self, x):
        self.calls += 1
        return super().forward(x) * (1 + 0.01 * self.calls)

    def loss(self):
        return (self(torch.randn(4, 3)) - 1).square().mean()


def bowl(x):
    return (x - torch.randn(())).square().sum() + x.prod()


class Kind(enum.IntEnum):
    PLAIN = 0


class Unusual(torch.optim.SGD):
    """It has an enum in its groups, a count outside its state dict, and a generator."""

    def __init__(self, params, lr):
        super().__init__(params, lr)
        self.param_groups[0]["kind"], self.count, self.draws = Kind.PLAIN, 0, random.Random(0)

    def step(self, closure=None):
        assert self.param_groups[0]["kind"] is Kind.PLAIN
        self.count += 1
        self.param_groups[0]["lr"] = self.draws.random() / self.count
        return super().step(closure)


class Checks(torch.optim.SGD):
    """It requires the contract, and evaluates twice a step."""

    @torch.no_grad()
    def step(self, closure=None):
        params = self.param_groups[0]["params"]
        at_start = [param.grad.clone() for param in params]
        self.zero_grad()
        loss = closure()
        torch.testing.assert_close([param.grad for param in params], at_start, rtol=0, atol=0)
        draw = torch.rand(())
        torch.testing.assert_close(closure(), loss)
        torch.testing.assert_close([param.grad for param in params], at_start)
        assert torch.rand(()) != draw
        super().step()
        return loss


class Patience:
    """A helper that nothing can put back."""

    count = 0


class Watched(Plain):
    """All that a validation can set off."""

    def __init__(self):
        super().__init__("generator")
        self.patience, self.outputs = Patience(), []

    def validation_step(self, batch, batch_idx):
        self.outputs.append(batch_idx)
        self.score(batch, "val")

    def on_validation_epoch_end(self):
        self.patience.count += 1
        self.log("val_batches", float(len(self.outputs)))

    def training_step(self, batch, batch_idx):
        scale = 1 + 0.1 * self.patience.count + 0.01 * len(self.outputs)
        return super().training_step(batch, batch_idx) * scale

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.5)
        halving = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", 0.5, patience=0)
        return {"optimizer": optimizer, "lr_scheduler": halving, "monitor": "val_loss"}


class NeedsItsHooks(Plain):
    def on_validation_start(self):
        self.stage = "val"

    def validation_step(self, batch, batch_idx):
        self.score(batch, self.stage)

    def on_validation_end(self):
        del self.stage


class Spy(pl.Callback):
    def on_validation_start(self, trainer, module):
        with Path("validations").open("a") as file:
            print(trainer.global_step, file=file)


class Greets(pl.Callback):
    def on_train_epoch_start(self, trainer, module):
        print("Another epoch")


class WithBackbone(Plain):
    def __init__(self, batch_norm=False):
        super().__init__("shuffled")
        self.backbone = nn.Sequential(nn.Linear(3, 3), *[nn.BatchNorm1d(3)] if batch_norm else [])
        self.head = self._modules.pop("net")

    def net(self, x):
        return self.head(self.backbone(x))

    def configure_optimizers(self):
        optimizer = torch.optim.Adam([p for p in self.parameters() if p.requires_grad], 0.05)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]


def accumulating():
    return pl.callbacks.GradientAccumulationScheduler({0: 1, 1: 2, 3: 3})


def scaled_on_the_cpu():
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    return pl.plugins.MixedPrecision("16-mixed", "cpu", scaler)


class Numbers(IterableDataset):
    def __init__(self, shares=False):
        self.shares = shares

    def __iter__(self):
        worker = torch.utils.data.get_worker_info() if self.shares else None
        numbers = range(worker.id, 32, worker.num_workers) if worker else range(32)
        return ((torch.full((3,), float(n)), n % 2) for n in numbers)


class Noting(nn.Linear):
    """Each rank writes down the numbers that it is trained on."""

    def __init__(self):
        super().__init__(3, 2)

    def forward(self, x):
        if self.training and torch.distributed.is_initialized():
            with Path(f"numbers_{torch.distributed.get_rank()}").open("a") as file:
                print(*x[:, 0].int().tolist(), file=file)
        return super().forward(x)


class Noisy(torch.utils.data.Dataset):
    def __len__(self):
        return 16

    def __getitem__(self, index):
        return torch.tensor([index, torch.rand(())])


class OnRanks(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer, self.batches = nn.Linear(2, 1), []

    def train_dataloader(self):
        return [
            DataLoader(Noisy(), 4, sampler=SubsetRandomSampler(range(16)), num_workers=workers)
            for workers in (0, 1)
        ]

    def training_step(self, batch):
        self.batches.append(torch.stack(batch))
        return self.layer(torch.cat(batch)).square().mean()

    def on_train_end(self):
        torch.save((torch.cat(self.batches, 1), self.state_dict()), f"rank_{self.global_rank}.pt")


class Jumps(torch.optim.SGD):
    @torch.no_grad()
    def step(self, closure=None):
        for param in self.param_groups[0]["params"]:
            param += 0.01 * torch.randn_like(param)


class LooksAhead(torch.optim.SGD):
    """From its third step on, it first moves the weights where no version counter sees it."""

    taken = 0

    def step(self, closure=None):
        self.taken += 1
        for param in self.param_groups[0]["params"] if self.taken > 2 else ():
            param.data.mul_(0.9)
        return super().step(closure)


class Rebinds(torch.optim.SGD):
    """It gives each parameter new memory, and spoils the gradient."""

    def step(self, closure=None):
        for param in self.param_groups[0]["params"]:
            param.data = param.data - param.grad.mul_(self.defaults["lr"])


class NeedsAGpu(nn.Linear):
    def __init__(self):
        super().__init__(100, 10)

    def forward(self, images):
        return super().forward(images.flatten(1).cuda())
