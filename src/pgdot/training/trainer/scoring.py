"""A fit's validation and test, as columns of ``metrics.csv``."""

import itertools
import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

from pgdot.errors import brief
from pgdot.lightning_internals import (
    Hook,
    Loops,
    around,
    averaging_callbacks,
    lightning_of,
    overrides,
)
from pgdot.optim.backend import ranks
from pgdot.planning.build_trainer import silent_logger
from pgdot.problems.user.lightning import Data, Lightning, measuring
from pgdot.problems.user.lightning_scores import Evaluation, Sources, column_of
from pgdot.training.trainer.batch_order import generators_of
from pgdot.training.trainer.module_state import versions

log = logging.getLogger(__name__)

_VALIDATION_HOOKS = [
    f"on_validation_{part}{moment}"
    for part in ("", "epoch_", "batch_")
    for moment in ("start", "end")
]


class Scoring:
    """``named`` has the user's choices of a loss and an accuracy, or is None for pgdot's module."""

    def __init__(
        self, problem: Lightning, module: Any, data: Data, named: Mapping[str, str | None] | None
    ) -> None:
        self._problem, self._module, self._data, self._named = problem, module, data, named
        self._found = Evaluation()  # of the pass that is under way
        self.latest: dict[str, float] = {}  #: the columns of the latest validation
        self._validated: Any = None  # the weights' versions at that time
        self._validated_at = -1  # and the batches so far
        self._asks_training_step = problem.sources.loss_from == "training_step"
        if self._asks_training_step and not overrides(module, "validation_step"):
            vars(module)["validation_step"] = Hook(_no_step)  # or Lightning would not validate

    def attach(self, trainer: Any) -> None:
        self._trainer = trainer
        around(Loops(trainer).validation, "run", self._validate)
        around(trainer.strategy, "test_step", self._step)
        if self._problem.sources.loss_from == "returned":
            around(trainer.strategy, "validation_step", self._step)
        for loop in (Loops(trainer).validation, trainer.validate_loop):
            around(loop, "on_run_end", partial(self._end_validation, loop))

    def _step(self, step: Any, batch: Any, *numbers: int) -> Any:
        self._found.add_batch(output := step(batch, *numbers), batch)
        return output

    def _end_validation(self, loop: Any, end: Any) -> Any:
        """Before the last hooks, in which a callback may take its averaged weights away."""
        if self._asks_training_step and not self._trainer.sanity_checking:
            try:
                self._score_by_training_step(loop)
            except Exception as error:
                log.warning(
                    "There is no val_loss: training_step fails in validation (%s).", brief(error)
                )
                self._asks_training_step, self._found = False, Evaluation()
        return end()

    def _score_by_training_step(self, loop: Any) -> None:
        """In a pass of its own, since what ``validation_step`` does to the module must stay."""
        module, trainer, loops = self._module, self._trainer, Loops(self._trainer)
        loader, length = loops.first_loader(loop)
        with measuring(module, generators_of([loader])):
            for index, loaded in enumerate(itertools.islice(loader, length)):
                batch = loops.on_device(loaded)
                with trainer.precision_plugin.train_step_context():
                    output = module.training_step(*loops.step_arguments(batch, index))
                self._found.add_batch(output, batch)

    def _validate(self, run: Any) -> Any:
        self._found = Evaluation()
        results = run()
        if not self._trainer.sanity_checking:
            self.latest, self._validated = self._validation_columns(results), self._weights()
            self._validated_at = Loops(self._trainer).batches
        return results

    def validate_aside(self) -> None:
        """For a row between two validations. Only ``validation_step`` runs, and leaves no trace."""
        trainer, module, loops = self._trainer, self._module, Loops(self._trainer)
        if not trainer.enable_validation or self._validated_at == loops.batches:
            return
        pl, validated = lightning_of(module), self._validated
        callbacks, loggers, averaging = (
            trainer.callbacks,
            trainer.loggers,
            averaging_callbacks(trainer),
        )
        try:
            trainer.callbacks = []
            trainer.loggers = [silent_logger(pl, trainer.default_root_dir) for _ in loggers]
            with loops.aside(), measuring(module):
                del vars(module)["log"]
                vars(module).update(dict.fromkeys(_VALIDATION_HOOKS, _no_hook))
                for callback in averaging:
                    callback._copy_average_to_current(module)
                loops.validate()
        except Exception as error:
            self.latest = {}
            log.warning(
                "Rows inside an epoch have no validation scores: without the module's hooks "
                "around it, validation_step fails (%s).",
                brief(error),
            )
        finally:
            trainer.callbacks, trainer.loggers, self._validated = callbacks, loggers, validated

    def _weights(self) -> Any:
        return self._trainer.global_step, versions(self._module)

    def _validation_columns(self, results: list[Any]) -> dict[str, float]:
        found = self._over_ranks(results)
        if self._named is None or not results:
            return found.logged
        scores = self._problem.sources.scores(found, "val")
        # Without a test set these are copies, as they have been since before there were tests.
        copies = {} if self._problem.has_test_set else self._problem.sources.scores(found, "test")
        sources = {f"test_{score}": name for score, name in self._problem.sources.names.items()}
        own = {column_of(n): v for n, v in found.logged.items() if sources.get(n) != n}
        return copies | scores | own

    def _over_ranks(self, results: list[Any]) -> Evaluation:
        """A value that the module does not synchronize is the mean of the ranks' values."""
        self._found.add_results(results)
        each = ranks.gathered((self._found.logged, self._found.total, self._found.size))
        logged = {}
        for name in self._found.logged:
            values = [one[name] for one, *_ in each if name in one]
            logged[name] = values[0] if len(set(values)) == 1 else sum(values) / len(values)
        return Evaluation(logged, sum(one[1] for one in each), sum(one[2] for one in each))

    def after_fit(self, has_changed: bool) -> dict[str, float]:
        """The scores of the final weights, which may have changed since the last validation."""
        trainer, module, data = self._trainer, self._module, self._data
        can_validate = overrides(module, "validation_step") and data.has("val", module)
        is_stale = has_changed or self._validated != self._weights()
        is_stale = ranks.on_any(is_stale, trainer.strategy.root_device)
        if can_validate and trainer.limit_val_batches and is_stale:
            self._found = Evaluation()
            results = trainer.validate(module, data.val, None, False, data.datamodule)
            self.latest = self._validation_columns(results)
        if not self._problem.has_test_set:
            return self.latest
        self._found = Evaluation()
        found = self._over_ranks(trainer.test(module, data.test, None, False, data.datamodule))
        if self._named is None:
            return self.latest | found.logged
        sources = Sources.found_in(found, self._named, "test")
        scores = sources.scores(found, "test")
        own = {}
        for name, value in found.logged.items():
            if name not in scores or sources.names.get(name.removeprefix("test_")) != name:
                column = column_of(name)
                own[f"test/{column}" if column in self.latest else column] = value
        return scores | self.latest | own


def _no_step(batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
    pass


def _no_hook(*_: Any, dataloader_idx: int = 0) -> None:
    pass
