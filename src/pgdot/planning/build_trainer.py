"""Check ``trainer.*`` and ``callbacks``, and build the Trainer for one seed's module."""

import importlib
import inspect
import logging
import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from pgdot.config import schema, spelling
from pgdot.errors import InputError, blaming
from pgdot.lightning_internals import PACKAGES, Hook, Loops, check_version, lightning_of
from pgdot.planning import plugins
from pgdot.planning.build_optimizer import OptimizerRecipe
from pgdot.planning.build_scheduler import scheduler_recipe
from pgdot.planning.optimizer_step import GradientFirst, create_graphs
from pgdot.problems import seeding
from pgdot.problems.roles import roles_of

log = logging.getLogger(__name__)

#: Under this name callbacks and schedulers can monitor the run's ``loss``.
TRAINING_LOSS = "training_loss"
# pgdot starts the processes itself, so these are all the same.
_WAYS_TO_START = re.compile(r"(?<=^ddp)_(spawn|fork|notebook)")
_FULL_PRECISIONS = ("32", "32-true", "64", "64-true")


@dataclass
class TrainerRecipe:
    settings: schema.Settings
    optimizer: OptimizerRecipe | None  #: None for the module's own
    device: str | None  #: None for another machine's GPU

    @property
    def options(self) -> dict[str, Any]:
        return self.settings.trainer or {}

    @property
    def nodes(self) -> int:
        return int(self.options.get("num_nodes", 1))

    @property
    def devices(self) -> int:
        """On each node. 0 stands for all the GPUs of another machine."""
        given = self.options.get("devices", 1)
        if given in ("auto", -1, "-1"):
            return {"cuda": torch.cuda.device_count(), None: 0}.get(self.device, 1)
        return len(given) if isinstance(given, list) else int(given)

    @property
    def ranks(self) -> int:
        return self.devices * self.nodes

    @property
    def is_distributed(self) -> bool:
        return self.ranks != 1 or self.options.get("strategy", "auto") != "auto"

    @property
    def create_graph(self) -> bool:
        return bool(getattr(self.optimizer or self.settings.optimizer, "create_graph", False))

    @property
    def needs_gradient_first(self) -> bool:
        """The built-in optimizers begin with the closure. A module's own are its own business."""
        return self.optimizer is not None and not self.optimizer.is_built_in

    @property
    def is_watched(self) -> bool:
        """Whether any code but pgdot's could tell when the fit validates."""
        return isinstance(self.settings.problem, schema.Lightning) or bool(self.settings.callbacks)

    def make(
        self,
        module: Any,
        seed: int,
        folder: Path,
        ours: Sequence[Any] = (),
        keep_callback: Callable[[Any], bool] = lambda _: True,
        **changes: Any,
    ) -> Any:
        """``ours`` are further callbacks, and ``changes`` win over the user's arguments."""
        pl = lightning_of(module)
        seeding.seed_everything(seed, "optimizer", -2)
        made = self._callbacks(pl)
        callbacks = list(filter(keep_callback, made))
        nodes = (self.settings.callbacks or {}).values()
        passive = [
            one for one, n in zip(made, nodes, strict=True) if not n.get("affects_result", True)
        ]
        given = plugins.arguments("trainer", _in_package(pl, self.options))
        options = self._defaults(pl, folder, callbacks) | given | changes
        if (options["accelerator"], options["devices"]) == ("cuda", 1):
            options["devices"] = [torch.cuda.current_device()]  # the one that this job has claimed
        if isinstance(options.get("strategy"), str):
            options["strategy"] = _WAYS_TO_START.sub("", options["strategy"])
        given_plugins = options.get("plugins") or []
        options["plugins"] = [
            *(given_plugins if isinstance(given_plugins, list) else [given_plugins]),
            # Not SLURMEnvironment: pgdot starts the ranks, and submitit alone requeues.
            importlib.import_module(f"{pl.__name__}.plugins.environments").LightningEnvironment(),
        ]
        with blaming("the Trainer cannot be built", "correct trainer.* or callbacks"):
            trainer = _noting_the_length(pl.Trainer)(callbacks=[*callbacks, *ours], **options)
        check_version(trainer)
        Loops(trainer).leave_signals_alone()
        Loops(trainer).resume_only_when_told()
        trainer.passive_callbacks = passive
        if self.create_graph:
            create_graphs(trainer)
        if self.needs_gradient_first and module.automatic_optimization:
            GradientFirst(trainer, seed, self.create_graph)
        return trainer

    def _callbacks(self, pl: Any) -> list[Any]:
        callbacks = []
        for name, node in _in_package(pl, self.settings.callbacks or {}).items():
            options = {key: value for key, value in node.items() if key != "affects_result"}
            callbacks.append(made := plugins.build(f"callbacks.{name}", options))
            if not isinstance(made, pl.Callback):
                raise InputError(
                    f"callbacks.{name} is a {type(made).__name__}: it must be a "
                    f"{pl.__name__}.Callback, from the same package as the module"
                )
            if isinstance(made, pl.callbacks.LearningRateFinder | pl.callbacks.BatchSizeFinder):
                raise InputError(
                    f"callbacks.{name} trains fits of its own inside the run, which is not "
                    "supported: set the value in the config, or tune it with pgdot benchmark"
                )
        return callbacks

    def _defaults(self, pl: Any, folder: Path, callbacks: list[Any]) -> dict[str, Any]:
        """pgdot logs, saves and shows progress itself. Lightning does so only on request."""

        def has(kind: type) -> bool:
            return any(isinstance(callback, kind) for callback in callbacks)

        return {
            "accelerator": self.device or "cpu",
            "devices": 1,
            "max_epochs": self.settings.epochs or -1,
            "max_steps": self.settings.steps or -1,
            "check_val_every_n_epoch": 1 if self.is_watched else self.settings.whole_log_every,
            "num_sanity_val_steps": 0,  # the rehearsal has checked it
            "default_root_dir": folder,
            "logger": False if self.options.get("barebones") else silent_logger(pl, folder),
            "enable_checkpointing": has(pl.callbacks.Checkpoint),
            "enable_progress_bar": has(pl.callbacks.ProgressBar),
            "enable_model_summary": False,
        }

    def on_one_device(self, device: str) -> dict[str, Any]:
        """The changes for a short fit in this process."""
        changes: dict[str, Any] = {"accelerator": self.options.get("accelerator", device)}
        if self.is_distributed or device != self.device:
            changes |= {"devices": 1, "num_nodes": 1, "strategy": "auto", "sync_batchnorm": False}
        return changes

    def give_optimizer(self, module: Any, seed: int, names: Sequence[str] | None = None) -> None:
        """Replace ``configure_optimizers``. It trains the parameters of these names, or all."""
        if self.optimizer is not None:
            vars(module)["configure_optimizers"] = Hook(_configure, self, module, seed, names)


