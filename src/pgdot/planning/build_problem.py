"""Build a run's problem and each seed's starting weights from its settings."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgdot.config import schema
from pgdot.data.arrays import ImageSet, Samples, divided
from pgdot.errors import InputError
from pgdot.planning import plugins
from pgdot.planning.load_data import encoding_of, live_data, load_data
from pgdot.problems.base import Epochs, Problem
from pgdot.problems.paper import synthetic
from pgdot.problems.paper.mlp import MLP, default_start
from pgdot.problems.user import prepared
from pgdot.problems.user.held_out import split_dataset
from pgdot.problems.user.lightning import Lightning
from pgdot.problems.user.objective import Objective, OwnLoss
from pgdot.problems.user.supervised import Classifier, Supervised

_SYNTHETIC: dict[str, Callable[..., Problem]] = {
    "cubic": synthetic.Cubic,
    "staircase": synthetic.Staircase,
    "airy": synthetic.Airy,
    "linear_quadratic": synthetic.LinearQuadratic,
    "phase_retrieval": synthetic.PhaseRetrieval,
}


def build_problem(settings: schema.Settings, device: str | None = "cpu") -> Problem:
    """Plug-ins are tried on ``device``, unless it is None."""
    spec, data = settings.problem, load_data(settings)
    plugins.seed_imports()
    if data is not None and not live_data(settings):
        data = divided(data, settings.val_share or 0, settings.skip_test)
    if data is not None and settings.uses_trainer:
        return _for_the_trainer(settings, data)
    if data is not None:
        return _with_data(settings, data, device)
    problem: Problem
    if isinstance(spec, schema.Objective):
        function = plugins.function("problem", spec.target, spec.model_extra)
        problem = Objective(function, lambda: plugins.build("problem.start", spec.start), device)
    elif isinstance(spec, schema.OwnLoss):
        problem = OwnLoss(partial(_module, "problem", spec, {}), device)
    elif isinstance(spec, schema.Lightning):
        load = partial(plugins.build, "problem.data", spec.data)
        hooks, share = spec.ignore_hooks, settings.val_share or 0
        problem = Lightning(lambda _: _module("problem", spec, {}), load, hooks, val_share=share)
    else:
        options = spec.model_dump(exclude={"name", "kind"})
        return plugins.call("problem", _SYNTHETIC[spec.kind], **options)
    problem.escape_level = spec.escape_level
    return problem


def _with_data(settings: schema.Settings, data: ImageSet | Samples, device: str | None) -> Problem:
    spec, loss, factory = settings.problem, settings.loss, partial(network, settings)
    assert isinstance(spec, schema.WithData)
    size, standardize = spec.batch_size, isinstance(spec, schema.Images) and spec.standardize
    problem: Supervised | MLP
    if isinstance(data, Samples):
        function = plugins.function("loss", loss.target, loss.model_extra) if loss else None
        against_inputs = loss is not None and loss.against == "inputs"
        problem = Supervised(data, size, standardize, factory, function, against_inputs, device)
    elif settings.model is None and not settings.uses_trainer:
        problem = MLP(data, size, standardize, spec.n_hidden, spec.activation)
    else:
        problem = Classifier(data, size, standardize, factory, device)
    if settings.drop_last:
        problem.epochs = Epochs(problem.epochs.n_samples, size, drop_last=True)
        problem.steps_per_epoch = problem.epochs.steps
    if encoding := encoding_of(settings):
        if loss and loss.against == "inputs":  # the outputs are in the inputs' units
            marks = len(encoding["marked"])
            encoding["target_mean"] = encoding["mean"] + [0.0] * marks
            encoding["target_std"] = encoding["std"] + [1.0] * marks
        del encoding["about"]
        problem.encoding = encoding
        problem.escape_level = None if loss else _table_level(data)
    return problem


def _for_the_trainer(settings: schema.Settings, data: ImageSet | Samples) -> Lightning:
    from pgdot.problems.user import supervised_module  # this loads Lightning

    spec, inner, live = settings.problem, _with_data(settings, data, "cpu"), live_data(settings)
    assert isinstance(spec, schema.WithData) and isinstance(inner, Supervised)
    sets = dict(live.datasets) if live else {}
    if sets and settings.val_share and "val" not in sets:
        sets["train"], sets["val"] = split_dataset(sets["train"], settings.val_share)
    if settings.skip_test:
        sets.pop("test", None)
    loaders = supervised_module.loaders(inner, sets, settings.num_workers or 0, settings.drop_last)
    start = None
    if settings.model is None and isinstance(data, ImageSet):  # where the stacked MLP starts
        start = partial(default_start, inner.shapes)
    problem = Lightning(
        lambda seed: supervised_module.SupervisedModule(inner.build(seed), inner, loaders),
        own_start=start,
    )
    problem.escape_level, problem.encoding = inner.escape_level, inner.layout
    return problem


def _table_level(data: ImageSet | Samples) -> float:
    """A little under the loss of the best constant answer."""
    if isinstance(data, Samples):
        return 0.9  # the targets have variance 1
    shares = np.bincount(data.train_labels) / len(data.train_labels)
    entropy = float(-(shares * np.log(shares)).sum())
    return max(entropy - 0.1, entropy / 2)


def network(settings: schema.Settings, layout: dict[str, Any]) -> Any:
    """A new module for a problem with data: the user's, or the MLP."""
    spec, shape = settings.problem, layout.get("out_shape")
    assert isinstance(spec, schema.WithData)
    if settings.model is not None:
        offered: dict[str, Any] = {
            key: layout[key] for key in ("in_shape", "n_classes", "out_shape") if key in layout
        }
        if shape or "n_classes" in layout:
            offered["n_outputs"] = math.prod(shape) if shape else layout["n_classes"]
        return _module("model", settings.model, offered)
    if shape is None and "n_classes" not in layout:
        raise InputError("the data has several targets, and the MLP one output: add a model=…")
    return prepared.perceptron(layout, spec.n_hidden, spec.activation)


def _module(key: str, spec: schema.Target, offered: dict[str, Any]) -> Any:
    factory = plugins.locate(key, spec.target)
    options = {**plugins.accepted(factory, **offered), **plugins.arguments(key, spec.model_extra)}
    positional = plugins.build(key, (spec.model_extra or {}).get("_args_", []))
    return plugins.call(key, factory, *positional, **options)


def starting_point(settings: schema.Settings, problem: Problem, seed: int) -> Tensor:
    if isinstance(start := settings.initialization, schema.NormalStart):
        return problem.normal_start(seed, start.mean, start.variance)
    return problem.start(seed).cpu()


def starting_points(settings: schema.Settings, problem: Problem) -> Tensor:
    return torch.stack([starting_point(settings, problem, seed) for seed in settings.seeds])
