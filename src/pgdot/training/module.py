"""The Lightning module: one ``training_step`` takes a block of optimizer steps for all seeds."""

import dataclasses
import inspect
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.optim import Adam, Optimizer

from pgdot import experimental, jit
from pgdot.optim import Activity, PerturbedOptimizer
from pgdot.optim.interop.eval_mode import has_eval_mode, in_eval_mode
from pgdot.optim.interop.optimizers import decouples_weight_decay, never_perturbs
from pgdot.planning.build_optimizer import OptimizerRecipe
from pgdot.planning.build_probes import Recording, StackedProbes
from pgdot.planning.build_scheduler import Schedule, SchedulerRecipe
from pgdot.problems.base import Evaluator, Problem
from pgdot.problems.user.network import Network
from pgdot.results.metrics import Point, Tally, finite, read_points
from pgdot.results.trajectory import Trajectories
from pgdot.training import occupation, optimizer_state
from pgdot.training.checkpoint import StartOver
from pgdot.training.escape import Escape
from pgdot.training.occupation import Snapshot
from pgdot.training.plain_loop import PlainLoop
from pgdot.training.seed_by_seed import SeedBySeed

_BLOCK_STEPS, _COMPILED_BLOCK_STEPS = 500, 5000
_BLOCK_SECONDS = 0.5  # signals, checkpoints and the progress bar wait for the end of a block

Step = Callable[[Callable[[], Tensor]], Tensor]


class _Measured(NamedTuple):
    step: int
    on_device: dict[str, Tensor]
    known: dict[str, Any]
    snapshot: Snapshot | None
    x: Tensor | None


