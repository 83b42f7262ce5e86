"""Train and compare optimizers: ``python train.py -m optimizer=pgdot,adam problem=mnist``."""

import sys

from pgdot.cli.main import main
from pgdot.garbage import spare_collections

# Hydra's tab completion serves only files that contain the text @hydra.main.
if __name__ == "__main__":
    spare_collections()
    sys.exit(main(["train", *sys.argv[1:]]))
