"""Runs one job at a time beside the user's training: a diagnosis or a trial.

A step has three parts: ``begin_step``, ``repeat`` before each real batch, and ``end_step``.
"""

import logging
import math
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from pgdot.optim.backend import ranks
from pgdot.optim.interop.callers import never_compiled
from pgdot.stuck.diagnosis.report import Report
from pgdot.stuck.escape.at_stall import StallDiagnosis
from pgdot.stuck.escape.safeguards import Safeguards
from pgdot.stuck.escape.schedule import SIDE_MOVES, SideSchedule
from pgdot.stuck.escape.stall import READ_EVERY
from pgdot.stuck.escape.trial_beside import SideTrial, Verdict, from_in_place
from pgdot.stuck.escape.verdict import WINDOW
from pgdot.stuck.escape.watched_run import WatchedRun
from pgdot.stuck.replay import host_scalars
from pgdot.stuck.replay.obstacles import Failure, Obstacle
from pgdot.stuck.replay.shadow import Call, failure_of

log = logging.getLogger(__name__)

Loss = TypeVar("Loss")

_SHORTEST_RUN = 10_000  # steps; a shorter run gets the budget of one this long
_MOST_FAILED_STARTS = 3  # in a row. One may be due to its move, or to a batch that raises anyway.


def _contained(method: Callable[..., None]) -> Callable[..., None]:
    """A fault of pgdot's must end the trials, and not the user's training."""

    @never_compiled
    @wraps(method)
    def contained(self: "Driver", *args: Any, **options: Any) -> None:
        try:
            method(self, *args, **options)
        except Warning:  # the user has made warnings errors
            raise
        except Exception as error:
            log.debug("PerturbOnPlateau has stopped.", exc_info=True)
            failure = failure_of(error, Obstacle.UNEXPECTED)
        except BaseException:
            self.interrupt()
            raise
        else:
            return
        self._abandon(failure)

    return contained


