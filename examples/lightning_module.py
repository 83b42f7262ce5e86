"""PGDOT in a stock Lightning module. The network starts at zero, where SGD would stay."""

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from pgdot import PGDOT


class Regression(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
        for param in self.parameters():
            nn.init.zeros_(param)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.mse_loss(self.network(batch[0]), batch[1])

    def configure_optimizers(self) -> PGDOT:
        return PGDOT(self.parameters(), lr=0.1, radius=0.1, grad_threshold=0.05)


if __name__ == "__main__":
    torch.manual_seed(0)
    inputs = torch.rand(1024, 2) * 2 - 1
    targets = inputs[:, :1] - inputs[:, 1:]
    model = Regression()
    trainer = pl.Trainer(max_epochs=20, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, DataLoader(TensorDataset(inputs, targets), batch_size=64, shuffle=True))
    print(f"loss {model.training_step([inputs, targets]).item():.4f}")