class BlockModule(LightningModule):
    """Wraps any problem. ``x`` is ``[seeds, d]``; results do not depend on where blocks end."""

    optimizer: Optimizer
    evaluator: Evaluator
    escape: Escape

    def __init__(
        self,
        problem: Problem,
        recipe: OptimizerRecipe,
        start: Tensor,
        seeds: range,
        total_steps: int,
        log_every: float,
        block_steps: int | None = None,
        scheduler: SchedulerRecipe | None = None,
        escape: Any = None,
        recording: Recording | None = None,
        compiled: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problem, self.recipe, self.seeds = problem, recipe, seeds
        self._scheduler, self._escape = scheduler, escape
        self._recording, self.trajectories = recording, Trajectories()
        self._make_compiled, self._compiled = compiled, None
        self._probes: StackedProbes | None = None
        self.schedule: Schedule | None = None
        self.x = torch.nn.Parameter(start)
        self.total_steps = total_steps
        self.block_steps = block_steps or (_COMPILED_BLOCK_STEPS if compiled else _BLOCK_STEPS)
        self._log_every, self._whole_interval = log_every, problem.in_steps(math.ceil(log_every))
        self.steps_done, self._seconds, self._since = 0, 0.0, 0.0
        self.tally = Tally.empty(len(seeds), problem.escape_level)
        self._first_loss: list[float] = [math.nan] * len(seeds)
        self.new_points: list[Point] = []  #: those of the latest block
        self.new_snapshots: list[Snapshot] = []
        self._saved: dict[str, Any] | None = None  # from a checkpoint, until there is an evaluator

    @property
    def done(self) -> bool:
        return self.steps_done >= self.total_steps or self.tally.all_stopped

    @property
    def _optimizers(self) -> list[Optimizer]:
        whole = self.optimizer
        return whole.optimizers if isinstance(whole, SeedBySeed) else [whole]

    @property
    def activities(self) -> list[tuple[Activity, list[Tensor]]]:
        """The views of pgdot's optimizers, in the order of the seeds, with their parameters."""
        own = [part for part in self._optimizers if isinstance(part, PerturbedOptimizer)]
        return [(part.activity, part._all_params()) for part in own]

    def summary(self) -> dict[str, Any]:
        """What the run's summary has besides the logged values."""
        found = {"first_loss": list(map(finite, self._first_loss)), **self.escape.summary()}
        found["stepped"] = self._how_stepped
        if self.done:
            size = optimizer_state.size_in_bytes(self._optimizers) // len(self.seeds)
            found["state_bytes"] = [size] * len(self.seeds)
        return found

    @property
    def _how_stepped(self) -> str:
        """Only runs that agree in this have times that can be compared."""
        if self._make_compiled:
            return "compiled"
        if isinstance(self.optimizer, PlainLoop):
            return "plain loop"
        return "one vector" if self._sees_one_vector else "seed by seed"

    def earlier_points(self, metrics: Path) -> list[Point]:
        if not (self.steps_done and metrics.exists()):
            return []
        points = read_points(metrics, metrics.stat().st_size, len(self.seeds))
        return [point for point in points if point.step <= self.steps_done]

    def configure_optimizers(self) -> Optimizer:
        self.x.grad = torch.zeros_like(self.x)
        self.evaluator = self.problem.evaluator(self.x.detach(), self.x.grad, self.seeds)
        if self._saved is not None:
            self.evaluator.load_state_dict(self._saved["evaluator"])
            self.evaluator.epoch_losses = [v.to(self.device) for v in self._saved["epoch_losses"]]
            unknown = [math.nan] * len(self.seeds)  # earlier releases did not count them
            self.evaluator.count_gradients(self._saved.get("grad_evals", unknown))
        self.optimizer = self._make_optimizer()
        if self._scheduler:
            self.schedule = Schedule(self._scheduler, self._optimizers)
            if self._saved is not None:
                self.schedule.load_state_dict(self._saved["schedulers"])
        kind = experimental.ESCAPES[self._escape.kind] if self._escape else Escape
        self.escape = kind(self._escape, self.problem, self.evaluator, self.optimizer)
        if self._saved is not None and "escape" in self._saved:
            self.escape.load_state_dict(self._saved["escape"])
        if self._recording and self._recording.probes:
            self._probes = StackedProbes(self._recording, self.problem, self.evaluator)
        return self.optimizer

    def _make_optimizer(self) -> Optimizer:
        recipe = self.recipe
        is_one_model = len(self.seeds) == 1 and isinstance(self.problem, Network)
        if is_one_model and self._saved is None:  # a stored state may be that of one vector
            recipe.by_layer = True
        is_stacked = recipe.stackable and not (recipe.apart or recipe.by_layer)
        is_flat = recipe.stackable and recipe.is_built_in and not recipe.by_layer
        self._sees_one_vector = is_stacked or is_flat
        if is_stacked:
            return recipe.make([self.x], list(self.seeds))
        kind = PlainLoop if is_one_model and not (is_flat or self._escape) else SeedBySeed
        return kind(self.x, self.problem, self.evaluator, recipe, is_flat)

    def load_optimizers(self, checkpoint: dict[str, Any]) -> None:
        (state,) = checkpoint["optimizer_states"]
        states = state["seeds"] if isinstance(self.optimizer, SeedBySeed) else [state]
        optimizer_state.load(self._optimizers, states, checkpoint["run"].get("optimizers"))

    def _check_gradients(self) -> None:
        """An optimizer of one vector cannot leave out the layers that have no gradient."""
        is_wrong = self.evaluator.has_left_unused and self._sees_one_vector
        if is_wrong and not self.recipe.innermost.is_as_begun:
            self.recipe.by_layer = True
            raise StartOver("a step left parameters unused, which its optimizer must skip")

    def on_train_start(self) -> None:
        self.x.grad = self.evaluator.grad  # Lightning has cleared it

    def training_step(self, block: int) -> None:
        self.new_points, self.new_snapshots = [], []
        if not self.done:  # it is, after resuming from a last checkpoint that the summary missed
            is_stacked = not isinstance(self.optimizer, SeedBySeed)
            own_code = self.problem.closed_form and self.recipe.is_built_in and is_stacked
            is_ours = own_code or isinstance(self.optimizer, PlainLoop)
            take_step: Any = bare_step(self.optimizer) if is_ours else self.optimizer.step
            with torch.inference_mode() if own_code else torch.no_grad():
                self._collect(self._take_steps(take_step))
                if self.done:  # also where every seed has stopped before the last step
                    self.escape.finish()

    def _take_steps(self, take_step: Callable[[Evaluator], Tensor]) -> list[_Measured]:
        step, total = self.steps_done, self.total_steps
        evaluator, schedule, escape = self.evaluator, self.schedule, self.escape
        plain = self.optimizer if isinstance(self.optimizer, PlainLoop) else None
        measured = [self._measure(0)] if step == 0 and not self.problem.steps_per_epoch else []
        end, deadline = min(step + self.block_steps, total), time.monotonic() + _BLOCK_SECONDS
        logged, self._since = self.problem.next_logged(step, self._log_every), jit.clock()
        while step < end:
            if step and self._make_compiled:
                parts = self.problem, evaluator, self.optimizer, self.x, schedule
                self._compiled = compiled = self._compiled or self._make_compiled(*parts)
                step = compiled.take(step, min(end, logged), _BLOCK_SECONDS)
            else:
                evaluator.select(step)
                escape.before_step(step)
                if plain:
                    plain.keeps_gradient = step + 1 in (logged, total)
                evaluator.took_step(losses := escape.after_step(take_step(escape.closure)))
                self._check_gradients()
                if step == 0:
                    self._first_loss = losses.tolist()
                step += 1
                if schedule:
                    schedule.took_step(step, losses, evaluator)
            if step == total:
                escape.finish()
            if step in (logged, total):
                self._stop_clock()
                if plain:
                    plain.take_point(0)
                measured.append(self._measure(step))
                logged, self._since = self.problem.next_logged(step, self._log_every), jit.clock()
            if time.monotonic() > deadline:
                break
        self._stop_clock()
        if plain:
            plain.take_point(0)
        self.steps_done = step
        return measured

    def _stop_clock(self) -> None:
        if self.x.is_cuda:
            torch.cuda.synchronize(self.x.device)
        self._seconds += jit.clock() - self._since

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        """Inside, ``x`` has the weights that an optimizer with an ``eval()`` wants evaluated."""
        whole = self.optimizer
        rows = range(len(self.seeds)) if isinstance(whole, SeedBySeed) else ()
        if not has_eval_mode(self._optimizers[0]):
            yield
            return
        with ExitStack() as stack:
            for row in rows:
                stack.callback(whole.take_point, row)  # type: ignore[attr-defined]
            stack.enter_context(in_eval_mode(self._optimizers))
            for row in rows:
                whole.take_point(row)  # type: ignore[attr-defined]
            yield

    @contextmanager
    def _as_scored(self) -> Iterator[None]:
        with self._averaged(), self.evaluator.measuring(has_eval_mode(self._optimizers[0])):
            yield

    def _measure(self, step: int) -> _Measured:
        """The logged values at this step. They stay on the device until the block ends."""
        with self.escape.decided(), self._as_scored():
            values = self.evaluator.measure()
            counts = [n for view, _ in self.activities for n in view.perturbations_by_seed]
            is_due = step == self.total_steps or occupation.is_due(step, self._whole_interval)
            snapshot = occupation.take(step, self.activities) if is_due else None
            probed = self._probes.columns(step) if self._probes else {}
            x = self.x.detach().clone() if self._recording and self._recording.has_x else None
        uncounted = 0 if all(map(never_perturbs, self._optimizers)) else math.nan
        known: dict[str, Any] = {"perturbations": counts or [uncounted] * len(self.seeds)}
        known["grad_evals"] = self.evaluator.grad_evals
        known["seconds"] = [round(self._seconds, 6)] * len(self.seeds)
        if self.schedule:
            known["lr"] = self.schedule.rates(len(self.seeds))
        return _Measured(step, values, known | self.escape.counts() | probed, snapshot, x)

    def _collect(self, measured: list[_Measured]) -> None:
        if not measured:
            return
        if self.recipe.is_theory:
            views = [view for view, _ in self.activities]
            self.tally.terminated_step = [t for v in views for t in v.terminated_step_by_seed]
        table = torch.stack([v.double() for one in measured for v in one.on_device.values()])
        rows = iter(table.tolist())
        for step, values, known, snapshot, x in measured:
            columns = {name: next(rows) for name in values}
            self.new_points.append(Point(step, columns | known))
            self.tally.add(self.new_points[-1])
            self.new_snapshots += [snapshot] if snapshot else []
            for seed, row in zip(self.seeds, x.cpu().numpy(), strict=True) if x is not None else ():
                self.trajectories.add(seed, step, row)
            if self.tally.all_stopped:
                break

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        del checkpoint["loops"]  # they count blocks, which a resumed run need not repeat
        losses = self.evaluator.epoch_losses
        checkpoint["run"] = {
            "steps_done": self.steps_done,
            "tally": dataclasses.asdict(self.tally),
            "epoch_losses": torch.vstack(losses) if losses else [],
            "grad_evals": self.evaluator.grad_evals,
            "seconds": self._seconds,
            "first_loss": self._first_loss,
            "evaluator": self.evaluator.state_dict(),
            "layout": self.problem.layout,
            "optimizers": list(map(optimizer_state.save, self._optimizers)),
            "by_layer": self.recipe.by_layer,
            **({"schedulers": self.schedule.state_dict()} if self.schedule else {}),
            **({"escape": self.escape.state_dict()} if self._escape else {}),
        }
        if has_eval_mode(self._optimizers[0]):
            with self._as_scored():
                checkpoint["run"]["averaged"] = {"x": self.x.detach().clone()}
                checkpoint["run"]["averaged_evaluator"] = self.evaluator.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._saved = saved = checkpoint["run"]
        self.steps_done, self.tally = saved["steps_done"], Tally(**saved["tally"])
        self._first_loss = saved.get("first_loss", self._first_loss)
        self.recipe.by_layer = saved.get("by_layer", False)
        self._seconds = saved.get("seconds", checkpoint["callbacks"]["Recorder"]["train_seconds"])


def bare_step(optimizer: Optimizer) -> Step:
    """``optimizer.step`` without torch's hooks and checks, for an optimizer with one parameter.

    At the size of the built-in problems, those cost as much as the step itself.
    """
    unwrapped = partial(inspect.unwrap(type(optimizer).step), optimizer)
    has_operator = hasattr(torch, "_fused_adam_") and hasattr(torch, "_fused_adamw_")  # private
    if isinstance(optimizer, Adam) and optimizer.param_groups[0]["fused"] and has_operator:
        return _fused_adam(optimizer, unwrapped)
    return unwrapped


def _fused_adam(optimizer: Adam, first_step: Step) -> Step:
    """The one operator that ``Adam(fused=True)`` and ``AdamW(fused=True)`` end in."""
    (group,) = optimizer.param_groups
    (x,) = group["params"]
    state, one = optimizer.state[x], torch.ones(())  # a Python number would be wrapped each time
    operator = torch._fused_adamw_ if decouples_weight_decay(optimizer) else torch._fused_adam_

    def step(closure: Callable[[], Tensor]) -> Tensor:
        if not state:  # torch makes it
            return first_step(closure)
        losses, (beta1, beta2) = closure(), group["betas"]
        largest = [state["max_exp_avg_sq"]] if group["amsgrad"] else []
        moments = [state["exp_avg"]], [state["exp_avg_sq"]], largest
        options = {key: group[key] for key in ("lr", "weight_decay", "eps", "amsgrad", "maximize")}
        steps = [state["step"].add_(one)]
        operator([x], [x.grad], *moments, steps, beta1=beta1, beta2=beta2, **options)
        return losses

    return step
