"""The Lightning callbacks of a run: save it regularly and on a signal, and show its progress."""

import logging
import math
import signal
import statistics
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from pgdot.errors import InputError
from pgdot.planning.plan import Plan
from pgdot.results.metrics import MetricsFile
from pgdot.results.trajectory import Trajectories
from pgdot.training.module import BlockModule

log = logging.getLogger(__name__)
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} steps, {remaining} left{postfix}"
# submitit announces a time-out or a pre-emption with SIGUSR2.
_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, n)]


class DeferredSignals:
    """Notes signals while active. ``deliver`` then passes them to their usual handlers.

    The appearance of ``stop_file`` counts as SIGTERM, which on Windows cannot be sent gently.
    """

    def __init__(self, stop_file: Path | None = None) -> None:
        self.received: list[int] = []
        self._stop_file = stop_file
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "DeferredSignals":
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.getsignal(number) for number in _SIGNALS}
        self.install()
        return self

    def should_stop(self) -> bool:
        if not self.received and self._stop_file and self._stop_file.exists():
            self.received.append(signal.SIGTERM)
        return bool(self.received)

    def install(self) -> None:
        for number in self._previous:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self.received:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self.received.append(number)

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def deliver(self) -> None:
        for number in dict.fromkeys(self.received):
            signal.raise_signal(number)


class Recorder(Callback):
    """Saves in an order that any crash leaves resumable: metrics, checkpoint, summary."""

    def __init__(
        self, plan: Plan, module: BlockModule, signals: DeferredSignals, extra: dict[str, Any]
    ) -> None:
        self._plan, self._module, self._signals, self._extra = plan, module, signals, extra
        self._folder = plan.folder
        self._metrics = MetricsFile(self._folder.metrics, plan.settings.seeds)
        self._occupation = MetricsFile(self._folder.occupation, plan.settings.seeds)
        self._earlier_seconds = 0.0
        self._started = self._saved = time.monotonic()

    @property
    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._signals.install()  # over Lightning's handler, which would exit without saving
        if self._module.steps_done:
            log.info("Resuming %s from step %d.", self._folder.path.name, self._module.steps_done)
        self._write_summary("running")
        self._started = self._saved = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        for point in self._module.new_points:
            self._metrics.add(point)
        for snapshot in self._module.new_snapshots:
            self._occupation.add(snapshot.point)
        trainer.should_stop = self._module.done or self._signals.should_stop()
        waited = time.monotonic() - self._saved
        if trainer.should_stop or waited >= self._plan.settings.checkpoint_seconds:
            self._metrics.publish()
            self._occupation.publish()
            self._module.trajectories.publish(self._folder.trajectory)
            trainer.save_checkpoint(self._folder.checkpoint, weights_only=False)
            if self._module.done:
                self._summary = self._summarise("running")
            else:
                self._write_summary("interrupted" if trainer.should_stop else "running")
            self._saved = time.monotonic()

    def finish(self) -> None:
        """Once the loggers have closed: a run that is killed before that completes their curves."""
        self._folder.write_summary(self._summary | {"status": self._module.tally.end_status})

    def _summarise(self, status: str) -> dict[str, Any]:
        summary = self._plan.summary(status, self._module.tally, self._seconds)
        return {**summary, **self._module.summary(), **self._extra}

    def _write_summary(self, status: str) -> None:
        self._folder.write_summary(self._summarise(status))

    def state_dict(self) -> dict[str, Any]:
        sizes = {"metrics_bytes": self._metrics.size, "occupation_bytes": self._occupation.size}
        return {**sizes, "train_seconds": self._seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        seeds, step = self._plan.settings.seeds, self._module.steps_done
        self._metrics = MetricsFile(self._folder.metrics, seeds, state_dict["metrics_bytes"], step)
        with suppress(InputError):  # a run can do without these rows, and starts them again
            size = state_dict.get("occupation_bytes", 0)
            self._occupation = MetricsFile(self._folder.occupation, seeds, size, step)
        if self._plan.recording.has_x and self._module.tally.latest:
            self._module.trajectories = found = Trajectories.read(self._folder.trajectory)
            for seed in seeds:
                found.keep(seed, [at for at in found.by_seed.get(seed, ()) if at <= step])
        self._earlier_seconds = state_dict["train_seconds"]


class ProgressBar:
    def __init__(self, label: str, done: int, total: int) -> None:
        """A total of 0 is not known yet."""
        self._bar = tqdm(
            desc=label,
            total=total or None,
            initial=done,
            bar_format=_FORMAT,
            dynamic_ncols=True,
            miniters=1,
            mininterval=0.1 if sys.stderr.isatty() else 30,  # a log file keeps every update
        )

    def show_losses(self, losses: Iterable[float | None]) -> None:
        finite = [loss for loss in losses if loss is not None and math.isfinite(loss)]
        text = f"loss {statistics.median(finite):.4g}" if finite else "diverged"
        self._bar.set_postfix_str(text, refresh=False)

    def update(self, done: int, total: int) -> None:
        self._bar.total = max(total, done) if total else None
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        self._bar.close()


class Progress(Callback):
    def __init__(self, module: BlockModule, label: str) -> None:
        self._module, self._label = module, label
        self._bar: ProgressBar | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = ProgressBar(self._label, self._module.steps_done, self._module.total_steps)

    def on_train_batch_end(self, *args: Any) -> None:
        assert self._bar is not None
        if self._module.new_points:
            self._bar.show_losses(self._module.tally.final("loss"))
        self._bar.update(self._module.steps_done, self._module.total_steps)

    def on_train_end(self, *args: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *args: Any) -> None:
        self.on_train_end()
