"""What an extra call may not do, and what it must leave to other threads and to signals."""

import gc
import itertools
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
import warnings
import weakref
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from os import remove

import numpy as np
import pytest
import torch
import wandb
from support import stuck
from support.beside import Run, seen_by, spy
from support.steps import network, plain, update
from support.stuck import assert_identical, decided, in_trial
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import pgdot
from pgdot.stuck.diagnosis import on_request
from pgdot.stuck.replay.interception import is_extra_call
from pgdot.stuck.replay.obstacles import CannotUndo, Obstacle
from pgdot.stuck.replay.python_state import Experience
from pgdot.stuck.replay.undo import UndoLog

pytestmark = pytest.mark.filterwarnings("error:PerturbOnPlateau", "ignore:The loss has stalled")


def obstacle_of(function):
    with pytest.raises(CannotUndo) as stop:
        UndoLog().run(function)
    return stop.value.failure.obstacle


# Files


def save_through_a_temporary_file(path):
    torch.save(torch.ones(1), other := path.with_suffix(".tmp"))
    other.replace(path)
    assert torch.load(path) == 1


def append(path):
    with path.open("a") as file:
        json.dump(1, file)


def save_into_a_new_folder(path):
    (folder := path.parent / "step_1").mkdir()
    shutil.copy(path, folder / "copy")
    assert (folder / "copy").read_text() == "real"


WRITES = {
    "torch.save": lambda path: torch.save(torch.ones(1), path),
    "a new file": lambda path: torch.save(torch.ones(1), path.with_name("new.pt")),
    "write_text": lambda path: path.write_text("extra"),
    "np.save": lambda path: np.save(path, np.ones(1)),
    "unlink": lambda path: path.unlink(),
    "rename": lambda path: path.rename(path.with_name("other")),
    "rmtree": lambda path: shutil.rmtree(path.parent),
    "append": append,
    "replace": save_through_a_temporary_file,
    "a new folder": save_into_a_new_folder,
}


@pytest.mark.parametrize("name", WRITES)
def test_files_stay_as_they_were_and_the_call_goes_on(name, tmp_path):
    (path := tmp_path / "last.npy").write_text("real")
    UndoLog().run(lambda: WRITES[name](path))
    assert {one.name: one.read_text() for one in tmp_path.iterdir()} == {"last.npy": "real"}


@pytest.mark.parametrize("write", [remove, lambda path: np.savetxt(path, [1])])
def test_a_write_that_cannot_be_held_back_ends_the_call_before_it(write, tmp_path):
    (path := tmp_path / "table.txt").write_text("real")
    assert obstacle_of(lambda: write(path)) is Obstacle.WRITES_FILE
    assert path.read_text() == "real"


def test_a_folder_that_was_there_is_never_removed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "saved/inner").mkdir(parents=True)
    UndoLog().run(lambda: (tmp_path / "saved/new/newer").mkdir(parents=True, exist_ok=True))
    UndoLog().run(lambda: (tmp_path / "saved").mkdir(exist_ok=True))
    inner = os.open("saved/inner", os.O_RDONLY)
    assert obstacle_of(lambda: os.mkdir("saved", dir_fd=inner)) is Obstacle.WRITES_FILE
    os.close(inner)
    assert [path.name for path in tmp_path.rglob("*")] == ["saved", "inner"]


def test_a_diagnosis_keeps_the_checkpoint_that_the_step_saves(tmp_path):
    model, saves = network(), spy()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)

    def step(batch):
        loss = plain(model, optimizer, batch)
        saves(torch.save(model.state_dict(), tmp_path / "last.pt"))
        return loss

    step(batch := torch.randn(8, 4))
    before = (tmp_path / "last.pt").read_bytes()
    pgdot.diagnose(optimizer, model, step, [batch], max_steps=10)
    assert saves.call_count == 11
    assert (tmp_path / "last.pt").read_bytes() == before


@pytest.mark.exhaustive
def test_a_step_that_saves_the_escape_too_gets_the_same_trials(tmp_path):
    class Saves(Run):
        def train(self):
            loss = super().train()
            if self.steps % 10 == 0:
                torch.save(self.escape.state_dict(), tmp_path / "escape.pt")
            return loss

    found, expected = (kind(diagnose=False).until(decided).escape.trials for kind in (Saves, Run))
    assert found == expected


def test_prints_and_tensorboard_get_the_real_calls_only(tmp_path, capsys):
    class Logs(Run):
        def train(self):
            loss = super().train()
            print(loss.item())
            self.writer.add_scalar("loss", loss, self.steps)
            return loss

    run = Logs(diagnose=False)
    with SummaryWriter(tmp_path) as run.writer:
        run.until(in_trial).run(5)
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("loss")
    assert run.escape.extra_steps == 6
    assert list(map(float, capsys.readouterr().out.split())) == run.losses
    assert [event.value for event in events] == pytest.approx(run.losses)


