"""One seed under Lightning's own ``fit``, ``validate`` and ``test``, watched from outside."""

import math
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgdot import experimental, jit
from pgdot.config import schema
from pgdot.errors import InputError, brief
from pgdot.lightning_internals import Loops, around, overrides
from pgdot.optim import PerturbedOptimizer
from pgdot.optim.backend import ranks
from pgdot.optim.interop.eval_mode import in_eval_mode
from pgdot.optim.interop.optimizers import never_perturbs
from pgdot.planning import build_trainer
from pgdot.planning.build_problem import starting_point
from pgdot.planning.build_trainer import TRAINING_LOSS
from pgdot.planning.plan import Plan
from pgdot.planning.rehearsal import named_sources
from pgdot.problems.user.lightning import Lightning
from pgdot.problems.user.lightning_scores import batch_size, column_of, loss_in
from pgdot.put_back import putting_back
from pgdot.random_state import restore_generators, save_generators
from pgdot.results.metrics import finite
from pgdot.training import occupation, optimizer_state
from pgdot.training.checkpoint import StartOver
from pgdot.training.trainer.averaged import AveragedWeights
from pgdot.training.trainer.batch_order import BatchOrder
from pgdot.training.trainer.epoch_log import EpochLog, gradient_norm
from pgdot.training.trainer.module_state import ModuleState, restore, uncounted
from pgdot.training.trainer.scoring import Scoring

Row = dict[str, float]


class Measured(NamedTuple):
    """At one logged step."""

    row: Row
    snapshot: occupation.Snapshot | None
    x: np.ndarray | None


