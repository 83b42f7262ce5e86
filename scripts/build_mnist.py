"""Build the bundled 10×10 MNIST from the official files, which are downloaded if missing."""

import argparse
from pathlib import Path

from pgdot.data import official

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, default=Path("data"))
    images = official.load_official("mnist", parser.parse_args().data_dir, official.BUNDLED_SIZE)
    images.save(official.BUNDLED_MNIST, compress=True)
    size = official.BUNDLED_MNIST.stat().st_size
    print(f"{official.BUNDLED_MNIST}: {size:,} bytes, fingerprint {images.fingerprint}")
