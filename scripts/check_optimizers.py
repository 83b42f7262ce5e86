"""Take every optimizer of torch and of pytorch-optimizer through both ways to train.

Each must end where a plain loop ends, or be refused. Every run goes on from a shorter one's
checkpoint, so its state must also survive that.
"""

import argparse
import inspect
import logging
import tempfile
import warnings
from collections import Counter
from contextlib import redirect_stderr
from io import StringIO
from typing import Any

import pytorch_optimizer
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import pgdot
from pgdot.problems import seeding

ROWS, BATCH, EPOCHS = 24, 8, 4
WAYS = {"own loop": [], "Trainer": ["num_workers=0"]}
SAME, STARTS_OVER = "ends as the plain loop", "ends as the plain loop, but cannot resume"
REFUSED, WRONG = "fails in the plain loop too, and is refused", "WRONG"
UNSUPPORTED = "needs another loop, and is refused by name"


def data() -> TensorDataset:
    x = torch.randn(ROWS, 1, 4, 4, generator=torch.Generator().manual_seed(0))
    return TensorDataset(x, x.flatten(1)[:, :2].sin())


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers = nn.Conv2d(1, 2, 3), nn.Tanh(), nn.Flatten(), nn.Linear(8, 4), nn.Tanh()
        self.net = nn.Sequential(*layers, nn.Linear(4, 2)).double()

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)


def classes() -> dict[str, Any]:
    found = {}
    for package in (torch.optim, pytorch_optimizer):
        for name, kind in inspect.getmembers(package, inspect.isclass):
            if issubclass(kind, torch.optim.Optimizer) and kind is not torch.optim.Optimizer:
                found[f"{package.__name__}.{name}"] = kind
    return found


def build(params: list[Tensor], which: str) -> torch.optim.Optimizer:
    """With its defaults, and what it cannot do without."""
    kind = classes()[which]
    first, *others = inspect.signature(kind).parameters
    offered = {"base_optimizer": torch.optim.AdamW, "num_data": ROWS, "num_iterations": 100}
    options: dict[str, Any] = {name: offered[name] for name in others if name in offered}
    if first == "optimizer":
        return kind(torch.optim.AdamW(params), **options)
    if "Muon" in which or "AdaGO" in which or "SpectralSphere" in which:
        matrices, rest = [p for p in params if p.ndim == 2], [p for p in params if p.ndim != 2]
        groups = [{"params": matrices, "use_muon": True}, {"params": rest, "use_muon": False}]
        return kind(groups if "adamw_lr" in others else matrices)
    return kind(params, **options)


def plain_loop(which: str, create_graph: bool) -> dict[str, Tensor]:
    """With the start, the batches and the random numbers that pgdot gives the seed 0."""
    seeding.seed_everything(0, "start")
    model, (x, y) = Model(), data().tensors
    seeding.seed_torch(0, "optimizer", -1)
    optimizer: Any = build(list(model.parameters()), which)
    has_modes = hasattr(optimizer, "train") and hasattr(optimizer, "eval")
    if has_modes:
        optimizer.train()
    orders = [seeding.generator(0, "order", epoch).permutation(ROWS) for epoch in range(EPOCHS)]
    for step, rows in enumerate(torch.cat(list(map(torch.from_numpy, orders))).split(BATCH)):

        @torch.enable_grad()
        def closure(rows: Tensor = rows) -> Tensor:
            model.zero_grad()
            loss = nn.functional.mse_loss(model(x[rows].double()), y[rows].double())
            loss.backward(create_graph=create_graph)
            return loss

        closure()
        seeding.seed_everything(0, "optimizer", step)
        optimizer.step(closure)
    if has_modes:
        optimizer.eval()
    return model.state_dict()


def in_pgdot(which: str, words: list[str]) -> Any:
    line = (
        "problem=dataset problem._target_=check_optimizers.data loss=mse initialization=pytorch "
        f"+model._target_=check_optimizers.Model problem.batch_size={BATCH} optimizer=sgd "
        "optimizer._target_=check_optimizers.build ~optimizer.lr logger=none threads=1 device=cpu"
    )
    with tempfile.TemporaryDirectory() as folder:
        for epochs in (EPOCHS // 2, EPOCHS):
            more = f"+optimizer.which={which}", f"epochs={epochs}", f"output_dir={folder}"
            (run,) = pgdot.run(*line.split(), *words, *more).runs
        return run.model().state_dict(), "continued_from" in run.summary


def verdict(which: str, way: str) -> tuple[str, str]:
    """With the error, where there is one."""
    words, create_graph, found, refusal = WAYS[way], False, None, ""
    for _ in range(2):
        try:
            found, has_resumed = in_pgdot(which, words)
            break
        except (pgdot.InputError, pgdot.RunError) as error:
            refusal = str(error)
            if "create_graph=true" not in refusal:
                break
            words, create_graph = [*words, "optimizer.create_graph=true"], True
    if found is None and f"{which.rpartition('.')[2]} runs the backward pass itself" in refusal:
        return UNSUPPORTED, refusal
    try:
        expected = plain_loop(which, create_graph)
    except Exception as error:
        return (REFUSED, refusal) if found is None else (WRONG, repr(error))
    if found is None:
        return WRONG, refusal
    try:
        torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-10, equal_nan=True)
    except AssertionError as error:
        return WRONG, " ".join(str(error).split())
    return SAME if has_resumed else STARTS_OVER, "with create_graph" if create_graph else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as pytorch_optimizer.SAM; by default all")
    counts = Counter[tuple[str, str]]()
    logging.disable(logging.CRITICAL)
    for which in parser.parse_args().names or classes():
        for way in WAYS:
            with warnings.catch_warnings(action="ignore"), redirect_stderr(StringIO()):
                outcome, remark = verdict(which, way)
            counts[way, outcome] += 1
            if outcome != SAME or remark:
                print(f"{which}, {way}: {outcome}. {remark}", flush=True)
    for (way, outcome), count in sorted(counts.items()):
        print(f"{way}: {count} × {outcome}")
    raise SystemExit(any(outcome == WRONG for _, outcome in counts))


if __name__ == "__main__":
    main()
