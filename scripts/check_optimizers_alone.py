"""Train with each optimizer where only torch is installed, as after ``pip install --no-deps``."""

import argparse
import subprocess
import sys
import tempfile
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement

PROGRAM = """
import importlib.util
import torch
from pgdot import PAGD, PAGDOT, PGD, PGDOT, Perturbed

assert not any(map(importlib.util.find_spec, ["numpy", "numba", "hydra", "pytorch_lightning"]))
options = dict(radius=0.05, grad_threshold=0.01, seed=0)
makers = [lambda x, kind=kind: kind(x, **options) for kind in (PGD, PAGD, PGDOT, PAGDOT)]
makers.append(lambda x: Perturbed(torch.optim.SGD(x, 0.01), alpha=2.5, **options))
for make in makers:
    x = torch.zeros(2, requires_grad=True)  # a saddle point, with a loss of 1
    optimizer = make([x])
    for _ in range(500):
        optimizer.zero_grad()
        (loss := x[0] ** 2 + (x[1] ** 2 - 1) ** 2).backward()
        optimizer.step()
    assert loss < 0.05
    optimizer.load_state_dict(optimizer.state_dict())
"""


def top_level(name: str, extras: frozenset[str] = frozenset()) -> set[Path]:
    """What a package, and all that it requires, have put into site-packages."""
    package = distribution(name)
    names = {file.parts[0] for file in package.files or ()} - {"..", "__pycache__"}
    found = {Path(str(package.locate_file(own))) for own in names}
    for needed in map(Requirement, package.requires or ()):
        if not needed.marker or any(needed.marker.evaluate({"extra": e}) for e in {"", *extras}):
            found |= top_level(needed.name, frozenset(needed.extras))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path, help="the folder that holds the package pgdot")
    package = parser.parse_args().site.resolve() / "pgdot"
    with tempfile.TemporaryDirectory() as folder:
        for path in (*top_level("torch"), package):
            Path(folder, path.name).symlink_to(path)
        # Without site-packages, it finds only what is in its working folder.
        quiet = ["-W", "ignore:Failed to initialize NumPy"]
        subprocess.run([sys.executable, "-S", "-E", *quiet, "-c", PROGRAM], cwd=folder, check=True)
    print("The optimizers work with torch alone.")
