"""A user's own data set, read once into arrays."""

from typing import Any

import numpy as np
from PIL import Image

from pgdot.data.images import ImageSet
from pgdot.errors import InputError, brief


def collect(source: Any) -> ImageSet:
    """``source`` is a data set of ``(input, label)`` items, or a tuple ``(train, test)`` of two."""
    train, test = source if isinstance(source, tuple) and len(source) == 2 else (source, ())
    inputs, labels = _arrays(train)
    test_inputs, test_labels = _arrays(test) if len(test) else (inputs[:0], labels[:0])
    if test_inputs.shape[1:] != inputs.shape[1:] or test_inputs.dtype != inputs.dtype:
        raise InputError("the data set: give the test inputs the training inputs' shape and type")
    if labels.max() < 1:
        raise InputError("the data set has one class: give labels 0, 1, … for at least two")
    if unseen := sorted(set(test_labels.tolist()) - set(labels.tolist())):
        raise InputError(
            f"the data set: the test labels {unseen} are not in the training set: "
            "add training items for them, or remove them"
        )
    return ImageSet(inputs, labels, test_inputs, test_labels)


def _arrays(dataset: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        items = [dataset[i] for i in range(len(dataset))]
        inputs = np.stack([_array(item) for item, _ in items])
        labels = np.array([np.asarray(label).item() for _, label in items])
    except Exception as error:
        raise InputError(
            f"the data set cannot be read ({brief(error)}): return a non-empty Dataset of "
            "(input, label) items with inputs of one shape, or a tuple (train, test) of two"
        ) from error
    if labels.dtype.kind not in "iub" or labels.min() < 0:
        raise InputError("the data set: the labels must be whole numbers from 0 up")
    return inputs if inputs.dtype == np.uint8 else inputs.astype(np.float32), labels.astype(
        np.int32
    )


def _array(item: Any) -> np.ndarray:
    if isinstance(item, Image.Image):
        return np.atleast_3d(np.asarray(item)).transpose(2, 0, 1)
    return np.atleast_1d(np.asarray(item))