@pytest.mark.exhaustive
def test_wandb_gets_the_real_calls_only(tmp_path):
    class Logs(Run):
        def train(self):
            wandb.log({"loss": (loss := super().train()).item()})
            return loss

    with wandb.init(dir=tmp_path, mode="offline") as logged:
        run = Logs(diagnose=False).until(in_trial).run(5)
        assert logged.step == run.steps
    assert run.escape.extra_steps == 6


# What cannot be undone


def a_queue():
    waiting = queue.Queue()
    for number in range(300):
        waiting.put(number)
    return waiting.get


def a_generator():
    numbers = (number for number in itertools.count())
    return lambda: next(numbers)


def a_loader():
    batches = iter(DataLoader(range(300), generator=torch.Generator()))
    return lambda: next(batches).item()


SOURCES = {
    "a generator": (a_generator, r"with next\(numbers\)"),
    "a loader": (a_loader, r"own batch\."),
    "a queue": (a_queue, "from a queue"),
    "a cycle": (lambda: partial(next, itertools.cycle(range(300))), "iterator in a tuple"),
}


@pytest.mark.parametrize("diagnose", [True, False])
@pytest.mark.parametrize("name", SOURCES)
def test_a_step_that_draws_its_own_batch_is_named_once_and_loses_none(name, diagnose):
    class Draws(Run):
        def batch(self):
            assert self.draw() == self.steps
            return super().batch()

    run, (make, reason) = Draws(diagnose=diagnose), SOURCES[name]
    run.draw = make()
    with pytest.warns(UserWarning, match=f"no more trials, since the step draws.*{reason}") as said:
        run.run(100)
    assert len(said) == 1
    assert_identical(run.state(), Run(escape=False).run(100).state())


def test_diagnose_says_so_too_and_rules_nothing_out():
    model, draw = network(), a_generator()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    with pytest.warns(UserWarning, match="diagnose has stopped, since the step draws"):
        report = pgdot.diagnose(
            optimizer,
            model,
            lambda batch: draw() + plain(model, optimizer, batch),
            [torch.ones(2, 4)],
        )
    assert not report.ruled_out
    assert draw() == 0


def test_a_forward_pass_outside_the_function_is_left_for_the_real_call():
    class Outside(Run):
        def advance(self):
            self.outside = self.loss()
            super().advance()

        def train(self):
            return update(self.optimizer, self.outside)

    with pytest.warns(UserWarning, match="forward pass that was made outside") as said:
        run = Outside().run(100)
    assert len(said) == 1
    assert_identical(run.state(), Run(escape=False).run(100).state())


def in_a_thread(path):
    (thread := threading.Thread(target=path.touch)).start()
    thread.join()


def in_a_pool(path):
    with ThreadPoolExecutor() as pool:
        pool.submit(path.touch)


def in_a_process(path):
    subprocess.run([sys.executable, "-c", "import sys; open(sys.argv[1], 'w')", path], check=True)


@pytest.mark.parametrize("touch", [in_a_thread, in_a_pool, in_a_process])
def test_work_for_another_thread_or_process_ends_the_call_before_it(touch, tmp_path):
    assert obstacle_of(lambda: touch(tmp_path / "saved")) is Obstacle.DELEGATES
    assert not (tmp_path / "saved").exists()
    UndoLog(may_delegate=True).run(lambda: touch(tmp_path / "saved"))
    assert (tmp_path / "saved").exists()


def test_a_large_array_can_be_read_and_a_write_ends_the_call_before_it():
    data = np.zeros(2**22)
    assert UndoLog().run(lambda: torch.from_numpy(data[:3]).add_(1).sum().item()) == 3
    assert obstacle_of(lambda: data.fill(1)) is Obstacle.WRITES_ARRAY
    assert data.flags.writeable
    assert not data.any()


def test_state_in_native_code_is_found_out_by_one_extra_call():
    class Counts(Run):
        def train(self):
            self.calls()
            return super().train() + 1e-4 * self.calls.call_count

    run = Counts()
    run.calls = spy()
    with pytest.warns(UserWarning, match="did not repeat the first.*was not undone") as said:
        run.run(100)
    assert len(said) == 1
    assert run.calls.call_count == 101


def test_a_step_that_exits_loses_only_the_trial():
    class Exits(Run):
        def train(self):
            return sys.exit(1) if is_extra_call() else super().train()

    run = Exits(diagnose=False).until(decided)
    assert "SystemExit" in run.escape.trials[0].reason
    assert_identical(run.state(), Run(escape=False).run(run.steps).state())


