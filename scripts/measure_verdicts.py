"""How often does a benchmark call an optimizer different from itself, and find a true gain?

It trains each optimizer on a grid over its default search space, with many seeds. Thousands of
benchmarks then read their runs off those surfaces, and go through pgdot's own draws, choice of the
winner, and test.
"""

import argparse
import itertools
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator

import pgdot
from pgdot.analysis.stats import paired
from pgdot.comparison import choice, scores, search
from pgdot.comparison.protocol import Protocol
from pgdot.comparison.search import Range

SEEDS, RESCALED, GAIN, WORST = 32, 1.3, 0.2, 1e3
MNIST = "problem=mnist initialization=pytorch epochs=1 val_share=0.1"
MOMENTUM, DECAY = "interval(0.5,0.99)", "tag(log,interval(5e-3,1))"
NOISE = {
    "radius": ("tag(log,interval(1e-3,5))", 3),
    "grad_threshold": ("tag(log,interval(1e-3,10))", 4),
}
#: The overrides, and each key's range with the number of its grid points.
SURFACES: dict[str, tuple[str, dict[str, tuple[str, int]]]] = {
    "SGD on MNIST": (f"{MNIST} optimizer=sgd", {"lr": (search.SGD_RATES, 42)}),
    "Adam on MNIST": (f"{MNIST} optimizer=adam", {"lr": (search.LEARNING_RATES, 34)}),
    "Momentum on MNIST": (
        f"{MNIST} optimizer=momentum",
        {"lr": (search.SGD_RATES, 22), "momentum": (MOMENTUM, 4)},
    ),
    "AdamW on MNIST": (
        f"{MNIST} optimizer=adamw",
        {"lr": (search.LEARNING_RATES, 18), "weight_decay": (DECAY, 4)},
    ),
    "PGDOT on MNIST": (f"{MNIST} optimizer=pgdot", {"lr": (search.SGD_RATES, 12), **NOISE}),
    "Adam on Airy regression": (
        "problem=airy steps=1000 optimizer=adam",
        {"lr": (search.LEARNING_RATES, 34)},
    ),
}


class Surface:
    """For any setting and each seed, the loss that chooses and the one that is judged."""

    def __init__(self, line: str, keys: dict[str, tuple[str, int]], folder: Path) -> None:
        self.space = {key: Range.parse(key, text) for key, (text, _) in keys.items()}
        grids = []
        for key, own in self.space.items():
            high = own.high * RESCALED if key == "lr" else own.high
            spaced = np.geomspace if own.is_log else np.linspace
            grids.append([float(f"{v:.4g}") for v in spaced(own.low, high, keys[key][1])])
        words = [f"optimizer.{k}={','.join(map(str, g))}" for k, g in zip(keys, grids, strict=True)]
        common = f"num_seeds={SEEDS}", "logger=none", "device=cpu", f"output_dir={folder}"
        results = pgdot.run(*line.split(), *words, *common)
        self.start = float(np.median(results.runs[0].summary["first_loss"]))
        runs = results.summary.sort_values([*(f"optimizer.{key}" for key in keys), "seed"])
        names = ["val_loss", "test_loss"] if "val_loss" in runs else ["final_loss"] * 2
        losses = runs[names].fillna(WORST).clip(upper=WORST).to_numpy()
        logs = np.log(losses).reshape(*map(len, grids), SEEDS, 2)
        axes = [self._scaled(key, grid) for key, grid in zip(keys, grids, strict=True)]
        self._between = RegularGridInterpolator(axes, logs, bounds_error=False, fill_value=None)

    def _scaled(self, key: str, values: Any) -> np.ndarray:
        return np.log(values) if self.space[key].is_log else np.array(values)

    def study(self, draws_seed: int, seeds: np.ndarray, factor: float = 1) -> np.ndarray:
        """The winner's results on the final seeds. The first seed is the tuning's."""
        protocol = Protocol()
        draws = search.draws(self.space, protocol.tuning_runs, draws_seed)
        values = {key: np.array([draw[key] for draw in draws]) for key in self.space}
        values["lr"] = factor * values["lr"]
        points = np.column_stack(list(itertools.starmap(self._scaled, values.items())))
        losses = np.exp(self._between(points))
        runs: Any = [TuningRun(loss, self.start) for loss in losses[:, seeds[0], 0]]
        return losses[choice.best(runs, "val_loss", protocol), seeds[1:], 1]


class TuningRun:
    """What the choice reads of a stored run."""

    complete, folder = True, None

    def __init__(self, loss: float, start: float) -> None:
        self._loss, self.summary = loss, {"first_loss": [start]}

    def median(self, name: str, missing: float = np.inf) -> float:
        return self._loss


def verdict(rival: np.ndarray, baseline: np.ndarray, start: float) -> str:
    """From the results of studies by final seeds."""
    results = scores.units(rival), scores.units(baseline)
    pairs = scores.pairs(*results, "test_loss", start, Protocol(studies=len(rival)))
    return paired.verdicts([pairs.tested])[0].words


def rates(surface: Surface, trials: int) -> dict[str, float]:
    outcomes: defaultdict[str, list[bool]] = defaultdict(list)
    random = np.random.default_rng(0)
    for trial in range(trials):
        ours, other = Protocol(seed=2 * trial), Protocol(seed=2 * trial + 1)
        found = []
        for study in range(10):
            seeds = random.permutation(SEEDS)[: 1 + ours.final_seeds]
            arms = (ours, 1), (other, 1), (ours, RESCALED)
            found.append([surface.study(p.seed_of(study), seeds, factor) for p, factor in arms])
        itself, redrawn, rescaled = np.array(found).swapaxes(0, 1)
        for studies in (1, 10):
            for name, rival in {"other draws": redrawn, "rescaled lr": rescaled}.items():
                words = verdict(rival[:studies], itself[:studies], surface.start)
                outcomes[f"{name}, studies={studies}"].append(words in ("better", "worse"))
        words = verdict((1 - GAIN) * redrawn, itself, surface.start)
        outcomes[f"{GAIN:.0%} gain found, studies=10"].append(words == "better")
    return {name: own.count(True) / trials for name, own in outcomes.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the runs; it goes on where it stopped")
    parser.add_argument("--trials", type=int, default=5000)
    args = parser.parse_args()
    found = {
        name: rates(Surface(*surface, args.folder), args.trials)
        for name, surface in SURFACES.items()
    }
    print(pd.DataFrame(found).T.to_string(float_format="{:.1%}".format))