def _configure(recipe: TrainerRecipe, module: Any, seed: int, names: Sequence[str] | None) -> Any:
    assert recipe.optimizer is not None
    trainer, spec = module.trainer, recipe.settings.scheduler
    # Also the frozen ones, which the module may thaw. A fine-tuning callback adds those itself.
    finetuning = lightning_of(module).callbacks.BaseFinetuning
    adds_frozen = any(isinstance(callback, finetuning) for callback in trainer.callbacks)
    params = [p for p in module.parameters() if p.requires_grad or not adds_frozen]
    chosen = params if names is None else list(map(module.get_parameter, names))
    name_of = {param: name for name, param in module.named_parameters()}
    roles = roles_of(module, {name_of[param]: param for param in chosen})
    of_optimizer = recipe.optimizer
    if of_optimizer.uses_length:
        Loops(trainer).fit.setup_data()
        of_optimizer, trainer.uses_length = of_optimizer.for_length(total_steps(trainer)), True
    seeding.seed_torch(seed, "optimizer", -1)
    optimizer = of_optimizer.make(chosen, seed, roles, fuse=False)
    if spec is None:
        vars(module)["lr_schedulers"] = Hook(_NoSchedule, optimizer)
        return optimizer
    had_read = trainer.uses_length
    Loops(trainer).fit.setup_data()
    per_epoch, total = steps_per_epoch(trainer), total_steps(trainer)
    schedule = scheduler_recipe(spec, per_epoch, total or 0)
    if per_epoch is None and spec.interval == "epoch":
        schedule.length, schedule.default_step_size = max(trainer.max_epochs, 0), 10
    scheduler = schedule.make(optimizer)
    if schedule.uses_length and not schedule.length:
        raise InputError("the scheduler needs the run's length: add trainer.max_steps=…")
    trainer.uses_length = had_read or schedule.uses_length
    config = {"scheduler": scheduler, "interval": spec.interval, "monitor": TRAINING_LOSS}
    return {"optimizer": optimizer, "lr_scheduler": config}