class SeedFit:
    """``saved`` is a checkpoint to go on from.

    It calls ``on_row`` at each logged epoch, and ``on_pause`` wherever ``checkpoint()`` would
    resume exactly: between two steps, and between two epochs. An exception there ends the fit.
    """

    def __init__(
        self,
        plan: Plan,
        seed: int,
        saved: dict[str, Any] | None,
        on_row: Callable[[int, Measured], None],
        on_pause: Callable[["SeedFit", bool], None],
    ) -> None:
        assert plan.trainer is not None and isinstance(plan.problem, Lightning)
        if saved and "obstacle" in saved["run"]:
            raise StartOver(saved["run"]["obstacle"])
        self._settings, self._problem, self._seed = plan.settings, plan.problem, seed
        self._saved, self._on_row, self._on_pause = saved, on_row, on_pause
        self._module, self._data = module, data = plan.problem.for_fit(seed)
        is_users = isinstance(plan.settings.problem, schema.Lightning)
        named = named_sources(plan.settings) if is_users else None
        self._scoring = Scoring(plan.problem, module, data, named)
        self.trainer = trainer = plan.trainer.make(module, seed, plan.folder.path / f"seed_{seed}")
        self._optimized = saved["run"]["optimized"] if saved else None
        plan.trainer.give_optimizer(module, seed, self._optimized)
        self._loops = loops = Loops(trainer)
        self._order, self._log = BatchOrder(trainer, loops, seed), EpochLog(loops)
        self._scoring.attach(trainer)
        self._escape: experimental.FitEscape | None = None
        self._is_automatic, self._rank = module.automatic_optimization, 0
        self._losses: list[tuple[Tensor, int]] = []  # of the step's batches, with their sizes
        self._calls = 0  # of training_step on this batch
        self._is_between_steps, self._is_mid_epoch, self._global_step = True, False, 0
        self._grad_norm: Tensor | None = None
        self._last_row: Measured | None = None
        self._recording, self._batch = plan.recording, (None, 0)  # the latest, for the probes
        self._can_continue = self._is_row_due = False
        self._costs: Row = {"grad_evals": 0, "seconds": 0.0}
        self._averaged, self._at_end = AveragedWeights(trainer, module, seed), ExitStack()
        self._recipe = plan.trainer
        self._restored: dict[str, Any] = {}  # the weights of a resumed fit, until it has started
        self._is_ours = plan.recipe is not None  # a module's own optimizers are its own business
        self.terminated_step: int | None = None
        self._first_loss = saved["run"]["record"].get("first_loss") if saved else None
        # Wrappers, since a callback would cost a small model a twentieth of its time.
        trainer.strategy.load_checkpoint = lambda *_, **__: self._saved
        trainer.strategy.load_optimizer_state_dict = self._load_optimizers
        loops.around_loading_callbacks(_or_start_over)
        around(trainer.strategy, "setup", self._set_up)
        around(trainer, "save_checkpoint", self._with_averaged_weights)
        around(loops.fit, "on_run_end", self._end_fit)
        around(trainer.strategy, "batch_to_device", self._transfer)
        loops.before_optimizer_step(self._before_optimizer_step)
        around(trainer.strategy, "training_step", self._training_step)
        around(loops.optimization, "run", self._evaluate)
        if not self._is_automatic:
            around(trainer.strategy, "backward", self._manual_backward)
        around(loops.fit, "on_run_start", self._start)
        around(loops.epoch, "advance", self._next_batch)
        around(loops.fit, "on_advance_end", self._end_epoch)
        around(loops.validation, "run", self._validate)
        if plan.settings.log_every < 1:
            around(loops.epoch, "on_advance_end", self._end_batch)

    @property
    def step(self) -> int:
        return int(self.trainer.global_step) if self._is_automatic else self._loops.batches

    def run(self) -> dict[str, Any]:
        """Returns the last checkpoint."""
        trainer, module, data = self.trainer, self._module, self._data
        self._problem.trainer = trainer
        try:
            # Lightning asks the strategy for that checkpoint, and so gets the one at hand.
            trainer.fit(module, data.train, data.val, data.datamodule, self._saved and "last.ckpt")
            if self._last_row is None:
                raise InputError(
                    "no step of the last epoch gave a loss: let training_step return it"
                )
            has_changed = not _are_equal(self._last_weights, module.state_dict())
            hooks = "on_train_end", "on_fit_end"
            if has_changed or any(overrides(module, name) for name in hooks):
                self._can_continue = False
            step, last = self.step, _cloned(self.checkpoint())
            last["run"]["optimizers"] = _cloned(self._last_optimizers)
            scores = self._scoring.after_fit(has_changed)
            last["run"]["only_tested"] = [
                name for name in scores if name not in self._scoring.latest
            ]
            self._on_row(step, _joined(self._last_row, scores))
            return last
        finally:
            self._problem.trainer = None
            self._at_end.close()

    def _end_fit(self, end: Any) -> None:
        """The hooks, the last checkpoint and the test all get an optimizer's averaged weights."""
        self._at_end.enter_context(self._averaged.in_place())
        self._last_weights = _cloned(self._module.state_dict())
        end()
        # Now, since the teardown moves their state to the CPU, and rebuilds its containers.
        self._last_optimizers = list(map(optimizer_state.save, self.trainer.optimizers))

    def _with_averaged_weights(self, method: Any, *arguments: Any, **options: Any) -> Any:
        with self._averaged.in_place():
            return method(*arguments, **options)

    # Starting and resuming

    @torch.no_grad()
    def _set_up(self, set_up: Any, trainer: Any) -> None:
        if trainer.state.fn == "fit":
            problem, module = self._problem, self._module
            problem.materialize(module, self._seed)
            is_given = problem.own_start or self._settings.initialization.kind == "normal"
            if self._saved is not None:  # as the checkpoint and the callbacks have left them
                self._restored = _cloned(module.state_dict())
            elif is_given:
                start = problem.split(starting_point(self._settings, problem, self._seed))
                for param, values in zip(problem.parameters_of(module), start, strict=True):
                    param.copy_(values)
        with torch.enable_grad():
            set_up(trainer)
        if trainer.state.fn == "fit":
            self._state, self._rank = ModuleState(self._module), trainer.global_rank
            if self._settings.escape:  # before the state is loaded: a restart needs a new one
                spec = self._settings.escape
                self._escape = experimental.FitEscape(spec, self._problem, trainer, self._seed)

    def _load_optimizers(self, saved: dict[str, Any]) -> None:
        states, more = saved["optimizer_states"], saved["run"].get("optimizers")
        optimizer_state.load(self.trainer.optimizers, states, more)

    def _start(self, start: Any) -> None:
        start()
        saved, self._saved = self._saved, None
        self._global_step = self.trainer.global_step
        self._averaged.adopt(self.trainer.optimizers if self._is_ours else [])
        self._saves_in_epoch = not (
            self._loops.step_draws_batches or build_trainer.acts_at_epoch_start(self.trainer)
        )
        if saved is None:
            return
        # Only now, since Lightning has called on_fit_start and on_train_start once more.
        self._module.load_state_dict(self._restored, strict=False)
        run, loops, self._restored = saved["run"], self._loops, {}
        if "unaveraged" in run:
            self._averaged.resume(run["unaveraged"])
        if len(run["ranks"]) != self.trainer.world_size:
            raise InputError(
                f"this run was begun on {len(run['ranks'])} device(s), and now has "
                f"{self.trainer.world_size}: resume it on as many, or add fresh=true"
            )
        own = run["ranks"][self._rank]
        restore(self._module, own["module"], self._module.device)
        self._log.load_state_dict(own["log"])
        self._order.load_state_dict(own["order"])
        loops.callback_metrics.update(own["callback_metrics"])
        self._scoring.latest, self.trainer.should_stop = run["validation"], run["should_stop"]
        self.trainer.uses_length |= run["uses_length"]
        unknown = {"grad_evals": math.nan, "seconds": saved["train_seconds"]}  # in earlier releases
        self._costs = dict(run.get("costs", unknown))
        if self._escape:
            self._escape.escape.load_state_dict(run["escape"])
        loops.align_reloading()
        if not run["is_mid_epoch"]:
            loops.forget_restart()

    def checkpoint(self) -> dict[str, Any]:
        """Lightning's, with all that it leaves out under "run". Every rank must call it."""
        own = {
            "module": self._state.state_dict(),
            "log": self._log.state_dict(),
            "order": self._order.state_dict(self._is_mid_epoch),
            "callback_metrics": {n: v.cpu() for n, v in self._loops.callback_metrics.items()},
        }
        escape = self._escape and self._escape.escape
        run = {
            "layout": self._problem.layout,
            "optimized": self._optimized,
            "ranks": ranks.gathered(own),
            "is_mid_epoch": self._is_mid_epoch,
            "validation": self._scoring.latest,
            "should_stop": self.trainer.should_stop,
            "uses_length": self.trainer.uses_length,
            "can_continue": self._can_continue,
            "costs": dict(self._costs),
            **({"escape": escape.state_dict()} if escape else {}),
        }
        if self._state.has_other_parameters():
            run["obstacle"] = "its parameters have been replaced, as pruning does"
        with self._averaged.in_place():
            run["optimizers"] = list(map(optimizer_state.save, self.trainer.optimizers))
            saved = self._loops.checkpoint() | {"run": run}
            if self._averaged.unaveraged:
                run["unaveraged"] = self._averaged.unaveraged
                return _cloned(saved)
            return saved

    def summary(self) -> dict[str, Any]:
        return {
            "steps_per_epoch": build_trainer.steps_per_epoch(self.trainer),
            "total_steps": build_trainer.total_steps(self.trainer),
            "terminated_step": self.terminated_step,
            "first_loss": self._first_loss,
            "state_bytes": optimizer_state.size_in_bytes(self.trainer.optimizers),
            "escape": self._escape.escape.summary() if self._escape else {},
        }

    # One batch

    def _next_batch(self, advance: Any, fetcher: Any) -> None:
        loops = self._loops
        if self._is_mid_epoch and self._is_between_steps and not fetcher.done:
            self._on_pause(self, self._saves_in_epoch)
        self._order.seed_batch(loops.batches, self._rank)
        self._is_mid_epoch = True
        started = jit.clock()
        advance(fetcher)
        self._after_batch()
        if self._grad_norm is not None and self._module.on_gpu:  # a row is due
            torch.cuda.synchronize(self._module.device)
        self._costs["seconds"] += jit.clock() - started

    def _transfer(self, transfer: Any, *args: Any, **options: Any) -> Any:
        batch = transfer(*args, **options)
        if self.trainer.training:
            self._before_batch(batch)
        return batch

    def _before_batch(self, batch: Any) -> None:
        if self._escape and self._is_between_steps:
            self._escape.before_step(self.step, batch, self._loops.batches_in_epoch)
        if self._escape:
            self._order.seed_batch(self._loops.batches, self._rank)
        if self._recording.probes:
            self._batch = batch, self._loops.batches_in_epoch
        self._log.weight = batch_size(batch) or 1

    def _evaluate(self, run: Any, *arguments: Any) -> Any:
        self._calls = 0
        return run(*arguments)

    def _training_step(self, training_step: Any, *arguments: Any) -> Any:
        """An optimizer may evaluate a batch again, as PGDOT does after a perturbation."""
        self._calls += 1
        if self._is_automatic:
            self._costs["grad_evals"] += 1
        if self._calls > 1 and self._is_automatic:
            return self._again(training_step, arguments)
        output = training_step(*arguments)
        if not experimental.is_extra_call() and (loss := loss_in(output)) is not None:
            if not self._is_automatic:
                self._losses = []
            self._losses.append((loss.detach(), self._log.weight))
        return output

    def _again(self, training_step: Any, arguments: tuple[Any, ...]) -> Any:
        """With the same dropout masks, and without counting for the logs."""
        if not self._recipe.needs_gradient_first:  # which sees to the masks itself
            self._order.seed_batch(self._loops.batches - 1, self._rank)
        weight, self._log.weight = self._log.weight, 0
        with uncounted(self._module):
            output = training_step(*arguments)
        self._log.weight = weight
        return output

    def _manual_backward(self, backward: Any, loss: Tensor, *args: Any, **options: Any) -> Any:
        """Unless ``training_step`` returns a loss, it is the sum of its backward passes'."""
        self._costs["grad_evals"] += 1
        earlier = self._losses[0][0] if self._losses else 0
        self._losses = [(earlier + loss.detach().sum(), self._log.weight)]
        return backward(loss, *args, **options)

    def _before_optimizer_step(self, optimizer: Any) -> None:
        trainer = self.trainer
        if self._escape:
            self._escape.change_gradient()
        is_last = trainer.is_last_batch or self._global_step + 1 == trainer.max_steps
        if not experimental.is_extra_call() and (is_last or self._is_logged_in_epoch()):
            self._grad_norm = gradient_norm(optimizer, self._loops.gradient_scale(optimizer))

    def _after_batch(self) -> None:
        trainer = self.trainer
        before, self._global_step = self._global_step, trainer.global_step
        self._is_between_steps = before != self._global_step or not self._is_automatic
        if not self._is_between_steps:
            return
        losses, self._losses = self._losses, []
        if before == 0 and losses and self._first_loss is None:
            self._first_loss = finite(losses[0][0].item())
        self._is_row_due = self._is_logged_in_epoch() and self.step != trainer.max_steps
        if self._escape:
            losses = self._escape.after_step(losses)
            if self.step == build_trainer.total_steps(trainer):
                self._escape.finish()  # before the last validation
        for loss, size in losses:
            self._log.add_loss(loss, size)
        if losses and self._settings.scheduler and self._settings.scheduler.interval == "step":
            self._loops.callback_metrics[TRAINING_LOSS] = ranks.mean(losses[-1][0])

    def _is_logged_in_epoch(self) -> bool:
        trainer, share = self.trainer, self._settings.log_every
        if share >= 1 or trainer.is_last_batch:
            return False
        per_epoch, batches = build_trainer.steps_per_epoch(trainer), self._loops.batches_in_epoch
        spacing = math.ceil((per_epoch or 0) * share) * trainer.accumulate_grad_batches
        return bool(spacing) and batches % spacing == 0

    def _end_batch(self, validate: Any, fetcher: Any) -> None:
        validate(fetcher)
        is_due, self._is_row_due = self._is_row_due and not self.trainer.should_stop, False
        loss, logged = self._log.so_far() if is_due else (None, {})
        if loss is not None:
            self._scoring.validate_aside()
            self._add_row(self._measure(loss, logged, has_snapshot=False))
            self._grad_norm = None

    def _validate(self, run: Any) -> Any:
        # Where log_every decides when it validates, a model must not remember that it did.
        undoing = nullcontext() if self._recipe.is_watched else putting_back(self._module)
        with self._averaged.in_place(), undoing:
            return run()

    def _add_row(self, measured: Measured) -> None:
        self._on_row(self.step, _joined(measured, self._scoring.latest))
        self._scoring.latest = {}

    # One epoch

    def _end_epoch(self, end_epoch: Any) -> None:
        self._log.weight = 1
        self._log.compute_metrics()
        if (loss := self._log.loss()) is not None:
            self._loops.callback_metrics[TRAINING_LOSS] = torch.tensor(loss)
        end_epoch()
        trainer, self._is_mid_epoch, self._is_between_steps = self.trainer, False, True
        (loss, logged), every = self._log.end_epoch(), self._settings.whole_log_every
        is_due = trainer.current_epoch % every == 0
        has_diverged = loss is not None and not math.isfinite(loss)
        if has_diverged or (is_due and self._has_terminated()):
            self._loops.fit.max_epochs, trainer.should_stop = 0, True  # whatever min_epochs says
        is_last = self._loops.fit.done
        if is_last and self._escape:
            self._escape.finish()
        if loss is not None and (is_due or is_last):
            has_snapshot = is_last or occupation.is_due(trainer.current_epoch, every)
            measured = self._measure(loss, logged, has_snapshot)
            if is_last:
                self._last_row = measured
            else:
                self._add_row(measured)
        self._grad_norm = None
        if is_last:
            self._can_continue = not trainer.should_stop and self.step != trainer.max_steps
        else:
            self._on_pause(self, True)

    def _ours(self) -> list[PerturbedOptimizer]:
        return [one for one in self.trainer.optimizers if isinstance(one, PerturbedOptimizer)]

    def _has_terminated(self) -> bool:
        steps = [one.activity.terminated_step_by_seed[0] for one in self._ours()]
        self.terminated_step = next((step for step in steps if step is not None), None)
        return self.terminated_step is not None

    def _measure(self, loss: float, logged: Row, has_snapshot: bool) -> Measured:
        trainer, escape, ours = self.trainer, self._escape, self._ours()
        norm = math.nan if self._grad_norm is None else self._grad_norm.item()
        row = {"loss": loss, "grad_norm": norm, **{column_of(n): v for n, v in logged.items()}}
        averaged = self._averaged
        as_scored = (
            averaged.in_place() if self._recording.probes else in_eval_mode(averaged.optimizers)
        )
        with escape.decided() if escape else nullcontext(), as_scored:
            is_known = all(one in ours or never_perturbs(one) for one in trainer.optimizers)
            total = sum(one.activity.perturbations for one in ours)
            row["perturbations"] = total if is_known else math.nan
            snapshot = None
            if ours and has_snapshot:
                params = [p for g in ours[0].param_groups for p in g["params"] if p.requires_grad]
                snapshot = occupation.take(self.step, [(ours[0].activity, params)])
            probed, x = self._probe()
        row |= self._costs | {"seconds": round(self._costs["seconds"], 6)}
        if trainer.lr_scheduler_configs:
            row["lr"] = float(trainer.optimizers[0].param_groups[0]["lr"])
        counts = escape.escape.counts() if escape else {}
        row |= {name: values[0] for name, values in counts.items()}
        return Measured(row | probed, snapshot, x)

    def _probe(self) -> tuple[Row, np.ndarray | None]:
        module, recording, probed, x = self._module, self._recording, {}, None
        if recording.probes:
            now, before = (
                self._problem.probe_input(module, self._seed, self.step, self._batch),
                save_generators(),
            )
            self._order.seed_batch(self._loops.batches - 1, self._rank)
            probed = recording.columns(now)
            restore_generators(before)
        if recording.has_x:
            flat = torch.cat([p.detach().flatten() for p in self._problem.parameters_of(module)])
            x = flat.to("cpu", torch.promote_types(flat.dtype, torch.float32)).numpy()
        return probed, x


def _or_start_over(load_callbacks: Callable[[], None]) -> None:
    try:
        load_callbacks()
    except Exception as error:  # as Lightning's own SpikeDetection does
        raise StartOver(f"a callback cannot load its state ({brief(error)})") from error


def _joined(measured: Measured, scores: Row) -> Measured:
    """A name that is logged in training and in validation is the validation's."""
    row = measured.row
    first = {name: row[name] for name in ("loss", "grad_norm")} | scores
    rest = {
        f"train/{name}" if name in scores else name: value
        for name, value in row.items()
        if name not in ("loss", "grad_norm")
    }
    return measured._replace(row=first | rest)


def _cloned(value: Any) -> Any:
    """A validation or a test that follows may write to the module's tensors."""
    return torch.utils._pytree.tree_map_only(Tensor, lambda t: t.detach().clone(), value)


def _are_equal(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """By value, since Lightning's weight averages write to ``.data``, which leaves no mark."""
    tensors = [name for name, value in one.items() if isinstance(value, Tensor)]
    if one.keys() != other.keys():
        return False
    return all(
        torch.equal(one[name].cpu().to_dense(), other[name].cpu().to_dense()) for name in tensors
    )
