"""A trial in place of the run, for ``step(loss)``: steps with pushes, then steps without.

If the loss is then lower but the step size has fallen, that may be the cause. A control follows:
the old weights train for as many steps, and the trial must beat those too.
"""

import math
import warnings
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from pgdot.optim.interop.callers import never_compiled
from pgdot.optim.interop.optimizers import forget_curvature, hookable_optimizers, nested_optimizers
from pgdot.stuck.escape.moves import PUSH_EVERY, Pushes
from pgdot.stuck.escape.stall import LR_BAND
from pgdot.stuck.escape.verdict import WINDOW, Evidence, Trial
from pgdot.stuck.replay.snapshot import Snapshot


class InPlaceTrial:
    """Copies the run when it is made. Then call ``begin``, or use ``restored`` instead."""

    @torch.no_grad()
    def __init__(
        self,
        params: list[Tensor],
        optimizer: Optimizer,
        model: nn.Module | None,
        *,
        start: int,
        push_steps: int,
        move: str,
        first_lr: float,
        stream: int,
        evidence: Evidence,
    ) -> None:
        self.params, self.evidence = params, evidence
        self.start, self.push_steps, self.move = start, push_steps, move
        self.steps, self._first_lr = 0, first_lr
        self._control: Evidence | None = None
        self._control_end = 0
        self.is_aside = False  #: whether the snapshot holds the trial, and the model the old state
        self._snapshot = Snapshot(params, optimizer, model)
        self._pushes: Pushes | None = Pushes(params, self._snapshot.params, move, stream)
        self._saw_gradients = False
        self._optimizer = optimizer
        # By the time of our step, the caller may have cleared the gradients.
        self._hooks = [
            member.register_step_post_hook(self._after_optimizer)
            for member in hookable_optimizers(self._optimizer)
        ]

    @torch.no_grad()
    def begin(self) -> None:
        assert self._pushes is not None
        self._pushes.begin()
        self._tell_the_optimizer()

    def _tell_the_optimizer(self) -> None:
        for member in nested_optimizers(self._optimizer):
            forget_curvature(member)

    @never_compiled
    @torch.no_grad()
    def _after_optimizer(self, *_: object) -> None:
        is_due = (self.steps + 1) % PUSH_EVERY == 0
        if self._pushes and is_due and any(p.grad is not None for p in self.params):
            self._pushes.mark_coordinates_with_gradient(by_gradient=True)
            self._saw_gradients = True

    @torch.no_grad()
    def step(self, loss: float, lr: float) -> Trial | None:
        """Go on after an optimizer step. Returns the verdict, once there is one."""
        self.steps += 1
        evidence = self.evidence
        if not math.isfinite(loss):
            return self.close(False, "the loss was not finite", loss)
        if not 1 / LR_BAND <= lr / self._first_lr <= LR_BAND:
            return self.decide("the step size changed")
        if self._control:
            self._control.add(loss, lr)
            return self._against_control(self._control) if self.steps == self._control_end else None
        evidence.add(loss, lr)
        if self._pushes and self.steps % PUSH_EVERY == 0:
            if not self._saw_gradients:  # an optimizer that runs no hooks
                self._pushes.mark_coordinates_with_gradient(by_gradient=False)
            if self.steps < self.push_steps:
                self._pushes.push(evidence.trend)
            else:
                self._stop_pushing()
            self._tell_the_optimizer()
        resting = self.steps - self.push_steps
        if resting < WINDOW or resting % PUSH_EVERY:
            return None
        if evidence.is_clearly_lower():
            if not evidence.lr_fall:
                return self.close(True, "clearly lower")
            self._control, self._control_end = Evidence(evidence.plateau, lr), 2 * self.steps
            self._exchange(aside=True)
            return None
        left = 2 * self.push_steps - resting
        if left <= 0 or (resting >= 2 * WINDOW and not evidence.can_get_there(left)):
            return self.close(False, "not clearly lower")
        return None

    def _against_control(self, control: Evidence) -> Trial:
        if self.evidence.is_clearly_lower(beyond=control.plateau.level - control.mean()):
            return self.close(True, "clearly lower, also than the control")
        return self.close(False, "the smaller step size explains the gain")

    def fits(self, params: list[Tensor]) -> bool:
        return self._snapshot.fits(params)

    def _stop_pushing(self) -> None:
        if self._pushes:
            self._pushes.restore_unused_coordinates()
        self._pushes = None

    def decide(self, reason: str) -> Trial:
        """End it early, on the losses so far."""
        beyond = self.evidence.most_from_lr_fall(sum(param.numel() for param in self.params))
        if self._control:
            beyond = max(beyond, self._control.plateau.level - self._control.mean())
        return self.close(self.evidence.is_clearly_lower(beyond), reason)

    @torch.no_grad()
    def close(self, keep: bool, reason: str, loss: float | None = None) -> Trial:
        self._exchange(aside=not keep)
        if keep:
            self._stop_pushing()
        self.release()
        after = self.evidence.mean() if loss is None else loss
        level = self.evidence.plateau.level
        return Trial(self.start, self.start + self.steps, self.move, level, after, keep, reason)

    def release(self) -> None:
        for hook in self._hooks:
            hook.remove()

    def set_aside(self, aside: bool) -> None:
        """Put the old state in the model, or bring the trial back. A control trains on the old."""
        self._exchange(aside or self._control is not None)

    def _exchange(self, aside: bool) -> None:
        if aside != self.is_aside:
            self._snapshot.exchange()
            self.is_aside = aside

    @torch.no_grad()
    def state_dict(self) -> dict[str, Any]:
        plan = {"start": self.start, "push_steps": self.push_steps, "move": self.move}
        return {
            "plan": plan | {"first_lr": self._first_lr},
            "progress": (self.steps, self.is_aside, self._saw_gradients, self._control_end),
            "evidence": self.evidence.state_dict(),
            "control": self._control and self._control.state_dict(),
            "snapshot": self._snapshot.state_dict(),
            "pushes": self._pushes and self._pushes.state_dict(),
        }

    @classmethod
    @torch.no_grad()
    def restored(
        cls, params: list[Tensor], optimizer: Optimizer, model: nn.Module | None, state: Any
    ) -> "InPlaceTrial":
        evidence = Evidence.restored(state["evidence"])
        trial = cls(params, optimizer, model, **state["plan"], stream=0, evidence=evidence)
        trial.steps, trial.is_aside, trial._saw_gradients, trial._control_end = state["progress"]
        trial._control = state["control"] and Evidence.restored(state["control"])
        try:
            trial._snapshot.load_state_dict(state["snapshot"])
        except ValueError:
            trial.release()
            raise
        trial._pushes = trial._pushes and trial._pushes.resumed(state["pushes"])
        return trial


