"""Train and compare optimizers: ``python train.py -m optimizer=pgdot,adam problem=mnist``."""

import sys

from pgdot.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
