"""Does the noise help on problems that the paper did not choose? Resumable.

Each optimizer tries six settings on three tuning seeds. Its best one then runs on ten other
seeds. A perturbed optimizer runs once more with radius 0, which isolates the noise's effect.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pgdot.analysis import intervals, outcomes
from pgdot.analysis.groups import Series, to_series
from pgdot.analysis.page import write_csv
from pgdot.config.composer import Composer
from pgdot.config.spelling import quote
from pgdot.results.runs import Run
from pgdot.sweep.launch import launch
from pgdot.sweep.messages import show_log

ROOT = Path(__file__).parents[1]
# Overrides, and the step size that SGD's grid is a multiple of.
PROBLEMS = {
    "factorisation from N(0, 0.01)": ("problem=factorisation initialization=zero_mean", 1.0),
    "factorisation from zero": ("problem=factorisation", 1.0),
    "convolutional network": ("model=convnet epochs=6", 0.1),
    "deep narrow network": ("model=deep_narrow epochs=6", 0.1),
}
ADAM_LR = 0.003
PLAIN_FACTORS, PERTURBED_FACTORS, RADII = (0.1, 0.3, 0.5, 1, 2, 3), (0.3, 1, 3), (0.05, 0.5)


def sweep(folder: Path, *overrides: str) -> list[Run]:
    fixed = ["logger=none", "threads=1", f"output_dir={quote(str(folder))}"]
    composer = Composer(str(ROOT / "examples" / "plugins"))
    runs = launch(composer, [*" ".join(overrides).split(), *fixed], multirun=True).runs()
    assert all(run.complete for run in runs), [run.summary.get("error") for run in runs]
    return runs


def grid(optimizer: str, lr: float) -> str:
    perturbed = optimizer in ("pgdot", "adam_ot")
    rates = ",".join(f"{lr * f:.3g}" for f in (PERTURBED_FACTORS if perturbed else PLAIN_FACTORS))
    return f"optimizer.lr={rates}" + f" optimizer.radius={','.join(map(str, RADII))}" * perturbed


def compare(folder: Path) -> Iterator[dict[str, Any]]:
    def evaluate(*overrides: str) -> Series:
        return to_series(sweep(folder / "final", *overrides, "num_seeds=10"))[0]

    for name, (problem, sgd_lr) in PROBLEMS.items():
        for optimizer in ("sgd", "pgdot", "adam", "adam_ot"):
            chosen = f"{problem} optimizer={optimizer}"
            lr = ADAM_LR if optimizer.startswith("adam") else sgd_lr
            trials = sweep(folder / "tuning", chosen, grid(optimizer, lr), "seed=100 num_seeds=3")
            best = min(trials, key=lambda run: run.median("final_loss")).config["optimizer"]
            tuned = " ".join(f"optimizer.{k}={best[k]}" for k in ("lr", "radius") if k in best)
            series, effect = evaluate(chosen, tuned), (np.nan,) * 3
            if "radius" in best:
                quiet = evaluate(chosen, tuned, "optimizer.radius=0")
                change = series.values("final_loss") - quiet.values("final_loss")
                effect = intervals.median(np.nan_to_num(change))[:3]
            yield {
                "problem": name,
                "optimizer": optimizer,
                "tuned": tuned.replace("optimizer.", ""),
                **outcomes.outcome(series),
                "perturbations": np.median(series.values("perturbations")),
                **dict(zip(("added_loss", "added_low", "added_high"), effect, strict=True)),
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output-dir", type=Path, default=Path("runs/plugins"))
    parser.add_argument("--table", type=Path, default=ROOT / "docs" / "results" / "plugins.csv")
    args = parser.parse_args()
    show_log()
    table = pd.DataFrame(compare(args.output_dir))
    write_csv(table, args.table)
    print(outcomes.readable(table).to_string(index=False))
