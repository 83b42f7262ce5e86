"""A LightningModule with all that a trial must leave alone, and a quiet Trainer."""

import copy

import pytorch_lightning as pl
import torch
from support.beside import noisy_network
from support.stuck import network
from torch.utils.data import DataLoader, Dataset
from torchmetrics import MeanSquaredError


class Draws(Dataset):
    """It draws from the global generator between the batches of an accumulation."""

    def __len__(self):
        return 25

    def __getitem__(self, index):
        return {"x": torch.randn(16, 4)}


class Meter:
    total = 0.0


class Module(pl.LightningModule):
    """Unless ``dead``, the targets are noise, so no trial can win."""

    def __init__(self, dead=False):
        super().__init__()
        self.net = (network(dead=True) if dead else noisy_network()).float()
        self.dead, self.error, self.meter = dead, MeanSquaredError(), Meter()
        self.count, self.losses, self.validated = 0, [], []

    def loss(self, batch):
        x = batch.pop("x")
        outputs, y = self.net(x[:, :3]), x[:, :1] if self.dead else x[:, 3:]
        loss = (outputs - y).square().mean() + 1e-4 * (self.global_step % 2)
        self.error(outputs, y.contiguous())
        self.log_dict({"loss": loss, "error": self.error}, on_epoch=True, batch_size=16)
        self.logger.log_metrics({"direct": loss.item()})
        self.count, self.meter.total = self.count + 1, self.meter.total + loss.item()
        self.losses.append(loss.item())
        return loss

    def training_step(self, batch):
        return self.loss(batch)

    def validation_step(self, _):
        self.validated.append(copy.deepcopy(self.state_dict()))

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.02)
        decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 1000)
        return [optimizer], [{"scheduler": decay, "interval": "step"}]


class Logger(pl.loggers.Logger):
    name = version = "kept"

    def __init__(self):
        self.rows = []

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, metrics))

    def log_hyperparams(self, params):
        pass


def fit(module, steps, *callbacks, resume=None, **options):
    trainer = pl.Trainer(
        accelerator="cpu",
        max_steps=steps,
        callbacks=list(callbacks),
        logger=Logger(),
        log_every_n_steps=1,
        enable_checkpointing=any(isinstance(c, pl.callbacks.ModelCheckpoint) for c in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        **options,
    )
    loaders = DataLoader(Draws(), batch_size=None), DataLoader([0])
    trainer.fit(module, *loaders, ckpt_path=resume)
    return module


def outcome(module):
    trainer = module.trainer
    own = module.count, module.meter.total, module.losses, module.validated
    states = module.state_dict(), trainer.optimizers[0].state_dict(), trainer.fit_loop.state_dict()
    return *own, *states, trainer.logger.rows, torch.get_rng_state()
