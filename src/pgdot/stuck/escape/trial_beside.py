"""A trial beside the run, for ``step(function)``: a copy of the run that takes each step too.

1. The first step is a rehearsal. The copy is not yet pushed, so it must repeat the real step.
2. The move changes the copy's weights for some steps, and then it trains without being moved.
3. A copy whose loss is clearly under the real run's, on the same batches, goes live on probation,
   if the safeguards let it. The old run waits, and comes back unless half of the gain holds.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import asdict
from statistics import fmean
from typing import Any, NamedTuple

import torch

from pgdot.optim.backend import ranks
from pgdot.optim.interop.optimizers import forget_curvature, nested_optimizers
from pgdot.stuck.escape.moves import PUSH_EVERY, Pushes, resample
from pgdot.stuck.escape.safeguards import LOOKS, Notice, Safeguards, Scrutiny
from pgdot.stuck.escape.stall import CREEPING, READ_EVERY, History, Plateau
from pgdot.stuck.escape.verdict import WINDOW, Evidence, Trial
from pgdot.stuck.escape.watched_run import WatchedRun
from pgdot.stuck.replay import host_scalars
from pgdot.stuck.replay.obstacles import Failure, Obstacle
from pgdot.stuck.replay.shadow import Call, Repetition, step_and_move
from pgdot.stuck.replay.undo import for_good

PROBATION = 2 * WINDOW  #: steps


class Verdict(NamedTuple):
    trial: Trial
    failure: Failure | None = None
    warning: tuple[Notice, str] | None = None


def _deviation(values: list[float]) -> float:
    mean = fmean(values)
    return math.hypot(*(value - mean for value in values)) / math.sqrt(len(values))


class SideTrial:
    """Copies the run when it is made. It has the three parts of a step that ``Driver`` has."""

    @torch.no_grad()
    def __init__(
        self,
        run: WatchedRun,
        safeguards: Safeguards,
        *,
        start: int,
        move: str,
        push_steps: int,
        rest_steps: int,
        stream: int,
        plateau: Plateau,
    ) -> None:
        self._run, self._safeguards, self.params = run, safeguards, run.params
        self.start, self.move, self._stream = start, move, stream
        self._push_steps, self._rest_steps = push_steps, rest_steps
        self.steps = 0
        self._evidence = Evidence(plateau, plateau.lr)  # of the trial's losses
        self._real_losses: list[float] = []  # of the same steps
        self._live_losses: list[float] = []
        self._best = (0.0, 0)  # of a resampling: the gain, and the attempt
        self._scrutiny = Scrutiny()
        self.shadow = run.copy(self.params)
        self._pushes = None
        if move != "resample":
            self._pushes = Pushes(self.params, self.shadow.snapshot.params, move, stream)
        # Of the present step.
        self._again = Repetition()
        self._shuffled: Repetition | None = None
        self._uncounted = 0

    @property
    def is_on_probation(self) -> bool:
        return self.shadow.is_live

    @property
    def _resting(self) -> int:
        """The steps since the last move."""
        return self.steps - 1 - self._push_steps

    def begin_step(self, steps_left: float) -> None:
        self.shadow.follow_the_user()
        is_leading = self._resting >= 0 and self._gain(READ_EVERY) > self._evidence.tolerance
        shuffles = is_leading and steps_left >= 2 and self._needs_shuffling()
        self._again, self._shuffled = Repetition(), Repetition() if shuffles else None
        self._uncounted = 1 + shuffles

    def count_calls(self) -> int:
        """Those of this step, once however many batches it has."""
        count, self._uncounted = self._uncounted, 0
        return count

    def repeat(self, call: Call) -> Verdict | None:
        """Take the step on the copy."""
        if self._shuffled is not None and not self._shuffled.failure:
            self.shadow.look(self._scrutiny.shuffling(call), self._shuffled, at_the_copy=False)
        is_due = self._scrutiny.watched < LOOKS or self._resting % READ_EVERY == 0
        if call.is_users and self._resting >= 0 and is_due and not self._safeguards.trusts_the_user:
            call = self._scrutiny.watching(call, self._run)
        self.shadow.train(call, self._again, self._step_and_move)
        if failure := self._again.failure:  # now, so that the real call has the copy's memory
            self.steps += 1
            return self.close(failure, math.nan)
        return None

    def end_step(
        self, loss: host_scalars.Value, combine: Callable[[list[Any]], Any], is_last: bool
    ) -> Verdict | None:
        """``loss`` is the real run's. Returns the verdict, once there is one."""
        self.steps += 1
        if self.is_on_probation:
            return self._judge_live(loss)
        self.shadow.mark()
        again, shuffled, device = self._again, self._shuffled, self._run.device
        others = (again, shuffled) if shuffled else (again,)
        real, own, *rest = host_scalars.read([loss, *(one.loss(combine) for one in others)], device)
        if not math.isfinite(real + own):
            return self.close("the loss was not finite", own)
        self._evidence.add(own, self._evidence.lr)
        self._real_losses = [*self._real_losses[1 - 2 * WINDOW :], real]
        if rest:
            is_usable = self._scrutiny.can_shuffle and math.isfinite(rest[0])
            self._scrutiny.can_shuffle = not ranks.on_any(not is_usable, device)
            self._scrutiny.rises.append(rest[0] - real)
        noise = self._evidence.plateau.spread * math.sqrt(READ_EVERY)
        if self.steps == 1 and ranks.on_any(not again.repeats(own, real, noise, device), device):
            return self.close(Failure(Obstacle.NOT_REPEATABLE))
        verdict = self._judge(real - own, self._bar(self._run.monitor.history))
        if is_last and not verdict and not self.is_on_probation:
            return self.close("the budget ran out")
        return verdict

    def _step_and_move(self, call: Call) -> Any:
        saw_gradients = False

        @for_good()  # the pushes go on from step to step
        def look() -> None:
            nonlocal saw_gradients
            if self._pushes and self.steps and any(p.grad is not None for p in self.params):
                if self.steps % PUSH_EVERY == 0:
                    self._pushes.mark_coordinates_with_gradient(by_gradient=True)
                saw_gradients = True

        loss = step_and_move(call, self._run.optimizer, lambda: self._move(saw_gradients), look)
        last = self._push_steps
        if call.ends_step and (
            self.steps == last or (self.move == "resample" and self.steps < last)
        ):
            with for_good():  # these moves give the copy weights of the real run's
                self.shadow.note_shared_weights()
        return loss

    @for_good()
    def _move(self, saw_gradients: bool) -> None:
        if self.steps > self._push_steps:
            return
        is_last = self.steps == self._push_steps
        if self._pushes is None:
            attempt = self._best[1] if is_last else self.steps
            resample(self.params, self.shadow.snapshot.params, self._stream, attempt)
        elif self.steps == 0:
            self._pushes.begin(is_brief=True)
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
        for member in nested_optimizers(self._run.optimizer):
            forget_curvature(member)

    # The verdict

    def _gain(self, count: int = WINDOW) -> float:
        """How far the copy's latest losses lie under the real run's, on the same batches."""
        pairs = zip(self._real_losses[-count:], self._evidence.losses[-count:], strict=True)
        return fmean([real - own for real, own in pairs] or [0.0])

    def _judge(self, latest_gain: float, bar: float) -> Verdict | None:
        resting = self._resting
        if self.move == "resample" and resting <= 0:
            return self._judge_attempt(latest_gain, bar, is_last=resting == 0)
        if resting < WINDOW or resting % PUSH_EVERY:
            return None
        leads = (gain := self._gain()) > bar
        if leads and not self._safeguards.trusts_the_user and self._is_no_measure():
            found = f". A trial got it to {self._evidence.mean():.4g}, from {self._real_level:.4g}"
            return self.close(Failure(Obstacle.NO_MEASURE, found))
        if leads and self._safeguards.validation:
            return self._validate()
        if leads and self._safeguards.protects_what_was_learnt:
            if self._needs_shuffling():
                return None if resting < 6 * self._rest_steps else self._keep_what_was_learnt()
            bar = max(bar, self._least_gain())
        if gain > bar:
            return self._go_live()
        if resting < self._rest_steps:
            return None
        # It goes on for as long as the gap is closing fast enough.
        closing = 2 * (gain - self._gain(2 * WINDOW))  # from one window to the next
        ahead = min(2 * self._rest_steps, 6 * self._rest_steps - resting)
        if ahead <= 0 or gain + closing * ahead / WINDOW <= bar:
            return self._keep_what_was_learnt() if leads else self.close("not clearly lower")
        return None

    def _bar(self, history: History) -> float:
        """The least gain that wins: more than noise, and than the run will soon gain by itself."""
        own, real = (_deviation(x[-WINDOW:]) for x in (self._evidence.losses, self._real_losses))
        # With small batches the plateau's noise can hide any gain. So if the copy's loss is less
        # noisy than the run's, as after an escape, the bar is lowered by up to half.
        calming = max(0.5, own / real) if own < real else 1.0
        spread, latest = history.spread(), self._real_losses
        if len(latest) == 2 * WINDOW:  # a jump of the loss, some time ago, is no noise
            means = [fmean(latest[i : i + READ_EVERY]) for i in range(0, len(latest), READ_EVERY)]
            spread = min(spread, 2 * _deviation(means))
        self._evidence.plateau = self._evidence.plateau._replace(spread=calming * spread)
        # A converged run's noise floor drops for a while after any jolt to Adam's averages.
        passing = min(CREEPING * self._evidence.plateau.descent, 10 * calming * spread)
        return max(self._evidence.tolerance, passing, 3 * history.latest_fall())

    def _judge_attempt(self, gain: float, bar: float, is_last: bool) -> Verdict | None:
        if is_last:
            return None if self._best[0] else self.close("not clearly lower")
        if gain > max(bar, self._best[0]):
            self._best = gain, self.steps - 2  # it was placed in the step before
            # Give the other rows a turn too, and then go on from the best.
            self._push_steps = min(self._push_steps, self.steps + 2 * READ_EVERY)
        return None

    # The safeguards

    def _is_no_measure(self) -> bool:
        return ranks.on_any(self._scrutiny.is_no_measure, self._run.device)

    def _least_gain(self) -> float:
        return self._scrutiny.least_gain(self._real_losses, self._evidence.plateau)

    def _needs_shuffling(self) -> bool:
        """Not if the gain dwarfs the noise: it then does not matter what the run has learnt."""
        is_open = self._safeguards.protects_what_was_learnt and self._scrutiny.needs_shuffling
        return is_open and self._gain() <= self._least_gain()

    def _keep_what_was_learnt(self) -> Verdict:
        verdict = self.close("it may only have fitted the noise")
        message = (
            f"A trial of PerturbOnPlateau reached a training loss of {verdict.trial.loss_after:.4g}"
            f", where yours is {self._real_level:.4g}, but you keep your weights: your run has "
            "learnt, and is flat only within its batches' noise, so the trial may have overfitted. "
            "To let held-out data decide, give validate=, a function that scores the model."
        )
        return verdict._replace(warning=(Notice.KEPT_WHAT_WAS_LEARNT, message))

    def _validate(self) -> Verdict | None:
        scores = self._safeguards.validate(self.shadow)
        if scores is None:  # the other safeguards take over
            return None
        if isinstance(scores, str):
            message = f"A trial of PerturbOnPlateau is lost, since validation failed: {scores}."
            return self.close("validation failed")._replace(
                warning=(Notice.VALIDATE_FAILED, message)
            )
        if scores[1] < scores[0]:
            return self._go_live()
        return self.close(f"its validation score was {scores[1]:.6g}, against {scores[0]:.6g}")

    # Going live

    def _go_live(self) -> Verdict | None:
        self._pushes = None
        self.shadow.go_live()
        self._run.announce_switch(self.move, self._real_level, self._evidence.mean())
        return None

    def finish_switching(self) -> None:
        self.shadow.finish_switching()

    def _judge_live(self, loss: host_scalars.Value) -> Verdict | None:
        self._live_losses += host_scalars.read([loss], self._run.device)
        losses, gain = self._live_losses, self._gain()
        latest = losses[-WINDOW:]
        # Allow more room while there are few losses: a winner may be far noisier than the plateau.
        noise = max(self._evidence.tolerance, _deviation(self._evidence.losses[-WINDOW:]))
        doubt = noise * (math.sqrt(WINDOW / len(latest)) - 1)
        if not sum(latest) / len(latest) <= self._evidence.mean() + gain / 2 + doubt:
            self.shadow.take_back()
            return self.close(Failure(Obstacle.TAKEN_BACK), sum(latest) / len(latest))
        return self.close("clearly lower") if len(losses) == PROBATION else None

    @property
    def _real_level(self) -> float:
        return fmean(self._real_losses[-WINDOW:] or [self._evidence.plateau.level])

    def close(self, reason: str | Failure, loss: float | None = None) -> Verdict:
        """End the trial. Whichever run is in the model stays there, so no weight changes."""
        steps = self.start, self.start + self.steps
        losses = self._real_level, self._evidence.mean() if loss is None else loss
        trial = Trial(*steps, self.move, *losses, self.shadow.is_live, str(reason))
        return Verdict(trial, reason if isinstance(reason, Failure) else None)

    # Saving

    @torch.no_grad()
    def state_dict(self) -> dict[str, Any]:
        plan = {"start": self.start, "move": self.move, "stream": self._stream}
        return {
            "plan": plan | {"push_steps": self._push_steps, "rest_steps": self._rest_steps},
            "progress": (self.steps, self.shadow.is_live, self._best, None),
            "scrutiny": asdict(self._scrutiny),
            "evidence": self._evidence.state_dict(),
            "losses": (self._real_losses, self._live_losses),
            "snapshot": self.shadow.state_dict(),
            "pushes": self._pushes and self._pushes.state_dict(),
        }

    @classmethod
    @torch.no_grad()
    def restored(cls, run: WatchedRun, safeguards: Safeguards, state: Any) -> "SideTrial":
        evidence = Evidence.restored(state["evidence"])
        trial = cls(run, safeguards, **state["plan"], plateau=evidence.plateau)
        trial._scrutiny = Scrutiny(**copy.deepcopy(state.get("scrutiny", {})))
        trial._evidence = evidence
        trial.steps, is_live, trial._best, _ = state["progress"]
        trial._real_losses, trial._live_losses = map(list, state["losses"])
        trial.shadow.load_state_dict(state["snapshot"], is_live)
        trial._pushes = trial._pushes and trial._pushes.resumed(state["pushes"])
        return trial


def from_in_place(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a trial in place, which has been set aside, as that of one beside the run."""
    plan, steps = state["plan"], max(1, state["progress"][0])
    push_steps = plan["push_steps"] if state["pushes"] else steps - 1
    lengths = {"push_steps": push_steps, "rest_steps": 2 * WINDOW}
    return state | {
        "plan": {"start": plan["start"], "move": plan["move"], "stream": 0} | lengths,
        "progress": (steps, False, (0.0, 0), None),
        "evidence": state["evidence"] | {"losses": []},  # they have no partners
        "losses": ([], []),
    }
