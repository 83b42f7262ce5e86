"""Diagnose a LightningModule inside a fit, which ends before it has trained."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from typing import Any

from pgdot.errors import InputError
from pgdot.lightning_internals import (
    Loops,
    around,
    check_version,
    interruptible,
    lightning_of,
    uncompiled,
)
from pgdot.messages import quiet_lightning
from pgdot.stuck.diagnosis.on_request import diagnose
from pgdot.stuck.diagnosis.report import Report
from pgdot.stuck.integrations.lightning import take_step

_KEPT = (
    *("precision", "gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches"),
    *("max_epochs", "max_steps", "limit_train_batches", "overfit_batches", "default_root_dir"),
)
_QUIET = ("enable_checkpointing", "enable_progress_bar", "enable_model_summary")


class _Diagnosed(Exception):
    pass


def diagnose_like_fit(
    users: Any, options: dict[str, Any], model: Any = None, *data: Any, **keywords: Any
) -> Report:
    """With a second Trainer, since the user's would count this as a fit that has failed."""
    module = uncompiled(model)
    if not hasattr(module, "training_step"):
        raise TypeError("give the module too: diagnose_trainer(trainer, module, loader)")
    if keywords.get("ckpt_path"):
        raise TypeError("load the module from the checkpoint first, and leave out ckpt_path")
    pl, is_cpu = lightning_of(module), users.strategy.root_device.type == "cpu"
    with quiet_lightning(), ExitStack() as stack:
        trainer = pl.Trainer(
            accelerator=type(users.accelerator)(),
            devices=1 if is_cpu else users.device_ids[:1],
            limit_val_batches=0,
            logger=[pl.loggers.logger.DummyLogger() for _ in users.loggers] or False,
            **{name: getattr(users, name) for name in _KEPT},
            **dict.fromkeys(_QUIET, False),
        )
        stack.callback(module.to, module.device)  # a fit leaves it on the CPU
        for part in (module, *data, *keywords.values()):
            if hasattr(part, "prepare_data"):  # a module or a datamodule
                stack.callback(setattr, part, "trainer", _trainer_of(part))
        return diagnose_in_fit(trainer, partial(trainer.fit, module, *data, **keywords), options)


def _trainer_of(part: Any) -> Any:
    try:
        return part.trainer
    except RuntimeError:  # it has none yet
        return None


def diagnose_in_fit(
    trainer: Any,
    fit: Callable[[], Any],
    options: dict[str, Any],
    prepare: Callable[[], None] = lambda: None,
) -> Report:
    """``prepare`` is called once ``fit`` has set everything up."""
    check_version(trainer)
    reports = []

    def in_place_of_training(start: Callable[[], None]) -> None:
        start()
        if len(trainer.optimizers) != 1:
            raise InputError(
                f"the diagnosis needs one optimizer, and the module has {len(trainer.optimizers)}: "
                "give the step of one of them to pgdot.diagnose"
            )
        prepare()
        optimizer, module = trainer.optimizers[0], trainer.lightning_module
        step = partial(_whole_step, trainer)
        reports.append(diagnose(optimizer, module, step, _batches_of_steps(trainer), **options))
        raise _Diagnosed

    around(Loops(trainer).fit, "on_run_start", in_place_of_training)
    with interruptible(), suppress(_Diagnosed):
        fit()
    if not reports:
        raise InputError("the trainer would not train: it has no batches, steps or epochs left")
    return reports[0]


def _batches_of_steps(trainer: Any) -> Iterator[list[Any]]:
    """An epoch's last step may have fewer. It is used only if there is no other."""
    batches, count = Loops(trainer).training_batches(), trainer.accumulate_grad_batches
    if first := list(islice(batches, count)):
        yield (first * count)[:count]
    while len(group := list(islice(batches, count))) == count:
        yield group


def _whole_step(trainer: Any, batches: list[Any]) -> Any:
    """An extra call: what it changes, of the trainer too, is undone."""
    module, loops, losses = trainer.lightning_module, Loops(trainer), []
    for batch in batches:
        if not (index := loops.begin_batch()):
            module.on_train_epoch_start()
        losses.append(take_step(trainer, module, batch, index))
    for config in trainer.lr_scheduler_configs if module.automatic_optimization else ():
        is_due = config.interval == "step" and trainer.global_step % config.frequency == 0
        if is_due and not config.reduce_on_plateau:
            module.lr_scheduler_step(config.scheduler, None)
    if None in losses:
        raise InputError("the diagnosis needs training_step to return its loss, for every batch")
    return sum(losses)  # Lightning has divided each by their number
