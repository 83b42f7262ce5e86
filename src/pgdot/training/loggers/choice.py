"""The loggers that a run's settings ask for."""

from typing import Any

from pgdot.config.schema import Settings, WandB
from pgdot.planning.plan import Plan
from pgdot.results.metrics import Point
from pgdot.training.loggers.lightning_log import LightningLog, Log, RunProgress, TensorBoardLog
from pgdot.training.loggers.wandb_log import WandBLog


def wandb_options(settings: Settings) -> WandB | None:
    spec = settings.logger
    return spec if isinstance(spec, WandB) and spec.mode != "disabled" else None


def run_logs(
    plan: Plan, progress: RunProgress, extra: dict[str, Any], inherited: list[Point]
) -> list[Log]:
    logs: list[Log] = [
        (TensorBoardLog if recipe.is_tensorboard else LightningLog)(
            plan, recipe, progress, inherited
        )
        for recipe in plan.loggers
    ]
    if spec := wandb_options(plan.settings):
        logs.append(WandBLog(plan, spec, progress, extra, inherited))
    return logs
