"""Inputs with targets of any kind."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pgdot.data.images import ImageSet
from pgdot.errors import InputError

Targets = Any  # an array, a tuple or dict of arrays, or None


def each(function: Callable[[Any], Any], targets: Targets) -> Targets:
    if isinstance(targets, dict):
        return {name: function(part) for name, part in targets.items()}
    if isinstance(targets, tuple):
        return tuple(map(function, targets))
    return None if targets is None else function(targets)


@dataclass(frozen=True, eq=False)
class Samples:
    """The test part may be empty. uint8 inputs stand for their value divided by 255."""

    train_inputs: np.ndarray
    train_targets: Targets
    test_inputs: np.ndarray
    test_targets: Targets
    #: For a table: how its columns became these numbers. See ``problems.prepared``.
    encoding: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, images: ImageSet) -> "Samples":
        return cls(images.train_images, images.train_labels, images.test_images, images.test_labels)

    @property
    def has_classes(self) -> bool:
        """Whether each sample has one whole number as its target."""
        targets = self.train_targets
        return isinstance(targets, np.ndarray) and targets.ndim == 1 and targets.dtype.kind in "iub"

    @cached_property
    def as_classes(self) -> ImageSet:
        labels, test_labels = self.train_targets, self.test_targets
        if labels.min() < 0:
            raise InputError(
                "the data set: the labels must be whole numbers from 0 up. For regression, give "
                "them as floats or add loss=mse"
            )
        if labels.max() < 1:
            raise InputError("the data set has one class: give labels 0, 1, … for at least two")
        if unseen := sorted(set(test_labels.tolist()) - set(labels.tolist())):
            raise InputError(
                f"the data set: the test labels {unseen} are not in the training set: "
                "add training items for them, or remove them"
            )
        train, test = (
            inputs if inputs.dtype == np.uint8 else inputs.astype(np.float32, copy=False)
            for inputs in (self.train_inputs, self.test_inputs)
        )
        return ImageSet(train, labels.astype(np.int32), test, test_labels.astype(np.int32))

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that training sees."""
        digest = hashlib.sha256()

        def add(array: np.ndarray) -> None:
            digest.update(f"{array.shape}{array.dtype.kind}".encode())
            digest.update(np.ascontiguousarray(array).data)

        for part in (self.train_inputs, self.train_targets, self.test_inputs, self.test_targets):
            each(add, part)
        return digest.hexdigest()[:16]
