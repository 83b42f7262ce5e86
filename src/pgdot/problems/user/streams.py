"""Read each item of an ``IterableDataset`` once an epoch, also with several workers or ranks.

torch gives each of them the whole stream, unless the stream takes only its own share.
"""

import itertools
import logging
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import torch.distributed as dist
from torch.utils.data import IterableDataset

from pgdot.data import own
from pgdot.problems import seeding
from pgdot.put_back import putting_back

log = logging.getLogger(__name__)

_ITEMS = 16  # that tell the streams of two ranks apart


class _FirstOfOne:
    """What ``get_worker_info()`` gives a stream that is being watched."""

    seed, is_asked = 0, False

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    @property
    def id(self) -> int:
        self.is_asked = True
        return 0

    @property
    def num_workers(self) -> int:
        self.is_asked = True
        return 1


def workers_for(stream: IterableDataset[Any], wanted: int) -> int:
    if wanted < 2:
        return wanted
    worker = _FirstOfOne(stream)
    with putting_back(), patch("torch.utils.data._utils.worker._worker_info", worker):
        next(iter(stream), None)
    if not worker.is_asked:
        log.warning(
            "One worker reads the stream, since each of several would read all of it. To use "
            "more, have it take its share by torch.utils.data.get_worker_info()."
        )
    return wanted if worker.is_asked else 1


class _Share(IterableDataset[Any]):
    """The ranks take items in turn. All get as many, or one would wait for the others forever."""

    def __init__(self, stream: IterableDataset[Any], rank: int, ranks: int) -> None:
        self._stream, self._rank, self._ranks = stream, rank, ranks

    def __iter__(self) -> Iterator[Any]:
        items = iter(self._stream)
        while len(turn := list(itertools.islice(items, self._ranks))) == self._ranks:
            yield turn[self._rank]


def for_this_rank(stream: IterableDataset[Any]) -> IterableDataset[Any]:
    """A stream that differs between the ranks, as a random one does, is left as it is."""
    if not (dist.is_available() and dist.is_initialized()):
        return stream
    rank, ranks = dist.get_rank(), dist.get_world_size()
    with putting_back():
        seeding.seed_everything(rank, "instance")
        inputs, _ = own.stacked(list(itertools.islice(stream, _ITEMS)))
    each = [b""] * ranks
    dist.all_gather_object(each, inputs.tobytes())
    return _Share(stream, rank, ranks) if len(set(each)) == 1 else stream
