"""Diagnose a stored seed inside the Trainer, with the run's clipping, precision and hooks."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from pgdot.config.schema import Settings
from pgdot.lightning_internals import Loops
from pgdot.messages import quiet_lightning
from pgdot.planning import corrections
from pgdot.planning.build_problem import starting_point
from pgdot.planning.identify import Identity
from pgdot.planning.plan import make_plan
from pgdot.planning.resources import Allocation
from pgdot.problems.user.lightning import Lightning
from pgdot.results.folder import RunFolder
from pgdot.stuck.diagnosis.report import Report
from pgdot.stuck.integrations.lightning_diagnosis import diagnose_in_fit
from pgdot.training import optimizer_state
from pgdot.training.trainer import seed_files, upgrade
from pgdot.training.trainer.averaged import AveragedWeights
from pgdot.training.trainer.module_state import restore

# One device, and one batch to a step.
_CHANGES = {
    **dict.fromkeys(("devices", "num_nodes", "accumulate_grad_batches"), 1),
    **{"accelerator": "cpu", "strategy": "auto", "sync_batchnorm": False},
}


def diagnose_fit(
    settings: Settings, saved: dict[str, Any], seed: int, is_as_begun: bool, **options: Any
) -> Report:
    trainer_options = {
        k: v for k, v in (settings.trainer or {}).items() if k != "logger"
    } | _CHANGES
    changes = {
        "trainer": trainer_options,
        "callbacks": None,
        "escape": None,
        "record": None,
        "device": "cpu",
    }
    settings = settings.model_copy(update=changes)
    with quiet_lightning(), tempfile.TemporaryDirectory() as folder:
        plan = make_plan(settings, Allocation(), Identity({}, RunFolder(Path(folder)), None))
        problem, recipe = plan.problem, plan.trainer
        assert isinstance(problem, Lightning) and recipe is not None
        if is_as_begun:
            corrections.go_on_as_begun(plan)
        if seed_files.is_stacked(saved):
            assert plan.recipe is not None
            row = settings.seeds.index(seed)
            saved = upgrade.seed_checkpoint(saved, row, seed, problem, plan.recipe)
        first = dict(
            zip(problem.names, problem.split(starting_point(settings, problem, seed)), strict=True)
        )
        module, data = problem.for_fit(seed)
        trainer = recipe.make(module, seed, Path(folder))
        recipe.give_optimizer(module, seed, saved["run"]["optimized"])
        fit = partial(trainer.fit, module, data.train, data.val, data.datamodule)
        options["first_weights"] = first
        return diagnose_in_fit(trainer, fit, options, partial(_load, trainer, saved))


def _load(trainer: Any, saved: dict[str, Any]) -> None:
    module, loops = trainer.lightning_module, Loops(trainer)
    module.on_load_checkpoint(saved)
    module.load_state_dict(saved["state_dict"], strict=module.strict_loading)
    restore(module, saved["run"]["ranks"][0]["module"], "cpu")
    (optimizer,) = trainer.optimizers
    optimizer_state.load([optimizer], saved["optimizer_states"], saved["run"].get("optimizers"))
    if "unaveraged" in saved["run"]:
        averaged = AveragedWeights(trainer, module, 0)
        averaged.adopt([optimizer])
        averaged.resume(saved["run"]["unaveraged"])
    loops.place_at(saved["global_step"], max(1, saved["global_step"] // max(1, saved["epoch"])))
    trainer.strategy.lr_scheduler_configs = []
