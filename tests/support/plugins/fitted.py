"""LightningModules and data sets that need a real Trainer."""

import copy
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.utils import data


def points(size, seed):
    x = torch.randn(size, 3, generator=torch.Generator().manual_seed(seed))
    return data.TensorDataset(x, (x[:, 0] * x[:, 1] > 0).long())


class Jittered(data.Dataset):
    """Augments with each of the global generators."""

    def __init__(self, size=48):
        self.points = points(size, 0)

    def __len__(self):
        return len(self.points)

    def __getitem__(self, index):
        x, y = self.points[index]
        return x + 0.1 * torch.randn(3) + 0.1 * np.random.rand(), y


class Stream(data.IterableDataset):
    def __iter__(self):
        return ((x := torch.randn(3), int(x[0] > 0)) for _ in range(48))


class Counting(data.Sampler):
    """Its order depends on how often it was asked, which no checkpoint knows."""

    def __init__(self):
        self.calls = 0

    def __len__(self):
        return 48

    def __iter__(self):
        self.calls += 1
        return iter(np.roll(range(48), 5 * self.calls).tolist())


def loader(kind):
    """Each has six batches."""
    own, chances = torch.Generator().manual_seed(1), torch.linspace(1, 5, 48)
    return {
        "in order": lambda: data.DataLoader(points(48, 0), 8),
        "shuffled": lambda: data.DataLoader(Jittered(), 8, shuffle=True),
        "workers": lambda: data.DataLoader(Jittered(), 8, shuffle=True, num_workers=1),
        "generator": lambda: data.DataLoader(points(48, 0), 8, shuffle=True, generator=own),
        "sampler": lambda: data.DataLoader(
            points(48, 0), 8, sampler=data.WeightedRandomSampler(chances, 48, generator=own)
        ),
        "counting": lambda: data.DataLoader(points(48, 0), 8, sampler=Counting()),
        "stream": lambda: data.DataLoader(Stream(), 8),
        "several": lambda: [data.DataLoader(Jittered(n), 8, shuffle=True) for n in (48, 16)],
    }[kind.replace("_", " ")]()


class Plain(pl.LightningModule):
    def __init__(self, loader="in order"):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2))

    def training_step(self, batch, batch_idx):
        x, y = (
            batch
            if isinstance(batch[0], torch.Tensor)
            else map(torch.cat, zip(*batch, strict=True))
        )
        return cross_entropy(self.net(x), y)

    def score(self, batch, stage):
        logits = self.net(batch[0])
        self.log(f"{stage}_loss", cross_entropy(logits, batch[1]))
        self.log(f"{stage}_acc", (logits.argmax(1) == batch[1]).float().mean())

    def validation_step(self, batch, batch_idx):
        self.score(batch, "val")

    def train_dataloader(self):
        return loader(self.hparams.loader)

    def val_dataloader(self):
        return data.DataLoader(points(20, 1), 8)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class Tested(Plain):
    def test_step(self, batch, batch_idx):
        self.score(batch, "test")

    def test_dataloader(self):
        return data.DataLoader(points(30, 2), 8)


class Stateful(Plain):
    """Keeps state in each way that modules do, and changes it in hooks that must not repeat."""

    def __init__(self, loader="shuffled"):
        super().__init__(loader)
        self.drop, self.teacher = nn.Dropout(0.2), copy.deepcopy(self.net).requires_grad_(False)
        self.register_buffer("beta", torch.tensor(0.0))
        self.register_buffer("unsaved", torch.tensor(0.0), persistent=False)
        self.decay, self.by_hook, self.extra = 1.0, {0}, 0

    def on_train_start(self):
        self.teacher.load_state_dict(self.net.state_dict())

    def on_train_epoch_start(self):
        self.beta += 0.1 * torch.rand(())
        self.losses, self.decay = [], self.decay * 0.9
        self.net[0].requires_grad_(self.current_epoch != 1)
        self.drop.train(self.current_epoch != 1)

    def training_step(self, batch, batch_idx):
        self.unsaved += 0.01
        self.by_hook, self.extra = {max(self.by_hook) + 1}, self.extra + 1
        x, y = batch
        loss = cross_entropy(self.net(self.drop(x)) + self.teacher(x), y) * self.decay
        self.losses.append(loss.detach())
        self.log("summed", loss, on_epoch=True)
        scale = self.beta + self.unsaved + 0.01 * (max(self.by_hook) + self.extra)
        return loss + scale * self.net(x).square().mean()

    def on_train_epoch_end(self):
        self.log("worst", torch.stack(self.losses).max())

    def on_save_checkpoint(self, checkpoint):
        checkpoint["by_hook"] = np.array(list(self.by_hook))

    def on_load_checkpoint(self, checkpoint):
        self.by_hook = set(checkpoint["by_hook"].tolist())

    def get_extra_state(self):
        return {"extra": self.extra}

    def set_extra_state(self, state):
        self.extra = state["extra"]

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.net.parameters(), 0.05)
        halving = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", 0.5, patience=0)
        return {"optimizer": optimizer, "lr_scheduler": halving, "monitor": "summed_epoch"}


