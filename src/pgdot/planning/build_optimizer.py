"""Build a run's optimizer: one for all stacked seeds, or one per seed where they would mix."""

import inspect
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, optim

from pgdot.config import schema
from pgdot.config.variants import PARTS
from pgdot.errors import InputError
from pgdot.optim import Perturbed, PerturbedOptimizer
from pgdot.optim.base import Seed
from pgdot.optim.interop.eval_mode import start_training
from pgdot.optim.interop.optimizers import nested_optimizers
from pgdot.optim.theory import TheoryForm
from pgdot.planning import plugins
from pgdot.planning.param_groups import grouped, patterns_first
from pgdot.problems.base import Problem

log = logging.getLogger(__name__)

# Each coordinate's update depends on that coordinate alone, so stacked seeds cannot mix.
_ELEMENTWISE = (
    *(optim.SGD, optim.Adam, optim.AdamW, optim.RMSprop, optim.Adagrad, optim.Adadelta),
    *(optim.Adamax, optim.NAdam, optim.RAdam, optim.Rprop, optim.ASGD),
)
_FUSED = (optim.Adam, optim.AdamW)
_IMPLEMENTATIONS = {"fused", "foreach", "capturable", "differentiable"}
_CONSTANTS = ("ell", "rho", "delta_f")


@dataclass
class OptimizerRecipe:
    """How to make the optimizer, once the parameters are on their device."""

    target: Callable[..., Any]
    options: dict[str, Any]
    stackable: bool
    base: "OptimizerRecipe | None" = None
    region: str | None = None  #: where the problem's constants hold, if a theory form uses them
    apart: bool = False  #: whether each seed needs its own optimizer, even if they could be stacked
    by_layer: bool = False  #: whether that must also see each layer, since some get no gradient
    groups: dict[str, Any] = field(default_factory=dict)
    with_names: bool = False
    create_graph: bool = False
    traced_roles: dict[str, str] = field(default_factory=dict)  #: what a forward pass has shown
    is_as_begun: bool = False  #: see ``corrections.go_on_as_begun``

    def make(
        self, params: list[Tensor], seed: Seed, roles: Mapping[str, str] = {}, *, fuse: bool = True
    ) -> optim.Optimizer:
        """Without ``fuse`` it rounds as the same optimizer does in a user's own code."""
        first: Any = self.base.make(params, seed, roles, fuse=fuse) if self.base else params
        if self.groups or self.with_names:
            groups = self.groups
            if not self.is_as_begun:
                groups = patterns_first(groups)
                roles = {name: self.traced_roles.get(name, role) for name, role in roles.items()}
            first = grouped(params, roles, groups, self.with_names)
        options = (
            {**self.options, "seed": seed} if _is(self.target, PerturbedOptimizer) else self.options
        )
        can_fuse = self.target in _FUSED and params[0].is_cpu
        if fuse and can_fuse and not options.keys() & _IMPLEMENTATIONS:
            options = {**options, "fused": True}  # one torch call a step, in place of nine
        optimizer = plugins.call("optimizer", self.target, first, **options)
        if not isinstance(optimizer, optim.Optimizer):
            raise InputError(
                f"optimizer._target_ gave a {type(optimizer).__name__}: "
                "it must take parameters and give a torch.optim.Optimizer"
            )
        if hasattr(optimizer, "backward") and not hasattr(optimizer, "defaults"):
            raise InputError(
                f"{type(optimizer).__name__} runs the backward pass itself: name the optimizer "
                "inside it, and for half precision set trainer.precision"
            )
        if self.target in _ELEMENTWISE and params[0].is_cpu:
            # A CUDA build of torch looks for a GPU at every step, which takes as long as the step.
            vars(optimizer)["_accelerator_graph_capture_health_check"] = lambda: None
        start_training(optimizer)
        return optimizer

    def for_length(self, steps: int | None) -> "OptimizerRecipe":
        """With ``warmup_steps`` in steps, where it is a share of the run."""
        base, options = self.base and self.base.for_length(steps), self.options
        if self._warmup_share:
            if not steps:
                log.warning("The run's length is not known, so it has no warm-up: set steps=…")
            options = options | {"warmup_steps": math.ceil(self._warmup_share * (steps or 0))}
        return replace(self, base=base, options=options)

    @property
    def _warmup_share(self) -> float | None:
        given = self.options.get("warmup_steps")
        return given if isinstance(given, float) and 0 < given < 1 else None

    @property
    def uses_length(self) -> bool:
        return bool(self.innermost._warmup_share)

    @property
    def innermost(self) -> "OptimizerRecipe":
        """That of the base, if it is ``Perturbed``."""
        return self.base.innermost if self.base else self

    def history_length(self, steps: int) -> int:
        """How many copies of the iterate the optimizer's record of the past will hold."""
        if "ties" not in self.options:
            return 0
        return (
            2 if self.options.get("counts") == "moments" else self.options.get("history") or steps
        )

    def try_out(self, problem: Problem, device: str | None) -> optim.Optimizer | None:
        """Build it for one seed, so that bad options show before training."""
        if device is None and not self.is_built_in and not self.is_theory:
            return None  # it may need the GPU that this machine lacks
        options: dict[str, Any] = dict(dtype=problem.dtype, device=device, requires_grad=True)
        params = [torch.empty(shape, **options) for shape in problem.shapes]
        return self.make(params, 0, problem.roles)

    def classes(self, problem: Problem, device: str | None) -> list[type]:
        """That of the optimizer, and those of the ones that it wraps, if it can be built here."""
        built = self.for_length(1).try_out(problem, device) if problem.d else None
        return [type(one) for one in nested_optimizers(built)] if built else []

    @property
    def is_built_in(self) -> bool:
        return _takes_stacked_seeds(self.target) and (self.base is None or self.base.is_built_in)

    @property
    def perturbs(self) -> bool:
        return _is(self.target, PerturbedOptimizer)

    @property
    def is_theory(self) -> bool:
        return _is(self.target, TheoryForm)


