"""``PerturbOnPlateau`` and the diagnosis in Hugging Face's ``Trainer``.

A callback is shown neither the batches nor the checkpoint's folder. So this one takes the trainer,
and wraps the methods that have them.
"""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer, TrainerCallback, TrainerControl

from pgdot.errors import InputError
from pgdot.stuck.diagnosis.on_request import diagnose
from pgdot.stuck.diagnosis.report import Report
from pgdot.stuck.escape.plateau import PerturbOnPlateau, driver_of
from pgdot.stuck.escape.watched_run import Options, check_seed
from pgdot.stuck.replay.host_scalars import Value, scalar
from pgdot.stuck.replay.shadow import Call

STATE_FILE = "perturb_on_plateau.pt"  #: in each checkpoint's folder


class PerturbOnPlateauCallback(TrainerCallback):
    """Write ``trainer.add_callback(PerturbOnPlateauCallback(trainer))``.

    Takes the ``seed`` and the keywords of ``PerturbOnPlateau``, and holds one as ``escape``. Trials
    run beside the training, and are saved and resumed with its checkpoints. If the trainer has an
    ``eval_dataset``, a trial wins only if its loss is lower there too.
    """

    def __init__(self, trainer: Trainer, seed: int | None = None, **options: Any) -> None:
        if not isinstance(trainer, Trainer):
            raise TypeError(
                f"PerturbOnPlateauCallback takes the trainer, but got {type(trainer).__name__}: "
                "write trainer.add_callback(PerturbOnPlateauCallback(trainer))"
            )
        check_seed(seed)
        Options(**options)
        self._trainer: Any = trainer
        self._seed, self._options = seed, options
        self.escape: PerturbOnPlateau | None = None
        self._resume_from: Path | None = None
        self._losses: list[Value] | None = None  # of the batches that one step accumulates
        wrappers: dict[str, Callable[..., Any]] = {
            "training_step": self._training_step,
            "_save_optimizer_and_scheduler": self._save,
            "_load_optimizer_and_scheduler": self._note_checkpoint,
        }
        self._lacks = [name for name in wrappers if not hasattr(trainer, name)]
        for name, wrapper in () if self._lacks else wrappers.items():
            setattr(trainer, name, partial(wrapper, getattr(trainer, name)))

    def _training_step(self, step: Callable[..., Tensor], *args: Any, **options: Any) -> Tensor:
        if self.escape is None:
            return step(*args, **options)
        driver, trainer = driver_of(self.escape), self._trainer
        if self._losses is None:
            self._losses = []
            driver.begin_step()
        if driver.repeats_steps:
            again = partial(_take_step, trainer, partial(step, *args, **options))
            driver.repeat(Call(again, ends_step=trainer.accelerator.sync_gradients))
        try:
            loss = step(*args, **options)
        except BaseException:
            driver.interrupt()
            raise
        self._losses.append(scalar(loss))
        return loss

    def _save(self, save: Callable[[str], None], folder: str) -> None:
        save(folder)
        if self.escape is not None:
            state = self.escape.state_dict()  # on every rank, since it gathers sharded tensors
            if self._trainer.args.should_save:
                torch.save(state, Path(folder) / STATE_FILE)

    def _note_checkpoint(self, load: Callable[[str | None], None], folder: str | None) -> None:
        load(folder)
        self._resume_from = Path(folder) / STATE_FILE if folder else None

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        trainer, file = self._trainer, self._resume_from
        self.escape = self._resume_from = self._losses = None
        if obstacle := _obstacle(trainer, self._lacks):
            warnings.warn(
                f"PerturbOnPlateauCallback runs no trials, since {obstacle}. Training goes on "
                "without them.",
                stacklevel=1,
            )
            return
        self.escape = PerturbOnPlateau(
            trainer.optimizer, trainer.model, self._seed, **self._options
        )
        safeguards = driver_of(self.escape).safeguards
        if safeguards.validation is None and trainer.eval_dataset is not None:
            safeguards.validation = Call(partial(_evaluation_loss, trainer), [trainer])
        if file and file.exists():
            self.escape.load_state_dict(torch.load(file, "cpu", weights_only=True))

    def on_optimizer_step(self, *_: Any, **__: Any) -> None:
        losses, self._losses = self._losses, None
        if self.escape is not None and losses:
            # The trainer has weighted them so that they add up to the step's loss.
            driver_of(self.escape).end_step(losses)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.escape is not None:
            self.escape.settle()