class Stops(Plain):
    def on_train_batch_end(self, *_):
        self.trainer.should_stop = self.global_step == 8


class Lazy(Plain):
    def setup(self, stage):
        self.net = nn.Sequential(nn.LazyLinear(4), nn.Linear(4, 2))


class SplitsItself(Tested):
    def setup(self, stage):
        self.parts = data.random_split(points(60, 0), [48, 12])

    def train_dataloader(self):
        return data.DataLoader(self.parts[0], 8)

    def on_train_epoch_end(self):
        self.log("first", float(self.parts[0].indices[0]))


class GAN(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.maker, self.critic = nn.Linear(3, 3), nn.Linear(3, 1)

    def training_step(self, batch, batch_idx):
        real, (of_maker, of_critic) = batch[0], self.optimizers()
        made, ones = self.maker(real.flip(0).sin()), torch.ones(len(real), 1)
        of_maker.zero_grad()
        self.manual_backward(binary_cross_entropy_with_logits(self.critic(made), ones))
        of_maker.step()
        verdicts = self.critic(torch.cat([real, made.detach()]))
        self.manual_backward(
            binary_cross_entropy_with_logits(verdicts, torch.cat([ones, 0 * ones]))
        )
        if batch_idx % 2:  # its gradient is carried over a batch
            of_critic.step()
            of_critic.zero_grad()

    def train_dataloader(self):
        return loader("in order")

    def configure_optimizers(self):
        return [torch.optim.Adam(part.parameters(), 0.01) for part in (self.maker, self.critic)]


class Stuck(Plain):
    """Its hidden units are dead, and it keeps an average of its weights in training_step."""

    def __init__(self, teaching=0):
        super().__init__()
        self.net[1], self.seen, self.teaching = nn.ReLU(), [], teaching
        nn.init.constant_(self.net[0].bias, -9)
        self.teacher = copy.deepcopy(self.net).requires_grad_(False)

    def training_step(self, batch, batch_idx):
        for average, param in zip(self.teacher.parameters(), self.net.parameters(), strict=True):
            average.lerp_(param.detach(), 0.05)
        self.seen.append(batch_idx)
        self.log("seen", float(len(self.seen)))
        gap = (self.net(batch[0]) - self.teacher(batch[0])).square().mean()
        return super().training_step(batch, batch_idx) + self.teaching * gap


class OnRanks(Plain):
    """Each rank leaves its process id and its weights. The environment can order a signal."""

    def __init__(self, seconds=0):
        super().__init__("shuffled")
        self.net.insert(1, nn.Dropout(0.1))
        self.seconds = seconds

    def on_train_batch_start(self, batch, batch_idx):
        if self.trainer.world_size == 1:
            return
        time.sleep(0 if Path("hurry").exists() else self.seconds)
        Path(f"pid_{self.global_rank}").write_text(str(os.getpid()))
        if (self.global_step, self.global_rank) == (4, 1) and (order := os.environ.get("ORDER")):
            if order == "raise":
                raise ValueError("only on this rank")
            if order == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            os.kill(os.getppid(), signal.SIGINT)
            time.sleep(1)

    def on_train_end(self):
        torch.save(self.state_dict(), f"rank_{self.global_rank}.pt")


class Huge(data.Dataset):
    """It would take 260 GB."""

    def __len__(self):
        return 10**6

    def __getitem__(self, index):
        return torch.full((256, 256), index % 3 / 3), index % 3


def augmented():
    return Jittered(), points(20, 1), points(30, 2)


class Remembers(nn.Linear):
    def __init__(self):
        super().__init__(3, 2)
        self.register_buffer("sums", torch.zeros(2))

    def forward(self, x):
        if self.training:
            self.sums.copy_(torch.stack([self.sums[1], x.sum()]))
        return super().forward(x)


class Average:
    """A helper that is no module, as the packages for weight averages have."""

    def __init__(self):
        self.value = torch.zeros(())

    def state_dict(self):
        return {"value": self.value}


class Unscored(Stateful):
    """It logs no validation loss, and its training_step changes all that it can reach."""

    def __init__(self, logs_loss=False):
        super().__init__()
        self.logs_loss, self.average, self.validated = logs_loss, Average(), 0
        self.order, self.noise = torch.Generator().manual_seed(0), np.random.default_rng(0)

    def training_step(self, batch, batch_idx):
        self.average.value += 0.01 * self.noise.random()
        self.trainer.optimizers[0].param_groups[0]["lr"] *= 0.99
        scale = 1 + self.average.value.clone() + 0.1 * self.validated
        return super().training_step(batch, batch_idx) * scale

    def validation_step(self, batch, batch_idx):
        self.validated += 1
        if self.logs_loss:
            self.score(batch, "val")

    def train_dataloader(self):
        return data.DataLoader(points(48, 0), 8, shuffle=True, generator=self.order)

    def val_dataloader(self):
        return data.DataLoader(points(20, 1), 8, generator=self.order)