class WarnIfUnsettled:
    """Warns if the model is evaluated, or training ends, while a trial in place is open."""

    def __init__(self, owner: object, model: nn.Module | None, trial: InPlaceTrial) -> None:
        self._trial = trial
        self.is_saved = False  #: whether a state dict has been taken since the last step
        self._finalizer = weakref.finalize(owner, self._at_the_end)
        self._hook = None
        if model is not None and model.training:
            self._hook = model.register_forward_pre_hook(self)

    def __call__(self, model: nn.Module, inputs: Any) -> None:
        if not model.training and not torch.compiler.is_compiling() and not self._trial.is_aside:
            warnings.warn(
                "the model is being evaluated in the middle of a PerturbOnPlateau trial: evaluate "
                "inside `with escape.decided():`, or call escape.settle() first",
                stacklevel=1,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Nothing, ()  # a copy of the model, such as a moving average, is not watched

    def _at_the_end(self) -> None:
        self._trial.release()
        self.cancel()
        if not self._trial.is_aside and not self.is_saved:
            warnings.warn(
                "training ended in the middle of a PerturbOnPlateau trial, so the weights may be "
                "worse than before it: call escape.settle() after the last step",
                stacklevel=1,
            )

    def cancel(self) -> None:
        self._finalizer.detach()
        if self._hook:
            self._hook.remove()


class _Nothing:
    def __call__(self, *_: object) -> None:
        pass

    cancel = __call__
