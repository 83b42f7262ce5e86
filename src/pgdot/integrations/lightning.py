"""``PerturbOnPlateau`` in any Lightning Trainer."""

import importlib
import importlib.util
from collections.abc import Mapping
from typing import Any

import pytorch_lightning

from pgdot.escape.plateau import PerturbOnPlateau, check_options
from pgdot.escape.readings import Value, scalar

# Lightning comes under two names, and each Trainer accepts only its own Callback.
_BASES: Any = (pytorch_lightning.Callback,)
if importlib.util.find_spec("lightning") and importlib.util.find_spec("lightning.pytorch"):
    _BASES += (importlib.import_module("lightning.pytorch").Callback,)


class PerturbOnPlateauCallback(*_BASES):  # type: ignore[misc]
    """Takes the ``seed`` and the keywords of ``PerturbOnPlateau``, and holds one as ``escape``.

    A trial's weights are in the module only while it trains on a batch. Validation and
    checkpoints get the weights from before an open trial, which then goes on. The fit's end
    settles it.
    """

    def __init__(self, seed: int | None = None, **options: Any) -> None:
        check_options(seed, **options)
        self._seed, self._options = seed, options
        self.escape: PerturbOnPlateau | None = None
        self._saved: dict[str, Any] | None = None  # from a checkpoint, until there is an optimizer
        self._losses: list[Value] = []  # of the batches that one optimizer step accumulates
        self._global_step = 0

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if len(trainer.optimizers) != 1:
            raise ValueError(
                f"PerturbOnPlateauCallback needs one optimizer, and the module has "
                f"{len(trainer.optimizers)}: use a PerturbOnPlateau for each in training_step"
            )
        self.escape = PerturbOnPlateau(
            trainer.optimizers[0], pl_module, self._seed, **self._options
        )
        if self._saved is not None:
            self.escape.load_state_dict(self._saved)
        self._saved, self._losses, self._global_step = None, [], trainer.global_step

    def on_train_batch_start(self, *_: Any) -> None:
        assert self.escape is not None
        self.escape._set_aside(False)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, *_: Any) -> None:
        assert self.escape is not None
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if loss is not None:
            self._losses.append(scalar(loss))
        elif not pl_module.automatic_optimization:
            raise ValueError(
                "PerturbOnPlateauCallback needs the loss: return it from training_step"
            )
        if trainer.global_step != self._global_step:
            if self._losses:
                # Lightning has divided each by the number that it accumulates.
                share = trainer.accumulate_grad_batches / len(self._losses)
                self.escape.step(sum(self._losses) * share)
            self._losses, self._global_step = [], trainer.global_step
        self.escape._set_aside(True)

    def on_train_end(self, *_: Any) -> None:
        if self.escape is not None:
            self.escape.settle()

    def on_exception(self, *_: Any) -> None:
        if self.escape is not None:
            self.escape._set_aside(True)

    def state_dict(self) -> dict[str, Any]:
        return self.escape.state_dict() if self.escape else self._saved or {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.escape, self._saved = None, state_dict
