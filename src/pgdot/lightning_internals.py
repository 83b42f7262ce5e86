"""All that pgdot knows about Lightning beyond its public API: its two names and its private loops.

``check_version`` looks for what pgdot relies on, so that another Lightning fails before training.
"""

import copy
import importlib
import inspect
import math
import signal
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Sampler

from pgdot.errors import InputError
from pgdot.put_back import putting_back
from pgdot.random_state import is_generator

PACKAGES = ("pytorch_lightning", "lightning.pytorch")
_RELIED_ON = (
    *("_checkpoint_connector.restore_callbacks", "_checkpoint_connector._select_ckpt_path"),
    *("_checkpoint_connector.dump_checkpoint", "_signal_connector.register_signal_handlers"),
    *("_logger_connector._callback_metrics", "fit_loop._combined_loader"),
    *("precision_plugin._wrap_closure", "fit_loop.epoch_loop.automatic_optimization._make_closure"),
    *("precision_plugin._after_closure", "fit_loop._should_accumulate"),
    *("fit_loop._data_fetcher", "fit_loop._last_train_dl_reload_epoch"),
    *(f"fit_loop.{name}" for name in ("on_run_start", "on_advance_start", "on_advance_end")),
    *(
        f"fit_loop.epoch_loop.{name}"
        for name in (
            *("on_run_start", "advance", "on_iteration_done", "batch_progress", "_build_kwargs"),
            *("on_advance_end", "_should_check_val_fx"),
            *("_results.log", "_batches_that_stepped", "val_loop.run", "val_loop._results"),
            *("val_loop.on_run_end", "val_loop._combined_loader"),
            *("automatic_optimization.optim_progress", "manual_optimization.optim_step_progress"),
        )
    ),
)


def overrides(owner: Any, name: str) -> bool:
    """Whether the user's class has a hook of its own, and not Lightning's empty one."""
    module = getattr(getattr(owner, name, None), "__module__", None) or "lightning"
    is_lightnings = module.partition(".")[0] in (
        "pytorch_lightning",
        "lightning",
        "lightning_fabric",
    )
    return not is_lightnings or ".demos." in module


def lightning_of(module: Any) -> Any:
    """Lightning comes under two names, and each Trainer accepts only its own modules."""
    is_unified = any(kind.__module__.startswith("lightning.") for kind in type(module).__mro__)
    return importlib.import_module(PACKAGES[is_unified])


def callback(pl: Any, **hooks: Callable[..., Any]) -> Any:
    """A callback of that package. Its class is its own, so that no user's callback replaces it."""
    made = type("PgdotCallback", (pl.Callback,), {})()
    vars(made).update(hooks)
    return made


class Hook(partial[Any]):
    """A method that is set on a user's object. A copy or a pickle of that object goes without."""

    def __reduce__(self) -> Any:
        return type(None), ()


