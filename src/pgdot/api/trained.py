"""Rebuild one seed's trained module from a stored run."""

import logging
from typing import Any

import torch
from torch import nn

from pgdot.config import schema
from pgdot.errors import InputError, blaming
from pgdot.messages import quiet_lightning
from pgdot.planning.build_problem import build_problem, network
from pgdot.planning.identify import code_fingerprints, forget_edited_modules
from pgdot.planning.load_data import begin_command, load_data
from pgdot.problems import seeding
from pgdot.problems.user.lightning import Lightning
from pgdot.problems.user.network import Network, fill
from pgdot.problems.user.prepared import Point, Prepared
from pgdot.results.folder import RunFolder
from pgdot.training.trainer import seed_files
from pgdot.training.trainer.module_state import restore

log = logging.getLogger(__name__)

_FLOATS = {torch.float16, torch.bfloat16, torch.float32, torch.float64}


def trained_module(config: dict[str, Any], folder: RunFolder, seed: int) -> nn.Module:
    settings = schema.Settings.stored(config)
    return module_of(config, seed_files.of_seed(folder, settings.seeds, seed), seed)


def module_of(config: dict[str, Any], checkpoint: dict[str, Any], seed: int) -> nn.Module:
    settings, run = schema.Settings.stored(config), checkpoint["run"]
    forget_edited_modules()
    layout = run.get("layout") or _layout_from_data(settings, config)
    group = "model" if isinstance(settings.problem, schema.WithData) else "problem"
    needed = {} if isinstance(settings.problem, schema.Objective) else {group: config.get(group)}
    for name, value in code_fingerprints(needed).items():
        if config["fingerprints"].get(name) != value:
            log.warning("The %s's code has changed since the run.", group)
    module = _untrained(settings, layout, seed)
    checkpoint = checkpoint | {"state_dict": checkpoint["state_dict"] | run.get("averaged", {})}
    if seed_files.is_stacked(checkpoint):
        row, x = settings.seeds.index(seed), checkpoint["state_dict"]["x"]
        fill(module, row, x, layout["shapes"], run.get("averaged_evaluator", run["evaluator"]))
    else:
        _load(module, checkpoint, is_whole=isinstance(settings.problem, schema.Lightning))
    return (Prepared(module, layout) if "mean" in layout else module).eval()


def _load(module: Any, checkpoint: dict[str, Any], is_whole: bool) -> None:
    """From a Trainer's checkpoint. Unless it is the whole module, it is that module's ``net``."""
    if is_whole:
        module.on_load_checkpoint(checkpoint)
    owner = module if is_whole else nn.ModuleDict({"net": module})
    weights = checkpoint["state_dict"]
    if {getattr(value, "dtype", None) for value in weights.values()} & _FLOATS == {torch.float64}:
        owner.double()
    with blaming("the model no longer has the run's parameters", "restore its code"):
        owner.load_state_dict(weights, strict=not is_whole or module.strict_loading)
        restore(owner, checkpoint["run"]["ranks"][0]["module"], "cpu")
    owner.zero_grad()


def _layout_from_data(settings: schema.Settings, config: dict[str, Any]) -> dict[str, Any]:
    """Checkpoints of the first release do not describe their model."""
    begin_command(object())
    data, layout = load_data(settings), build_problem(settings).layout
    if data and "mean" in layout and data.fingerprint != config["fingerprints"]["data"]:
        raise InputError("the data has changed since the run, so its scaling is lost: restore it")
    return layout


def _untrained(settings: schema.Settings, layout: dict[str, Any], seed: int) -> nn.Module:
    """Built with the seed's random numbers, which decide its frozen parameters."""
    if isinstance(settings.problem, schema.WithData):
        seeding.seed_everything(seed, "start")
        return network(settings, layout)
    if isinstance(settings.problem, schema.OwnLoss | schema.Lightning):
        problem = build_problem(settings)
        assert isinstance(problem, Network | Lightning)
        with quiet_lightning():
            return problem.build(seed) if isinstance(problem, Network) else problem.set_up(seed)
    return Point(tuple(layout["shapes"][0]))
