"""What `pgdot benchmark` costs besides its steps. Each figure is a ratio within this process."""

import argparse
import contextlib
import gc
import importlib
import io
import math
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from pytorch_optimizer import Lion
from torch.nn.functional import cross_entropy

from pgdot.cli.main import main as pgdot
from pgdot.comparison.run import compare
from pgdot.config.composer import Composer
from pgdot.data.arrays import divided
from pgdot.data.official import bundled_mnist
from pgdot.garbage import spare_collections
from pgdot.problems import cnn
from pgdot.problems.base import Epochs
from pgdot.problems.paper.mlp import default_start
from pgdot.results.runs import Run, read_runs

MNIST = "problem=mnist initialization=pytorch"
README = f"benchmark {MNIST} optimizer=pgdot,adamw epochs=10"
SCHEDULED = "scheduler=warmup_cosine studies=10"
TINY = f"benchmark {MNIST} optimizer=sgd,adamw steps=20"
CORES = sorted(os.sched_getaffinity(0))


@contextlib.contextmanager
def quietly(cores: int = 1) -> Iterator[str]:
    """Gives the override for an empty folder."""
    os.sched_setaffinity(0, CORES[:cores])
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        yield f"output_dir={folder}"


def cpu_seconds() -> float:
    """With W&B's service, and the programs that have ended."""
    own = psutil.Process()
    return sum(sum(process.cpu_times()[:4]) for process in (own, *own.children(recursive=True)))


def command(line: str, cores: int = 1) -> tuple[float, float, list[Run]]:
    """Its seconds, its CPU seconds, and its runs."""
    with quietly(cores) as output:
        started, used = time.perf_counter(), cpu_seconds()
        assert pgdot([*line.split(), output]) == 0, line
        seconds, used = time.perf_counter() - started, cpu_seconds() - used
        return seconds, used, read_runs(Path(output.partition("=")[2]))


def step_seconds(runs: list[Run]) -> float:
    return sum(run.summary["seconds"][0] for run in runs) / sum(r.summary["steps"] for r in runs)


def compiled_step() -> float:
    return step_seconds(command(f"train {MNIST} optimizer=adamw epochs=60 logger=none")[2])


def over_its_steps(line: str, then_on_two_cores: bool = False) -> str:
    before, (seconds, _, runs), after = compiled_step(), command(line), compiled_step()
    bare = sum(run.summary["steps"] for run in runs) * (before + after) / 2
    text = f"{seconds / bare:.2f} times as many compiled AdamW steps: {seconds:.1f} s"
    if then_on_two_cores:
        text += f"; two cores are {seconds / command(line, cores=2)[0]:.2f} times as fast"
    return text


def besides_steps(line: str) -> str:
    """From two sizes, so that what a command pays once drops out."""
    found = []
    for size in ("tuning_runs=2 final_seeds=1", "tuning_runs=20 final_seeds=10"):
        _, used, runs = command(f"{line} {size}")
        found.append((used - sum(run.summary["seconds"][0] for run in runs), len(runs)))
    (few, n_few), (many, n_many) = found
    return f"{1000 * (many - few) / (n_many - n_few):.0f} ms of CPU for each run"


def growth() -> str:
    parts = []
    for tuning_runs in (40, 490):
        gc.collect()
        before = psutil.Process().memory_info().rss
        seconds, _, runs = command(f"{TINY} studies=2 tuning_runs={tuning_runs}")
        grown = (psutil.Process().memory_info().rss - before) / len(runs) / 1000
        parts.append(
            f"{len(runs)} runs take {1000 * seconds / len(runs):.0f} ms and {grown:.0f} kB"
        )
    return f"{' each; '.join(parts)} each"


def users_model() -> str:
    data = bundled_mnist()
    images, labels = torch.tensor(data.train_images) / 255, torch.tensor(data.train_labels).long()

    def plain() -> float:
        model = cnn.build((1, 10, 10), 10, width=4)
        optimizer, batches = Lion(model.parameters(), 1e-3), torch.randperm(len(labels)).split(32)
        started = time.perf_counter()
        for batch in batches:
            optimizer.zero_grad()
            cross_entropy(model(images[batch]), labels[batch]).backward()
            optimizer.step()
        return (time.perf_counter() - started) / len(batches)

    line = (
        f"train {MNIST} model=cnn model.width=4 problem.batch_size=32 epochs=1 optimizer=sgd "
        "optimizer._target_=pytorch_optimizer.Lion optimizer.lr=1e-3"
    )
    ratios = [step_seconds(command(line)[2]) / plain() for _ in range(5)]
    return f"{statistics.median(ratios):.2f} times a plain loop, in a median of five turns"


