"""Show a fit the weights that an optimizer with an ``eval()``, such as schedule-free, averages."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from pgdot.lightning_internals import Loops, second_reader
from pgdot.optim.interop.eval_mode import has_eval_mode, in_eval_mode, start_training
from pgdot.problems import seeding
from pgdot.problems.user import batch_norm
from pgdot.problems.user.lightning import measuring

log = logging.getLogger(__name__)


class AveragedWeights:
    def __init__(self, trainer: Any, module: Any, seed: int) -> None:
        self._trainer, self._module, self._seed = trainer, module, seed
        self.optimizers: list[Any] = []
        self.unaveraged: dict[str, Tensor] = {}  #: what they replace, while they are in place

    def adopt(self, optimizers: list[Any]) -> None:
        self.optimizers = list(filter(has_eval_mode, optimizers))

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """With BatchNorm statistics that belong to them."""
        if not self.optimizers or self.unaveraged:
            yield
            return
        module, layers = self._module, batch_norm.learning_layers(self._module)
        statistics = {
            name: values.clone()
            for path, layer in module.named_modules()
            if layer in layers
            for name, values in layer.named_buffers(path)
        }
        self.unaveraged = {n: p.detach().clone() for n, p in module.named_parameters()} | statistics
        try:
            with in_eval_mode(self.optimizers):
                if layers:
                    self._recompute_batch_norm()
                yield
        finally:
            self.unaveraged = {}
            self._write(statistics)

    def resume(self, unaveraged: dict[str, Tensor]) -> None:
        """From a checkpoint that was made while they were in place."""
        for optimizer in self.optimizers:
            start_training(optimizer)
        self._write(unaveraged)

    @torch.no_grad()
    def _write(self, tensors: dict[str, Tensor]) -> None:
        own = dict(self._module.named_parameters()) | dict(self._module.named_buffers())
        for name, values in tensors.items():
            own[name].copy_(values)

    @torch.enable_grad()  # a loss may differentiate its module
    def _recompute_batch_norm(self) -> None:
        trainer, module, loops = self._trainer, self._module, Loops(self._trainer)
        loaders = loops.training_loaders
        is_read_once = any(isinstance(loader, Iterator) for loader in loaders.flattened)
        if is_read_once or loops.step_draws_batches or not module.automatic_optimization:
            log.warning(
                "BatchNorm keeps its statistics from training, which do not fit the averaged "
                "weights: this module's training_step cannot be given further batches."
            )
            return
        with batch_norm.recomputing(module, measuring(module)):
            seeding.seed_everything(self._seed, "order", trainer.current_epoch)
            batches = itertools.islice(second_reader(loaders), batch_norm.BATCHES)
            for loaded, index, _ in batches:
                with trainer.precision_plugin.train_step_context():
                    module.training_step(*loops.step_arguments(loops.on_device(loaded), index))
