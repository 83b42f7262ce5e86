"""A ``LightningModule`` and its data, made anew for each seed's fit."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from types import MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from pgdot.errors import InputError, blaming
from pgdot.lightning_internals import Hook, Loops, around, lightning_of, overrides, uncompiled
from pgdot.probes import ProbeInput
from pgdot.problems import seeding
from pgdot.problems.base import Problem
from pgdot.problems.roles import roles_of
from pgdot.problems.user.held_out import split_loader
from pgdot.problems.user.lightning_scores import Sources, loss_in
from pgdot.problems.user.network import trainable
from pgdot.put_back import putting_back
from pgdot.random_state import restore_generators, save_generators

_SET_UP = ("prepare_data", "setup", "configure_model")
_LOADERS = ("train_dataloader", "val_dataloader", "test_dataloader")


class Data(NamedTuple):
    """What the Trainer is given besides the module. For the rest it asks the module."""

    datamodule: Any = None
    train: Any = None
    val: Any = None
    test: Any = None

    @classmethod
    def of(cls, given: Any) -> "Data":
        if hasattr(given, "prepare_data"):
            return cls(given)
        is_several = isinstance(given, tuple) and len(given) in (2, 3)
        return cls(None, *given) if is_several else cls(None, given)

    def owners(self, module: Any) -> list[Any]:
        """Of the data hooks, in the order in which Lightning calls them."""
        return [module] if self.datamodule is None else [self.datamodule, module]

    def has(self, stage: str, module: Any) -> bool:
        source = module if self.datamodule is None else self.datamodule
        return getattr(self, stage) is not None or overrides(source, f"{stage}_dataloader")

    def with_validation(self, module: Any, share: float) -> "Data":
        """With that share of the training rows held out."""
        if self.train is not None:
            return Data(None, *split_loader(self.train, share), self.test)
        source = module if self.datamodule is None else self.datamodule
        whole = source.train_dataloader
        for part, name in enumerate(_LOADERS[:2]):
            vars(source)[name] = Hook(lambda part=part: split_loader(whole(), share)[part])
        return self


class Lightning(Problem):
    """``make(seed)`` gives a module, and ``load()`` a data module, loaders or None.

    Its shapes, its epoch's length and ``sources`` are known once it has been rehearsed.
    """

    def __init__(
        self,
        make: Callable[[int], Any],
        load: Callable[[], Any] = lambda: None,
        ignored_hooks: Collection[str] = (),
        own_start: Callable[[int], Tensor] | None = None,
        val_share: float = 0,
    ) -> None:
        super().__init__()
        self._make, self._load, self._ignored_hooks = make, load, ignored_hooks
        self.own_start = own_start  #: in place of the module's initialization
        self._val_share = val_share  # for a module that has no validation set
        self.sources = Sources()
        self.logged: list[str] | None = None  #: the columns that its fits will have
        self.has_test_set = False
        self.has_fragile_callbacks = False  #: of the kinds that release 0.3 did not resume exactly
        self.first_batch_size = 1
        self.trainer: Any = None  #: that of the latest fit, which a module's setup may ask
        self.names: list[str] = []  #: of the trained parameters
        self.shapes = []
        # The random state that each data hook starts from: where the hook before it first ended.
        self._draws: dict[tuple[bool, str], Any] = {}
        self._last_draws: Any = None
        self._layer_hooks: list[str] = []  # those in which the module creates parameters
        self._lazy_inputs: dict[str, tuple[Any, ...]] = {}

    def note_parameters(self, module: nn.Module, frozen: Collection[str]) -> None:
        params = {n: p for n, p in module.named_parameters() if n not in frozen and not is_lazy(p)}
        self.names, self.shapes = list(params), [tuple(p.shape) for p in params.values()]
        self.roles = roles_of(module, params)
        self.dtype = next((p.dtype for p in params.values()), torch.float32)

    def parameters_of(self, module: nn.Module) -> list[Tensor]:
        """Those that one seed's coordinates stand for."""
        return list(map(module.get_parameter, self.names))

    def _constructed(self, seed: int) -> Any:
        seeding.seed_everything(seed, "start")
        module = uncompiled(self._make(seed))
        if not hasattr(module, "automatic_optimization") or not overrides(module, "training_step"):
            raise InputError("problem._target_ must give a LightningModule with a training_step")
        empty = lightning_of(module).LightningModule
        for name in self._ignored_hooks:
            if callable(hook := getattr(empty, name, None)):
                vars(module)[name] = MethodType(hook, module)
        return module

    def for_fit(self, seed: int) -> tuple[Any, Data]:
        """The weights follow from the seed. The data, and its split, are the same for all seeds."""
        if self._last_draws is None and seed:
            self.for_fit(0)
        seeding.seed_everything(0, "instance")
        data, module = Data.of(self._load()), self._constructed(seed)
        self._last_draws = self._last_draws or save_generators()
        if not data.has("train", module):
            raise InputError(
                "there is no training data: give the module a train_dataloader(), or let "
                "problem.data._target_ give a LightningDataModule, a DataLoader or a pair of them"
            )
        own_draws = [save_generators()]
        for owner in data.owners(module):
            for name in (name for name in (*_SET_UP, *_LOADERS) if overrides(owner, name)):
                is_for_layers = owner is module and name in self._layer_hooks
                wrapper = partial(_making_layers, own_draws, module)
                if not is_for_layers:
                    wrapper = partial(self._with_shared_draws, owner, name)
                around(owner, name, _as_function(wrapper))
        needs_split = self._val_share and not data.has("val", module)
        return module, data.with_validation(module, self._val_share) if needs_split else data

    def _with_shared_draws(self, owner: Any, name: str, hook: Any, *args: Any, **more: Any) -> Any:
        is_module, outside = isinstance(owner, nn.Module), save_generators()
        is_first = (is_module, name) not in self._draws
        had = set(owner.parameters()) if is_module else set()
        restore_generators(self._draws.setdefault((is_module, name), self._last_draws))
        if name in _LOADERS and (turn := _reloading_epoch(owner.trainer)):
            seeding.seed_everything(_LOADERS.index(name), "instance", turn)
        result = hook(*args, **more)
        if is_first:
            self._last_draws = save_generators()
            if is_module and set(owner.parameters()) - had:
                self._layer_hooks.append(name)
        restore_generators(outside)
        return [] if result is None and name in _LOADERS else result

    def watch_lazy_layers(self, module: nn.Module) -> None:
        """Keep their first inputs, from which other seeds' layers get their shapes."""

        def note(name: str, _: nn.Module, inputs: tuple[Any, ...]) -> None:
            shown = (x.detach().cpu() if isinstance(x, Tensor) else x for x in inputs)
            self._lazy_inputs.setdefault(name, tuple(shown))

        for name, part in module.named_modules():
            if any(map(is_lazy, part.parameters(recurse=False))):
                part.register_forward_pre_hook(partial(note, name))

    @torch.no_grad()
    def materialize(self, module: nn.Module, seed: int) -> None:
        seeding.seed_everything(seed, "start", 1)
        for name, inputs in self._lazy_inputs.items():
            part = module.get_submodule(name)
            was_training = part.training
            part.eval()(*inputs)
            part.train(was_training)

    def build(self, seed: int) -> Any:
        """A module with all its layers, and without its data."""
        module = self._constructed(seed)
        module.trainer = self.trainer
        for name in self._layer_hooks:
            getattr(module, name)(*(["fit"] if name == "setup" else []))
        self.materialize(module, seed)
        module.trainer = None
        return module

    def set_up(self, seed: int) -> Any:
        """A module as a fit would have it, for use outside of one."""
        module, data = self.for_fit(seed)
        pl, plain = lightning_of(module), dict(logger=False, enable_checkpointing=False)
        module.trainer = pl.Trainer(accelerator="cpu", devices=1, max_epochs=1, **plain)
        module.trainer.datamodule = data.datamodule
        owners = data.owners(module)
        with blaming("the LightningModule cannot be set up", "correct that line"):
            for owner in owners:
                owner.trainer = module.trainer
                owner.prepare_data()
            for owner in owners:
                owner.setup("fit")
            module.configure_model()
        module.trainer = None
        for name in (*_SET_UP, *_LOADERS, *self._ignored_hooks):
            vars(module).pop(name, None)
        return module

    def probe_input(self, module: Any, seed: int, step: int, batch: tuple[Any, int]) -> ProbeInput:
        """``batch`` comes with its index."""

        def loss() -> Tensor:
            if not module.automatic_optimization:
                raise InputError(
                    "record: with manual optimization, training_step cannot be asked for the loss "
                    "alone: leave out lambda_min and any probe that calls loss()"
                )
            with measuring(module):
                found = loss_in(module.training_step(*Loops(module.trainer).step_arguments(*batch)))
            if found is None:
                raise ValueError("training_step gave no loss")
            return found

        return ProbeInput(step, seed, module, list(trainable(module).values()), loss)

    def start(self, seed: int) -> Tensor:
        if self.own_start is not None:
            return self.own_start(seed)
        return torch.cat([p.detach().flatten() for p in self.parameters_of(self.build(seed))])


