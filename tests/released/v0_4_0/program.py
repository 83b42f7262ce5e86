"""A program written against release 0.4.0. Run with that release, it made the files beside it."""

import os
import pickle
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import torch
from released.v0_3_0.runs import forget_this_machine

import pgdot

HERE = Path(__file__).parent
COMMON = "logger=none device=cpu threads=1"
NETWORK = (
    "problem=dataset problem._target_=module_040.blobs problem.batch_size=32 drop_last=true "
    "+model._target_=module_040.Net optimizer=pgdot optimizer.grad_threshold=9 "
    "scheduler=warmup_cosine steps=40"
)
RUNS = {
    "plain_loop": f"{NETWORK} block_steps=1",
    "trainer": f"{NETWORK} trainer.gradient_clip_val=20",
}
BENCHMARK = "suite=lab optimizer=pgdot vary.pgdot.alpha=0"


def train(name, output_dir):
    words = f"{COMMON} {RUNS[name]}".split()
    return pgdot.run(*words, f"output_dir={output_dir}", config_dir=HERE).runs[0]


def benchmark(line, output_dir):
    return pgdot.benchmark(*f"{COMMON} {line}".split(), f"output_dir={output_dir}", config_dir=HERE)


def descend(x, optimizer):
    for _ in range(10):
        optimizer.zero_grad()
        (x.square() - 1).square().sum().backward()
        optimizer.step()
    return x.detach().clone()


def store_interrupted(name):
    folder = HERE / "runs" / name
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as elsewhere:
        shutil.copy(train(name, elsewhere).path / "metrics.csv", folder / "unbroken.csv")
    sys.modules["module_040"].calls = 0
    os.environ["CTRL_C_AT"] = "25"
    with suppress(KeyboardInterrupt):
        train(name, folder)
    del os.environ["CTRL_C_AT"]


def store():
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    descend(x, optimizer := pgdot.PAGDOT([x], 0.05, cooldown=2, grad_threshold=9, seed=0))
    (HERE / "optimizer.pickle").write_bytes(pickle.dumps((x, optimizer)))
    torch.save(descend(x, optimizer), HERE / "result.pt")

    for name in RUNS:
        store_interrupted(name)
    forget_this_machine(HERE / "runs")

    with tempfile.TemporaryDirectory() as elsewhere:
        benchmark("suite=lab store=true", elsewhere)
    benchmark(BENCHMARK, folder := HERE / "benchmark")
    (folder / "report.html").unlink()  # it and its figures are large, and are made from the rest
    shutil.rmtree(folder / "report_files")
    forget_this_machine(folder)


if __name__ == "__main__":
    store()
