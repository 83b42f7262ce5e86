"""A trial beside the run, for ``step(function)``: a copy of the run that takes each step too.

1. The first step is a rehearsal. The copy is not yet pushed, so it must repeat the real step.
2. The move changes the copy's weights for some steps, and then the optimizer has them alone.
3. A copy whose loss is clearly under the real run's, on the same batches, goes live on probation.
   The old run waits, and comes back unless half of the gain holds.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.hooks import RemovableHandle

from pgdot.escape import readings
from pgdot.escape.lockstep import OtherRankFailed, lockstep
from pgdot.escape.pushes import PUSH_EVERY, Pushes
from pgdot.escape.resampling import resample
from pgdot.escape.side_effects import Saved, SideEffects
from pgdot.escape.snapshot import Snapshot, family, hooked_family, version
from pgdot.escape.stall import READ_EVERY, History, Plateau
from pgdot.escape.verdict import WINDOW, Evidence, Trial
from pgdot.optim import ranks, shards
from pgdot.optim.curvature import forget_curvature

PROBATION = 2 * WINDOW  #: steps

NO_MEMORY = "there is no memory for a copy of the run"
NOT_REPEATABLE = "a second call of the step from the same state did not repeat the first"
NOT_FIXED = "the loss is no fixed objective"
TAKEN_BACK = "the gain did not hold when it went live"
HIDDEN_OPTIMIZER = "the step runs a second optimizer, whose state is out of reach"
#: No trial follows these.
FINAL_REASONS = (NO_MEMORY, NOT_REPEATABLE, NOT_FIXED, TAKEN_BACK, HIDDEN_OPTIMIZER)
DRAWS_BATCH = "the step draws its own batch"
CANNOT_COPY = "the state of the run cannot be copied"


def is_out_of_memory(error: BaseException) -> bool:
    is_host = isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    return is_host or isinstance(error, MemoryError | torch.OutOfMemoryError)


def _deviation(values: list[float]) -> float:
    mean = fmean(values)
    return math.hypot(*(value - mean for value in values)) / math.sqrt(len(values))


class SideTrial:
    """Making one copies the state. Call ``before`` and ``after`` around each real step."""

    @torch.no_grad()
    def __init__(
        self,
        params: list[Tensor],
        optimizer: Optimizer,
        model: nn.Module | None,
        *,
        start: int,
        move: str,
        push_steps: int,
        rest_steps: int,
        stream: int,
        plateau: Plateau,
    ) -> None:
        self.params, self._optimizer, self._model = params, optimizer, model
        self.start, self.move, self._stream = start, move, stream
        self._push_steps, self._rest_steps = push_steps, rest_steps
        self.steps = 0
        self.went_live: int | None = None  #: after how many steps
        self._evidence = Evidence(plateau, plateau.lr)  # of the trial's losses
        self._real_losses: list[float] = []  # of the same steps
        self._live_losses: list[float] = []
        self._best = (0.0, 0)  # of a resampling: the gain, and the attempt
        self._other_weights: float | None = None  # their checksum
        self._snapshot = Snapshot(params, optimizer, model)
        self._pushes = None
        if move != "resample":
            self._pushes = Pushes(params, self._snapshot.params, move, stream)
        self._grads: list[Tensor | None] = [None] * len(params)
        # The rest is about the current step, and is not saved.
        self._effects: SideEffects | None = None
        self._before: Saved | None = None
        self._real_state: Saved | None = None  # these two while the copy is in the model
        self._real_grads: list[tuple[Tensor | None, Tensor | None]] | None = None
        self._versions: tuple[Any, list[Any]] | None = None
        self._hook: RemovableHandle | None = None
        self._stepped: list[int] = []
        self._first_rates: list[float] = []

    def __getstate__(self) -> dict[str, Any]:
        self._follow_the_user()
        return vars(self) | dict.fromkeys(("_versions", "_effects", "_before", "_hook"))

    def fits(self, params: list[Tensor]) -> bool:
        return self._snapshot.fits(params)

    @property
    def _device(self) -> torch.device:
        return self.params[0].device

    # Running the copy

    @torch.no_grad()
    def before(self, roots: Iterable[Any]) -> str | None:
        """Note the state that the real step starts from. Gives a reason not to run it twice."""
        self.release()
        self._follow_the_user()
        self._effects = SideEffects(roots, self.params, self._optimizer, self._model)
        if name := self._effects.iterator:
            return f"{DRAWS_BATCH}, with next({name})"
        self._before, self._first_rates = self._effects.save(), self._rates()
        self._hook = self._watch_optimizers()
        return None

    def _watch_optimizers(self) -> RemovableHandle:
        """From now on, note each optimizer that takes a step."""
        self._stepped = stepped = []
        note = torch._disable_dynamo(lambda optimizer, *_: stepped.append(id(optimizer)))
        return register_optimizer_step_post_hook(note)

    def release(self) -> None:
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    def _grad_versions(self) -> list[Any]:
        return [None if p.grad is None else version(p.grad) for p in self.params]

    def _follow_the_user(self) -> None:
        """What the user's code did between two steps, such as zero_grad(), holds for the copy."""
        if self.went_live is not None:
            return
        if self._versions is not None:
            self._snapshot.copy_changes(self._versions[0])
        for i, now in enumerate(self._grad_versions()):
            if self._versions is None or now != self._versions[1][i]:
                grad = self.params[i].grad
                self._grads[i] = None if grad is None else grad.detach().clone()

    def _show_the_copy(self) -> None:
        assert self._effects is not None and self._before is not None
        self._real_state = self._effects.save()
        # DDP may keep a gradient in a view of its bucket, which the next backward overwrites.
        grads = (param.grad for param in self.params)
        self._real_grads = [
            (g, g.clone() if g is not None and g._is_view() else None) for g in grads
        ]
        self._before.restore()
        self._snapshot.show(the_copy=True)
        for param, grad in zip(self.params, self._grads, strict=True):
            param.grad = grad

    @torch.no_grad()
    def show_the_real_run(self) -> None:
        """From any point of a step. If interrupted, a second call mends all."""
        self.release()
        self._snapshot.show(the_copy=self.went_live is not None)
        for param, (grad, values) in zip(self.params, self._real_grads or (), strict=False):
            param.grad = grad if grad is None or values is None else grad.copy_(values)
        if self._real_state is not None:
            self._real_state.restore()
        self._real_grads = self._real_state = None

    @torch.no_grad()
    def rewind(self) -> None:
        """Undo a real step that failed in the rehearsal, while the copy is still its twin."""
        assert self.steps == 0 and self._before is not None
        self._show_the_copy()
        self._real_grads = self._real_state = None
        self.release()

    def after(
        self, loss: readings.Value, step: Callable[[], Any], history: History, is_pure: bool
    ) -> Trial | None:
        """Take the step on the copy too. Gives the verdict, once there is one.

        ``history`` is the real run's. ``is_pure``: the step is known to depend on nothing but the
        weights and the step's number, so the rehearsal need not be checked.
        """
        assert self._effects is not None
        self.release()
        real_stepped, real_rates = self._stepped, self._rates()
        is_hidden = not is_pure and set(real_stepped) - set(map(id, self._effects.optimizers))
        if ranks.on_any(bool(is_hidden), self._device):
            return self.close(HIDDEN_OPTIMIZER)
        self._hook = self._watch_optimizers()
        own, failure = self._call(step)
        # A step that counts its calls does other things the second time. A scaler may skip steps.
        is_alike = self._stepped == real_stepped or self._effects.has_scaler
        if self.steps == 0:  # later, the step size may follow the loss
            is_alike = is_alike and self._rates() in (real_rates, self._first_rates)
        with torch.no_grad():
            self._grads = [p.grad for p in self.params]
            self._grads = [g.clone() if g is not None and g._is_view() else g for g in self._grads]
        self.show_the_real_run()
        self._versions = self._snapshot.versions(), self._grad_versions()
        self.steps += 1
        real, own = readings.read([loss, own], self._device)
        if self.steps == 1:
            is_alike = is_alike and abs(own - real) <= self._rounding(real)
        verdict = self._judge(real, own, failure, is_alike or is_pure, history)
        self._effects = self._before = None
        return verdict

    def _rates(self) -> list[float]:
        return [float(lr) for lr in readings.step_sizes(self._optimizer)[0]]

    def _call(self, step: Callable[[], Any]) -> tuple[readings.Value, str | None]:
        """The copy's loss, and why it has none. The copy stays in the model."""
        assert self._effects is not None
        loss: readings.Value = math.nan
        failure = None
        try:
            with lockstep(self._effects.modules, self._device):
                with torch.no_grad():
                    self._show_the_copy()
                with self._moving():
                    loss = readings.scalar(step(), is_returned=True)
        except OtherRankFailed:
            failure = "its step raised an exception"
        except Exception as error:
            failure = f"its step raised {error!r}"[:200]
            if is_out_of_memory(error):
                failure = NO_MEMORY
        if failure and ranks.several():  # the ranks' records must agree
            is_memory = ranks.on_any(failure == NO_MEMORY, self._device)
            failure = NO_MEMORY if is_memory else "its step raised an exception"
        return loss, failure

    @contextmanager
    def _moving(self) -> Iterator[None]:
        """Move the weights right after the optimizer has, so that the step's own clamp follows."""
        members, has_moved, saw_gradients = hooked_family(self._optimizer), False, False

        @torch._disable_dynamo
        @torch.no_grad()
        def after_optimizer(member: Optimizer, *_: object) -> None:
            nonlocal has_moved, saw_gradients
            if self._pushes and self.steps and any(p.grad is not None for p in self.params):
                if self.steps % PUSH_EVERY == 0:
                    self._pushes.mark_coordinates_with_gradient(by_gradient=True)
                saw_gradients = True
            if member is members[0] and not has_moved:
                has_moved = True
                self._move(saw_gradients)

        with ExitStack() as stack:
            for member in members:
                stack.enter_context(member.register_step_post_hook(after_optimizer))
            yield
        if not has_moved:  # the optimizer runs no hooks, or did not step
            with torch.no_grad():
                self._move(saw_gradients)

    def _move(self, saw_gradients: bool) -> None:
        if self.steps > self._push_steps:
            return
        is_last = self.steps == self._push_steps
        if self._pushes is None:
            attempt = self._best[1] if is_last else self.steps
            resample(self.params, self._snapshot.params, self._stream, attempt)
        elif self.steps == 0:
            self._pushes.begin()
        elif self.steps % PUSH_EVERY:
            return
        else:
            if not saw_gradients:
                has_gradients = any(param.grad is not None for param in self.params)
                self._pushes.mark_coordinates_with_gradient(by_gradient=has_gradients)
            if is_last:
                self._pushes.restore_unused_coordinates()
                self._pushes = None
            else:
                gain, tolerance = self._gain(READ_EVERY), self._evidence.tolerance
                self._pushes.push((gain < -tolerance) - (gain > tolerance))
        for member in family(self._optimizer):
            forget_curvature(member)

    # The verdict

    def _gain(self, count: int = WINDOW) -> float:
        """How far the copy's latest losses lie under the real run's, on the same batches."""
        pairs = zip(self._real_losses[-count:], self._evidence.losses[-count:], strict=True)
        return fmean([real - own for real, own in pairs] or [0.0])

    def _judge(
        self, real: float, own: float, failure: str | None, is_alike: bool, history: History
    ) -> Trial | None:
        if failure or not math.isfinite(real + own):
            return self.close(failure or "the loss was not finite", own)
        self._evidence.add(own, self._evidence.lr)
        self._real_losses = [*self._real_losses[1 - 2 * WINDOW :], real]
        if ranks.on_any(not is_alike, self._device):
            return self.close(NOT_REPEATABLE)
        if self._other_weights is None:
            self._other_weights = self._checksum()
        bar = self._bar(history)
        resting = self.steps - 1 - self._push_steps
        if self.move == "resample" and resting <= 0:
            return self._judge_attempt(real - own, bar, is_last=resting == 0)
        if resting < WINDOW or resting % PUSH_EVERY:
            return None
        if (gain := self._gain()) > bar:
            return self._go_live()
        if resting < self._rest_steps:
            return None
        # It goes on for as long as the gap is closing fast enough.
        closing = 2 * (gain - self._gain(2 * WINDOW))  # from one window to the next
        ahead = min(2 * self._rest_steps, 6 * self._rest_steps - resting)
        if ahead <= 0 or gain + closing * ahead / WINDOW <= bar:
            return self.close("not clearly lower")
        return None

    def _bar(self, history: History) -> float:
        """The least gain that wins: more than noise, and than the run will soon gain by itself."""
        own, real = (_deviation(x[-WINDOW:]) for x in (self._evidence.losses, self._real_losses))
        # With small batches the plateau's noise can be as large as any gain. An escape ends it.
        calming = max(0.5, own / real) if own < real else 1.0
        spread, latest = history.spread(), self._real_losses
        if len(latest) == 2 * WINDOW:  # a jump of the loss, some time ago, is no noise
            means = [fmean(latest[i : i + READ_EVERY]) for i in range(0, len(latest), READ_EVERY)]
            spread = min(spread, 2 * _deviation(means))
        self._evidence.plateau = self._evidence.plateau._replace(spread=calming * spread)
        return max(self._evidence.tolerance, 3 * history.latest_fall())

    def _rounding(self, loss: float) -> float:
        """How far two equal steps may differ. A GPU adds in no fixed order."""
        noise = self._evidence.plateau.spread * math.sqrt(READ_EVERY)
        return 1e-6 * abs(loss) + (0 if self._device.type == "cpu" else 0.05 * noise)

    def _judge_attempt(self, gain: float, bar: float, is_last: bool) -> Trial | None:
        if is_last:
            return None if self._best[0] else self.close("not clearly lower")
        if gain > max(bar, self._best[0]):
            self._best = gain, self.steps - 2  # it was placed in the step before
            # Give the other rows a turn too, and then go on from the best.
            self._push_steps = min(self._push_steps, self.steps + 2 * READ_EVERY)
        return None

    @torch.no_grad()
    def _checksum(self) -> float:
        """Of the trainable weights that the step uses outside the model, such as a GAN's critic."""
        assert self._effects is not None
        inside = set(self._model.parameters()) if self._model is not None else ()
        weights = (p for p in self._effects.other_weights if isinstance(p, nn.Parameter))
        others = [p for p in weights if p not in inside and p.grad is not None]
        return math.fsum(shards.local(p).abs().sum().item() for p in others)

    def _go_live(self) -> Trial | None:
        assert self._effects is not None
        is_moving = self._effects.samples_actions or self._checksum() != self._other_weights
        if ranks.on_any(is_moving, self._device):
            return self.close(NOT_FIXED)
        self._grads, self._pushes = [], None
        self._snapshot.show(the_copy=True)
        self.went_live = self.steps
        return None

    def judge_live(self, loss: readings.Value) -> Trial | None:
        """In place of ``before`` and ``after``, once the copy has gone live."""
        self.steps += 1
        self._live_losses += readings.read([loss], self._device)
        losses, gain = self._live_losses, self._gain()
        latest = losses[-WINDOW:]
        # A few losses are noisy, so they must be further off.
        doubt = self._evidence.tolerance * (math.sqrt(WINDOW / len(latest)) - 1)
        if not sum(latest) / len(latest) <= self._evidence.mean() + gain / 2 + doubt:
            self.went_live = None
            self.show_the_real_run()
            return self.close(TAKEN_BACK, sum(latest) / len(latest))
        return self.close("clearly lower") if len(losses) == PROBATION else None

    def close(self, reason: str, loss: float | None = None) -> Trial:
        """The run that is live stays. So this never changes the weights."""
        self.release()
        before = fmean(self._real_losses[-WINDOW:] or [self._evidence.plateau.level])
        after = self._evidence.mean() if loss is None else loss
        kept = self.went_live is not None
        return Trial(self.start, self.start + self.steps, self.move, before, after, kept, reason)

    # Saving

    @torch.no_grad()
    def state_dict(self) -> dict[str, Any]:
        self._follow_the_user()
        plan = {"start": self.start, "move": self.move, "stream": self._stream}
        return {
            "plan": plan | {"push_steps": self._push_steps, "rest_steps": self._rest_steps},
            "progress": (self.steps, self.went_live, self._best, self._other_weights),
            "evidence": self._evidence.state_dict(),
            "losses": (self._real_losses, self._live_losses),
            "snapshot": self._snapshot.state_dict(),
            "pushes": self._pushes and self._pushes.state_dict(),
        }

    @classmethod
    @torch.no_grad()
    def restored(
        cls, params: list[Tensor], optimizer: Optimizer, model: nn.Module | None, state: Any
    ) -> "SideTrial":
        evidence = Evidence.restored(state["evidence"])
        trial = cls(params, optimizer, model, **state["plan"], plateau=evidence.plateau)
        trial._evidence = evidence
        trial.steps, trial.went_live, trial._best, trial._other_weights = state["progress"]
        trial._real_losses, trial._live_losses = map(list, state["losses"])
        trial._snapshot.load_state_dict(state["snapshot"], is_shown=trial.went_live is not None)
        if state["pushes"] and trial._pushes:
            trial._pushes.load_state_dict(state["pushes"])
        else:
            trial._pushes = None
        return trial


def from_in_place(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a trial in place, which has been set aside, as that of one beside the run."""
    plan, steps = state["plan"], max(1, state["progress"][0])
    push_steps = plan["push_steps"] if state["pushes"] else steps - 1
    lengths = {"push_steps": push_steps, "rest_steps": 2 * WINDOW}
    return state | {
        "plan": {"start": plan["start"], "move": plan["move"], "stream": 0} | lengths,
        "progress": (steps, None, (0.0, 0), None),
        "evidence": state["evidence"] | {"losses": []},  # they have no partners
        "losses": ([], []),
    }
