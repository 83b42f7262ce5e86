"""The study's runs, as overrides of the experiments in ``conf/experiment``."""

import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pgdot import atomic
from pgdot.config.spelling import quote

PARTS = (
    *("example1", "example2", "example3", "confirm", "example4", "rivals", "ablations"),
    *("walk", "plateau"),
)
WIDTHS = (16, 32, 64)
MAIN_WIDTH = 32
MARKER = "study.json"
OFFICIAL_CIFAR = "problem=cifar10"  #: in the sweeps whose data may have to be downloaded
ADAM_DECAY = 1e-4

# Each line changes one thing about a run of Example 1, or of Example 4 from N(-1, 0.01).
_SHARED_ABLATIONS = (
    "optimizer=pgdot optimizer.ties=split,right",
    "optimizer=pgdot optimizer.alpha=0",
    "optimizer=pgdot optimizer.counts=moments",
)
_STAIRCASE_ABLATIONS = (
    *_SHARED_ABLATIONS,
    "optimizer=pgdot optimizer.history=2,10,50,null",
    "optimizer=pgd,pgdot optimizer.radius=0.01,0.16,0.64,2.56",
    "optimizer=adam,adam_ot",
)
_MNIST_ABLATIONS = (
    *_SHARED_ABLATIONS,
    "optimizer=pgdot optimizer.history=5,200",
    "optimizer=pgdot optimizer.radius=0.125",
    "optimizer=pgd,pgdot optimizer.radius=2,8",
    "optimizer=pgd optimizer.radius=4,16",
    "optimizer=sgd,adam,pgdot problem.standardize=true",
    "optimizer=sgd,adam,pgdot problem.activation=sigmoid",
    "optimizer=adam_ot",
)
_RIVAL_GRID = ("epochs=50", "optimizer.lr=0.001,0.01,0.1")
_RIVALS = (
    "optimizer=pgdot,adam,adamw",
    f"optimizer=adam +optimizer.weight_decay={ADAM_DECAY}",
    "optimizer=sgd +optimizer.weight_decay=1e-4,1e-2",
)
# The confirming study takes instances and seeds from 1,000 on, which nothing else uses. On the
# first study's instances of Example 3, the closest comparison (PGD against GD) had a deviation of
# at most 0.1 in the log ratio, so 100 instances give an interval of ±2%. Example 2's effects are
# large, and its runs long.
_CONFIRMING = (
    "experiment=example2 seed=1000 num_seeds=20 problem.instance_seed=range(1000,1020)",
    "experiment=example3 seed=1000 num_seeds=50 problem.instance_seed=range(1000,1100)",
)


@dataclass(frozen=True)
class Design:
    """What a study's folder was asked to hold."""

    quick: bool = False
    widths: tuple[int, ...] = WIDTHS
    cifar10_jpeg: str | None = None  #: a folder that stands in for the official CIFAR-10

    @property
    def cifar(self) -> str:
        return "cifar10_jpeg" if self.cifar10_jpeg else "cifar10"

    def save(self, root: Path) -> None:
        atomic.write_text(root / MARKER, json.dumps(dataclasses.asdict(self)))

    @classmethod
    def load(cls, root: Path) -> "Design":
        saved = json.loads((root / MARKER).read_bytes())
        return cls(**{**saved, "widths": tuple(saved["widths"])})

    def sweeps(self, part: str) -> Iterator[list[str]]:
        """The overrides of each sweep of a part."""
        if part == "example1":
            yield self._experiment(part)
        elif part in ("example2", "example3"):
            yield from _with_gd(self._experiment(part))
        elif part == "confirm" and not self.quick:  # the quick study judges the two parts above
            for line in _CONFIRMING:
                yield from _with_gd(line.split())
        elif part == "rivals":
            trap = [*self._experiment("example4"), "initialization=negative_mean"]
            trap += [] if self.quick else _RIVAL_GRID
            for data in (["problem=mnist"], self._cifar_overrides()):
                yield from ([*trap, *data, *rival.split()] for rival in _RIVALS)
        elif part == "example4":
            for width in sorted(self.widths, key=lambda width: width != MAIN_WIDTH):
                for data in (["problem=mnist"], self._cifar_overrides()):
                    grid = [*self._experiment(part), *data, f"problem.n_hidden={width}"]
                    yield grid
                    yield [*grid, "initialization=negative_mean", "optimizer=amsgrad,rmsprop"]
        elif part == "ablations":
            trap = [*self._experiment("example4"), "initialization=negative_mean"]
            yield from ([*self._experiment("example1"), *a.split()] for a in _STAIRCASE_ABLATIONS)
            yield from ([*trap, *ablation.split()] for ablation in _MNIST_ABLATIONS)
            yield [*trap, *self._cifar_overrides(), *_SHARED_ABLATIONS[0].split()]

    def _experiment(self, name: str) -> list[str]:
        smaller = {
            "example1": "num_seeds=50",
            "example2": "num_seeds=10 problem.instance_seed=range(6)",
            "example3": "num_seeds=10 problem.instance_seed=range(6)",
            "example4": "num_seeds=3 epochs=18",
        }
        return [f"experiment={name}", *(smaller[name].split() if self.quick else ())]

    def _cifar_overrides(self) -> list[str]:
        if self.cifar10_jpeg is None:
            return [OFFICIAL_CIFAR]
        root = f"problem.root={quote(self.cifar10_jpeg)}"
        return ["problem=image_folder", root, f"+problem.name={self.cifar}"]


def _with_gd(sweep: list[str]) -> Iterator[list[str]]:
    yield [*sweep, "optimizer=pgd,pagd,pgdot,pagdot"]
    yield [*sweep, "optimizer=gd", "num_seeds=1"]  # GD is deterministic