def optimizer_recipe(settings: schema.Settings, problem: Problem) -> OptimizerRecipe:
    node = settings.plain()["optimizer"]
    del node["name"]
    recipe = _recipe("optimizer", node)
    if recipe.is_theory:
        _supply_constants(recipe, settings, problem)
    if recipe.create_graph and settings.escape:
        raise InputError("escape= does not work with optimizer.create_graph: leave it out")
    if recipe.innermost.groups:
        recipe.innermost.traced_roles = problem.traced_roles()
    return recipe


def _is(target: Any, kind: type) -> bool:
    return inspect.isclass(target) and issubclass(target, kind)


def _takes_stacked_seeds(target: Any) -> bool:
    """A subclass of the user's may mix the coordinates."""
    is_ours = _is(target, PerturbedOptimizer) and target.__module__.startswith("pgdot.")
    return is_ours or target in _ELEMENTWISE


def _recipe(key: str, node: dict[str, Any]) -> OptimizerRecipe:
    target = plugins.locate(key, str(node.get("_target_")))
    elementwise, create_graph = node.pop("elementwise", None), node.get("create_graph", False)
    if not isinstance(create_graph, bool):
        raise InputError(f"{key}.create_graph={create_graph}: write true or false")
    if "create_graph" in node and not plugins.accepted(target, create_graph=True):
        del node["create_graph"]
    if _is(target, Perturbed):
        inner = dict(node.pop("base_optimizer", None) or {})
        for option in ("lr", "weight_decay", "param_groups", "named_parameters"):
            if option in node:
                inner.setdefault(option, node.pop(option))
        base = _recipe(f"{key}.base_optimizer", inner)
        create_graph |= base.create_graph
        options, stackable = _options(key, target, node), base.stackable and not create_graph
        return OptimizerRecipe(target, options, stackable, base, create_graph=create_graph)
    if elementwise is None:
        elementwise = _takes_stacked_seeds(target)
    groups, with_names = node.pop("param_groups", None) or {}, node.pop("named_parameters", False)
    if not isinstance(groups, dict):
        raise InputError(
            f"{key}.param_groups needs names, as in param_groups.vectors.weight_decay=0"
        )
    stackable = elementwise and not (groups or with_names or create_graph)  # each layer apart
    more: dict[str, Any] = dict(groups=groups, with_names=with_names, create_graph=create_graph)
    return OptimizerRecipe(target, _options(key, target, node), stackable, **more)


def _options(key: str, target: Any, node: dict[str, Any]) -> dict[str, Any]:
    """A weight, a noise or a trigger that is a function is passed on, and not called."""
    takes_parts = _is(target, PerturbedOptimizer) and target.__init__.__module__.startswith(
        "pgdot."
    )
    parts = {}
    for name in (name for name in PARTS if takes_parts and isinstance(node.get(name), dict)):
        options = {option: value for option, value in node.pop(name).items() if option != "name"}
        parts[name] = plugins.function(f"{key}.{name}", str(options.get("_target_")), options)
    return plugins.arguments(key, node) | parts


def _supply_constants(recipe: OptimizerRecipe, settings: schema.Settings, problem: Problem) -> None:
    missing = [name for name in _CONSTANTS if recipe.options.get(name) is None]
    if not missing:
        return
    known = problem.smoothness()
    if known is None or settings.initialization.kind != "paper":
        why = "has none" if known is None else "has them only for initialization=paper"
        raise InputError(
            f"{settings.optimizer.name} needs smoothness constants, and {settings.problem.name} "
            f"{why}: use the practical form, or set "
            + ", ".join(f"optimizer.{name}" for name in missing)
        )
    recipe.options.update({name: getattr(known, name) for name in missing})
    recipe.region = known.region
