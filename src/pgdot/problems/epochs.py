"""Mini-batches: each seed's order of the samples, and the loss over an epoch."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pgdot.problems import seeding
from pgdot.problems.base import Evaluator


class Epochs:
    """How ``n_samples`` are cut into batches."""

    def __init__(
        self, n_samples: int, batch_size: int, *, shuffle: bool = True, drop_last: bool = False
    ) -> None:
        self.n_samples, self.batch_size = n_samples, min(batch_size, n_samples)
        self._shuffle = shuffle
        self.used = n_samples - (n_samples % self.batch_size if drop_last else 0)
        self.steps = math.ceil(self.used / self.batch_size)

    def order(self, seed: int, epoch: int) -> np.ndarray:
        if not self._shuffle:
            return np.arange(self.used)
        return seeding.generator(seed, "order", epoch).permutation(self.n_samples)[: self.used]

    def shares(self) -> Tensor:
        """Each batch's share of an epoch; the last may be short."""
        left = self.used - self.batch_size * torch.arange(self.steps)
        return left.clamp_max(self.batch_size).double() / self.used


class EpochEvaluator(Evaluator):
    """Logs the mean of the epoch's batch losses, which costs no further pass."""

    def __init__(self, epochs: Epochs, x: Tensor, grad: Tensor, seeds: Sequence[int]) -> None:
        super().__init__(x, grad, seeds)
        self.epochs, self._shares = epochs, epochs.shares().to(x.device).unsqueeze(1)
        self._shuffled: tuple[int, Tensor] | None = None  # an epoch, and each seed's order in it

    def samples(self) -> Tensor:
        """The numbers of this step's samples, ``[seeds, batch]``."""
        epoch, position = divmod(self.step, self.epochs.steps)
        if self._shuffled is None or self._shuffled[0] != epoch:
            orders = np.stack([self.epochs.order(seed, epoch) for seed in self.seeds])
            self._shuffled = epoch, torch.from_numpy(orders).to(self.x.device)
        size = self.epochs.batch_size
        return self._shuffled[1][:, position * size : (position + 1) * size]

    def took_step(self, losses: Tensor) -> None:
        if self.step % self.epochs.steps == 0:
            self.epoch_losses.clear()
        self.epoch_losses.append(losses)

    def current_loss(self) -> Tensor:
        return (torch.stack(self.epoch_losses) * self._shares).sum(0)
