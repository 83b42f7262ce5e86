"""A progress bar that counts optimizer steps, where Lightning's would count blocks."""

import statistics
import sys
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from pgdot.training.module import BlockModule

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} steps, {remaining} left{postfix}"


class Progress(Callback):
    def __init__(self, module: BlockModule, label: str) -> None:
        self._module, self._label = module, label
        self._bar: tqdm[Any] | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc=self._label,
            total=self._module.total_steps,
            initial=self._module.steps_done,
            bar_format=_FORMAT,
            dynamic_ncols=True,
            miniters=1,
            mininterval=0.1 if sys.stderr.isatty() else 30,  # a log file keeps every update
        )

    def on_train_batch_end(self, *args: Any) -> None:
        assert self._bar is not None
        if self._module.new_points:
            losses = self._module.tally.final("loss")
            finite = [loss for loss in losses if loss is not None]
            text = f"loss {statistics.median(finite):.4g}" if finite else "diverged"
            self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(self._module.steps_done - self._bar.n)

    def on_train_end(self, *args: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *args: Any) -> None:
        self.on_train_end()