def around(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """Call ``wrapper`` in the method's place, with the method as its first argument."""
    vars(owner)[name] = Hook(wrapper, getattr(owner, name))


@contextmanager
def interruptible() -> Iterator[None]:
    """At Ctrl-C a fit exits, and ignores the key from then on. This raises KeyboardInterrupt."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None


def uncompiled(module: Any) -> Any:
    """The module inside ``torch.compile(module)``, whose steps stay compiled, as a fit takes it."""
    if not hasattr(inner := getattr(module, "_orig_mod", None), "automatic_optimization"):
        return module
    return lightning_of(inner).utilities.compile.from_compiled(module)


def check_version(trainer: Any) -> None:
    try:
        attrgetter(*_RELIED_ON)(trainer)
    except AttributeError as error:
        raise InputError(
            f"this version of Lightning is not supported ({error}): install Lightning 2.6"
        ) from None


class Loops:
    """A Trainer's loops. ``fit`` takes an epoch at a time, and ``epoch`` a batch."""

    def __init__(self, trainer: Any) -> None:
        self._trainer, self.fit = trainer, trainer.fit_loop
        self.epoch = self.fit.epoch_loop
        self.validation, self.logged = self.epoch.val_loop, self.epoch._results
        self.optimization = self.epoch.automatic_optimization

    @property
    def batches(self) -> int:
        """Those begun in all epochs."""
        return int(self.epoch.batch_progress.total.ready)

    @property
    def batches_in_epoch(self) -> int:
        return int(self.epoch.batch_progress.current.ready)

    @property
    def has_tested_a_batch(self) -> bool:
        return bool(self._trainer.test_loop.batch_progress.total.completed)

    @property
    def step_draws_batches(self) -> bool:
        """Whether ``training_step`` takes ``dataloader_iter``, in place of a batch."""
        return hasattr(self.fit._data_fetcher, "iterator_wrapper")

    def step_arguments(self, batch: Any, index: int) -> tuple[Any, ...]:
        """As many of these as ``training_step`` takes."""
        step = self._trainer.lightning_module.training_step
        parameters = inspect.signature(step).parameters.values()
        takes_index = len(parameters) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters)
        return (batch, index) if takes_index else (batch,)

    @property
    def counters(self) -> list[Any]:
        """Those behind ``global_step`` and the accumulation."""
        manual = self.epoch.manual_optimization.optim_step_progress
        return [self.epoch.batch_progress, self.optimization.optim_progress, manual]

    @property
    def ends_step(self) -> bool:
        """Whether the optimizer steps after this batch. With manual optimization, each counts."""
        is_automatic = self._trainer.lightning_module.automatic_optimization
        return not (is_automatic and self.fit._should_accumulate())

    def validate(self) -> list[dict[str, Any]]:
        """One pass in the middle of a fit, which is left in disorder. Gives the logged values."""
        self._trainer.validating, self.validation.restarting = True, False
        self._trainer._logger_connector._first_loop_iter = None
        self.validation._results.clear()
        return list(self.validation.run())

    def training_batches(self) -> Iterator[Any]:
        """One pass over the training data, with each batch as ``training_step`` gets it."""
        for batch, *_ in self.fit._combined_loader:
            yield self.on_device(batch)

    def on_device(self, batch: Any) -> Any:
        """A loader's batch, as a step gets it."""
        trainer = self._trainer
        batch = trainer.precision_plugin.convert_input(batch)
        batch = trainer.lightning_module._on_before_batch_transfer(batch)
        return trainer.strategy.batch_to_device(batch)

    @staticmethod
    def first_loader(validation: Any) -> tuple[Any, int | None]:
        """Of a validation loop that has begun, with its number of batches if that is known."""
        length = validation.max_batches[0]
        return validation._combined_loader.flattened[0], None if length == math.inf else length

    def begin_batch(self) -> int:
        """Count it, for a step that is taken outside the loops. Gives its index."""
        self.epoch.batch_progress.increment_ready()
        return self.batches_in_epoch - 1

    def take_step(self, batch: Any, index: int) -> Any:
        """``training_step``, and the optimizer's step unless gradients are still accumulating."""
        arguments = self.epoch._build_kwargs(OrderedDict(), batch, index)
        if self._trainer.lightning_module.automatic_optimization:
            return self.optimization.run(self._trainer.optimizers[0], index, arguments)
        return self.epoch.manual_optimization.run(arguments)

    def before_optimizer_step(self, hook: Callable[[Any], None]) -> None:
        """Have it called with the optimizer, once the gradient is there and is not yet clipped."""

        def after_closure(go_on: Any, module: Any, optimizer: Any) -> None:
            hook(optimizer)
            go_on(module, optimizer)

        around(self._trainer.precision_plugin, "_after_closure", after_closure)

    def evaluate(self, optimizer: Any, index: int, arguments: Any) -> Any:
        """The forward and backward pass of a batch that ``optimization.run`` was given."""
        return self.optimization._make_closure(arguments, optimizer, index)()

    def evaluate_and_clip(self, optimizer: Any, closure: Any) -> Any:
        """Lightning's closure, and all else that it does before an optimizer's step."""
        trainer = self._trainer
        return trainer.precision_plugin._wrap_closure(trainer.lightning_module, optimizer, closure)

    @property
    def scaler(self) -> Any:
        """The ``GradScaler`` of 16-mixed precision, or None."""
        return getattr(self._trainer.precision_plugin, "scaler", None)

    def gradient_scale(self, optimizer: Any) -> float:
        """Before its step. A fused optimizer gets its gradients as they were scaled."""
        unscales_itself = getattr(optimizer, "_step_supports_amp_scaling", False)
        return float(self.scaler.get_scale()) if self.scaler and unscales_itself else 1.0

    @property
    def only_updates_batch_norm(self) -> bool:
        """In the last epoch of stochastic weight averaging."""
        return getattr(self.fit, "_skip_backward", False)

    @property
    def training_loaders(self) -> Any:
        """Their ``CombinedLoader``."""
        return self.fit._combined_loader

    @contextmanager
    def aside(self) -> Iterator[None]:
        """For ``validate()`` on a copy of the loaders. The loops are afterwards as before."""
        trainer, loop = self._trainer, self.validation
        with putting_back(vars(trainer.state)):
            trainer.validating = True
            loop.setup_data()
        last_time = getattr(trainer, "_last_val_time", None)
        with putting_back(vars(trainer.state), vars(loop), vars(trainer._logger_connector)):
            loop._combined_loader = second_reader(loop._combined_loader)
            try:
                yield
            finally:
                trainer._last_val_time = last_time

    def around_loading_callbacks(self, wrapper: Callable[..., None]) -> None:
        around(self._trainer._checkpoint_connector, "restore_callbacks", wrapper)

    def resume_only_when_told(self) -> None:
        """Or a fit takes up what ``OnExceptionCheckpoint`` has saved, even in another run."""

        def select(plain: Any, stage: Any, path: Any, *more: Any, **options: Any) -> Any:
            return None if path is None else plain(stage, path, *more, **options)

        around(self._trainer._checkpoint_connector, "_select_ckpt_path", select)

    def leave_signals_alone(self) -> None:
        """Lightning's handler of SIGTERM would end the fit without saving it."""
        self._trainer._signal_connector.register_signal_handlers = lambda: None

    def checkpoint(self) -> dict[str, Any]:
        return dict(self._trainer._checkpoint_connector.dump_checkpoint(weights_only=False))

    def forget_restart(self) -> None:
        """After a restart Lightning guesses which validation and scheduler steps were taken.

        pgdot saves only where none is due, so the loops go on as if they had never stopped.
        """
        for loop in (self.fit, self.epoch, self.validation):
            loop.on_iteration_done()

    def align_reloading(self) -> None:
        """Let a resumed fit reload its data at the epochs at which an unbroken one does."""
        if every := self._trainer.reload_dataloaders_every_n_epochs:
            self.fit._last_train_dl_reload_epoch = self._trainer.current_epoch // every * every

    def place_at(self, steps: int, per_epoch: int) -> None:
        """Set the counters of new loops as after so many steps, of one batch each."""
        epochs, rest = divmod(steps, per_epoch)
        updates = self.optimization.optim_progress.optimizer
        for counter in (self.epoch.batch_progress, updates.step, updates.zero_grad):
            counter.total.increment_by(steps)
            counter.current.increment_by(rest)
        self.fit.epoch_progress.increment_by(epochs)
        if rest:
            self.fit.epoch_progress.increment_ready()
            self.fit.epoch_progress.increment_started()
        self.epoch._batches_that_stepped = steps

    @property
    def callback_metrics(self) -> dict[str, Tensor]:
        """The dict itself, in which callbacks and schedulers look up what they monitor."""
        metrics: dict[str, Tensor] = self._trainer._logger_connector._callback_metrics
        return metrics

    def epoch_totals(self) -> dict[str, dict[str, Tensor]]:
        """What ``self.log(on_epoch=True)`` has summed up so far, which no checkpoint holds."""
        return {
            key: dict(total.metric_state)
            for key, total in self.logged.items()
            if total.is_tensor and total.meta.on_epoch and not total.has_reset
        }

    def set_epoch_total(self, key: str, state: dict[str, Tensor]) -> None:
        total = self.logged[key]
        for name, value in state.items():
            setattr(total, name, value.to(total.value.device))