class _NoSchedule:
    """For a module that expects the scheduler of its own ``configure_optimizers``."""

    def __init__(self, optimizer: Any) -> None:
        self._optimizer = optimizer

    def get_last_lr(self) -> list[float]:
        return [group.get("lr") for group in self._optimizer.param_groups]

    def step(self, *_: Any) -> None:
        pass


def steps_per_epoch(trainer: Any) -> int | None:
    """None for a stream. With manual optimization each batch counts as one step."""
    batches = trainer.num_training_batches
    return math.ceil(batches / trainer.accumulate_grad_batches) if math.isfinite(batches) else None


def total_steps(trainer: Any) -> int | None:
    epochs, per_epoch = trainer.fit_loop.max_epochs, steps_per_epoch(trainer)
    limits = [trainer.max_steps, epochs * per_epoch if per_epoch else -1]
    return min((limit for limit in limits if limit >= 0), default=None)


def acts_at_epoch_start(trainer: Any) -> bool:
    """Whether a callback does what a fit leaves out when it resumes in the middle of an epoch."""
    kinds = lightning_of(trainer.lightning_module).callbacks
    return any(
        type(one).on_train_epoch_start is not kinds.Callback.on_train_epoch_start
        for one in trainer.callbacks
        if not isinstance(one, kinds.ProgressBar | kinds.LearningRateMonitor)
        and one not in trainer.passive_callbacks
    )


def _noting_the_length(trainer_class: Any) -> Any:
    """A longer run can go on from a shorter one only if the Trainer alone knew its length."""

    def noted(name: str) -> property:
        def read(self: Any) -> Any:
            caller = sys._getframe(1).f_globals.get("__name__", "")
            self.uses_length |= not caller.startswith(tuple(f"{p}.trainer." for p in PACKAGES))
            return getattr(trainer_class, name).fget(self)

        return property(read)

    lengths = {name: noted(name) for name in ("max_epochs", "estimated_stepping_batches")}
    return type("Trainer", (trainer_class,), {"uses_length": False, **lengths})


def silent_logger(pl: Any, folder: Path) -> Any:
    """Modules call ``self.logger.experiment``, and write files into its folder."""
    place = property(lambda _: str(folder))
    return type("Logger", (pl.loggers.logger.DummyLogger,), {"save_dir": place, "log_dir": place})()


