"""The Lightning module: one ``training_step`` takes a block of optimizer steps for all seeds."""

import dataclasses
import inspect
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from pgdot.optim import Activity, PerturbedOptimizer
from pgdot.problems.base import Evaluator, Problem
from pgdot.problems.classification import Classification
from pgdot.results.metrics import Point
from pgdot.results.tally import Tally
from pgdot.training.build_optimizer import OptimizerRecipe
from pgdot.training.seed_by_seed import SeedBySeed

BLOCK_STEPS = 500
_BLOCK_SECONDS = 0.5  # signals, checkpoints and the progress bar wait for the end of a block

_Measured = tuple[int, dict[str, Tensor], list[int]]  # the step, values and perturbation counts


class BlockModule(LightningModule):
    """Wraps any problem. ``x`` is ``[seeds, d]``; results do not depend on where blocks end."""

    optimizer: Optimizer
    evaluator: Evaluator

    def __init__(
        self,
        problem: Problem,
        recipe: OptimizerRecipe,
        start: Tensor,
        seeds: range,
        total_steps: int,
        log_every: int,
        block_steps: int = BLOCK_STEPS,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problem, self.recipe, self.seeds = problem, recipe, seeds
        self.x = torch.nn.Parameter(start)
        self.total_steps, self.block_steps = total_steps, block_steps
        self.log_interval = log_every * (problem.steps_per_epoch or 1)
        self.steps_done = 0
        self.tally = Tally.empty(len(seeds), problem.escape_level)
        self.new_points: list[Point] = []  #: those of the latest block
        self._epoch_losses: list[Tensor] = []
        self._saved_evaluator: dict[str, Any] | None = None

    @property
    def done(self) -> bool:
        return self.steps_done >= self.total_steps or self.tally.all_stopped

    @property
    def activities(self) -> list[tuple[Activity, list[Tensor]]]:
        """The views of pgdot's optimizers, in the order of the seeds, with their parameters."""
        parts = (
            self.optimizer.optimizers
            if isinstance(self.optimizer, SeedBySeed)
            else [self.optimizer]
        )
        own = [part for part in parts if isinstance(part, PerturbedOptimizer)]
        return [(part.activity, part.param_groups[0]["params"]) for part in own]

    def configure_optimizers(self) -> Optimizer:
        self.x.grad = torch.zeros_like(self.x)
        self.evaluator = self.problem.evaluator(self.x.detach(), self.x.grad, self.seeds)
        if self._saved_evaluator is not None:
            self.evaluator.load_state_dict(self._saved_evaluator)
        self._epoch_losses = [losses.to(self.device) for losses in self._epoch_losses]
        self.optimizer = self.recipe.for_run(self.x, self.problem, self.seeds)
        return self.optimizer

    def on_train_start(self) -> None:
        self.x.grad = self.evaluator.grad  # Lightning has cleared it

    def training_step(self, block: int) -> None:
        self.new_points = []
        if not self.done:  # it is, after resuming from a last checkpoint that the summary missed
            own_code = self.problem.closed_form and self.recipe.is_built_in
            take_step: Any = self.optimizer.step
            if own_code:  # needs neither autograd nor the hooks and profiler marks around step
                take_step = partial(inspect.unwrap(type(self.optimizer).step), self.optimizer)
            with torch.inference_mode() if own_code else torch.no_grad():
                self._collect(self._take_steps(take_step))

    def _take_steps(self, take_step: Callable[[Evaluator], Tensor]) -> list[_Measured]:
        per_epoch, total, interval = (
            self.problem.steps_per_epoch,
            self.total_steps,
            self.log_interval,
        )
        step, evaluator, epoch_losses = self.steps_done, self.evaluator, self._epoch_losses
        measured = [self._measure(0)] if step == 0 and per_epoch is None else []
        end, deadline = min(step + self.block_steps, total), time.monotonic() + _BLOCK_SECONDS
        while step < end:
            evaluator.select(step)
            losses = take_step(evaluator)
            if per_epoch:
                if step % per_epoch == 0:
                    epoch_losses.clear()
                epoch_losses.append(losses)
            step += 1
            if step % interval == 0 or step == total:
                measured.append(self._measure(step))
            if time.monotonic() > deadline:
                break
        self.steps_done = step
        return measured

    def _measure(self, step: int) -> _Measured:
        """The logged values at this step. They stay on the device until the block ends."""
        if isinstance(self.problem, Classification):
            shares = self.problem.batch_shares().to(self.device).unsqueeze(1)
            loss = (torch.stack(self._epoch_losses) * shares).sum(0)
        else:
            loss = self.evaluator()
        values = {"loss": loss, "grad_norm": torch.linalg.vector_norm(self.evaluator.grad, dim=1)}
        if test := self.evaluator.test_metrics():
            values["test_loss"], values["test_accuracy"] = test
        counts = [n for view, _ in self.activities for n in view.perturbations_by_seed]
        return step, values, counts or [0] * len(self.seeds)

    def _collect(self, measured: list[_Measured]) -> None:
        if not measured:
            return
        if self.recipe.is_theory:
            views = [view for view, _ in self.activities]
            self.tally.terminated_step = [t for v in views for t in v.terminated_step_by_seed]
        table = torch.stack([v.double() for _, values, _ in measured for v in values.values()])
        rows = iter(table.tolist())
        for step, values, counts in measured:
            columns = {name: next(rows) for name in values}
            self.new_points.append(Point(step, {**columns, "perturbations": list(counts)}))
            self.tally.add(self.new_points[-1])
            if self.tally.all_stopped:
                break

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        del checkpoint["loops"]  # they count blocks, which a resumed run need not repeat
        checkpoint["run"] = {
            "steps_done": self.steps_done,
            "tally": dataclasses.asdict(self.tally),
            "epoch_losses": torch.stack(self._epoch_losses) if self._epoch_losses else [],
            "evaluator": self.evaluator.state_dict(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["run"]
        self.steps_done, self.tally = saved["steps_done"], Tally(**saved["tally"])
        self._epoch_losses, self._saved_evaluator = list(saved["epoch_losses"]), saved["evaluator"]
