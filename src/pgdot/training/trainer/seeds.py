"""Fit a run's seeds in turn, and keep its folder, its loggers and its progress bar up to date."""

import logging
import math
import time
from dataclasses import asdict, dataclass, field
from typing import Any

import torch

from pgdot.optim.backend import ranks
from pgdot.planning.plan import Plan
from pgdot.results.folder import FORMAT_VERSION
from pgdot.results.metrics import Point, Tally, write_rows
from pgdot.results.trajectory import Trajectories
from pgdot.training import checkpoint
from pgdot.training.callbacks import DeferredSignals, ProgressBar
from pgdot.training.loggers.choice import run_logs
from pgdot.training.occupation import Snapshot
from pgdot.training.trainer import seed_files
from pgdot.training.trainer.fit import Measured, Row, SeedFit

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.1  # between two looks at the stop file and the progress bar
_SHARE_FOR_SAVING = 0.05  # of the time: a large model is saved less often than was asked


class _Stopped(Exception):
    """Leaves the fit, once it has been saved."""


@dataclass
class SeedRecord:
    """A seed's results so far. Its checkpoint holds them, and the run's other files repeat them."""

    rows: list[tuple[int, Row]] = field(default_factory=list)
    occupation: list[tuple[int, Row]] = field(default_factory=list)
    step: int = 0
    is_finished: bool = False
    steps_per_epoch: int | None = None
    total_steps: int | None = None
    terminated_step: int | None = None
    first_loss: float | None = None
    state_bytes: int | None = None
    escape: dict[str, Any] = field(default_factory=dict)  #: its part of the summary

    def tally(self, escape_level: float | None) -> Tally:
        tally = Tally.empty(1, escape_level)
        for step, row in self.rows:
            tally.add(Point(step, {name: [value] for name, value in row.items()}))
        tally.terminated_step = [self.terminated_step]
        return tally


