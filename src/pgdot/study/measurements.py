"""What the study computes besides training. It is saved as CSV, so the report needs no torch."""

import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, linear

from pgdot import experimental
from pgdot.analysis.html.pages import write_csv
from pgdot.config.schema import Settings
from pgdot.hessian import gradient_and_hessian, lowest_eigenvalue
from pgdot.optim import PGDOT
from pgdot.planning.build_problem import build_problem
from pgdot.problems.base import Problem
from pgdot.problems.paper.mlp import MLP
from pgdot.problems.paper.synthetic import Airy, Cubic, Staircase, Synthetic
from pgdot.results.runs import Run, read_runs
from pgdot.study import walk
from pgdot.study.design import MAIN_WIDTH, Design
from pgdot.training import checkpoint

log = logging.getLogger(__name__)

_STALLED_SEEDS = 5  # of each run


def measure(part: str, design: Design, root: Path) -> None:
    folder = root / part
    tables: dict[str, pd.DataFrame] = {}
    if part == "walk" and not (folder / "exponents.csv").exists():
        log.info("walk: simulating")
        tables = walk.study(*((500, 10_000) if design.quick else (2000, 100_000)))
    elif part == "plateau" and not design.quick and not (folder / "loops.csv").exists():
        log.info("plateau: training in plain loops")
        tables = {"loops": experimental.plateau_loops(seeds=10)}
    elif part.startswith("example") and folder.is_dir():
        runs = [run for run in read_runs(folder) if run.complete]
        log.info("%s: measuring the curvature where runs stall", part)
        for run in runs:
            _record_end_points(run)
        if part == "example1":
            tables = {"cubic": _cubic(), **_staircase()}
        elif part == "example2":
            tables = dict(_airy_fit(runs))
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")


def _restore(run: Run) -> tuple[Problem, Tensor]:
    """A run's problem and its final iterates."""
    assert run.folder is not None
    settings = Settings.stored(run.config)
    return build_problem(settings), checkpoint.load(run.folder.checkpoint)["state_dict"]["x"]


def _record_end_points(run: Run) -> None:
    """Dead units of every network from the trap, and curvature where a seed never escaped."""
    assert run.folder is not None
    path, summary = run.folder.path / "end_points.csv", run.summary
    width = run.settings.get("problem.n_hidden")
    is_main_trap = (width, summary["initialization"]) == (MAIN_WIDTH, "negative_mean")
    if path.exists() or (width and not is_main_trap):
        return
    sound = [i for i, loss in enumerate(summary["final_loss"]) if loss is not None]
    chosen = [i for i in sound if width or summary["escape_step"][i] is None][:_STALLED_SEEDS]
    if chosen:
        problem, x = _restore(run)
        rows = (_end_point(problem, x[i], summary["escape_step"][i] is None) for i in chosen)
        write_csv(pd.DataFrame(rows), path)


def _end_point(problem: Problem, x: Tensor, stalled: bool) -> dict[str, Any]:
    norm = lowest = dead = math.nan
    if isinstance(problem, MLP):
        dead = 1 - live_units(problem, x).double().mean().item()
        if stalled:
            norm, lowest = network_stationarity(problem, x)
    elif isinstance(problem, Synthetic):
        norm, lowest = stationarity(lambda point: problem.loss(point[None])[0], x)
    return {"stalled": stalled, "grad_norm": norm, "lowest_eigenvalue": lowest, "dead_share": dead}


def _cubic() -> pd.DataFrame:
    """PGDOT's approach to the saddle of x³ and its way out, with the counts before each step."""
    problem = Cubic()
    x = problem.start(0)[None].requires_grad_()
    optimizer = PGDOT([x], lr=0.05, radius=0.1, grad_threshold=0.01, history=None, seed=0)
    rows: list[dict[str, float]] = []
    while x.item() > -0.8 and len(rows) < 2000:
        left, right, _, p_left = (count.item() for count in optimizer.activity.occupation(x))
        rows.append({"t": len(rows), "x": x.item(), "left": left, "right": right, "p_left": p_left})
        x.grad = problem.loss_and_grad(x.detach())[1]
        optimizer.step()
        rows[-1]["perturbed"] = optimizer.activity.last_step == len(rows) - 1
    return pd.DataFrame(rows)


def _staircase() -> dict[str, pd.DataFrame]:
    r = torch.linspace(0, 5, 301, dtype=torch.float64)
    points = torch.cartesian_prod(*[torch.linspace(-3.1, 3.1, 121, dtype=torch.float64)] * 2)
    return {
        "profile": pd.DataFrame({"r": r, "f": Staircase(dim=1).loss(r.sqrt()[:, None])}),
        "landscape": pd.DataFrame(
            {"x1": points[:, 0], "x2": points[:, 1], "f": Staircase(dim=2).loss(points)}
        ),
    }


def _airy_fit(runs: list[Run]) -> Iterator[tuple[str, pd.DataFrame]]:
    """The fits of the first instance's median seed."""
    columns: dict[str, Any] = {}
    for run in runs:
        if run.settings["problem.instance_seed"] == 0:
            problem, x = _restore(run)
            assert isinstance(problem, Airy)
            losses = [math.inf if loss is None else loss for loss in run.summary["final_loss"]]
            fit = problem.predict(x, problem.s)[np.argsort(losses)[len(losses) // 2]]
            columns.update(
                {"s": problem.s, "target": problem.target, run.summary["optimizer"]: fit}
            )
    if columns:
        yield "fit", pd.DataFrame(columns)


# What kind of point a run has stalled at: a strict saddle, or a flat region


def stationarity(f: Callable[[Tensor], Tensor], x: Tensor) -> tuple[float, float]:
    """‖∇f(x)‖ and the smallest eigenvalue of ∇²f(x)."""
    x = x.detach().clone().requires_grad_()
    gradient, product = gradient_and_hessian(f(x), [x])
    return gradient.norm().item(), lowest_eigenvalue(product, len(x))


def live_units(problem: MLP, x: Tensor) -> Tensor:
    """Which ReLU units are active on at least one training image."""
    batches = problem.train_inputs.split(10_000)
    peaks = [problem.activations(x[None], batch.float())[0][0].amax(1) for batch in batches]
    return torch.stack(peaks).amax(0) > 0


def network_stationarity(problem: MLP, x: Tensor) -> tuple[float, float]:
    """The same for the loss on the whole training set.

    A dead unit's weights have zero rows in the gradient and the Hessian, so they are cut out, and
    add the eigenvalue 0.
    """
    live = live_units(problem, x)
    w1, b1, w2, b2 = problem.split(x.double())
    parts = w1[live], b1[live], w2[:, live], b2
    inputs = problem.train_inputs.double() * problem.scale

    def loss(flat: Tensor) -> Tensor:
        pieces = zip(flat.split([part.numel() for part in parts]), parts, strict=True)
        w1, b1, w2, b2 = (piece.view(part.shape) for piece, part in pieces)
        return cross_entropy(linear(linear(inputs, w1, b1).relu(), w2, b2), problem.train_labels)

    norm, lowest = stationarity(loss, torch.cat([part.flatten() for part in parts]))
    return norm, lowest if live.all() else min(lowest, 0.0)