def against_optax() -> str:
    """Whole runs here, with their checks and their folders, against the arithmetic alone."""
    line = f"{MNIST} optimizer=adamw epochs=10 scheduler=warmup_cosine studies=3 final_seeds=1"
    with quietly() as output:
        started = time.perf_counter()
        comparison = compare(Composer(), [*line.split(), output])
        ours = (time.perf_counter() - started) / len(comparison.runs)
    train, times, gaps = optax_study(), [], []
    for number, study in enumerate(comparison.entries[0].studies):
        seed = comparison.protocol.seed_of(number)
        if number == 0:
            train(study.draws, seed)  # compiles
        started = time.perf_counter()
        losses = train(study.draws, seed)
        times.append((time.perf_counter() - started) / len(losses))
        gaps += list(np.abs(losses / [run.median("val_loss") for run in study.tuning] - 1))
    theirs, steps = statistics.mean(times), step_seconds(comparison.runs) * 4220
    return (
        f"{theirs / ours:.2f} times as fast as optax, and the steps alone {theirs / steps:.2f}; "
        f"the validation losses differ by a median {statistics.median(gaps):.2%}"
    )


def optax_study(epochs: int = 10) -> Callable[[list[dict[str, Any]], int], np.ndarray]:
    """From the same start, on the same batches: vmap over the settings, and scan over the steps."""
    one_thread = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ |= {"XLA_FLAGS": one_thread, "NPROC": "1", "JAX_PLATFORMS": "cpu"}
    jax, optax = map(importlib.import_module, ("jax", "optax"))
    data: Any = divided(bundled_mnist(), 0.1, True)
    sets = [
        (jax.numpy.asarray(x.reshape(len(x), -1) / 255, "f4"), jax.numpy.asarray(y, "i4"))
        for x, y in ((data.train_images, data.train_labels), data.val)
    ]
    batches = Epochs(len(data.train_labels), 128)
    shapes: list[tuple[int, ...]] = [(32, 100), (32,), (10, 32), (10,)]
    total = epochs * batches.steps
    warmup = round(0.05 * total)
    factor = optax.warmup_cosine_decay_schedule(1 / warmup, 1, warmup, total)

    def loss(params: Any, x: Any, y: Any) -> Any:
        w1, b1, w2, b2 = params
        logits = jax.nn.relu(x @ w1 + b1) @ w2 + b2
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    def run(lr: Any, decay: Any, params: Any, orders: Any, sets: Any) -> Any:
        adamw, ((x, y), held) = optax.adamw(lambda t: lr * factor(t), weight_decay=decay), sets

        def step(carry: Any, rows: Any) -> Any:
            value, grads = jax.value_and_grad(loss)(carry[0], x[rows], y[rows])
            updates, state = adamw.update(grads, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), value

        def epoch(carry: Any, order: Any) -> Any:
            carry, values = jax.lax.scan(step, carry, order)
            return carry, (values.mean(), loss(carry[0], *held))

        return jax.lax.scan(epoch, (params, adamw.init(params)), orders)[1]

    study = jax.jit(jax.vmap(run, (0, 0, None, None, None)))

    def train(draws: list[dict[str, Any]], seed: int) -> np.ndarray:
        parts = default_start(shapes, seed).split(list(map(math.prod, shapes)))
        params = [part.view(shape).numpy().T for part, shape in zip(parts, shapes, strict=True)]
        # scan needs batches of one size, so the last is filled up from the first.
        orders = [np.resize(batches.order(seed, n), (batches.steps, 128)) for n in range(epochs)]
        settings = (np.array([draw[key] for draw in draws]) for key in ("lr", "weight_decay"))
        return np.asarray(study(*settings, params, np.stack(orders), sets)[1][:, -1])

    return train


CASES: dict[str, Callable[[], str]] = {
    "readme": lambda: over_its_steps(README),
    "studies": lambda: over_its_steps(f"{README} {SCHEDULED}", then_on_two_cores=True),
    "model": users_model,
    "one-study": lambda: besides_steps(TINY),
    "ten-studies": lambda: besides_steps(f"{TINY} studies=10"),
    "growth": growth,
    "optax": against_optax,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; optax needs JAX")
    chosen = parser.parse_args().cases or list(CASES)
    spare_collections()
    torch.set_num_threads(1)
    command(f"{TINY} tuning_runs=1 final_seeds=1 optimizer=pgdot")  # imports and loads everything
    for case in chosen:
        print(f"{case}: {CASES[case]()}", flush=True)
