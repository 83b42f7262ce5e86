"""``trainer.*`` and ``callbacks``: bring them into one form, and refuse what cannot work."""

from typing import Any

from pgdot.config import schema
from pgdot.errors import InputError

_DEVICES = {"auto": None, "cpu": "cpu", "gpu": "cuda", "cuda": "cuda"}
VAL_SHARE = 0.1
_MOST_SEEDS = 10_000
# Lightning takes lower values too, and then trains on nothing, or not as was asked.
_LOWEST = {
    **dict.fromkeys(("accumulate_grad_batches", "check_val_every_n_epoch", "max_steps"), 1),
    **dict.fromkeys(("gradient_clip_val", "min_epochs", "min_steps", "overfit_batches"), 0),
    **dict.fromkeys(("limit_val_batches", "limit_test_batches", "log_every_n_steps"), 0),
    "reload_dataloaders_every_n_epochs": 0,
}
_SHARES_OR_COUNTS = ("limit_train_batches", "val_check_interval")


def settle(values: dict[str, Any], has_own_epochs: bool) -> None:
    """Leave out what is not set, so that it stays out of a run's identity."""
    callbacks = _named_callbacks(values.pop("callbacks", None))
    values |= {"callbacks": callbacks} if callbacks else {}
    given = values.pop("trainer", None)
    if not isinstance(given, dict | None):
        raise InputError(f"trainer={given}: give its arguments, as in trainer.gradient_clip_val=1")
    if given or values.keys() & {"callbacks", "num_workers"}:
        # A project template names the Trainer's class too.
        options = {k: v for k, v in (given or {}).items() if v is not None and k != "_target_"}
        values["trainer"] = _without_our_keys(options, values, has_own_epochs)


def _named_callbacks(node: Any) -> dict[str, dict[str, Any]]:
    if isinstance(node, list):
        node = {str(i): entry for i, entry in enumerate(node)}
    if not isinstance(node, dict):
        return {}
    named = {k: v for k, v in node.items() if isinstance(v, dict) and v.get("_target_")}
    rest = {k: v for k, v in node.items() if k not in named and v is not None}
    if "_target_" in rest:
        named[str(rest["_target_"]).rpartition(".")[2]] = rest
    elif rest:
        key = min(rest)
        advice = f"write callbacks.{min(named)}.{key}=…" if named else "add callbacks=NAME"
        if isinstance(rest[key], dict):
            advice = f"add callbacks={key} or callbacks.{key}._target_=…"
        raise InputError(f"callbacks.{key} belongs to no callback: {advice}")
    return {f"{name}_" if name == "name" else name: node for name, node in named.items()}


def _without_our_keys(
    options: dict[str, Any], values: dict[str, Any], has_own_epochs: bool
) -> dict[str, Any]:
    """The length and the device have keys of ours. The Trainer's names for them set those."""
    if "callbacks" in options:
        raise InputError("trainer.callbacks: write callbacks=NAME, or callbacks._target_=CLASS")
    _check_ranges(options)
    if options.get("max_epochs", -1) != -1:
        epochs = options.pop("max_epochs")
        if has_own_epochs and epochs != values["epochs"]:
            raise InputError("epochs and trainer.max_epochs differ: set only one of them")
        values["epochs"] = epochs
    elif options.get("max_steps", -1) != -1 and not has_own_epochs:
        if values.get("steps") not in (None, options["max_steps"]):
            raise InputError("steps and trainer.max_steps differ: set only one of them")
        options["max_epochs"] = -1  # as in Lightning, the steps alone then set the length
    if isinstance(kind := options.get("accelerator"), str) and kind in _DEVICES:
        values["device"] = _DEVICES[options.pop("accelerator")] or values["device"]
    return options


def _check_ranges(options: dict[str, Any]) -> None:
    for key, value in options.items():
        if not isinstance(value, int | float) or (key, value) == ("max_steps", -1):
            continue
        if key in _LOWEST and not value >= _LOWEST[key]:
            raise InputError(f"trainer.{key}={value}: give {_LOWEST[key]} or more")
        if key in _SHARES_OR_COUNTS and not value > 0:
            raise InputError(f"trainer.{key}={value}: give a number of batches, or a share over 0")
        if key in ("accumulate_grad_batches", "max_steps") and value % 1:
            raise InputError(f"trainer.{key}={value}: give a whole number")


def check(settings: schema.Settings) -> None:
    """Also holds out a validation set, where a callback would otherwise have nothing to watch."""
    problem = settings.problem
    has_data, is_module = (
        isinstance(problem, schema.WithData),
        isinstance(problem, schema.Lightning),
    )
    needs_data = settings.val_share or settings.skip_test or settings.drop_last
    if (needs_data or settings.trainer is not None) and not (has_data or is_module):
        raise InputError(
            "trainer.*, callbacks, val_share, skip_test, drop_last and num_workers are for "
            f"problems with data, and {problem.name} has none: leave them out. Its length is set "
            "by steps=…"
        )
    if settings.uses_trainer and settings.num_seeds > _MOST_SEEDS:
        raise InputError(
            f"num_seeds={settings.num_seeds}: the Trainer fits one seed after another, and at "
            f"most {_MOST_SEEDS:,} in a run. Lower it"
        )
    if is_module and (settings.num_workers is not None or settings.drop_last):
        key = "drop_last" if settings.drop_last else "num_workers"
        raise InputError(f"a LightningModule has loaders of its own: leave {key} out")
    if isinstance(settings.optimizer, schema.ModulesOptimizer):
        if not is_module:
            raise InputError(
                "optimizer=own keeps a LightningModule's configure_optimizers, and "
                f"{problem.name} is none: choose another optimizer"
            )
        if settings.scheduler:
            raise InputError("optimizer=own keeps the module's schedulers too: leave scheduler out")
    monitored = [str(node.get("monitor")) for node in (settings.callbacks or {}).values()]
    if has_data and settings.val_share is None and any(m.startswith("val_") for m in monitored):
        settings.val_share = VAL_SHARE
