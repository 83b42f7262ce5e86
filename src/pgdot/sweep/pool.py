"""Train many runs on this machine, under one progress bar: here, and in workers once that pays."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from queue import Empty, Queue
from typing import Any

import psutil
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor
from tqdm import tqdm

from pgdot.errors import brief
from pgdot.garbage import spare_collections

log = logging.getLogger(__name__)

Task = Callable[[], None]

_FORMAT = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} runs, {remaining} left"
_WORTH_SECONDS = 15  # of work left. A worker needs about half of that for its imports.
_MANY_RUNS = 400  # so many take that long, however short they are
_IDLE_SECONDS = 300  # then a worker ends, also one whose command was killed
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Pool:
    """At most ``size`` processes, with this one. It lasts for ``total`` runs, in several calls.

    Which process trains a run must not change its result, since the clock decides that.
    """

    def __init__(self, size: int, total: int) -> None:
        self.size, self._left, self._done = size, total, 0
        self._tasks: Queue[Task | None] = Queue()
        self._workers: list[Any] = []
        self._bar: tqdm[Any] | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._watcher = threading.Thread(target=self._start_workers_if_it_pays, daemon=True)

    def __enter__(self) -> "Pool":
        if self._left >= _MANY_RUNS:  # workers then import while the jobs are checked
            self._watch()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._closed.set()
        for worker in self._workers:
            self._tasks.put(None)
            worker.shutdown(kill_workers=True)
        if self._bar is not None:
            self._bar.close()

    @property
    def has_workers(self) -> bool:
        return bool(self._workers)

    def expect(self, more: int) -> None:
        """Correct the total, as for runs that turn out to be finished."""
        self._left += more
        if self._bar is not None:
            self._bar.total = self._done + self._left
            self._bar.refresh()

    def train(self, tasks: Sequence[Task]) -> None:
        if self._bar is None:
            self._bar = tqdm(
                total=self._left,
                bar_format=_FORMAT,
                dynamic_ncols=True,
                miniters=1,
                smoothing=0.01,
                mininterval=0.1 if sys.stderr.isatty() else 30,  # a log file keeps every update
            )
        self._watch()
        for task in tasks:
            self._tasks.put(task)
        while self._tasks.unfinished_tasks:
            try:
                own = self._tasks.get(timeout=0.01)
            except Empty:
                continue
            assert own is not None
            own()
            self._count()

    def _count(self) -> None:
        with self._lock:
            self._left, self._done = self._left - 1, self._done + 1
            if self._bar is not None and not self._closed.is_set():
                self._bar.update()
        self._tasks.task_done()

    def _watch(self) -> None:
        if self.size > 1 and self._watcher.ident is None:
            self._watcher.start()

    def _start_workers_if_it_pays(self) -> None:
        started = time.monotonic()
        while not self._closed.wait(0.5):
            each = (time.monotonic() - started) / (self._done + 1)  # with the one at hand
            if each * (self._left - 1) < _WORTH_SECONDS:
                continue
            # In mid-run, this process shows what one more would take.
            room = psutil.virtual_memory().available // (2 * psutil.Process().memory_info().rss)
            limits = dict.fromkeys(_THREAD_LIMITS, str(max(1, cpu_count() // self.size)))
            with self._lock:
                for _ in range(
                    0 if self._closed.is_set() else min(self.size - 1, self._left - 1, room)
                ):
                    worker = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=limits)
                    self._workers.append(worker)
                    ready = worker.submit(_get_ready)
                    threading.Thread(target=self._feed, args=(worker, ready), daemon=True).start()
            return

    def _feed(self, worker: Any, ready: Any) -> None:
        try:
            ready.result()
            while task := self._tasks.get():
                try:
                    worker.submit(task).result()
                finally:
                    self._count()
        except BaseException as error:  # the others go on, and its run is missed at the end
            if not self._closed.is_set():
                log.error("a worker stopped: %s", brief(error))


def _get_ready() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it has nothing to save, and will be killed
    spare_collections()
    import pgdot.sweep.job  # noqa: F401