class Seeds:
    """Under DDP every rank has one, and only the first writes.

    The loggers get medians over the seeds, and so get their rows during the last seed's fit.
    """

    def __init__(self, plan: Plan, signals: DeferredSignals, extra: dict[str, Any], rank: int = 0):
        self._plan, self._signals, self._extra, self._writes = plan, signals, extra, rank == 0
        self.seeds = plan.settings.seeds
        self._records = {seed: SeedRecord() for seed in self.seeds}
        self._seconds = dict.fromkeys(self.seeds, 0.0)
        for seed in self.seeds:
            if saved := self._load(seed):
                self._records[seed] = SeedRecord(**saved["run"]["record"])
                self._seconds[seed] = saved["train_seconds"]
        self._trajectories = Trajectories()
        if plan.recording.has_x and any(record.rows for record in self._records.values()):
            self._trajectories = Trajectories.read(plan.folder.trajectory)
            for seed, record in self._records.items():
                self._trajectories.keep(seed, [step for step, _ in record.rows])
        self._seed = self.seeds[0]
        self._is_distributed = plan.trainer is not None and plan.trainer.is_distributed
        self.new_points: list[Point] = []
        self.new_snapshots: list[Snapshot] = []
        self._logs: list[Any] = []
        self._bar: ProgressBar | None = None
        self._looked_at = self._counted_at = time.monotonic()
        self._next_save = self._looked_at + plan.settings.checkpoint_seconds

    def _load(self, seed: int) -> dict[str, Any] | None:
        path = seed_files.path_of(self._plan.folder, self.seeds, seed)
        return checkpoint.load(path) if path.exists() else None

    # What the loggers read

    @property
    def steps_done(self) -> int:
        return self._records[self.seeds[-1]].step

    @property
    def total_steps(self) -> int:
        """0 if it is not known yet."""
        first, epochs = self._records[self.seeds[0]], self._plan.settings.epochs or 0
        return first.total_steps or (self._steps_per_epoch or 0) * epochs or self._plan.total_steps

    @property
    def _steps_per_epoch(self) -> int | None:
        first = self._records[self.seeds[0]]
        if first.steps_per_epoch is None and first.rows:  # a stream has been read to its end
            return max(1, first.rows[0][0] // self._plan.settings.whole_log_every)
        return first.steps_per_epoch or self._plan.problem.steps_per_epoch

    @property
    def done(self) -> bool:
        return all(record.is_finished for record in self._records.values())

    @property
    def tally(self) -> Tally:
        level = self._plan.problem.escape_level
        return Tally.joined([record.tally(level) for record in self._records.values()])

    def earlier_points(self, _: Any = None) -> list[Point]:
        return [self._point(step) for step, _ in self._records[self.seeds[-1]].rows]

    def _point(self, step: int, table: str = "rows") -> Point:
        """A seed that has stopped earlier keeps its last values."""
        rows: list[Row] = [
            next((row for at, row in reversed(getattr(record, table)) if at <= step), {})
            for record in self._records.values()
        ]
        return Point.of_rows(step, rows)

    # Training

    def train(self, is_inherited: bool) -> None:
        """Until all seeds are done, or a signal has come."""
        plan, settings = self._plan, self._plan.settings
        if self._writes:
            inherited = self.earlier_points() if is_inherited else []
            self._logs = run_logs(plan, self, self._extra, inherited)
            if pending := [s for s, record in self._records.items() if not record.is_finished]:
                self._announce(pending[0])
            self._publish("running")
            if plan.allocation.has_own_bar:
                label = f"{settings.problem.name} {settings.optimizer.name}"
                self._bar = ProgressBar(label, *self._progress())
        try:
            for one in self._logs:
                one.on_fit_start()
            for seed in (s for s in self.seeds if not self._records[s].is_finished):
                self._fit(seed)
            self._log_the_rest()
        except _Stopped:
            self._publish("interrupted")
            return
        finally:
            if self._bar:
                self._bar.close()
            for one in self._logs:
                one.close(succeeded=self.done)
        # Only now: a run that is killed before the loggers have closed completes their curves.
        self._publish(self.tally.end_status)

    def _announce(self, seed: int) -> None:
        name, step = self._plan.folder.path.name, self._records[seed].step
        if step or seed != self.seeds[0]:
            of_seed = f" of seed {seed}" if len(self.seeds) > 1 else ""
            log.info("Resuming %s from step %d%s.", name, step, of_seed)

    def _fit(self, seed: int) -> None:
        self._seed, self._counted_at = seed, time.monotonic()
        try:
            fit = SeedFit(self._plan, seed, self._load(seed), self._add_row, self._pause)
            last = fit.run()
        except checkpoint.StartOver as reason:
            log.info("Starting seed %d of %s over: %s.", seed, self._plan.folder.path.name, reason)
            self._records[seed] = SeedRecord()
            self._trajectories.keep(seed, [])
            self._extra.pop("continued_from", None)
            fit = SeedFit(self._plan, seed, None, self._add_row, self._pause)
            last = fit.run()
        self._records[self._seed].is_finished = True
        self._save(fit, last)
        if self._bar:
            self._bar.update(*self._progress())
        if not self.done:
            self._publish("running")
            self._pause(fit, can_save=False)

    def _add_row(self, step: int, measured: Measured) -> None:
        record, (row, snapshot, x) = self._records[self._seed], measured
        if x is not None:
            self._trajectories.add(self._seed, step, x)
        record.rows.append((step, row))
        if snapshot:
            record.occupation.append((step, {n: c[0] for n, c in snapshot.point.columns.items()}))
        if self._bar:
            self._bar.show_losses([row["loss"]])
        if self._seed == self.seeds[-1]:
            self._log_new_points()  # each waits for the next, since the last one is always logged
            self.new_points = [self._point(step)]
            if snapshot:
                self.new_snapshots = [
                    Snapshot(self._point(step, "occupation"), snapshot.histograms)
                ]

    def _log_new_points(self) -> None:
        for one in self._logs:
            one.on_train_batch_end()
        self.new_points, self.new_snapshots = [], []

    def _log_the_rest(self) -> None:
        """Other seeds may have trained for longer than the last one."""
        steps = {step for record in self._records.values() for step, _ in record.rows}
        self.new_points += [self._point(step) for step in sorted(steps) if step > self.steps_done]
        self._log_new_points()

    def _pause(self, fit: SeedFit, can_save: bool) -> None:
        now, is_stopping = time.monotonic(), bool(self._signals.received)
        if now - self._looked_at > _LOOK_SECONDS:
            self._looked_at, is_stopping = now, self._signals.should_stop()
            if self._bar:
                self._records[self._seed].step = fit.step
                self._bar.update(*self._progress())
        is_due = now >= self._next_save
        if self._is_distributed:  # all must do the same
            wishes = torch.tensor([is_stopping, is_due], device=fit.trainer.strategy.root_device)
            is_stopping, is_due = map(bool, ranks.mean(wishes.float()).tolist())
        if can_save and (is_stopping or is_due):
            self._log_new_points()
            self._save(fit, fit.checkpoint())
            if not is_stopping:
                self._publish("running")
        if is_stopping:
            raise _Stopped

    def _progress(self) -> tuple[int, int]:
        """The steps taken and planned, over all seeds."""
        total = self.total_steps
        steps = (max(total, r.step) if r.is_finished else r.step for r in self._records.values())
        return sum(steps), total * len(self.seeds)

    # Files

    def _save(self, fit: SeedFit, saved: dict[str, Any]) -> None:
        seed, now = self._seed, time.monotonic()
        vars(record := self._records[seed]).update(fit.summary(), step=fit.step)
        self._seconds[seed], self._counted_at = self._seconds[seed] + now - self._counted_at, now
        if self._writes:
            for one in self._logs:
                one.on_save_checkpoint()
            self._trajectories.publish(self._plan.folder.trajectory)
            saved["run"]["record"], saved["train_seconds"] = asdict(record), self._seconds[seed]
            seed_files.save(saved, seed_files.path_of(self._plan.folder, self.seeds, seed))
        ended, wait = time.monotonic(), self._plan.settings.checkpoint_seconds
        self._next_save = ended + (wait and max(wait, (ended - now) / _SHARE_FOR_SAVING))

    def _publish(self, status: str) -> None:
        if not self._writes:
            return
        folder, records, tally = self._plan.folder, self._records, self.tally
        write_rows(folder.metrics, {seed: record.rows for seed, record in records.items()})
        write_rows(folder.occupation, {seed: record.occupation for seed, record in records.items()})
        if not self.done:  # so that its share of total_steps is the run's progress
            logged = (
                max(self.total_steps, r.rows[-1][0]) if r.is_finished else r.rows[-1][0]
                for r in records.values()
                if r.rows
            )
            tally.steps = math.ceil(sum(logged) / len(records))
        summary = self._plan.summary(status, tally, sum(self._seconds.values()))
        summary |= {"total_steps": self.total_steps or tally.steps}
        summary |= {"steps_per_epoch": self._steps_per_epoch, "format_version": FORMAT_VERSION}
        summary["first_loss"] = [record.first_loss for record in records.values()]
        if self.done:
            summary["state_bytes"] = [record.state_bytes for record in records.values()]
        for key in dict.fromkeys(key for record in records.values() for key in record.escape):
            summary[key] = [record.escape.get(key, [[]])[0] for record in records.values()]
        folder.write_summary(summary | self._extra)
