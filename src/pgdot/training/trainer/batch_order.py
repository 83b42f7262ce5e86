"""Make each epoch's batches follow from the seed, so that a resumed fit can find its place."""

import itertools
import logging
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, DistributedSampler, RandomSampler, Sampler

from pgdot.lightning_internals import Loops, around, around_sampler
from pgdot.problems import seeding
from pgdot.put_back import putting_back

log = logging.getLogger(__name__)

# A DistributedSampler shuffles with its seed plus the epoch, so seeds must lie far apart.
_SEED_SPACING = 1_000_003


class _Shuffled(Sampler[int]):
    """The order that the stacked loop has for this seed."""

    def __init__(self, size: int, seed: int, epoch: Callable[[], int]) -> None:
        self._size, self._seed, self._epoch = size, seed, epoch

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[int]:
        order = seeding.generator(self._seed, "order", self._epoch()).permutation(self._size)
        return iter(order.tolist())


class _SharedOrder:
    """A sampler that draws the same numbers on all ranks, which take different parts of them."""

    def __init__(self, seed: int, epoch: Callable[[], int], sampler: Any) -> None:
        self._seed, self._epoch, self._sampler = seed, epoch, sampler

    def __len__(self) -> int:
        return len(self._sampler)

    def __iter__(self) -> Iterator[Any]:
        epoch, batches = self._epoch(), itertools.chain.from_iterable([self._sampler])
        for number in itertools.count():
            with putting_back():
                seeding.seed_everything(self._seed, "order", epoch + (number << 24))
                indices = next(batches, None)
            if indices is None:
                return
            yield indices


class BatchOrder:
    """The global generators are seeded anew for each epoch's loader, and before each batch.

    So they have no state to save. To resume in mid-epoch, the epoch's batches so far are drawn
    again and dropped, unless the loader can save its own place.
    """

    def __init__(self, trainer: Any, loops: Loops, seed: int) -> None:
        self._trainer, self._loops, self._seed = trainer, loops, seed
        self._loaders: list[Any] = []
        self._loaded_in: int | None = None  # the epoch
        self._at_epoch_start: list[Tensor] = []  # of the loaders' own generators
        self._first_batch: int | None = None  # its checksum
        self._resumed: dict[str, Any] | None = None
        around(trainer.strategy, "process_dataloader", self._adopt)
        around(trainer.precision_plugin, "convert_input", self._note_batch)
        around(loops.fit, "on_advance_start", self._before_epoch)
        around(loops.epoch, "on_run_start", self._start_loader)

    def seed_batch(self, number: int, rank: int = 0) -> None:
        seeding.seed_everything(self._seed, "forward", number + (rank << 48))

    def _adopt(self, process: Any, loader: Any) -> Any:
        trainer, loader = self._trainer, process(loader)
        if trainer.evaluating or trainer.sanity_checking:
            return loader
        if self._loaded_in != trainer.current_epoch:
            self._loaders, self._loaded_in = [], trainer.current_epoch
        sampler = getattr(loader, "sampler", None)
        if isinstance(sampler, DistributedSampler):
            sampler.seed = sampler.seed % _SEED_SPACING + self._seed * _SEED_SPACING
        elif _is_plainly_shuffled(loader) and not any(map(_is_plainly_shuffled, self._loaders)):
            shuffled = _Shuffled(len(loader.dataset), self._seed, lambda: trainer.current_epoch)
            loader.batch_sampler.sampler = shuffled
        if trainer.world_size > 1 and isinstance(loader, DataLoader):
            around_sampler(loader, partial(_SharedOrder, self._seed, lambda: trainer.current_epoch))
        self._loaders.append(loader)
        self._prepare_epoch()  # Lightning starts the first epoch's loader at once
        return loader

    def _prepare_epoch(self) -> None:
        self._at_epoch_start = [generator.get_state() for generator in generators_of(self._loaders)]
        trainer = self._trainer
        seeding.seed_everything(
            self._seed, "order", trainer.current_epoch + (trainer.global_rank << 48)
        )

    def _before_epoch(self, start_epoch: Any) -> None:
        self.seed_batch(self._loops.batches)  # for the hooks
        start_epoch()

    def _start_loader(self, start: Any, fetcher: Any) -> None:
        resumed, self._resumed, self._first_batch = self._resumed, None, None
        if resumed:
            for generator, state in zip(
                generators_of(self._loaders), resumed["generators"], strict=False
            ):
                generator.set_state(state)
        if resumed or self._trainer.current_epoch:
            self._prepare_epoch()
        start(fetcher)
        if resumed and (done := self._loops.batches_in_epoch):
            self._first_batch = resumed["first_batch"]
            if not all(hasattr(loader, "load_state_dict") for loader in self._loaders):
                self._skip(fetcher, done)
            self._loops.forget_restart()

    def _skip(self, fetcher: Any, count: int) -> None:
        iter(fetcher)
        for number in range(count):
            self.seed_batch(self._loops.batches - count + number, self._trainer.global_rank)
            batch = next(fetcher)[0]
            if number == 0 and self._first_batch not in (None, _checksum(batch)):
                log.warning(
                    "The training loader does not repeat this epoch's batches, so the resumed run "
                    "differs from an unbroken one. It may have persistent workers, or random "
                    "numbers or a state of its own."
                )

    def _note_batch(self, convert: Any, batch: Any) -> Any:
        if self._first_batch is None and not self._loops.batches_in_epoch:
            self._first_batch = _checksum(batch) if self._trainer.training else None
        return convert(batch)

    def state_dict(self, is_mid_epoch: bool) -> dict[str, Any]:
        if is_mid_epoch:
            return {"generators": self._at_epoch_start, "first_batch": self._first_batch}
        return {
            "generators": [g.get_state() for g in generators_of(self._loaders)],
            "first_batch": None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._resumed = state


def generators_of(loaders: list[Any]) -> list[torch.Generator]:
    """Those that the user has given to the loaders or their samplers."""
    found, owners = [], list(loaders)
    while owners:
        owner = owners.pop()
        found.append(getattr(owner, "generator", None))
        inner = (getattr(owner, name, None) for name in ("sampler", "batch_sampler"))
        owners += [part for part in inner if part is not None]
    return [generator for generator in found if isinstance(generator, torch.Generator)]


def _is_plainly_shuffled(loader: Any) -> bool:
    sampler, batches = getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)
    if type(sampler) is not RandomSampler or not hasattr(batches, "sampler"):
        return False
    is_whole = not sampler.replacement and len(sampler) == len(loader.dataset)
    return is_whole and sampler.generator is None


def _checksum(batch: Any) -> int:
    total = 0
    for leaf in tree_leaves(batch):
        if type(leaf) is Tensor and leaf.layout == torch.strided and leaf.numel():
            values = leaf.detach().cpu().contiguous().flatten()
            total = zlib.crc32(values.clone().view(torch.uint8).numpy().data, total)
    return total