def test_a_step_that_fails_in_every_extra_call_is_named_once():
    class Fails(Run):
        def train(self):
            return {}["missing"] if is_extra_call() else super().train()

    with pytest.warns(UserWarning, match="failed at its first call.*KeyError") as said:
        run = Fails(diagnose=False).run(200)
    assert len(said) == 1
    assert len(run.escape.trials) == 3


def test_an_error_of_pgdots_own_ends_the_trials_and_not_the_training():
    run = Run(diagnose=False).until(in_trial).run(3)
    run.optimizer.param_groups[0]["initial_lr"] = "no number"
    with pytest.warns(UserWarning, match="an error of its own") as said:
        run.run(30)
    assert len(said) == 1
    assert_identical(run.net.state_dict(), Run(escape=False).run(run.steps).net.state_dict())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.exhaustive
def test_a_torchscript_model_with_buffers_trains_as_without_a_trial():
    def scripted(**options):
        return Run(
            net=torch.jit.script(stuck.network(dead=True, batchnorm=True)), dead=True, **options
        )

    run = scripted(diagnose=False).until(in_trial).run(7)
    assert run.escape.in_trial
    assert_identical(run.state(), scripted(escape=False).run(run.steps).state())


# What others do meanwhile


def test_what_another_thread_adds_during_the_call_stays():
    class Prefetcher:
        def __init__(self):
            self.ready, self.count, self.used = [], 0, []

        def work(self):
            asked.wait()
            self.fetch(self.ready)
            done.set()

        def fetch(self, into):
            into.append("batch")
            self.count += 1

    def step():
        own.used.append(len(own.ready) + own.count)
        asked.set(), done.wait()

    own, asked, done = Prefetcher(), threading.Event(), threading.Event()
    (thread := threading.Thread(target=own.work)).start()
    UndoLog().run(step)
    thread.join()
    assert vars(own) == {"ready": ["batch"], "count": 1, "used": []}


def test_a_loop_in_a_thread_of_its_own_is_undone_too():
    losses = []

    def loop():
        UndoLog().run(lambda: losses.append("extra"))
        losses.append("real")

    with ThreadPoolExecutor() as pool:
        pool.submit(loop).result()
    assert losses == ["real"]


def test_a_signal_handlers_flag_stays_set():
    state = {"should_stop": False}

    def step():
        signal.raise_signal(signal.SIGUSR1)
        return state["should_stop"]

    before = signal.signal(signal.SIGUSR1, lambda *_: state.update(should_stop=True))
    try:
        assert not UndoLog().run(step)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert state["should_stop"]


