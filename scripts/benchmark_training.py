"""Time per step and seed of pgdot's real training path, beside stock baselines and the floor.

All cases run in one process, in turn, several times over. Each figure is the median of the rounds.
"""

import argparse
import contextlib
import importlib.util
import io
import logging
import os
import re
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from pgdot.config.composer import Composer
from pgdot.config.resolve import to_settings
from pgdot.data.arrays import ImageSet
from pgdot.data.official import BUNDLED_MNIST
from pgdot.optim.backend import compiled
from pgdot.planning.plan import make_plan
from pgdot.planning.resources import Allocation
from pgdot.problems.paper.synthetic import Airy, Staircase, Synthetic
from pgdot.results.runs import Run
from pgdot.training.block import runner
from pgdot.training.run import execute

BATCH, PIXELS, HIDDEN, CLASSES = 128, 100, 32, 10
SEEDS = {1: 24, 8: 8, 32: 4}  # and the epochs that each is timed for
OPTIMIZERS = ("sgd", "adam", "pgdot", "pagdot")
# From N(0, 0.01) the units are alive and the gradient is mostly above the threshold, as they are
# after an escape. From N(-1, 0.01) a run perturbs about every 11th step; with ties counted right,
# which costs the same, it stays stuck for as long as it is timed.
PHASES = {"stuck": "negative_mean", "escaped": "zero_mean"}
RATIOS = [
    *(
        ("mnist", "stock Lightning", f"pgdot, {phase}", seeds)
        for phase in PHASES
        for seeds in SEEDS
    ),
    *(("mnist", case, "floor", 32) for case in ("pgdot, stuck", "pgdot, escaped", "sgd, stuck")),
    *(("mnist", f"adam, {phase}", f"sgd, {phase}", 1) for phase in PHASES),
    *(("mnist", "pgdot, stuck", "pgdot, stuck, 2 threads", seeds) for seeds in (8, 32)),
    *(("mnist", "optax", "adam, escaped", seeds) for seeds in SEEDS),
    ("staircase", "pgdot", "gd", 32),
]

Key = tuple[str, str, int]  # the problem, the case and the number of seeds


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(PIXELS, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, CLASSES))


class StockModule(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = network()

    def on_train_start(self) -> None:
        self.started = time.perf_counter()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = cross_entropy(self.network(batch[0]), batch[1])
        self.log("loss", loss)
        return loss

    def on_train_end(self) -> None:
        self.seconds = time.perf_counter() - self.started

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.01)


def stock_lightning(inputs: Tensor, labels: Tensor) -> float:
    """One epoch with the Trainer's defaults: its CSV logger, progress bar and checkpoint."""
    loader = DataLoader(TensorDataset(inputs, labels), BATCH, shuffle=True)
    module = StockModule()
    with tempfile.TemporaryDirectory() as folder:
        trainer = pl.Trainer(accelerator="cpu", max_epochs=1, default_root_dir=folder)
        trainer.fit(module, loader)
    return module.seconds / len(loader)


def plain_loop(inputs: Tensor, labels: Tensor) -> float:
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    start, steps = time.perf_counter(), 0
    for _ in range(3):
        for batch in torch.randperm(len(labels)).split(BATCH):
            optimizer.zero_grad()
            cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimizer.step()
            steps += 1
    return (time.perf_counter() - start) / steps


def with_optax(inputs: Tensor, labels: Tensor, seeds: int, epochs: int) -> float:
    """Adam in JAX, with vmap over the seeds and scan over an epoch. Compiling is not timed."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])  # the threads that JAX starts inherit that
    jax, optax = map(importlib.import_module, ("jax", "optax"))
    x, y, adam = jax.numpy.asarray(inputs), jax.numpy.asarray(labels.int()), optax.adam(1e-3)
    steps = len(y) // BATCH

    def loss(params: Any, x: Any, y: Any) -> Any:
        w1, b1, w2, b2 = params
        logits = jax.nn.relu(x @ w1 + b1) @ w2 + b2
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    def epoch(params: Any, state: Any, order: Any, x: Any, y: Any) -> Any:
        def step(carry: Any, rows: Any) -> Any:
            value, grads = jax.value_and_grad(loss)(carry[0], x[rows], y[rows])
            updates, state = adam.update(grads, carry[1])
            return (optax.apply_updates(carry[0], updates), state), value

        return jax.lax.scan(step, (params, state), order)

    run = jax.jit(jax.vmap(epoch, (0, 0, 0, None, None)))
    shapes = (PIXELS, HIDDEN), (HIDDEN,), (HIDDEN, CLASSES), (CLASSES,)
    params = [jax.numpy.asarray(0.1 * torch.randn(seeds, *shape)) for shape in shapes]
    state, times = jax.vmap(adam.init)(params), []
    for _ in range(epochs + 1):
        # Shuffled as pgdot does it, since JAX's own permutation is slow on a CPU.
        order = np.stack([np.random.permutation(len(y))[: steps * BATCH] for _ in range(seeds)])
        (params, state), losses = run(params, state, order.reshape(seeds, steps, BATCH), x, y)
        losses.block_until_ready()
        times.append(time.perf_counter())
    os.sched_setaffinity(0, cores)
    return (times[-1] - times[0]) / epochs / steps / seeds


def floor(seeds: int) -> float:
    """The step's five matrix products, on warm tensors, in their fastest layout."""
    x, w1 = torch.rand(seeds, BATCH, PIXELS), torch.rand(seeds, HIDDEN, PIXELS)
    h, w2 = torch.rand(seeds, HIDDEN, BATCH), torch.rand(seeds, CLASSES, HIDDEN)
    z = torch.rand(seeds, CLASSES, BATCH)
    products = [(a, b, a @ b) for a, b in ((w1, x.mT), (w2, h), (z, h.mT), (w2.mT, z), (h, x))]
    start, steps = time.perf_counter(), 500
    for _ in range(steps):
        for a, b, out in products:
            torch.bmm(a, b, out=out)
    return (time.perf_counter() - start) / steps / seeds