class Driver:
    def __init__(self, run: WatchedRun) -> None:
        self.run, self.safeguards = run, Safeguards(run)
        self._diagnosis = StallDiagnosis(run) if run.options.diagnose else None
        self._job: SideTrial | StallDiagnosis | None = None
        self.extra_steps = 0
        self._stopped: Obstacle | None = None  # why no more jobs run

    @property
    def in_trial(self) -> bool:
        return isinstance(self._job, SideTrial)

    @property
    def repeats_steps(self) -> bool:
        """Whether ``repeat`` is going to call the step."""
        return self._job is not None and not self._job.is_on_probation

    @property
    def report(self) -> Report | None:
        return self._diagnosis.report if self._diagnosis else None

    def step(self, function: Callable[[], Loss]) -> Loss:
        """All three parts, and the real call."""
        run = self.run
        if self._job is None and 0 < len(run.monitor.unread) < READ_EVERY - 1:
            result = function()  # the fast path: no job can begin before the next reading
            run.monitor.unread.append(host_scalars.scalar(result, host_scalars.STEP_FUNCTION))
            run.steps += 1
            return result
        try:
            self.begin_step()
            self.repeat(Call(function))
            result = function()
            self.end_step([host_scalars.scalar(result, host_scalars.STEP_FUNCTION)])
        except BaseException:
            self.interrupt()
            raise
        return result

    @_contained
    def begin_step(self) -> None:
        run, job = self.run, self._job
        if isinstance(job, SideTrial) and not job.shadow.snapshot.fits(run.params):
            self._conclude(job.close("the parameters changed"))
        if self._diagnosis is not None and not run.steps:
            self._diagnosis.keep_first_weights()
        plan = None if self._job else self._plan()
        if plan is None and not self.repeats_steps:
            return
        failure = None
        try:
            self._job = self._job or SideTrial(run, self.safeguards, **plan or {})
            self._job.begin_step(self._steps_left)
        except Exception as error:
            failure = failure_of(error, Obstacle.CANNOT_COPY)
        if ranks.on_any(failure is not None, run.device):
            self._job = None
            self._stop(failure or Failure(Obstacle.NO_MEMORY))  # only that fails on one rank alone

    @_contained
    def repeat(self, call: Call) -> None:
        """Give the job one of the step's batches."""
        if self._job is not None and self.repeats_steps:
            self.extra_steps += self._job.count_calls()
            self._follow(self._job.repeat(call))

    @_contained
    def end_step(self, losses: list[Any], combine: Callable[[list[Any]], Any] = sum) -> None:
        """``combine`` makes the step's loss from those of its batches, also for the copy."""
        run, job = self.run, self._job
        loss = losses[0] if len(losses) == 1 and combine is sum else combine(losses)
        run.steps += 1
        if job is None or not job.is_on_probation:
            run.monitor.watch(loss, run.optimizer, run.device)
        if job is not None:
            self._follow(job.end_step(loss, combine, is_last=self._steps_left < 1))
        if not (run.monitor.unread or self._job or job is self._diagnosis):
            self._diagnose_if_due()

    def _follow(self, news: Verdict | Failure | None) -> None:
        """Of the job, which may have ended."""
        if isinstance(news, Verdict):
            self._conclude(news)
            return
        if isinstance(self._job, StallDiagnosis) and not self._job.is_open:
            self._job = None
        if news is not None:
            self._stop(news)

    def settle(self, why: str) -> None:
        """End the job. A diagnosis reports ``why`` for what it has not checked."""
        if isinstance(job := self._job, SideTrial):
            self._conclude(job.close("settled early"))
        elif job is not None:
            self._job = None
            job.close(why)

    def interrupt(self) -> None:
        """After an exception anywhere in a step. The copy may be a step ahead, so it is dropped."""
        if isinstance(job := self._job, SideTrial):
            job.finish_switching()
            if not job.is_on_probation:
                self._conclude(job.close("interrupted"))
        elif job is not None:
            job.drop_experiment()
            self._job = job if job.is_open else None

    def _abandon(self, failure: Failure) -> None:
        job, self._job = self._job, None
        if isinstance(job, SideTrial):
            job.finish_switching()
            self.run.record(job.close(failure).trial, lambda: 0)
        self._stop(failure)

    @property
    def _steps_left(self) -> float:
        return self.run.options.budget * max(self.run.steps, _SHORTEST_RUN) - self.extra_steps

    def _diagnose_if_due(self) -> None:
        diagnosis = self._diagnosis
        if diagnosis is None or self._stopped or self._steps_left < 1:
            return
        diagnosis.open_if_due()
        self._job = diagnosis if diagnosis.is_open else None

    def _plan(self) -> dict[str, Any] | None:
        """The trial that should begin now, if any."""
        run, history = self.run, self.run.monitor.history
        if self._stopped or run.monitor.unread or history.steps < run.next_trial or not history.lr:
            return None
        if self._diagnosis is not None and self._diagnosis.rules_out_trials:
            return None
        plateau = history.plateau(eager=True)
        plan = plateau and self._schedule().next_trial(run.options.push_steps)
        if not plan:
            return None
        # A long run waits until the budget covers a whole trial. A short one starts anyway.
        is_long = run.steps > _SHORTEST_RUN
        if self._steps_left < (plan.push_steps + 2 * plan.rest_steps if is_long else 2 * WINDOW):
            return None
        return {
            "start": run.steps,
            "stream": run.next_stream(),
            "plateau": plateau,
            **plan._asdict(),
        }

    def _schedule(self) -> SideSchedule:
        run = self.run
        lost = run.trials[len(run.trials) - run.failures :]
        return SideSchedule(run.options.moves or SIDE_MOVES, run.params, lost, run.monitor.history)

    def _conclude(self, verdict: Verdict) -> None:
        self._job = None
        self.run.record(verdict.trial, lambda: self._schedule().wait())
        if verdict.failure and verdict.failure.obstacle:
            self._stop(verdict.failure)
        elif verdict.failure and self._always_raises():
            self._stop(Failure(Obstacle.ALWAYS_RAISES, f" ({verdict.failure})"))
        elif verdict.warning:
            self.safeguards.warn_once(*verdict.warning)

    def _always_raises(self) -> bool:
        latest = self.run.trials[-_MOST_FAILED_STARTS:]
        failed = (trial.end == trial.start + 1 and math.isnan(trial.loss_after) for trial in latest)
        return sum(failed) == _MOST_FAILED_STARTS

    def _stop(self, failure: Failure) -> None:
        if self._stopped:
            return
        self._stopped = failure.obstacle
        if self._diagnosis is not None:
            self._diagnosis.close(str(failure))
        warnings.warn(
            f"PerturbOnPlateau runs no more trials, since {failure}. {failure.advice}. "
            "Training goes on without them.",
            stacklevel=1,
        )

    # Saving

    def take_over(self, in_place: dict[str, Any]) -> None:
        self._job = SideTrial.restored(self.run, self.safeguards, from_in_place(in_place))

    def state_dict(self) -> dict[str, Any]:
        # The next process may have more memory.
        stopped = None if self._stopped is Obstacle.NO_MEMORY else self._stopped
        return {
            "beside": self._job.state_dict() if isinstance(self._job, SideTrial) else None,
            "extra_steps": self.extra_steps,
            "stopped": stopped and stopped.name,
            "warned": sorted(self.safeguards.warned),
            "diagnosis": self._diagnosis and self._diagnosis.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], *, is_split: bool, is_foreign: bool) -> None:
        """Whether each rank's state is only a part, and whether this one is another rank's."""
        beside, diagnosis = state.get("beside"), state.get("diagnosis")
        has_copy = beside or (diagnosis or {}).get("shadow")
        lacks_parts = bool(has_copy) and is_split and ranks.on_any(is_foreign, self.run.device)
        if lacks_parts:
            log.warning("Under FSDP1 and ZeRO, one rank's state cannot resume an open trial.")
            beside = None
        self._job = SideTrial.restored(self.run, self.safeguards, beside) if beside else None
        self.extra_steps, stopped = state.get("extra_steps", 0), state.get("stopped")
        # Version 0.2 stored the reason in words.
        self._stopped = stopped and Obstacle.__members__.get(stopped, Obstacle.NOT_REPEATABLE)
        self.safeguards.warned = set(state.get("warned", ()))
        if self._diagnosis is not None:
            self._diagnosis.load_state_dict(diagnosis, keeps_shadow=not lacks_parts)
            self._job = self._diagnosis if self._diagnosis.is_open else self._job
