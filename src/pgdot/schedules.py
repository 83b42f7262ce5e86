"""``scheduler=warmup_cosine``."""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


class WarmupCosine(LRScheduler):
    """A linear rise to the optimizer's ``lr``, and then half a cosine wave down.

    Args:
        total_steps: The length of the run.
        warmup: The share of the run that the rise takes.
        final: The learning rate at the end, as a share of the highest.
    """

    def __init__(
        self, optimizer: Optimizer, total_steps: int, warmup: float = 0.05, final: float = 0.0
    ) -> None:
        if not 0 <= warmup <= 1:
            raise ValueError(f"warmup={warmup} must be a share of the run, such as 0.05")
        if not 0 <= final <= 1:
            raise ValueError(f"final={final} must be a share of the learning rate, such as 0.1")
        self.total_steps, self.final = total_steps, final
        self.warmup_steps = round(warmup * total_steps)
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        return [highest * self._factor(self.last_epoch) for highest in self.base_lrs]

    def take_steps(self, count: int) -> list[float]:
        """As so many calls of ``step``, but faster. Returns the first group's rate before each."""
        first, highest = self.last_epoch, float(self.base_lrs[0])
        rates = [highest * self._factor(step) for step in range(first, first + count)]
        self.last_epoch += count - 1
        self._step_count += count - 1
        self.step()
        return rates

    def _factor(self, step: int) -> float:
        if step < self.warmup_steps:
            return (step + 1) / self.warmup_steps  # so that the first step is not wasted
        progress = (step - self.warmup_steps) / max(1, self.total_steps - self.warmup_steps)
        return self.final + (1 - self.final) * (1 + math.cos(math.pi * min(1, progress))) / 2
