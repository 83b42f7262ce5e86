"""A fit of one step on a module that is thrown away, so that faults show before any training.

It also tells what only a fit can: the model's shapes, the epoch's length, and what is logged.
"""

import logging
import math
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from pgdot.config import schema
from pgdot.errors import InputError, blaming
from pgdot.lightning_internals import (
    Loops,
    around,
    averaging_callbacks,
    callback,
    interruptible,
    lightning_of,
    overrides,
)
from pgdot.messages import quiet_lightning
from pgdot.planning import build_trainer, resources
from pgdot.planning.build_probes import Recording
from pgdot.planning.build_trainer import TRAINING_LOSS, TrainerRecipe
from pgdot.problems.roles import traced_roles
from pgdot.problems.user import lightning_scores
from pgdot.problems.user.lightning import Data, Lightning
from pgdot.problems.user.lightning_scores import Evaluation, Sources

log = logging.getLogger(__name__)

_BATCHES = 2  # of validation and of the test, as in Lightning's sanity check
# Nothing is shown or kept, and the fit may stop at once.
_QUIETLY = {
    **dict.fromkeys(("enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    **dict.fromkeys(("min_epochs", "min_steps", "profiler")),
    "num_sanity_val_steps": 0,
}


class _Enough(Exception):
    """Ends the rehearsal before the hooks in which a module would save or upload its result."""


def rehearse(problem: Lightning, recipe: TrainerRecipe, recording: Recording) -> int:
    """Completes ``problem``. Returns the run's steps, or 0 if they cannot be known yet."""
    module, data = problem.for_fit(0)
    with (
        quiet_lightning(),
        interruptible(),
        resources.deterministic(
            recipe.device or "cpu", resources.keeps_fused_attention(recipe.settings)
        ),
        torch.enable_grad(),
        tempfile.TemporaryDirectory() as folder,
    ):
        build_trainer.check(recipe, module)
        if recipe.device is None:
            return 0  # the job rehearses, on its GPU
        return _Rehearsal(problem, recipe, module, data, Path(folder)).run(recording)


def named_sources(settings: schema.Settings) -> dict[str, str | None]:
    spec = settings.problem
    if not isinstance(spec, schema.Lightning):
        return {}
    return {
        "loss": spec.val_loss_from or spec.test_loss_from,
        "accuracy": spec.val_accuracy_from or spec.test_accuracy_from,
    }


class _Rehearsal:
    def __init__(
        self, problem: Lightning, recipe: TrainerRecipe, module: Any, data: Data, folder: Path
    ) -> None:
        self._problem, self._recipe, self._module, self._data = problem, recipe, module, data
        self._validation, self._test, pl = Evaluation(), Evaluation(), lightning_of(module)
        hooks = callback(
            pl,
            on_train_batch_start=self._before_batch,
            on_before_backward=self._trace_roles,
            on_train_batch_end=self._after_batch,
            on_validation_batch_end=lambda _, __, *got: self._validation.add_batch(*got[:2]),
            on_test_batch_end=lambda _, __, *got: self._test.add_batch(*got[:2]),
        )
        changes = _QUIETLY | recipe.on_one_device(recipe.device or "cpu")
        for key in ("limit_val_batches", "limit_test_batches"):
            changes[key] = _BATCHES if recipe.options.get(key, 1) else 0
        if recipe.options.get("check_val_every_n_epoch", 1) is not None:
            changes["check_val_every_n_epoch"] = 1
        if recipe.options.get("logger"):  # it may open a run on a service
            changes["logger"] = build_trainer.silent_logger(pl, folder)
        shown = pl.callbacks.Checkpoint, pl.callbacks.ProgressBar
        changes["default_root_dir"] = folder
        self._trainer = recipe.make(
            module, 0, folder, [hooks], lambda made: not isinstance(made, shown), **changes
        )
        self._trainer.save_checkpoint = lambda *_, **__: None  # for a module's own callbacks
        recipe.give_optimizer(module, 0)
        loops = Loops(self._trainer)
        around(self._trainer.strategy, "setup", self._set_up)
        around(loops.validation, "run", self._validate)
        loops.fit.on_run_end = self._end

    def _set_up(self, set_up: Any, trainer: Any) -> None:
        self._problem.watch_lazy_layers(self._module)
        self._frozen = {name for name, p in self._module.named_parameters() if not p.requires_grad}
        set_up(trainer)

    def _before_batch(self, trainer: Any, _: Any, batch: Any, index: int) -> None:
        self._problem.first_batch_size = lightning_scores.batch_size(batch) or 1
        Loops(trainer).callback_metrics[TRAINING_LOSS] = torch.zeros(())

    def _trace_roles(self, _: Any, module: Any, loss: torch.Tensor) -> None:
        recipe = self._recipe.optimizer and self._recipe.optimizer.innermost
        if recipe and recipe.groups and not recipe.traced_roles:
            recipe.traced_roles = traced_roles(module, loss)

    def _after_batch(self, trainer: Any, module: Any, _: Any, batch: Any, index: int) -> None:
        self._problem.note_parameters(module, self._frozen)  # before a callback prunes them
        now = self._problem.probe_input(module, 0, trainer.global_step, (batch, index))
        self._recording.columns(now)
        trainer.should_stop = trainer.global_step > 0 or not self._module.automatic_optimization

    def _validate(self, run: Any) -> Any:
        self._validation.add_results(results := run())
        return results

    def _end(self) -> None:
        raise _Enough

    def run(self, recording: Recording) -> int:
        self._recording = recording
        problem, trainer, module, data = self._problem, self._trainer, self._module, self._data
        advice = "correct that line"
        if self._recipe.optimizer and not module.automatic_optimization:
            advice = "a module that steps its own optimizers or schedulers needs optimizer=own"
        elif self._recipe.options or self._recipe.settings.callbacks:
            advice = "correct that line, or trainer.* and callbacks"
        with blaming("the first step of the fit fails", advice), suppress(_Enough):
            try:
                trainer.fit(module, data.train, data.val, data.datamodule)
            finally:
                steps = self._note_sizes()
        if not Loops(trainer).batches:
            raise InputError("the training loader gives no batch: lower its batch_size")
        problem.has_fragile_callbacks = build_trainer.acts_at_epoch_start(trainer) or bool(
            averaging_callbacks(trainer)
        )
        if not problem.d:
            raise InputError("the model has no trainable parameters: leave requires_grad on")
        logged = [*map(lightning_scores.column_of, Loops(trainer).callback_metrics)]
        self._try_the_test()
        self._choose_sources()
        problem.logged = [*logged, *self._validation.logged, *self._test.logged, *self._scores()]
        return steps

    def _scores(self) -> list[str]:
        """Those of ``val_loss`` and the like that the fit will have."""
        sources, named = self._problem.sources, named_sources(self._recipe.settings)
        found = [f"val_{score}" for score in sources.names]
        if sources.loss_from:
            found.append("val_loss")
        if self._problem.has_test_set:
            found += Sources.found_in(self._test, named, "test").scores(self._test, "test")
        return found

    def _note_sizes(self) -> int:
        trainer, ranks = self._trainer, self._recipe.ranks
        per_epoch = build_trainer.steps_per_epoch(trainer)
        total = build_trainer.total_steps(trainer)
        self._problem.steps_per_epoch = math.ceil(per_epoch / ranks) if per_epoch else per_epoch
        if not total:
            return 0
        return total if total == trainer.max_steps else math.ceil(total / ranks)

    def _try_the_test(self) -> None:
        module, data = self._module, self._data
        has_test = overrides(module, "test_step") and data.has("test", module)
        if self._recipe.settings.skip_test or not has_test:
            return
        # Hooks at the end of a test may need the whole set, so their faults prove nothing here.
        try:
            with blaming("The module's test fails", "the run gets no test scores"):
                results = self._trainer.test(module, data.test, None, False, data.datamodule)
        except InputError as error:
            if not Loops(self._trainer).has_tested_a_batch:
                log.warning("%s.", error)
                return
            results = [{}]
        self._test.add_results(results)
        self._problem.has_test_set = bool(results)

    def _choose_sources(self) -> None:
        module, named = self._module, named_sources(self._recipe.settings)
        lightning_scores.check_named(named, self._validation, self._test)
        if not self._data.has("val", module) or not self._trainer.limit_val_batches:
            return
        if not isinstance(self._recipe.settings.problem, schema.Lightning):
            return  # pgdot's own module logs its scores under their names
        sources = Sources.found_in(self._validation, named, "val")
        if sources.loss_from == "training_step" and not module.automatic_optimization:
            sources.loss_from = None  # it would train on the validation set
        self._problem.sources = sources
