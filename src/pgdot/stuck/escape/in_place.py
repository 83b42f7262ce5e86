"""``step(loss)``: when trials take the place of the run. ``trial_in_place.py`` has one trial."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pgdot.optim.interop.callers import never_compiled
from pgdot.stuck.escape.moves import push_length
from pgdot.stuck.escape.stall import Plateau, read_with_lr
from pgdot.stuck.escape.trial_in_place import InPlaceTrial, WarnIfUnsettled
from pgdot.stuck.escape.verdict import Evidence, Trial
from pgdot.stuck.escape.watched_run import WatchedRun
from pgdot.stuck.replay import host_scalars

IN_PLACE_MOVES = ("inward", "upward", "redraw", "random")


class InPlace:
    def __init__(self, run: WatchedRun) -> None:
        self._run, self._moves = run, run.options.moves or IN_PLACE_MOVES
        self.trial: InPlaceTrial | None = None
        self.is_paused = False
        self._reminder: WarnIfUnsettled | None = None

    @never_compiled
    def step(self, given: Any) -> None:
        run, loss = self._run, host_scalars.scalar(given)
        if "resample" in self._moves:
            raise ValueError('the move "resample" needs step(function): leave it out of moves')
        if run.options.validate is not None:
            raise ValueError("validate= needs step(function): give step() your training step")
        run.steps += 1
        history = run.monitor.history
        if self.trial is not None:
            self._go_on(self.trial, loss)
        elif run.monitor.watch(loss, run.optimizer, run.device) and history.lr and history.lr > 0:
            is_warm = history.steps_since_warm_up >= run.options.patience
            plateau = history.plateau() if is_warm and history.steps >= run.next_trial else None
            if plateau and run.params:
                self._begin(plateau, history.lr)

    def _begin(self, plateau: Plateau, lr: float) -> None:
        run = self._run
        rounds, turn = divmod(run.failures, len(self._moves))
        trial = InPlaceTrial(
            run.params,
            run.optimizer,
            run.model,
            start=run.steps,
            push_steps=push_length(run.options.push_steps or 300, rounds),
            move=self._moves[turn],
            first_lr=lr,
            stream=run.next_stream(),
            evidence=Evidence(plateau, lr),
        )
        self._open(trial)
        trial.begin()

    def _go_on(self, trial: InPlaceTrial, value: host_scalars.Value) -> None:
        run = self._run
        if self._reminder is not None:
            self._reminder.is_saved = False
        trial.set_aside(False)  # it may have been saved inside decided()
        (loss,), lr, _ = read_with_lr([value], run.optimizer, run.device)
        if not trial.fits(run.params):
            self._conclude(trial.close(False, "the parameters changed"))
        elif run.monitor.history.is_rise(lr):
            self._conclude(trial.decide("the step size changed"))
        elif verdict := trial.step(loss, lr):
            self._conclude(verdict)

    def settle(self) -> None:
        if self.trial is not None:
            self._conclude(self.trial.decide("settled early"))

    @contextmanager
    def decided(self) -> Iterator[None]:
        was_paused, was_aside = self.is_paused, bool(self.trial and self.trial.is_aside)
        self._set_aside(True)
        self.is_paused = True
        try:
            yield
        finally:
            self.is_paused = was_paused
            self._set_aside(was_aside)

    def _set_aside(self, aside: bool) -> None:
        if self.trial is not None:
            self.trial.set_aside(aside)

    def _conclude(self, trial: Trial) -> None:
        self._open(None)
        self._run.record(trial, self._wait)
        if trial.kept:
            self._run.announce_switch(trial.move, trial.loss_before, trial.loss_after)

    def _wait(self) -> int:
        watched = self._run.monitor.history.steps
        if self._run.failures < len(self._moves):
            return min(watched // 2, 2 * self._run.options.patience)
        return watched

    def _open(self, trial: InPlaceTrial | None) -> None:
        """In place of the one that is open."""
        if self.trial is not None:
            self.trial.release()
        if self._reminder is not None:
            self._reminder.cancel()
        self.trial, self._reminder = trial, None
        if trial is not None and self._run.layers is None:  # a sweep settles its own
            self._reminder = WarnIfUnsettled(self, self._run.model, trial)

    def hand_over(self) -> dict[str, Any] | None:
        """Put the old run back, and give the state of the trial, if one was open."""
        self._set_aside(True)
        state = self.state_dict()
        self._open(None)
        return state

    def state_dict(self) -> dict[str, Any] | None:
        if self._reminder is not None:
            self._reminder.is_saved = True
        return self.trial.state_dict() if self.trial else None

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        run = self._run
        self._open(
            InPlaceTrial.restored(run.params, run.optimizer, run.model, state) if state else None
        )