def second_reader(loaders: Any) -> Any:
    """A copy of a ``CombinedLoader``, whose reading leaves the place of the first alone."""

    def copied(part: Any) -> Any:
        other = copy.copy(part)
        own = getattr(other, "__dict__", {})
        if isinstance(part, DataLoader):
            own.update(_iterator=None, persistent_workers=False)
        for name, value in own.items():
            if isinstance(value, Sampler | IterableDataset):
                own[name] = copied(value)
            elif is_generator(type(value)):
                own[name] = copy.deepcopy(value)
        return other

    reader = copy.copy(loaders)
    reader._iterator, reader.flattened = None, list(map(copied, loaders.flattened))
    return reader


def averaging_callbacks(trainer: Any) -> list[Any]:
    """Those of Lightning that have a validation see averaged weights."""
    kind = lightning_of(trainer.lightning_module).callbacks.WeightAveraging
    return [one for one in trainer.callbacks if isinstance(one, kind)]


def around_sampler(loader: DataLoader[Any], wrap: Callable[[Any], Any]) -> None:
    """The loader takes its indices from ``wrap(sampler)``. Its attributes stay as they are."""
    kind: Any = type(loader)
    wrapped = property(lambda own: wrap(kind._index_sampler.fget(own)))
    loader.__class__ = type(kind.__name__, (kind,), {"_index_sampler": wrapped})