def plain_synthetic(problem: Synthetic) -> float:
    x = problem.start(0).unsqueeze(0).requires_grad_()
    optimizer = torch.optim.SGD([x], lr=0.1)
    start, steps = time.perf_counter(), 2000
    for _ in range(steps):
        optimizer.zero_grad()
        problem.loss(x).backward()
        optimizer.step()
    return (time.perf_counter() - start) / steps


def real_path(*overrides: str, threads: int = 1) -> float:
    """What ``train.py`` runs, with offline W&B, checkpoints, test metrics and the progress bar."""
    with tempfile.TemporaryDirectory() as folder:
        fixed = [f"output_dir={folder}", "device=cpu", f"threads={threads}"]
        config = Composer().master([*overrides, *fixed], multirun=False)
        plan = make_plan(to_settings(config, config.hydra.runtime.choices), Allocation())
        execute(plan, "benchmark")
        summary = Run.read(plan.folder).summary
    assert summary["status"] == "finished", summary
    return float(summary["train_seconds"] / summary["steps"] / len(summary["seeds"]))


def cases() -> dict[Key, Callable[[], float]]:
    mnist = ImageSet.load(BUNDLED_MNIST)
    data = (
        torch.tensor(mnist.train_images).flatten(1) / 255,
        torch.tensor(mnist.train_labels).long(),
    )
    found: dict[Key, Callable[[], float]] = {
        ("mnist", "stock Lightning", 1): partial(stock_lightning, *data),
        ("mnist", "plain loop", 1): partial(plain_loop, *data),
    }
    for seeds, epochs in SEEDS.items():
        found["mnist", "floor", seeds] = partial(floor, seeds)
        if importlib.util.find_spec("optax"):
            found["mnist", "optax", seeds] = partial(with_optax, *data, seeds, epochs)
        for optimizer in OPTIMIZERS:
            for phase, start in PHASES.items():
                run = f"optimizer={optimizer} initialization={start} num_seeds={seeds}"
                run += f" epochs={epochs}"
                if optimizer.endswith("dot"):
                    run += " optimizer.ties=right"
                found["mnist", f"{optimizer}, {phase}", seeds] = partial(real_path, *run.split())
    for seeds in (8, 32):
        one_thread: Any = found["mnist", "pgdot, stuck", seeds]
        found["mnist", "pgdot, stuck, 2 threads", seeds] = partial(one_thread, threads=2)
    for name, problem in (("staircase", Staircase()), ("airy", Airy())):
        found[name, "plain loop", 1] = partial(plain_synthetic, problem)
        for optimizer in ("gd", "pgdot"):
            for seeds in (1, 32, 200):
                run = f"problem={name} optimizer={optimizer} num_seeds={seeds} steps=2000"
                found[name, optimizer, seeds] = partial(real_path, *run.split())
    return found


def report(micros: dict[Key, float]) -> None:
    for problem, case in dict.fromkeys(key[:2] for key in micros):
        cells = [
            f"{key[2]}: {value:.1f}" for key, value in micros.items() if key[:2] == (problem, case)
        ]
        print(f"{problem:<10}{case:<26}" + "".join(f"{cell:<14}" for cell in cells))
    for problem, slow, fast, seeds in RATIOS:
        slow_key, fast_key = (_key(problem, case, seeds) for case in (slow, fast))
        if slow_key in micros and fast_key in micros:
            ratio = micros[slow_key] / micros[fast_key]
            print(f"{problem}, {seeds} seed(s): {slow} / {fast} = {ratio:.2f}")


def _key(problem: str, case: str, seeds: int) -> Key:
    """Stock Lightning runs with one seed only."""
    return problem, case, 1 if case == "stock Lightning" else seeds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--match", default="", help="a regular expression for 'problem case seeds'")
    args = parser.parse_args()
    torch.set_num_threads(1)
    one_thread = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ |= {"XLA_FLAGS": one_thread, "NPROC": "1", "JAX_PLATFORMS": "cpu"}
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    chosen = cases()
    chosen = {k: case for k, case in chosen.items() if re.search(args.match, "{} {} {}".format(*k))}
    if not all([*map(compiled.load, (4, 8)), *map(runner.load, (True, False))]):  # not timed
        print("Numba's kernels did not load, so this is the torch path.")
    seconds: dict[Key, list[float]] = {key: [] for key in chosen}
    for _ in range(args.rounds):
        for key, case in chosen.items():
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                seconds[key].append(case())
    print("µs per step and seed, by number of seeds; one thread unless stated")
    report({key: 1e6 * statistics.median(values) for key, values in seconds.items()})


if __name__ == "__main__":
    main()
