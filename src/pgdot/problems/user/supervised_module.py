"""A model, a loss and a data set as a ``LightningModule``, for the Trainer."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

from pgdot.data import own
from pgdot.data.arrays import map_targets
from pgdot.problems.classification import TEST_BATCH
from pgdot.problems.user import streams
from pgdot.problems.user.supervised import Part, Supervised, as_batch


class SupervisedModule(pl.LightningModule):
    """The test set is also its last validation loader, which gives the curve of the test loss."""

    def __init__(self, net: nn.Module, problem: Supervised, loaders: dict[str, Any]) -> None:
        super().__init__()
        self.net, self._scores, self._loaders = net, problem.scores, loaders
        self._loss: Callable[..., Tensor] = problem.loss.forward  # not a layer: it has no weights
        self._stages = [stage for stage in ("val", "test") if stage in loaders]
        self._move_loss = problem.loss.to

    def forward(self, inputs: Tensor) -> Any:
        return self.net(inputs)

    def setup(self, stage: str) -> None:
        self._move_loss(self.trainer.strategy.root_device)

    def training_step(self, batch: tuple[Tensor, Any]) -> Tensor:
        return self._loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch: tuple[Tensor, Any], _: int, dataloader_idx: int = 0) -> None:
        self._score(self._stages[dataloader_idx], *batch)

    def test_step(self, batch: tuple[Tensor, Any]) -> None:
        self._score("test", *batch)

    def _score(self, stage: str, inputs: Tensor, targets: Any) -> None:
        scores = zip(("loss", "accuracy"), self._scores(self.net(inputs), targets), strict=False)
        named = {f"{stage}_{name}": score.float() for name, score in scores}
        self.log_dict(named, batch_size=len(inputs), add_dataloader_idx=False, sync_dist=True)

    def train_dataloader(self) -> Any:
        return self._loaders["train"]()

    def val_dataloader(self) -> Any:
        return [self._loaders[stage]() for stage in self._stages]

    def test_dataloader(self) -> Any:
        return self._loaders["test"]() if "test" in self._loaders else []


class _Rows(Dataset[Any]):
    """Arrays in memory, from which a batch is taken in one piece."""

    def __init__(self, part: Part, dtype: torch.dtype) -> None:
        self._part, self._dtype = part, dtype

    def __len__(self) -> int:
        return self._part.size

    def __getitem__(self, index: Any) -> Any:
        return self._part.batch(index, self._dtype)

    def __getitems__(self, indices: Sequence[int]) -> Any:
        return self[torch.from_numpy(np.array(indices))]


def _unchanged(batch: Any) -> Any:
    return batch


class _Collate:
    """Items of a user's data set, converted as ``data.own`` converts a whole one."""

    def __init__(self, problem: Supervised) -> None:
        self._layout, self._dtype = problem.layout, problem.dtype
        self._has_targets = problem.train_part.has_targets

    def __call__(self, items: list[Any]) -> tuple[Tensor, Any]:
        arrays, targets = own.stacked(items)
        inputs, layout = torch.from_numpy(arrays), self._layout
        if inputs.dtype == torch.uint8:
            inputs = inputs.to(self._dtype) * (1 / 255)
        if "mean" in layout:
            inputs = (inputs - torch.tensor(layout["mean"])) / torch.tensor(layout["std"])
        inputs = inputs if layout["whole_inputs"] else inputs.to(self._dtype)
        tensors = map_targets(torch.from_numpy, targets) if self._has_targets else None
        return as_batch(inputs, tensors, self._dtype)


def loaders(
    problem: Supervised, datasets: dict[str, Any] | None, num_workers: int, drop_last: bool
) -> dict[str, Callable[[], DataLoader[Any]]]:
    """For "train", and "val" and "test" where there are such sets. ``datasets`` are read live."""
    collate: Callable[[Any], Any] = _Collate(problem) if datasets else _unchanged
    parts = {"train": problem.train_part, "val": problem.val_part, "test": problem.test_part}
    sets = datasets or {k: _Rows(part, problem.dtype) for k, part in parts.items() if part.size}

    def loader(stage: str) -> Callable[[], DataLoader[Any]]:
        size = problem.batch_size
        if stage != "train" and not (datasets or problem.loss.function):
            size = TEST_BATCH  # otherwise training's, so that a loss that sums keeps its scale
        options: dict[str, Any] = dict(batch_size=size, collate_fn=collate)
        dataset, drops = sets[stage], drop_last and stage == "train"
        if isinstance(dataset, IterableDataset):
            options |= dict(num_workers=streams.workers_for(dataset, num_workers), drop_last=drops)
            if stage == "train":
                return lambda: DataLoader(streams.for_this_rank(dataset), **options)
        else:  # as in pgdot's own loop, an epoch's only batch is not dropped
            options |= dict(num_workers=num_workers, drop_last=drops and len(dataset) > size)
        return lambda: DataLoader(dataset, shuffle=stage == "train", **options)

    return {stage: loader(stage) for stage in sets}
