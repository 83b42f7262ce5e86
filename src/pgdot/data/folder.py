"""A folder of images: ``ROOT/<class>/*`` or ``ROOT/{train,test}/<class>/*``."""

import logging
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from pgdot.data import decode
from pgdot.data.cache import cached, check_fits
from pgdot.data.images import ImageSet
from pgdot.errors import InputError

log = logging.getLogger(__name__)

_TRAIN = ("train", "training")
_TEST = ("test", "testing", "val", "valid", "validation")
_LITTER = frozenset({"__macosx", "@eadir", "thumbs.db", "desktop.ini"})
_FEW_LEVELS = 16  # what 12-bit data keeps in a file that declares 16

Split = dict[str, list[str]]  # class name → files


def load(root: Path, data_dir: Path, size: int, channels: int) -> ImageSet:
    try:
        train, test = _scan(root)
        files = (Path(f) for split in (train, test) for names in split.values() for f in names)
        label = f"folder-{size}-{channels}"
        images = cached(data_dir, label, files, lambda: _read(train, test, size, channels))
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename}: {error.strerror}. Repair or remove it"
        ) from error
    _check_contrast(images.train_images, root)
    return images


def _check_contrast(images: np.ndarray, root: Path) -> None:
    sample = images[:: max(1, len(images) // 2000)]
    sample = sample.reshape(len(sample), -1)
    # Quantiles over the images, so that a few with a hot pixel do not hide it.
    low, high = np.quantile(sample.min(1), 0.1), np.quantile(sample.max(1), 0.9)
    if high - low <= _FEW_LEVELS:
        log.warning(
            "The images in %s have almost no contrast: at 8 bits, most lie between %.0f and %.0f "
            "of 255. If they are 16-bit files that use little of their range, stretch them first.",
            *(root, low, high),
        )


def _scan(root: Path) -> tuple[Split, Split]:
    if not root.is_dir():
        raise InputError(
            f"problem.root: {root} is not a folder. Give the one that holds the classes"
        )
    folders = {name.lower(): path for name, path in _subfolders(root).items()}
    train_folder = next((folders[name] for name in _TRAIN if name in folders), None)
    test_folder = next((folders[name] for name in _TEST if name in folders), None)
    # Without a test folder, "train" may be a class, beside "car" and "plane".
    if train_folder is None or (test_folder is None and not _subfolders(train_folder)):
        train_folder, test_folder = root, None
    train = _classes(train_folder)
    if len(train) < 2:
        raise InputError(
            f"{train_folder} has {len(train)} class folder(s) and needs at least two: arrange the "
            "images as ROOT/<class>/* or ROOT/{train,test}/<class>/*"
        )
    test = _classes(test_folder) if test_folder else {}
    if test_folder and not test:
        raise InputError(f"{test_folder} has no class folders: sort its images, or move it away")
    if unseen := test.keys() - train.keys():
        raise InputError(
            f"the class {min(unseen)!r} is in {test_folder} but not in {train_folder}: "
            "add training images for it, or remove it"
        )
    return train, test


def _entries(folder: Path | str) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        kept = [e for e in entries if not e.name.startswith(".") and e.name.lower() not in _LITTER]
    return sorted(kept, key=lambda entry: entry.name)


def _subfolders(folder: Path) -> dict[str, Path]:
    # macOS decomposes accents in file names; other systems do not.
    found = {unicodedata.normalize("NFC", e.name): Path(e) for e in _entries(folder) if e.is_dir()}
    return dict(sorted(found.items()))


def _classes(folder: Path) -> Split:
    classes = {}
    for name, path in _subfolders(folder).items():
        files = list(_walk(str(path)))
        classes[name] = [f for f in files if f[f.rfind(".") :].lower() in decode.SUFFIXES]
        if not classes[name]:
            raise InputError(
                f"the class folder {path} has no images ({', '.join(sorted(decode.SUFFIXES))}): "
                "add some, or remove it"
            )
        if skipped := len(files) - len(classes[name]):
            log.warning(
                "Skipping %d file(s) in %s that are not of a known image type.", skipped, path
            )
    return classes


def _walk(folder: str) -> Iterator[str]:
    for entry in _entries(folder):
        if entry.is_dir():
            yield from _walk(entry.path)
        else:
            yield entry.path


def _read(train: Split, test: Split, size: int, channels: int) -> ImageSet:
    counts = [sum(map(len, split.values())) for split in (train, test)]
    check_fits(sum(counts), channels, size)
    label_of = {name: label for label, name in enumerate(train)}
    arrays: list[np.ndarray] = []
    with tqdm(total=sum(counts), desc="Resizing", unit="image", leave=False, disable=None) as bar:
        for split, count in zip((train, test), counts, strict=True):
            images = np.empty((count, channels, size, size), np.uint8)
            labels = np.empty(count, np.int32)
            first = 0
            for name, files in split.items():
                part = images[first : first + len(files)]
                for index, file in enumerate(files):
                    part[index] = decode.read(Path(file), size, channels)
                    bar.update()
                # Ordered by their pixels, so that file names cannot change a result.
                part.reshape(len(files), -1).view(f"V{part[0].size}").sort(axis=0)
                labels[first : first + len(files)] = label_of[name]
                first += len(files)
            arrays += [images, labels]
    return ImageSet(*arrays)
