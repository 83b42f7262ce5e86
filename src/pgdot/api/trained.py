"""Rebuild one seed's trained module from a stored run, and diagnose it."""

import itertools
import logging
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.config import schema
from pgdot.config.schema import Settings
from pgdot.errors import InputError, blaming
from pgdot.messages import quiet_lightning
from pgdot.planning.build_optimizer import optimizer_recipe
from pgdot.planning.build_problem import build_problem, network, starting_points
from pgdot.planning.identify import code_fingerprints, forget_edited_modules
from pgdot.planning.load_data import begin_command, load_data
from pgdot.problems import seeding
from pgdot.problems.base import Problem
from pgdot.problems.user.lightning import Lightning
from pgdot.problems.user.network import Network, fill, trainable
from pgdot.problems.user.prepared import Point, Prepared
from pgdot.results.folder import RunFolder
from pgdot.stuck.diagnosis.on_request import diagnose
from pgdot.stuck.diagnosis.report import Report
from pgdot.training.trainer import seed_files
from pgdot.training.trainer.module_state import restore

log = logging.getLogger(__name__)

_FLOATS = {torch.float16, torch.bfloat16, torch.float32, torch.float64}


def trained_module(config: dict[str, Any], folder: RunFolder, seed: int) -> nn.Module:
    settings = schema.Settings.stored(config)
    return _module(config, seed_files.of_seed(folder, settings.seeds, seed), seed)


def _module(config: dict[str, Any], checkpoint: dict[str, Any], seed: int) -> nn.Module:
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
        fill(module, row, x, layout["shapes"], run["evaluator"])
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


# Diagnosing one seed, as a plain module with a plain training step


def diagnose_run(config: dict[str, Any], folder: RunFolder, seed: int, **options: Any) -> Report:
    """It goes on from the checkpoint, without the run's scheduler and its ``escape=``."""
    settings = Settings.stored(config)
    checkpoint = seed_files.of_seed(folder, settings.seeds, seed)
    module = _module(config, checkpoint, seed)
    if (data := load_data(settings)) and data.fingerprint != config["fingerprints"]["data"]:
        raise InputError("the data has changed since the run: restore it")
    if settings.uses_trainer:
        from pgdot.stuck.sweep.fit_diagnosis import diagnose_fit  # model() does without Lightning

        return diagnose_fit(settings, checkpoint, seed, **options)
    problem, row = build_problem(settings), settings.seeds.index(seed)
    model = (module.net if isinstance(module, Prepared) else module).train()
    params = trainable(model)
    optimizer = optimizer_recipe(settings, problem).make([*params.values()], seed, problem.roles)
    _resume(optimizer, checkpoint["optimizer_states"][0], problem, row)
    x = nn.utils.parameters_to_vector(params.values()).detach()[None]
    evaluator = problem.evaluator(x, torch.zeros_like(x), [seed])

    def closure() -> Tensor:
        optimizer.zero_grad()
        (loss := evaluator.module_loss(model, 0)).backward()
        return loss

    def train_step(step: int) -> Any:
        evaluator.select(step)
        return optimizer.step(closure)  # type: ignore[arg-type]

    first = dict(zip(params, problem.split(starting_points(settings, problem)[row]), strict=True))
    steps = itertools.count(checkpoint["run"]["steps_done"])
    return diagnose(optimizer, model, train_step, steps, first_weights=first, **options)


def _resume(optimizer: Optimizer, saved: dict[str, Any], problem: Problem, row: int) -> None:
    """The run's learning rate, and for torch's optimizers the seed's part of their state."""
    saved = saved["seeds"][row] if "seeds" in saved else saved
    for group, own in zip(optimizer.param_groups, saved["param_groups"], strict=False):
        group.update({k: v for k, v in own.items() if k in ("lr", "initial_lr")})
    if not type(optimizer).__module__.startswith("torch.") or len(saved["state"]) != 1:
        return
    params, (state,) = optimizer.param_groups[0]["params"], saved["state"].values()
    if any(isinstance(value, list) for value in state.values()):  # LBFGS starts afresh
        return
    for key, value in state.items():
        parts = [value] * len(params)
        if isinstance(value, Tensor) and value.ndim:
            rows = value.reshape(-1, problem.d)
            parts = problem.split(rows[row if len(rows) > 1 else 0])
        for param, part in zip(params, parts, strict=True):
            optimizer.state[param][key] = part.clone() if isinstance(part, Tensor) else part
