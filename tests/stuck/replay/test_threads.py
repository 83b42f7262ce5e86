"""Beside other threads, extra calls are right, or stop with one warning."""

import itertools
import queue
import random
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from random import gauss

import numpy as np
import pytest
import torch
from numpy.random import rand
from torch import nn
from torch.utils.checkpoint import checkpoint

import pgdot
from pgdot.stuck.replay.obstacles import CannotUndo, Obstacle
from pgdot.stuck.replay.python_state import Experience
from pgdot.stuck.replay.undo import UndoLog

DRAWS = {
    "numpy": lambda: np.random.rand(),
    "python": lambda: random.random(),
    "torch": lambda: torch.rand(()).item(),
    "numpy, imported by name": lambda: rand(),
    "python, imported by name": lambda: gauss(0, 1),
    "numpy, as scikit-learn does": lambda: np.random.mtrand._rand.rand(),
    "torch, in a checkpoint": lambda: recomputed_dropout(),
}


def recomputed_dropout():
    x = torch.arange(50.0, requires_grad=True)
    checkpoint(nn.Dropout(), x, use_reentrant=False).square().sum().backward()
    return x.grad.sum().item()


def seed():
    torch.manual_seed(0)
    np.random.seed(0)
    random.seed(0)


@contextmanager
def prefetcher(draw):
    """Gives a function that has a thread draw once and waits for it, and what it has drawn."""
    asked, done, is_over = threading.Semaphore(0), threading.Semaphore(0), threading.Event()
    drawn = queue.SimpleQueue()

    def work(sources):
        while asked.acquire() and not is_over.is_set():
            drawn.put(next(sources)())
            done.release()

    def let_it_draw():
        asked.release()
        done.acquire()

    def numbers():
        return [drawn.get() for _ in range(drawn.qsize())]

    # Behind an iterator, as in a DataLoader, so that the thread's code does not show what it uses.
    with ThreadPoolExecutor() as pool:
        pool.submit(work, itertools.repeat(draw))
        try:
            yield let_it_draw, numbers
        finally:
            is_over.set()
            asked.release()


def alone(draw, count):
    seed()
    expected = [draw() for _ in range(count)]
    seed()
    return expected


@pytest.mark.parametrize("name", list(DRAWS)[:-1])
def test_a_threads_draws_during_the_call_are_not_rewound(name):
    expected = alone(DRAWS[name], 4)
    with prefetcher(DRAWS[name]) as (let_it_draw, numbers):
        for _ in range(4):
            UndoLog().run(let_it_draw)
        assert numbers() == expected


@pytest.mark.parametrize("name", DRAWS)
def test_the_calls_own_draws_are_rewound_beside_a_thread_that_waits(name):
    with prefetcher(None):
        assert UndoLog().run(DRAWS[name]) == DRAWS[name]()


@pytest.mark.parametrize(("own", "other"), list(itertools.permutations(list(DRAWS)[:3], 2)))
def test_each_generator_is_judged_by_itself(own, other):
    expected, draw = alone(DRAWS[other], 2), DRAWS[own]
    with prefetcher(DRAWS[other]) as (let_it_draw, numbers):
        for _ in range(2):
            assert UndoLog().run(lambda: [draw(), let_it_draw(), draw()])[::2] == [draw(), draw()]
        assert numbers() == expected


def test_attention_without_dropout_does_not_count_as_a_draw():
    expected, x = alone(DRAWS["torch"], 2), torch.ones(1, 1, 4, 8)
    with prefetcher(DRAWS["torch"]) as (let_it_draw, numbers):
        UndoLog().run(lambda: (let_it_draw(), nn.functional.scaled_dot_product_attention(x, x, x)))
        let_it_draw()
        assert numbers() == expected


@pytest.mark.parametrize("name", ["numpy", "python", "torch"])
def test_a_call_ends_before_it_draws_from_a_threads_generator(name):
    expected, draw, experience = alone(DRAWS[name], 2), DRAWS[name], Experience()
    with prefetcher(draw) as (let_it_draw, numbers):
        for step in (lambda: (let_it_draw(), draw()), draw):
            with pytest.raises(CannotUndo) as stop:
                UndoLog(experience).run(step)
            assert stop.value.failure.obstacle is Obstacle.SHARED_GENERATOR
        let_it_draw()
        assert numbers() == expected


