"""``escape=`` under the Trainer: the fit's module is shown to it as a stacked run of one seed."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from pgdot.lightning_internals import Loops, around, callback, lightning_of
from pgdot.optim.backend import ranks
from pgdot.problems.base import Evaluator
from pgdot.problems.user.lightning import Lightning
from pgdot.stuck.replay.obstacles import CannotUndo
from pgdot.stuck.replay.undo import UndoLog
from pgdot.stuck.sweep import rivals, trials
from pgdot.stuck.sweep.kinds import ESCAPES
from pgdot.training.seed_by_seed import SeedBySeed


class _TheOptimizer(SeedBySeed):
    """The module's own parameters, with ``x`` as room for an escape to write new values in."""

    def __init__(self, problem: Lightning, x: Tensor, params: list[Tensor], optimizer: Any) -> None:
        self._problem, self._flat, self.optimizers = problem, False, [optimizer]
        self._params, self._points = [params], [problem.split(x[0])]


class _TheFit(Evaluator):
    def __init__(self, module: Any, x: Tensor, seed: int) -> None:
        super().__init__(x, x.new_empty(0), [seed])
        self.state = SimpleNamespace(modules=[module])
        self.batch: tuple[Any, int] = None, 0  #: with its index

    def reevaluate(self, rows: list[int]) -> Tensor:
        """Only so that an escape can watch the forward pass."""
        module = self.state.modules[0]
        trainer = module.trainer

        def step() -> None:
            vars(module)["log"] = lambda *_, **__: None
            with trainer.precision_plugin.train_step_context():
                module.training_step(*Loops(trainer).step_arguments(*self.batch))

        try:
            UndoLog(may_delegate=True).run(step, [module, self.batch])
        except CannotUndo as stop:
            raise RuntimeError(f"the step cannot be called again, since {stop.failure}") from None
        return self._losses

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class _Beside(trials.Beside):
    """The callback for users' own Trainers takes the trials' steps."""

    def before_step(self, step: int) -> None:
        pass

    def after_step(self, losses: Tensor) -> Tensor:
        return losses

    def attach(self, trainer: Any) -> None:
        from pgdot.stuck.integrations.lightning import PerturbOnPlateauCallback

        driver = PerturbOnPlateauCallback()
        driver.escape = self._seeds[
            0
        ]  # the run keeps its state, and its trials see no validation data
        hooks = "on_train_batch_start", "on_train_batch_end", "on_exception"
        pl = lightning_of(trainer.lightning_module)
        trainer.callbacks.append(callback(pl, **{name: getattr(driver, name) for name in hooks}))


class FitEscape:
    """Make it once the Trainer has its optimizer."""

    def __init__(self, spec: Any, problem: Lightning, trainer: Any, seed: int) -> None:
        module = trainer.lightning_module
        self._params, self._problem = problem.parameters_of(module), problem
        x = torch.zeros(1, problem.d, dtype=self._params[0].dtype, device=module.device)
        self._fit = _TheFit(module, x, seed)
        optimizer = _TheOptimizer(problem, x, self._params, trainer.optimizers[0])
        kind = _Beside if spec.kind == "beside" else ESCAPES[spec.kind]
        self.escape = kind(spec, problem, self._fit, optimizer)
        if isinstance(self.escape, _Beside):
            self.escape.attach(trainer)
        around(Loops(trainer).validation, "run", self._validate)

    def _validate(self, run: Any) -> Any:
        with self.decided():
            return run()

    @contextmanager
    def decided(self) -> Iterator[None]:
        with self.escape.decided():
            yield

    @torch.no_grad()
    def before_step(self, step: int, batch: Any, index: int) -> None:
        self._fit.select(step)
        self._fit.batch = batch, index
        self.escape.before_step(step)
        self._fit.batch = None, 0

    @torch.no_grad()
    def change_gradient(self) -> None:
        if isinstance(self.escape, rivals.GradientNoise):
            noise, deviation = rivals.gradient_noise(self._fit, 0, self.escape.spec)
            for param, part in zip(self._params, self._problem.split(noise), strict=True):
                if param.grad is not None:
                    param.grad.add_(part, alpha=deviation)

    @torch.no_grad()
    def after_step(self, losses: list[tuple[Tensor, int]]) -> list[tuple[Tensor, int]]:
        """The losses of a step's batches, with their sizes, as they count for the log."""
        if not losses:
            return losses
        mean = ranks.mean(torch.stack([loss.reshape(()).double() for loss, _ in losses]).mean())
        shown = self.escape.after_step(mean[None])[0]
        return losses if shown == mean else [(shown, size) for _, size in losses]

    @torch.no_grad()
    def finish(self) -> None:
        self.escape.finish()
