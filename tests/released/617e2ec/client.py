"""A program written against release 617e2ec. Run with that release, it made the files beside it."""

import pickle
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

import pgdot

HERE = Path(__file__).parent
OPTIONS = dict(patience=50, push_steps=100)


def parts():
    torch.manual_seed(0)
    net = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 6), nn.ReLU(), nn.Linear(6, 1)).double()
    nn.init.constant_(net[1].bias, -2)
    net[1].weight.data.mul_(0.1)
    optimizer = torch.optim.Adam(net.parameters(), 0.02)
    return net, optimizer, pgdot.PerturbOnPlateau(optimizer, net, 0, **OPTIONS)


def loss_of(net, step):
    x = torch.randn(256, 3, generator=torch.Generator().manual_seed(step), dtype=torch.float64)
    return (net(x) - x[:, :1]).square().mean()


def train(net, optimizer, escape, steps):
    for step in steps:
        optimizer.zero_grad()
        (loss := loss_of(net, step)).backward()
        optimizer.step()
        escape.step(loss)
    return net, optimizer, escape


def result(net, _, escape):
    escape.settle()
    return dict(net.state_dict()), [(t.start, t.end, t.move, t.kept) for t in escape.trials]


class Module(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = parts()[0]

    def training_step(self, _):
        return loss_of(self.net, self.global_step)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


def fit(steps, *others, resume=None):
    callback = pgdot.PerturbOnPlateauCallback(0, patience=50, push_steps=200)
    quiet = dict(logger=False, enable_progress_bar=False, enable_checkpointing=False)
    trainer = pl.Trainer(accelerator="cpu", max_steps=steps, callbacks=[callback, *others], **quiet)
    trainer.fit(module := Module(), DataLoader(range(25)), ckpt_path=resume)
    return module, callback.escape


if __name__ == "__main__":
    open_trial = train(*parts(), range(100))
    assert open_trial[2].in_trial
    torch.save([part.state_dict() for part in open_trial], HERE / "open_trial.pt")
    (HERE / "open_trial.pickle").write_bytes(pickle.dumps(open_trial))
    torch.save(result(*train(*open_trial, range(100, 700))), HERE / "result.pt")
    path = HERE / "open_trial.ckpt"
    fit(100, pl.callbacks.LambdaCallback(on_train_epoch_end=lambda t, _: t.save_checkpoint(path)))