def _obstacle(trainer: Any, lacks: list[str]) -> str | None:
    if lacks:
        return f"this version of transformers has no Trainer.{lacks[0]}"
    if trainer.is_deepspeed_enabled or "lomo" in trainer.args.optim:
        return "DeepSpeed and LOMO keep the optimizer's step to themselves"
    return None


class _Diagnosed(Exception):
    pass


def diagnose_like_train(users: Any, options: dict[str, Any]) -> Report:
    """A shallow copy of the trainer sets training up, and stops before its first step."""
    needed = ("get_batch_samples", "training_step")
    if obstacle := _obstacle(users, [name for name in needed if not hasattr(users, name)]):
        raise InputError(f"{obstacle}: give your own training step to pgdot.diagnose")
    trainer, reports = copy.copy(users), []

    class InPlaceOfTraining(TrainerCallback):
        def on_train_begin(self, *_: Any, train_dataloader: Any, **__: Any) -> None:
            step, batches = partial(_whole_step, trainer), _batches(trainer, train_dataloader)
            reports.append(diagnose(trainer.optimizer, trainer.model, step, batches, **options))
            raise _Diagnosed

    for name in [name for name, value in vars(trainer).items() if isinstance(value, partial)]:
        if isinstance(getattr(vars(trainer)[name].func, "__self__", None), TrainerCallback):
            delattr(trainer, name)  # our callback's wrappers, which lead to the user's trainer
    trainer.callback_handler, trainer.control = copy.copy(users.callback_handler), TrainerControl()
    trainer.callback_handler.callbacks = [InPlaceOfTraining()]
    trainer.model_init = trainer.neftune_noise_alpha = None
    groups = [(group, dict(group)) for group in getattr(users.optimizer, "param_groups", ())]
    try:
        with suppress(_Diagnosed):
            trainer.train()
    finally:
        for group, old in groups:  # a new scheduler sets the learning rate
            group.clear()
            group.update(old)
    return reports[0]


def _batches(trainer: Any, loader: Any) -> Iterator[Any]:
    """Those of each step, with the number of their labels."""
    source, arguments = iter(loader), trainer.args
    count = arguments.gradient_accumulation_steps
    while (found := trainer.get_batch_samples(source, count, arguments.device))[0]:
        yield found


# These are for extra calls: what they change, of the trainer too, is undone.


def _whole_step(trainer: Any, batches: tuple[list[Any], Any]) -> Any:
    inputs, labels = batches
    trainer.current_gradient_accumulation_steps = len(inputs)
    losses = [trainer.training_step(trainer.model_wrapped, one, labels) for one in inputs]
    _update(trainer)
    if not isinstance(trainer.lr_scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
        trainer.lr_scheduler.step()
    trainer.model.zero_grad()
    trainer.state.global_step += 1
    return sum(losses)


def _update(trainer: Any) -> None:
    if (most := trainer.args.max_grad_norm or 0) > 0:
        trainer.accelerator.clip_grad_norm_(trainer.model_wrapped.parameters(), most)
    trainer.optimizer.step()


def _take_step(trainer: Any, training_step: Callable[[], Tensor]) -> Tensor:
    trainer.callback_handler.callbacks = []
    loss = training_step()
    if trainer.accelerator.sync_gradients:
        _update(trainer)
    return loss


def _evaluation_loss(trainer: Any) -> float | None:
    """Of the first data set, if there are several."""
    trainer.callback_handler.callbacks = []
    name = next(iter(trainer.eval_dataset)) if isinstance(trainer.eval_dataset, dict) else None
    loader = trainer.get_eval_dataloader(name)
    found = trainer.evaluation_loop(loader, "Validating a trial", prediction_loss_only=True)
    loss: float | None = found.metrics.get("eval_loss")
    return loss