@contextmanager
def measuring(module: Any, *others: Any) -> Iterator[None]:
    """For a ``training_step`` that is called for its loss alone, in the middle of a fit."""
    trainer = module.trainer
    schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
    should_stop = trainer.should_stop
    try:
        with putting_back(module, trainer.optimizers, schedulers, *others):
            vars(module)["log"] = lambda *_, **__: None
            yield
    finally:
        trainer.should_stop = should_stop


def _as_function(wrapper: Callable[..., Any]) -> Callable[..., Any]:
    """Lightning tells an overridden hook by its code object, which a partial lacks."""
    return lambda *args, **more: wrapper(*args, **more)


def _reloading_epoch(trainer: Any) -> int:
    """The latest epoch at which the Trainer has asked for its loaders anew, or 0."""
    every = trainer.reload_dataloaders_every_n_epochs
    return int(every and trainer.current_epoch // every * every)


def _making_layers(draws: list[Any], module: Any, hook: Any, *args: Any, **more: Any) -> None:
    """Lightning calls the hook again for a test. Layers that it makes anew keep their weights."""
    trained = module.state_dict() if module.trainer.state.fn != "fit" else None
    restore_generators(draws[0])
    hook(*args, **more)
    draws[0] = save_generators()
    if trained is not None:
        module.load_state_dict(trained, strict=False)
