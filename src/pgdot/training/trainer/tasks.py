"""A SLURM job with several tasks: each starts its share of the ranks, when the first one says so.

All tasks run the same job. Only the first locks the folder and decides whether to train.
"""

import json
import os
import socket
import time
from contextlib import suppress
from datetime import timedelta
from typing import Any

from pytorch_lightning.plugins.environments import SLURMEnvironment
from torch.distributed import DistError, TCPStore

from pgdot.errors import InputError
from pgdot.planning.plan import Plan
from pgdot.training.callbacks import DeferredSignals
from pgdot.training.trainer.processes import RankFailed, Rendezvous, run_ranks

_PATIENCE = timedelta(minutes=30)  # the first task may be loading its data
_POLL_SECONDS = 0.2
_FAREWELL_SECONDS = 3
_END = "end"


class Tasks:
    """The processes that share one run's ranks. Outside SLURM there is one."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._attempt = plan, 0
        self._ranks = plan.trainer.ranks if plan.trainer else 1
        self.count = plan.allocation.tasks if self._ranks > 1 else 1
        self.number = int(os.environ["SLURM_PROCID"]) if self.count > 1 else 0
        self.ranks_each = self._ranks // self.count
        self._store: Any = None

    def __enter__(self) -> "Tasks":
        if self.count > 1:
            cluster = SLURMEnvironment(auto_requeue=False)
            # A node may know its own name as a loopback address, which is of no use to the others.
            name, is_one_node = cluster.main_address, self._plan.allocation.nodes == 1
            self._address = socket.gethostbyname(name) if is_one_node else name
            place = self._address, cluster.main_port, self.count, self.number == 0
            self._store = TCPStore(*place, timeout=_PATIENCE)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._store is not None and self.number == 0:
            self._store.set(f"attempt {self._attempt}", _END)
            # The store ends with this task, and torch prints a long trace for one that still asks.
            deadline = time.monotonic() + _FAREWELL_SECONDS
            while self._store.add("left", 0) < self.count - 1 and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        self._store = None

    @property
    def _own_ranks(self) -> range:
        return range(self.number * self.ranks_each, (self.number + 1) * self.ranks_each)

    def lead(self, signals: DeferredSignals, extra: dict[str, Any], is_inherited: bool) -> None:
        """One attempt at the run, on all tasks."""
        meeting = Rendezvous.here() if self._store is None else Rendezvous.here(self._address)
        if self._store is not None:
            self._store.set(f"attempt {self._attempt}", json.dumps([meeting, extra]))
        self._run(meeting, signals, extra, is_inherited)

    def follow(self) -> None:
        """Take part in each attempt, until the first task has ended."""
        with DeferredSignals() as signals, suppress(DistError):
            while True:
                while not self._store.check([key := f"attempt {self._attempt}"]):
                    time.sleep(_POLL_SECONDS)
                if (text := self._store.get(key).decode()) == _END:
                    self._store.add("left", 1)
                    return
                meeting, extra = json.loads(text)
                signals.received.clear()  # the first task has had them too, and goes on
                with suppress(InputError):  # it reports them
                    self._run(Rendezvous(*meeting), signals, extra, is_inherited=False)

    def _run(
        self,
        meeting: Rendezvous,
        signals: DeferredSignals,
        extra: dict[str, Any],
        is_inherited: bool,
    ) -> None:
        key, self._attempt = f"failure {self._attempt}", self._attempt + 1

        def failure() -> str | None:
            store = self._store
            return store.get(key).decode() if store is not None and store.check([key]) else None

        try:
            run_ranks(self._plan, self._own_ranks, meeting, signals, extra, is_inherited, failure)
        except RankFailed as error:
            if self._store is None:
                raise
            # Without a traceback a rank has died, which is the cause of what the others report.
            if error.traceback and self.number == 0:
                time.sleep(1)
            raise RankFailed(
                self._store.compare_set(key, "", str(error)).decode(), error.traceback
            ) from None