def test_ctrl_c_ends_the_call_at_once_and_all_is_undone():
    x, after = torch.zeros(1), spy()
    with pytest.raises(KeyboardInterrupt):
        UndoLog().run(lambda: (x.add_(1), signal.raise_signal(signal.SIGINT), after()))
    assert not after.called
    assert x == 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_while_diagnose_puts_the_run_back_waits_for_that():
    def interrupt(frame, *_):
        if frame.f_code.co_name == "restore":
            raise KeyboardInterrupt

    run = Run(escape=False).run(2)
    before, trace = run.state(), sys.gettrace()
    sys.settrace(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            pgdot.diagnose(run.optimizer, run.net, lambda _: run.train(), [0])
    finally:
        sys.settrace(trace)
    assert_identical(run.state(), before)


def test_an_import_inside_the_call_stays_done(tmp_path, monkeypatch):
    (tmp_path / "late_package").mkdir()
    (tmp_path / "late_package/__init__.py").write_text("REGISTRY = []")
    (tmp_path / "late_package/part.py").write_text("from . import REGISTRY\nREGISTRY.append(open)")
    monkeypatch.syspath_prepend(tmp_path)

    def step():
        import late_package.part

        return late_package

    package = UndoLog().run(step)
    assert [open] == package.part.REGISTRY


@pytest.mark.exhaustive
@pytest.mark.parametrize("how", ["diagnose", "inside the call"])
def test_a_loader_with_persistent_workers_keeps_its_place(how):
    loader, seen = DataLoader(range(20), num_workers=1, persistent_workers=True), []
    run = Run(escape=False)
    for batch in loader:
        seen.append(batch.item())
        if batch == 5 and how == "diagnose":
            pgdot.diagnose(run.optimizer, run.net, lambda _: run.train(), loader, max_steps=10)
        elif batch == 5:
            assert UndoLog().run(lambda: sum(loader)) == 190
    assert seen == list(range(20))


# The user's changes between two steps


def add_a_group(run):
    run.optimizer.add_param_group({"params": run.net[0].parameters()})


@pytest.mark.parametrize("change", [add_a_group, lambda run: prune.identity(run.net[4], "weight")])
@pytest.mark.parametrize("delay", [3, pytest.param(12, marks=pytest.mark.exhaustive)])
def test_a_model_that_changes_in_a_diagnosis_trains_as_without_it(change, delay):
    def make(params):
        return torch.optim.Adam([{"params": []}, {"params": list(params)[2:]}], 0.02)

    run = Run(make=make, diagnose=True).until(lambda escape: escape.repeats_steps).run(delay)
    plain_run, generators = Run(make=make, escape=False).run(run.steps), run.state()[3]
    states = []
    for one in (run, plain_run):
        one.rewind(generators), change(one)
        states.append(one.run(15).state())
    assert run.escape.extra_steps > delay + 10
    assert_identical(*states)


# Cost


def test_data_that_the_step_never_names_is_not_looked_at():
    class Vocabulary(dict):
        pass

    model = network()
    model.vocabulary = Vocabulary()
    for step, is_reached in (lambda: model(torch.ones(3)), False), (lambda: model.vocabulary, True):
        log, reached = UndoLog(Experience()), spy()
        log.run(lambda step=step, log=log: (step(), reached(log.python.has_reached(Vocabulary))))  # noqa: B023
        assert seen_by(reached) == [is_reached]


@pytest.mark.parametrize("diagnose", [False, True])
def test_a_copy_is_freed_without_the_garbage_collector(diagnose):
    run, copies = Run(diagnose=diagnose), spy()
    weight = run.net[0].weight
    run.net.register_forward_hook(lambda *_: copies(weakref.ref(weight.untyped_storage())))
    gc.disable()
    try:
        run.until(lambda escape: escape.repeats_steps).run(4).escape.settle()
        alive = {ref() for ref in seen_by(copies)} - {None}
    finally:
        gc.enable()
    assert len(set(map(id, seen_by(copies)))) > 1
    assert alive == {weight.untyped_storage()}


@pytest.mark.parametrize("pack", [tuple, lambda parts: namedtuple("Batch", "x y")(*parts)])
def test_the_cap_on_batches_counts_whatever_holds_them(pack, monkeypatch):
    monkeypatch.setattr(on_request, "_MOST_BYTES", 20 * 8 * 4 * 4)
    model, drawn = nn.Linear(3, 1), []
    optimizer = torch.optim.SGD(model.parameters(), 0.01)

    def batches():
        while True:
            drawn.append(None)
            yield pack([torch.randn(8, 3), torch.randn(8, 1)])

    def step(batch):
        return plain(model, optimizer, torch.cat(batch, 1))

    pgdot.diagnose(optimizer, model, step, batches(), max_steps=50)
    assert len(drawn) == 20


def test_a_lazy_layer_that_got_its_weights_from_a_checkpoint_still_runs():
    layer = nn.LazyLinear(2)
    layer.load_state_dict(nn.Linear(3, 2).state_dict())
    UndoLog().run(lambda: layer(torch.ones(3)))  # which makes it an nn.Linear
    assert type(layer) is nn.LazyLinear
    assert torch.allclose(layer(torch.zeros(3)), layer.bias)


@pytest.mark.exhaustive
def test_python_exits_in_silence_after_an_extra_call():
    program = """
import os, sys
from pgdot.stuck.replay import outputs, undo
class Late:  # Python empties the modules that are still held, the latest import first
    def __del__(self, audit=sys.audit):
        audit("late")
undo.UndoLog().run(lambda: None)
sys.held, os.late = (outputs, os), Late()
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert not ended.stderr


def test_another_thread_gets_its_own_variables_during_an_extra_call():
    started, done, found = threading.Lock(), threading.Lock(), []

    def other(mine):
        with started:
            found.append(vars().get("mine"))
        done.release()

    started.acquire(), done.acquire()
    (thread := threading.Thread(target=other, args=(7,))).start()
    UndoLog().run(lambda: (started.release(), done.acquire(timeout=10)))
    thread.join()
    assert found == [7]


@pytest.mark.parametrize("wrap", ["from_numpy", "as_tensor", "asarray"])
def test_a_large_array_that_the_step_only_reads_gets_no_warning(wrap):
    table, before = np.zeros((600_000, 8), "float32"), torch.is_warn_always_enabled()
    torch.set_warn_always(True)  # or torch warns only once in a process
    try:
        with warnings.catch_warnings(action="error"):
            assert UndoLog().run(lambda: getattr(torch, wrap)(table[:2])).shape == (2, 8)
    finally:
        torch.set_warn_always(before)
