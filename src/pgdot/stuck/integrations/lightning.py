"""``PerturbOnPlateau`` in any Lightning Trainer.

Just before each batch, an open trial gets that batch through Lightning's own optimization loop.
So accumulation, clipping, precision and the module's hooks are as in the fit.
"""

import importlib
import importlib.util
import inspect
import re
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import pytorch_lightning
from pytorch_lightning.loggers.logger import DummyLogger

from pgdot.errors import InputError
from pgdot.lightning_internals import Loops, callback, check_version, lightning_of
from pgdot.stuck.escape.plateau import PerturbOnPlateau, driver_of
from pgdot.stuck.escape.watched_run import Options, check_seed
from pgdot.stuck.replay.host_scalars import Value, scalar
from pgdot.stuck.replay.shadow import Call

# Lightning comes under two names, and each Trainer accepts only its own Callback.
_BASES: Any = (pytorch_lightning.Callback,)
if importlib.util.find_spec("lightning") and importlib.util.find_spec("lightning.pytorch"):
    _BASES += (importlib.import_module("lightning.pytorch").Callback,)

_IS_WHOLE_LOSS = re.compile(r"(val[a-z]*[\W_])?loss([\W_]val[a-z]*)?(_epoch)?(/dataloader_idx_0)?")


class PerturbOnPlateauCallback(*_BASES):  # type: ignore[misc]
    """For Lightning: ``Trainer(callbacks=[PerturbOnPlateauCallback()])``.

    It takes the ``seed`` and the keywords of ``PerturbOnPlateau``, and holds one as ``escape``.
    Trials run beside the fit. Other callbacks, loggers and validation see only the real run.
    If the fit has validation data, a trial wins only if it does better there too.
    """

    # As defaults, since a callback that an earlier release pickled lacks them.
    _ignores_checkpoints = False
    _at_the_end: dict[str, Any] | None = None  # the state with the trial that the fit's end cut
    _losses: list[Value] | None = None  # of the batches of the step that has begun
    _ends_step = True

    def __init__(self, seed: int | None = None, **options: Any) -> None:
        check_seed(seed)
        Options(**options)
        self._seed, self._options = seed, options
        self.escape: PerturbOnPlateau | None = None
        self._saved: dict[str, Any] | None = None  # from a checkpoint, until there is an optimizer

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._ignores_checkpoints = stage != "fit"

    def teardown(self, *_: Any, **__: Any) -> None:
        self._ignores_checkpoints = False

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        saved, self._saved, self._at_the_end, self.escape = self._saved, None, None, None
        self._losses = None
        if obstacle := _obstacle(trainer, pl_module):
            _give_up(obstacle)
            return
        self.escape = PerturbOnPlateau(
            trainer.optimizers[0], pl_module, self._seed, **self._options
        )
        safeguards = driver_of(self.escape).safeguards
        if safeguards.validation is None and trainer.enable_validation:
            safeguards.validation = Call(partial(_validation_score, trainer), [trainer])
        if saved:
            self.escape.load_state_dict(saved)
            self.escape.continue_beside()

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, index: int) -> None:
        if self.escape is None:
            return
        driver = driver_of(self.escape)
        if self._losses is None:
            self._losses = []
            driver.begin_step()
        self._ends_step = Loops(trainer).ends_step
        if driver.repeats_steps:
            step = partial(take_step, trainer, pl_module, batch, index)
            driver.repeat(Call(step, ends_step=self._ends_step))

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, *_: Any) -> None:
        if self.escape is None or self._losses is None:
            return
        if (loss := _loss_in(outputs)) is not None:
            self._losses.append(loss)
        if not self._ends_step:
            return
        losses, self._losses = self._losses, None
        if losses:
            # Lightning has divided each by the number that it accumulates.
            count = trainer.accumulate_grad_batches
            driver_of(self.escape).end_step(losses, lambda each: sum(each) * (count / len(each)))
        elif not pl_module.automatic_optimization:
            driver_of(self.escape).interrupt()
            self.escape = None
            _give_up("training_step returns no loss: return it")

    def on_train_end(self, *_: Any) -> None:
        if self.escape is not None and (self.escape.in_trial or self.escape.repeats_steps):
            self._at_the_end = self.escape.state_dict()  # a checkpoint may yet be saved
            self.escape.settle()

    def on_exception(self, *_: Any) -> None:
        if self.escape is not None:
            driver_of(self.escape).interrupt()

    def state_dict(self) -> dict[str, Any]:
        if self.escape is None:
            return self._saved or {}
        return self._at_the_end or self.escape.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not self._ignores_checkpoints:  # validate(ckpt_path=...) loads callbacks too
            self.escape, self._saved = None, state_dict


def _obstacle(trainer: Any, module: Any) -> str | None:
    try:
        check_version(trainer)
    except InputError as error:
        return str(error)
    if len(trainer.optimizers) != 1:
        return f"it needs one optimizer, and the module has {len(trainer.optimizers)}"
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        return "training_step draws its own batches from dataloader_iter"
    if trainer.strategy.handles_gradient_accumulation:
        return f"{type(trainer.strategy).__name__} keeps the optimizer's state to itself"
    return None


def _give_up(reason: str) -> None:
    warnings.warn(
        f"PerturbOnPlateauCallback runs no trials, since {reason}. The fit goes on without them.",
        stacklevel=1,
    )


def _loss_in(outputs: Any) -> Value | None:
    loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
    return None if loss is None else scalar(loss)


# These two are extra calls: what they change, of the trainer too, is undone.


def _hide_from_observers(trainer: Any, *callbacks: Any) -> None:
    trainer.callbacks, trainer.loggers = list(callbacks), [DummyLogger() for _ in trainer.loggers]
    trainer.profiler = pytorch_lightning.profilers.PassThroughProfiler()


def take_step(trainer: Any, module: Any, batch: Any, index: int) -> Any:
    _hide_from_observers(trainer)
    for part in module.modules():
        if hasattr(type(part), "log_dict"):  # a LightningModule, under either name
            part.log = lambda *_, **__: None
    if module.on_train_batch_start(batch, index) == -1:
        return None
    outputs = Loops(trainer).take_step(batch, index)
    module.on_train_batch_end(outputs, batch, index)
    return _loss_in(outputs)


def _validation_score(trainer: Any) -> float | None:
    """What early stopping or a checkpoint monitors, or else the loss. None if there is neither."""
    monitors = [(getattr(c, "monitor", None), getattr(c, "mode", None)) for c in trainer.callbacks]
    returned: list[Any] = []

    def collect(_: Any, __: Any, output: Any, *___: Any) -> None:
        loss: Any = output.get("loss") if isinstance(output, Mapping) else output
        if getattr(loss, "ndim", None) == 0:
            returned.append(float(loss))

    pl = lightning_of(trainer.lightning_module)
    _hide_from_observers(trainer, callback(pl, on_validation_batch_end=collect))
    logged = {name: float(v) for one in Loops(trainer).validate() for name, v in one.items()}
    for name, mode in monitors:
        if name in logged and mode in ("min", "max"):
            return logged[name] if mode == "min" else -logged[name]
    losses = [name for name in logged if "loss" in name.lower()]
    whole = [name for name in losses if _IS_WHOLE_LOSS.fullmatch(name.lower())]
    if whole or (len(losses) == 1 and not returned):
        return logged[(whole or losses)[0]]
    return sum(returned) / len(returned) if returned else None
