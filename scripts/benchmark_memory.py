"""Peak memory of a run as its steps, its seeds and its images grow."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

TRAIN = Path(__file__).parents[1] / "train.py"


def peak_mib(*overrides: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        folders = [f"output_dir={folder}/runs", f"data_dir={folder}/data"]
        command = [sys.executable, str(TRAIN), *overrides, *folders, "threads=1", "device=cpu"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return usage.ru_maxrss / 1024  # Linux counts KiB


def make_images(root: Path, count: int, side: int) -> None:
    """Ten classes, each of hard links to a hundred random pictures."""
    random = np.random.default_rng(0)
    for label in range(10):
        (folder := root / str(label)).mkdir()
        for index in range(count // 10):
            if index < 100:
                pixels = random.integers(0, 256, (side, side, 3), dtype=np.uint8)
                Image.fromarray(pixels).save(folder / f"{index}.jpg")
            else:
                (folder / f"{index}.jpg").hardlink_to(folder / f"{index % 100}.jpg")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    for case in (
        *("epochs=20", "epochs=200"),
        *(f"problem=staircase num_seeds=200 steps={steps}" for steps in (2000, 20000)),
        *(f"epochs=1 num_seeds={seeds}" for seeds in (1, 32, 160, 320)),
    ):
        print(f"{case}: {peak_mib(*case.split()):.0f} MiB", flush=True)
    for count, side in ((60_000, 32), (60_000, 128)):
        with tempfile.TemporaryDirectory() as images:
            make_images(Path(images), count, side)
            peak = peak_mib("problem=image_folder", f"problem.root={images}", "epochs=1")
        print(f"{count:,} images of {side}×{side}: {peak:.0f} MiB", flush=True)
