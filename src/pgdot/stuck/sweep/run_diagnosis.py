"""Diagnose one seed of a stored run, as a plain module with a plain training step."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.api.trained import module_of
from pgdot.config.schema import Settings
from pgdot.errors import InputError
from pgdot.planning.build_optimizer import optimizer_recipe
from pgdot.planning.build_problem import build_problem, starting_points
from pgdot.planning.load_data import load_data
from pgdot.problems.base import Problem
from pgdot.problems.user.network import trainable
from pgdot.problems.user.prepared import Prepared
from pgdot.results.folder import RunFolder
from pgdot.stuck.diagnosis.on_request import diagnose
from pgdot.stuck.diagnosis.report import Report
from pgdot.training.trainer import seed_files


def diagnose_run(config: dict[str, Any], folder: RunFolder, seed: int, **options: Any) -> Report:
    """It goes on from the checkpoint, without the run's scheduler and its ``escape=``."""
    settings = Settings.stored(config)
    checkpoint = seed_files.of_seed(folder, settings.seeds, seed)
    module = module_of(config, checkpoint, seed)
    if (data := load_data(settings)) and data.fingerprint != config["fingerprints"]["data"]:
        raise InputError("the data has changed since the run: restore it")
    if settings.uses_trainer:
        from pgdot.stuck.sweep.fit_diagnosis import diagnose_fit  # it loads Lightning

        is_as_begun = "revision" not in (folder.read_summary() or {})
        return diagnose_fit(settings, checkpoint, seed, is_as_begun, **options)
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
