"""``escape=beside`` and ``plateau``: a ``PerturbOnPlateau`` for each seed."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from pgdot.stuck.escape.plateau import PerturbOnPlateau, driver_of, in_place_of
from pgdot.stuck.escape.verdict import Trial
from pgdot.stuck.replay.shadow import Call
from pgdot.training.escape import Escape
from pgdot.training.seed_by_seed import SeedBySeed


class _Trials(Escape):
    optimizer: SeedBySeed

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        options, replicas = self.spec.model_dump(exclude={"name", "kind"}), self.evaluator.state
        self._seeds: list[PerturbOnPlateau] = []
        for row, seed in enumerate(self.evaluator.seeds):
            model = replicas.modules[row] if replicas else None
            optimizer = self.optimizer.optimizers[row]
            self._seeds.append(PerturbOnPlateau(optimizer, model, seed, diagnose=False, **options))
            run = driver_of(self._seeds[-1]).run
            run.layers = self.optimizer.layers(row)
            run.log_level = logging.INFO if len(self.evaluator.seeds) == 1 else logging.DEBUG
        self._was_cut = False

    def counts(self) -> dict[str, list[int]]:
        return {
            "trials": [len(own.trials) for own in self._seeds],
            "trials_kept": [sum(trial.kept for trial in own.trials) for own in self._seeds],
        }

    def summary(self) -> dict[str, Any]:
        def as_json(trial: Trial) -> dict[str, Any]:
            is_finite = math.isfinite(trial.loss_after)
            return trial._asdict() | {"loss_after": trial.loss_after if is_finite else None}

        return {"plateau_trials": [list(map(as_json, own.trials)) for own in self._seeds]}

    def state_dict(self) -> dict[str, Any]:
        return {"seeds": [own.state_dict() for own in self._seeds], "was_cut": self._was_cut}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._was_cut = state["was_cut"]
        for own, saved in zip(self._seeds, state["seeds"], strict=True):
            own.load_state_dict(saved)


class Beside(_Trials):
    """Trials beside the run. The run's end leaves them open, so that a longer run can go on."""

    def before_step(self, step: int) -> None:
        for own in self._seeds:
            driver_of(own).begin_step()

    def after_step(self, losses: Tensor) -> Tensor:
        losses, grad = losses.clone(), self.evaluator.grad
        for row, (own, loss) in enumerate(zip(self._seeds, losses.tolist(), strict=True)):
            real_grad = grad[row].clone() if own.in_trial else None
            step, is_users = partial(self._step_again, row), self.problem.has_users_code
            driver_of(own).repeat(Call(step, [self.problem], is_users=is_users, is_late=True))
            driver_of(own).end_step([loss])
            if real_grad is not None:
                grad[row] = real_grad
                self.optimizer.take_point(row)
        return losses

    def _step_again(self, row: int) -> Tensor:
        self.optimizer.take_point(row)
        loss = self.evaluator.reevaluate([row])[row].clone()
        grads = self.problem.split(self.evaluator.grad[row].clone())
        for layer, grad in zip(driver_of(self._seeds[row]).run.params, grads, strict=True):
            layer.grad = grad
        if loss.isfinite():
            self.optimizer.step_one(self.evaluator, row, loss)
        return loss

    def counts(self) -> dict[str, list[int]]:
        return super().counts() | {"extra_steps": [own.extra_steps for own in self._seeds]}


class Plateau(_Trials):
    """Trials in place of the run. An open one is logged as the loss that it started from."""

    def after_step(self, losses: Tensor) -> Tensor:
        shown = losses.tolist()
        for row, own in enumerate(self._seeds):
            trial = in_place_of(own).trial
            level = trial.evidence.plateau.level if trial else None
            own.step(shown[row])
            if level is not None or own.in_trial:
                self.optimizer.take_point(row)
            if level is not None:
                shown[row] = level
        return losses.new_tensor(shown)

    @contextmanager
    def decided(self) -> Iterator[None]:
        rows = [row for row, own in enumerate(self._seeds) if own.in_trial]
        with ExitStack() as stack:
            for row in rows:
                stack.callback(self.optimizer.take_point, row)
                stack.enter_context(self._seeds[row].decided())
                self.optimizer.take_point(row)
            yield

    def finish(self) -> None:
        for row, own in enumerate(self._seeds):
            if own.in_trial:
                self._was_cut = True
                own.settle()
                self.optimizer.take_point(row)
