"""A resized data set, and its form on disk."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from PIL import Image

from pgdot.atomic import replacing

_FIELDS = ("train_images", "train_labels", "test_images", "test_labels")


@dataclass(frozen=True, eq=False)
class ImageSet:
    """Inputs ``[n, channels, height, width]`` and labels ``[n]``. The test part may be empty.

    uint8 inputs stand for their value divided by 255.
    """

    train_images: np.ndarray
    train_labels: np.ndarray
    test_images: np.ndarray
    test_labels: np.ndarray

    @cached_property
    def n_classes(self) -> int:
        return int(self.train_labels.max()) + 1

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that training sees."""
        digest = hashlib.sha256()
        for name in _FIELDS:
            array = getattr(self, name)
            digest.update(str(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]

    def save(self, path: Path, *, compress: bool = False) -> None:
        with replacing(path) as file:
            write = np.savez_compressed if compress else np.savez
            write(file, **{name: getattr(self, name) for name in _FIELDS})

    @classmethod
    def load(cls, path: Path) -> "ImageSet":
        with path.open("rb") as file, np.load(file) as arrays:
            return cls(*(arrays[name] for name in _FIELDS))


def shrink(image: Image.Image, size: int) -> np.ndarray:
    """Antialiased bilinear resizing to ``[channels, size, size]``.

    Pillow computes in integers, so every machine gets the same pixels.
    """
    pixels = np.asarray(image.resize((size, size), Image.Resampling.BILINEAR))
    return np.atleast_3d(pixels).transpose(2, 0, 1)
