"""``pgdot.diagnose_trainer``: the diagnosis for those whose training step is a Trainer's."""

import sys
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from pgdot.lightning_internals import PACKAGES
from pgdot.random_state import restore_generators, save_generators
from pgdot.stuck.diagnosis.case import MOST_STEPS
from pgdot.stuck.diagnosis.report import Report


def diagnose_trainer(
    trainer: Any,
    *args: Any,
    first_weights: Mapping[str, Tensor] | None = None,
    max_steps: int = MOST_STEPS,
    progress: bool = True,
    **kwargs: Any,
) -> Report:
    """``pgdot.diagnose`` for a Trainer of Lightning or Hugging Face, before or after training.

    Write ``diagnose_trainer(trainer, module, loader)`` in place of Lightning's
    ``trainer.fit(module, loader)``, or ``diagnose_trainer(trainer)`` in place of Hugging Face's
    ``trainer.train()``. It sets training up as that call would, with the same precision, clipping,
    accumulation and schedule, but on one device and without callbacks or loggers. The weights and
    the trainer stay as they were.

    The keywords are those of ``pgdot.diagnose``. Any others go to ``trainer.fit``, such as
    ``datamodule=``.
    """
    options: dict[str, Any] = {
        "first_weights": first_weights,
        "max_steps": max_steps,
        "progress": progress,
    }
    generators = save_generators()
    try:
        if any(_is_trainer_of(package, trainer) for package in PACKAGES):
            from pgdot.stuck.integrations.lightning_diagnosis import diagnose_like_fit

            return diagnose_like_fit(trainer, options, *args, **kwargs)
        if not _is_trainer_of("transformers.trainer", trainer):
            raise TypeError(
                f"diagnose_trainer takes a Trainer of Lightning or Hugging Face, but got "
                f"{type(trainer).__name__}: for your own loop, use pgdot.diagnose"
            )
        if args or kwargs:
            raise TypeError("Hugging Face's Trainer has its model and data: give the trainer alone")
        from pgdot.stuck.integrations.transformers import diagnose_like_train

        return diagnose_like_train(trainer, options)
    finally:
        restore_generators(generators)


def _is_trainer_of(module: str, trainer: Any) -> bool:
    """Without importing a library that the program does not use."""
    return module in sys.modules and isinstance(trainer, sys.modules[module].Trainer)
