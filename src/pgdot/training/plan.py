"""Everything that can be built and checked before a run trains."""

from dataclasses import dataclass
from typing import Any

from pgdot.config.schema import Settings
from pgdot.errors import InputError
from pgdot.problems.base import Problem
from pgdot.results import identity
from pgdot.results.folder import RunFolder
from pgdot.results.tally import Tally
from pgdot.training import plugins, resources
from pgdot.training.build_optimizer import OptimizerRecipe, optimizer_recipe
from pgdot.training.build_problem import build_problem


@dataclass
class Plan:
    settings: Settings
    allocation: resources.Allocation
    problem: Problem
    recipe: OptimizerRecipe
    total_steps: int
    config: dict[str, Any]  #: what config.yaml holds
    theory: dict[str, Any] | None

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.settings.output_dir / identity.run_name(self.config))

    def summary(
        self, status: str, tally: Tally | None = None, seconds: float = 0
    ) -> dict[str, Any]:
        settings = self.settings
        tally = tally or Tally.empty(settings.num_seeds, self.problem.escape_level)
        return {
            "status": status,
            "problem": settings.problem.name,
            "optimizer": settings.optimizer.name,
            "initialization": settings.initialization.name,
            "seeds": list(settings.seeds),
            "train_seconds": round(seconds, 4),
            **tally.summary(),
            "total_steps": self.total_steps,
            "steps_per_epoch": self.problem.steps_per_epoch,
            **({"theory": self.theory} if self.theory else {}),
        }


def make_plan(settings: Settings, allocation: resources.Allocation) -> Plan:
    problem = build_problem(settings)
    recipe = optimizer_recipe(settings, problem)
    total_steps = settings.steps or (settings.epochs or 0) * (problem.steps_per_epoch or 0)
    _check_full_history(settings, problem, recipe, total_steps)
    resources.check_memory(settings, problem, recipe.history_length(total_steps), allocation)
    derived = recipe.try_out(problem)
    theory = None
    if recipe.is_theory:
        constants = {**recipe.options, **derived, "region": recipe.region}
        theory = {k: v for k, v in constants.items() if k not in ("window", "history", "counts")}

    config = settings.plain()
    if settings.model is not None:  # these describe the MLP that it replaces
        del config["problem"]["n_hidden"], config["problem"]["activation"]
    code = {
        f"{g}_code": plugins.fingerprint(config.get(g)) for g in ("problem", "model", "optimizer")
    }
    fingerprints = {**code, "data": getattr(problem, "fingerprint", None)}
    config["fingerprints"] = {key: value for key, value in fingerprints.items() if value}
    return Plan(settings, allocation, problem, recipe, total_steps, config, theory)


def _check_full_history(
    settings: Settings, problem: Problem, recipe: OptimizerRecipe, steps: int
) -> None:
    options = recipe.options
    if "max_history_bytes" in options and options.get("history") is None:
        needed = (
            recipe.history_length(steps) * settings.num_seeds * problem.d * problem.dtype.itemsize
        )
        if needed > options["max_history_bytes"]:
            raise InputError(
                f"the full history would take {needed:,} bytes, over optimizer.max_history_bytes = "
                f"{options['max_history_bytes']:,}: raise it, or use fewer seeds or steps"
            )