def _in_package(pl: Any, node: Any) -> Any:
    """The config, with Lightning's own classes taken from the package that the module uses."""
    if isinstance(node, list):
        return [_in_package(pl, item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _in_package(pl, value) for key, value in node.items()}
    for package in PACKAGES:
        if str(node.get("_target_")).startswith(f"{package}."):
            return node | {"_target_": pl.__name__ + node["_target_"].removeprefix(package)}
    return node


# Checks that need no fit


def check(recipe: TrainerRecipe, module: Any) -> None:
    pl, options, settings = lightning_of(module), recipe.options, recipe.settings
    _check_names(options, list(inspect.signature(pl.Trainer.__init__).parameters)[1:])
    if recipe.optimizer and recipe.optimizer.is_theory:
        _check_theory(settings.optimizer.name, options, module)
    if not module.automatic_optimization and (settings.scheduler or settings.escape):
        group = "scheduler" if settings.scheduler else "escape"
        raise InputError(
            f"with manual optimization the module takes its steps itself, so {group}= cannot act "
            "on them: leave it out"
        )
    if recipe.create_graph and recipe.is_distributed:
        raise InputError("DDP loses the graph of optimizer.create_graph: train on one device")
    _check_strategy(pl, options.get("strategy", "auto"))
    recipe.make(module, 0, Path(), **recipe.on_one_device(recipe.device or "cpu"))
    if options.get("precision") in (16, "16", "16-mixed") and recipe.device == "cpu":
        log.warning("On the CPU, Lightning trains with bf16-mixed in place of 16-mixed.")


def _check_names(options: dict[str, Any], known: list[str]) -> None:
    for key in options.keys() - known:
        guess = spelling.nearest(key, known)
        if spelling.our_name(key) in schema.Settings.model_fields:
            advice = f"write {spelling.our_name(key)}={options[key]}"
        else:
            advice = (
                f"write trainer.{guess}" if guess else "Lightning's Trainer lists its arguments"
            )
        raise InputError(f"the Trainer has no argument {key!r}: {advice}")


def _check_strategy(pl: Any, given: Any) -> None:
    """Without a Trainer, which in a notebook would refuse the DDP that only the ranks will use."""
    kinds, known = pl.strategies, pl.strategies.StrategyRegistry
    if isinstance(given, dict):
        kind = type(plugins.build("trainer.strategy", _in_package(pl, given)))
    elif given == "auto" or given in known:
        kind = kinds.DDPStrategy if given == "auto" else known[given]["strategy"]
    else:
        raise InputError(f"trainer.strategy={given} is none of Lightning's: write ddp")
    is_whole = issubclass(kind, kinds.DDPStrategy | kinds.SingleDeviceStrategy)
    if not is_whole or issubclass(kind, kinds.DeepSpeedStrategy):
        raise InputError(
            f"trainer.strategy: {kind.__name__} is not supported, since a run's checkpoint needs "
            "the whole model on each rank: use ddp, or give pgdot's optimizers to your own Trainer"
        )


def check_devices(recipe: TrainerRecipe) -> None:
    given, nodes = recipe.options.get("devices", 1), recipe.options.get("num_nodes", 1)
    is_count = type(given) is int and (given > 0 or given == -1)
    names_gpus = isinstance(given, list) and given and recipe.device != "cpu"
    if not (is_count or given == "auto" or names_gpus):
        raise InputError(
            f"trainer.devices={given}: give a number from 1 up, a list of GPUs, or auto"
        )
    if type(nodes) is not int or nodes < 1:
        raise InputError(f"trainer.num_nodes={nodes}: give a whole number from 1 up")
    if recipe.device == "cuda" and recipe.devices > (found := torch.cuda.device_count()):
        raise InputError(f"trainer.devices={given}, but torch finds {found} GPU(s) here: lower it")


def _check_theory(name: str, options: dict[str, Any], module: Any) -> None:
    """The theory's tests compare exact losses and gradients, and evaluate them again."""
    obstacles = {
        "trainer.precision": str(options.get("precision", 32)) not in _FULL_PRECISIONS,
        "trainer.accumulate_grad_batches": options.get("accumulate_grad_batches", 1) != 1,
        "trainer.gradient_clip_val": bool(options.get("gradient_clip_val")),
        "manual optimization": not module.automatic_optimization,
    }
    for key in (key for key, applies in obstacles.items() if applies):
        raise InputError(
            f"{name} needs the exact loss and gradient of each step, which it does not get with "
            f"{key}: leave that out, or use the practical form"
        )
