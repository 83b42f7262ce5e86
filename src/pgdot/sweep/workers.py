"""Let every joblib worker save before any is killed.

joblib kills all of its workers as soon as one dies or the main process is interrupted. So on a
signal each worker saves and then waits, and the main process goes on only when all have saved.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pgdot.results.sweep import SweepRecord

_GRACE_SECONDS = 10
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def workers_save_first(sweep: SweepRecord) -> Iterator[None]:
    """For the main process: turn either signal into an interruption, once no run is running."""

    def stop(number: int, frame: FrameType | None) -> None:
        workers = multiprocessing.active_children()
        if workers:
            sweep.stop_file.touch()  # terminate() would kill them outright on Windows
        deadline = time.monotonic() + _GRACE_SECONDS
        while workers and time.monotonic() < deadline:
            if not any(run.status == "running" for run in sweep.runs()):
                break
            time.sleep(0.1)
        raise KeyboardInterrupt

    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def outlive_signals_if_worker(sweep: SweepRecord) -> None:
    def wait_to_be_killed(number: int, frame: FrameType | None) -> None:
        time.sleep(_GRACE_SECONDS + 1)
        os._exit(128 + number)

    if multiprocessing.current_process().name.startswith("Loky"):
        for number in _SIGNALS:
            signal.signal(number, wait_to_be_killed)
        if sweep.stop_file.exists():
            wait_to_be_killed(signal.SIGTERM, None)
