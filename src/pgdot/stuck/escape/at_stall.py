"""The diagnosis at a stall. Each experiment is a trial beside the run that is never kept."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from pgdot.optim.backend import ranks
from pgdot.stuck.diagnosis.case import MANY, MOST_STEPS, Case, Facts, NotChecked
from pgdot.stuck.diagnosis.causes import CAUSES, examine
from pgdot.stuck.diagnosis.experiments import Experiment, Kind, Outcome, take_step
from pgdot.stuck.diagnosis.report import Report
from pgdot.stuck.diagnosis.training import SHARDED, Training
from pgdot.stuck.escape.stall import READ_EVERY
from pgdot.stuck.escape.watched_run import WatchedRun
from pgdot.stuck.replay import host_scalars
from pgdot.stuck.replay.obstacles import Failure, Obstacle
from pgdot.stuck.replay.shadow import Call, Repetition, ShadowRun
from pgdot.stuck.replay.snapshot import map_tensors

_FORMAT = 2  # of the outcomes. Version 0.2 measured less, so its open diagnosis starts again.
_SURELY_LEARNT = 0.1  # of the first loss; fitting the average of rare labels leaves a third of it
_NO_CAUSE = "no cause"
_MOST_BYTES = 2**32  # of the first weights; every rank of a machine keeps its own


class StallDiagnosis:
    """While it ``is_open``, it has the three parts of a step that ``Driver`` has."""

    is_on_probation = False

    def __init__(self, run: WatchedRun) -> None:
        self._run = run
        self.report: Report | None = None
        self.shadow: ShadowRun | None = None  # of the experiment that is running
        self._first_weights: dict[str, Tensor] | None = None
        self._warned: list[str] = []
        self._level: float | None = None  # the lowest stall since the last diagnosis
        self._due = math.inf  # the step from which the same stall is looked at again
        self._check_up: float = 0  # the step from which a run without a stall is looked at
        # Of the open diagnosis.
        self._facts: Facts | None = None
        self._spread = 0.0
        self._outcomes: dict[str, Outcome] = {}
        self._seen_with: Any = None  # the parameters and layers that the outcomes speak of
        # Of the present step.
        self._experiment: Experiment | None = None
        self._again, self._uncounted = Repetition(), 0

    @property
    def is_open(self) -> bool:
        return self._facts is not None

    @property
    def rules_out_trials(self) -> bool:
        causes = self.report.causes if self.report else []
        return bool(causes) and not CAUSES[causes[0]].trials_can_cure

    def _training(self) -> Training:
        return Training(self._run.optimizer, self._run.model)

    def keep_first_weights(self) -> None:
        training = self._training()
        held = training.held_params
        if training.is_sharded or any(map(nn.parameter.is_lazy, held.values())):
            return
        if sum(param.nbytes for param in held.values()) <= _MOST_BYTES:
            self._first_weights = {n: p.detach().to("cpu", copy=True) for n, p in held.items()}

    def open_if_due(self) -> None:
        """At the first stall, at any higher one, and once for a run that is slow to learn."""
        monitor, step = self._run.monitor, self._run.steps
        history, plateau, earlier = monitor.history, None, None
        if not monitor.has_diverged:
            if history.steps < self._run.options.patience:
                return
            if not (plateau := history.plateau(eager=True) or history.standstill()):
                if not self._needs_a_check_up():
                    return
                earlier = history.level_before(MANY)
        level = math.inf if monitor.has_diverged else history.stretches[-1].mean
        level = max(plateau.level, level) if plateau else level
        margin = max(plateau.descent / 4, 5 * self._spread) if plateau else 0
        if self._level is not None and level <= self._level + margin and step < self._due:
            self._level = min(self._level, level)
            return
        training, stretches = self._training(), history.stretches
        lr_ratio = max(s.lr for s in stretches) / history.lr if history.lr and stretches else 1
        is_whole_run = history.steps == step  # no trial has won
        is_warming_up = 2 * history.steps_since_warm_up < history.steps
        planned = 0 if is_warming_up else training.lr("initial_lr")
        self._facts = Facts(
            is_stalled=True,
            has_first_weights=self._first_weights is not None,
            lowest_loss=min(s.mean for s in stretches) if is_whole_run else -math.inf,
            descent=plateau.descent if plateau else 0,
            peak_lr=max(training.lr() * lr_ratio, planned),
            is_warming_up=is_warming_up,
            first_loss=history.first,
            earlier_loss=earlier,
        )
        self._level, self._check_up = level, math.inf
        self._spread = plateau.spread if plateau else history.spread() if earlier else 0
        if training.is_sharded:
            self.close(SHARDED)

    def _needs_a_check_up(self) -> bool:
        """A loss can keep falling while nothing is learnt: without bound, or to the average."""
        history = self._run.monitor.history
        if self._run.steps < self._check_up or self._run.trials or history.first is None:
            return False
        return not 0 <= history.stretches[-1].mean <= _SURELY_LEARNT * history.first

    def begin_step(self, steps_left: float) -> None:
        training = self._training()
        is_stale = self.shadow and not self.shadow.snapshot.fits(list(training.names))
        if is_stale or self._seen_with not in (None, training.layout):  # as after pruning
            self.shadow, self._outcomes = None, {}
        found = self._examine(training)
        self._experiment = found if isinstance(found, Experiment) else None
        self._seen_with, self._again = training.layout, Repetition()
        self._uncounted = int(self._experiment is not None)
        if self._experiment is not None:
            self.shadow = self.shadow or self._new_copy()
            self.shadow.follow_the_user()

    def _new_copy(self) -> ShadowRun:
        run = self._run
        params = list(self._training().names)
        return run.copy(params)

    def count_calls(self) -> int:
        """Those of this step, once however many batches it has."""
        count, self._uncounted = self._uncounted, 0
        return count

    def repeat(self, call: Call) -> None:
        """Take the experiment's next step."""
        if self.shadow is not None and (experiment := self._experiment) is not None:
            outcome = self._outcomes.setdefault(experiment.key, Outcome())
            changed = partial(take_step, experiment, outcome, self._training(), self._first_weights)
            self.shadow.train(call, self._again, changed)
            if self._again.failure:  # now, so that the real call has the copy's memory
                self.shadow = None

    def end_step(
        self, loss: host_scalars.Value, combine: Callable[[list[Any]], Any], is_last: bool
    ) -> Failure | None:
        """``loss`` is the real run's. Returns why no copy may run again, if none may."""
        experiment, again, device = self._experiment, self._again, self._run.device
        if experiment is None:
            self.close("the optimizer changed")
            return None
        outcome, failure = self._outcomes.setdefault(experiment.key, Outcome()), again.failure
        real, own = host_scalars.read([loss, again.loss(combine)], device)
        if experiment.kind is Kind.FIRST_LOOK and not (failure or outcome.losses):
            is_alike = again.repeats(own, real, self._spread * math.sqrt(READ_EVERY), device)
            failure = (
                Failure(Obstacle.NOT_REPEATABLE) if ranks.on_any(not is_alike, device) else None
            )
        outcome.failure = failure and str(failure)
        if ranks.several():  # each has seen other batches, and all must go the same way
            shared = [(outcome.seen, map_tensors(outcome.results, Tensor.cpu))]
            torch.distributed.broadcast_object_list(shared, src=0)
            outcome.seen, outcome.results = shared[0]
        experiment.record(outcome, own, real)
        if outcome.is_done:
            self.drop_experiment()
        elif self.shadow is not None:
            self.shadow.mark()
        # An experiment's own cure may need more memory than a trial does.
        is_cures_fault = failure == Failure(Obstacle.NO_MEMORY) and not experiment.is_plain
        if failure and failure.obstacle and not is_cures_fault:
            self.close(str(failure))
            return failure
        if is_last or self._total_steps >= MOST_STEPS:
            self.close("the budget ran out")
        elif outcome.is_done and isinstance(self._examine(self._training()), Report):
            self.close(None)
        return None

    @property
    def _total_steps(self) -> int:
        return sum(outcome.calls for outcome in self._outcomes.values())

    def _examine(self, training: Training, obstacle: str | None = None) -> Report | Experiment:
        assert self._facts is not None
        return examine(Case(training, self._facts, self._outcomes, obstacle))

    def drop_experiment(self) -> None:
        """Free the running experiment's copy. An unfinished experiment will start again."""
        self.shadow = None
        self._outcomes = {name: o for name, o in self._outcomes.items() if o.is_done}

    def close(self, obstacle: str | None) -> None:
        """Report what is known by now, and warn of a cause that is new."""
        if self._facts is None:
            return
        report = self._examine(self._training(), obstacle)
        assert isinstance(report, Report)
        report.steps = self._total_steps
        if report.causes or not obstacle or self.report is None:  # else keep the earlier one
            self.report = report
        is_settled = not (obstacle or self.rules_out_trials or self._facts.is_warming_up)
        self._due = math.inf if is_settled else 2 * self._run.steps  # so that trials get a turn
        if (is_check_up := self._facts.earlier_loss is not None) and not report.causes:
            self._after_a_check_up()
        self.drop_experiment()
        self._facts, self._outcomes, self._seen_with = None, {}, None
        self._warn(report, is_check_up)

    def _after_a_check_up(self) -> None:
        """If the loss was still falling, no cure was tried, so its first stall is yet to come."""
        assert self._facts is not None
        case = Case(self._training(), self._facts, self._outcomes, "the diagnosis has ended")
        with suppress(NotChecked):
            if case.is_falling or case.has_learnt:
                self._level = None
                self._check_up = math.inf if case.has_learnt else 2 * self._run.steps

    def _warn(self, report: Report, is_check_up: bool) -> None:
        """Once for each cause, and once for a run that does not learn without one."""
        topic = next(iter(report.causes), _NO_CAUSE if report.is_learning is False else None)
        if topic is None or topic in self._warned or (topic == _NO_CAUSE and self._warned):
            return
        self._warned.append(topic)
        if report.causes:
            trials = "cannot cure this, so none runs" if self.rules_out_trials else "may cure this"
            text = f"has found a cause.\n{report.findings[0]}\nA trial {trials}."
        else:
            text = f"has found no cause.\n{report.verdict}\nSome causes could not be checked."
        start = "The loss has stalled" + ", or hides that little is learnt" * is_check_up
        warnings.warn(
            f"{start}, and pgdot {text} escape.diagnosis has the whole report.", stacklevel=1
        )

    def state_dict(self) -> dict[str, Any]:
        state = {
            "report": self.report and self.report.state_dict(),
            "record": (self._warned, self._level, self._due, self._spread),
            "check_up": self._check_up,
            "format": _FORMAT,
            "facts": self._facts and self._facts._asdict(),
            "outcomes": {name: outcome.state_dict() for name, outcome in self._outcomes.items()},
        }
        # These are never written to, so they need no copy.
        large = {
            "shadow": self.shadow and self.shadow.state_dict(),
            "first_weights": self._first_weights,
        }
        return map_tensors(state, Tensor.clone) | map_tensors(large, Tensor.detach)

    def load_state_dict(self, state: dict[str, Any] | None, keeps_shadow: bool) -> None:
        """``state`` is None if it was saved without a diagnosis, or by an earlier release."""
        self.drop_experiment()
        state = state or StallDiagnosis(self._run).state_dict()
        rest = map_tensors(state | {"shadow": None}, Tensor.cpu)
        self._seen_with, self._first_weights = None, rest["first_weights"]
        self.report = rest["report"] and Report.restored(rest["report"])
        self._warned, self._level, self._due, self._spread = rest["record"]
        self._facts = rest["facts"] and Facts(**rest["facts"])
        self._check_up, is_current = rest.get("check_up", math.inf), rest.get("format") == _FORMAT
        outcomes = rest["outcomes"] if is_current else {}
        self._outcomes = {key: Outcome.restored(outcome) for key, outcome in outcomes.items()}
        if state["shadow"] and keeps_shadow and is_current:
            self.shadow = self._new_copy()
            self.shadow.load_state_dict(state["shadow"], is_live=False)
        else:
            self.drop_experiment()
