"""Small image folders, and stand-ins for the official archives."""

import gzip
import hashlib
import io
import pickle
import struct
import tarfile

import numpy as np
import torchvision
from PIL import Image


def pixels(index, shape=(12, 16, 3)):
    return np.random.default_rng(index).integers(0, 256, shape, dtype=np.uint8)


def make_folder(root, splits=("train", "test"), classes=("cat", "dog"), count=3):
    index = 0
    for split in splits:
        for name in classes:
            (root / split / name).mkdir(parents=True)
            for number in range(count):
                Image.fromarray(pixels(index := index + 1)).save(
                    root / split / name / f"{number}.png"
                )
    return root


def mnist_archives(monkeypatch):
    """Forty training and ten test digits by archive name, which torchvision is made to expect."""
    archives = {}
    for split, n in (("train", 40), ("t10k", 10)):
        images = struct.pack(">4i", 2051, n, 28, 28) + pixels(n, (n, 28, 28)).tobytes()
        labels = struct.pack(">2i", 2049, n) + bytes(i % 10 for i in range(n))
        archives[f"{split}-images-idx3-ubyte.gz"] = gzip.compress(images)
        archives[f"{split}-labels-idx1-ubyte.gz"] = gzip.compress(labels)
    sums = [(name, hashlib.md5(data).hexdigest()) for name, data in archives.items()]
    monkeypatch.setattr(torchvision.datasets.MNIST, "resources", sums)
    return archives


def cifar_archives(monkeypatch):
    names = [*(f"data_batch_{i}" for i in range(1, 6)), "test_batch"]
    files = {
        n: {"data": pixels(i, (10, 3072)), "labels": list(range(10))} for i, n in enumerate(names)
    }
    files["batches.meta"] = {"label_names": list("abcdefghij")}
    archive, sums = io.BytesIO(), []
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        for name, content in files.items():
            data, entry = pickle.dumps(content), tarfile.TarInfo(f"cifar-10-batches-py/{name}")
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))
            sums.append([name, hashlib.md5(data).hexdigest()])
    dataset = torchvision.datasets.CIFAR10
    monkeypatch.setattr(dataset, "train_list", sums[:5])
    monkeypatch.setattr(dataset, "test_list", sums[5:6])
    monkeypatch.setitem(dataset.meta, "md5", sums[6][1])
    monkeypatch.setattr(dataset, "tgz_md5", hashlib.md5(archive.getvalue()).hexdigest())
    return {"cifar-10-python.tar.gz": archive.getvalue()}
