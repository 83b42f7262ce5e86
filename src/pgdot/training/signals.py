"""Hold back a request to stop until the run is saved."""

import signal
import threading
from pathlib import Path
from types import FrameType
from typing import Any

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