def test_a_generator_of_the_users_that_a_thread_names_is_not_touched():
    generator, is_waiting, is_over = np.random.default_rng(0), threading.Event(), threading.Event()

    def work():
        is_waiting.set()
        is_over.wait()
        return generator.random()

    with ThreadPoolExecutor() as pool:
        drawn = pool.submit(work)
        is_waiting.wait()
        try:
            with pytest.raises(CannotUndo):
                UndoLog().run(lambda: generator.random())
        finally:
            is_over.set()
    assert drawn.result() == np.random.default_rng(0).random()


def stalled_run(dropout):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 4), nn.Dropout(dropout), nn.Linear(4, 1))
    optimizer, noise = torch.optim.SGD(model.parameters(), 0.02), torch.randn(16, 3)

    def step():
        optimizer.zero_grad()
        loss = (model(noise[:, :2]) - noise[:, 2:]).square().mean()
        loss.backward()
        optimizer.step()
        return loss

    return optimizer, model, step


@pytest.mark.parametrize(("name", "dropout"), [("numpy", 0.1), ("torch", 0.0)])
def test_a_prefetching_thread_repeats_no_batch_under_trials(name, dropout):
    optimizer, model, step = stalled_run(dropout)
    escape = pgdot.PerturbOnPlateau(optimizer, model, patience=50, diagnose=False)
    draw, calls = DRAWS[name], 0
    with prefetcher(draw) as (let_it_draw, numbers), warnings.catch_warnings(action="error"):
        seed()
        while escape.extra_steps < 10:
            escape.step(lambda: (let_it_draw(), step())[1])
            calls += 1
        assert numbers() == alone(draw, calls + 10)


def test_trials_stop_with_one_warning_if_dropout_shares_a_threads_generator():
    optimizer, model, step = stalled_run(0.1)
    escape = pgdot.PerturbOnPlateau(optimizer, model, patience=50, diagnose=False)
    with prefetcher(DRAWS["torch"]) as (let_it_draw, numbers):
        with pytest.warns(UserWarning, match="generator of its own") as said:
            for _ in range(600):
                escape.step(lambda: (let_it_draw(), step())[1])
        drawn = numbers()
    assert len(said) == 1
    assert len(set(drawn)) == len(drawn)


@pytest.mark.parametrize("name", ["numpy", "torch"])
def test_a_diagnosis_that_takes_a_threads_batches_does_not_rewind_it(name):
    optimizer, model, step = stalled_run(0.0)
    expected = alone(DRAWS[name], 11)
    with prefetcher(DRAWS[name]) as (let_it_draw, numbers):
        batches = (let_it_draw() for _ in range(10))
        pgdot.diagnose(optimizer, model, lambda _: step(), batches, max_steps=30, progress=False)
        let_it_draw()
        assert numbers() == expected


READER = """
import faulthandler, sys, threading
import torch, pgdot

faulthandler.dump_traceback_later(120, exit=True)
sys.setswitchinterval(1e-5)
model, x = torch.nn.Linear(2, 1), torch.randn(16, 3)
optimizer = torch.optim.SGD(model.parameters(), 0.1)
escape = pgdot.PerturbOnPlateau(optimizer, model, patience=50, diagnose=False)
lock, is_over = threading.Lock(), threading.Event()

def read():
    while not is_over.wait(1e-5):
        with lock:
            model.weight.flatten().tolist()

def step():
    with lock:
        optimizer.zero_grad()
        loss = (model(x[:, :2]) - x[:, 2:]).square().mean()
        loss.backward()
        optimizer.step()
        return loss

threading.Thread(target=read).start()
while escape.extra_steps < 150:
    escape.step(step)
is_over.set()
"""


@pytest.mark.slow
def test_a_thread_that_reads_the_model_does_not_hang_the_process():
    """In a process of its own, since the hang held the GIL."""
    done = subprocess.run([sys.executable, "-c", READER], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
