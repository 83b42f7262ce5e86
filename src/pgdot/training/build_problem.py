"""From settings to a problem and its starting points."""

import inspect
import json
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from pgdot.config import schema
from pgdot.data import folder, official, own
from pgdot.data.images import ImageSet
from pgdot.problems import seeding, synthetic
from pgdot.problems.base import Problem
from pgdot.problems.mlp import MLP
from pgdot.problems.model import Model
from pgdot.problems.objective import Objective
from pgdot.training import plugins

_SYNTHETIC: dict[str, Callable[..., Problem]] = {
    "cubic": synthetic.Cubic,
    "staircase": synthetic.Staircase,
    "airy": synthetic.Airy,
    "linear_quadratic": synthetic.LinearQuadratic,
    "phase_retrieval": synthetic.PhaseRetrieval,
}


def build_problem(settings: schema.Settings) -> Problem:
    spec = settings.problem
    seeding.seed_torch(
        0, "instance"
    )  # what a plug-in draws while it is built is the same each time
    if isinstance(spec, schema.Objective):
        return _objective(spec)
    if not isinstance(spec, schema.Images):
        return plugins.call(
            "problem", _SYNTHETIC[spec.kind], **spec.model_dump(exclude={"name", "kind"})
        )
    images = _images(settings)
    if settings.model is None:
        return MLP(images, spec.batch_size, spec.standardize, spec.n_hidden, spec.activation)
    return Model(images, spec.batch_size, spec.standardize, partial(_module, settings.model))


def starting_points(settings: schema.Settings, problem: Problem) -> Tensor:
    start = settings.initialization
    if isinstance(start, schema.NormalStart):
        points = [problem.normal_start(s, start.mean, start.variance) for s in settings.seeds]
    else:
        points = [problem.start(seed) for seed in settings.seeds]
    return torch.stack(points)


def _objective(spec: schema.Objective) -> Objective:
    target = plugins.locate("problem", spec.target)
    options = plugins.arguments("problem", spec.model_extra)
    if inspect.isclass(target):
        function = plugins.call("problem", target, **options)
    else:
        function = partial(target, **options)
    problem = Objective(function, lambda: plugins.build("problem.start", spec.start))
    problem.escape_level = spec.escape_level
    return problem


def _module(spec: schema.Target, in_shape: tuple[int, ...], n_classes: int) -> Any:
    factory = plugins.locate("model", spec.target)
    offered = plugins.accepted(factory, in_shape=in_shape, n_classes=n_classes)
    options = {**offered, **plugins.arguments("model", spec.model_extra)}
    positional = plugins.build("model", (spec.model_extra or {}).get("_args_", []))
    return plugins.call("model", factory, *positional, **options)


def _images(settings: schema.Settings) -> ImageSet:
    spec = settings.problem
    if isinstance(spec, schema.Official):
        return official.load(spec.kind, settings.data_dir, spec.image_size, download=spec.download)
    if isinstance(spec, schema.ImageFolder):
        return folder.load(spec.root, settings.data_dir, spec.image_size, spec.channels)
    assert isinstance(spec, schema.Dataset)
    return _own_dataset(json.dumps({"_target_": spec.target, **(spec.model_extra or {})}))


@cache
def _own_dataset(node: str) -> ImageSet:
    return own.collect(plugins.build("problem", json.loads(node)))
