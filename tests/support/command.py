"""Run the command line, and read what it leaves behind."""

import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pandas as pd
import torch
from compare_runs import differences

import pgdot
from pgdot.cli.main import main
from pgdot.results.runs import read_runs
from pgdot.training.module import BlockModule
from pgdot.training.trainer.fit import SeedFit

ROOT = Path(__file__).parents[2]
EXAMPLES = f"--config-dir={ROOT / 'examples' / 'plugins'}"
PLUGINS = f"--config-dir={Path(__file__).parent / 'plugins'}"


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Command:
    def __init__(self, folder, capsys):
        self.folder, self._capsys = folder, capsys

    def __call__(self, line, *more, expect=0):
        self._capsys.readouterr()
        result = Result(main([*shlex.split(line), *map(str, more)]), *self._capsys.readouterr())
        assert result.status == expect, result
        assert "Traceback" not in result.err
        return result

    def train(self, line, *more, expect=0):
        """It builds loss.png's figure, but spares the time to render it."""
        with patch("matplotlib.figure.Figure.savefig"):
            return self(f"train logger=none device=cpu threads=1 {line}", *more, expect=expect)

    def refusal(self, line, *more):
        """The one-line message of a command that must stop before it trains."""
        result = self.train(line, *more, expect=2)
        assert len(result.err.splitlines()) == 1 and not list(self.folder.rglob("last.ckpt"))
        return result.err

    def runs(self, folder="runs"):
        return read_runs(self.folder / folder)

    def run(self, folder="runs"):
        (run,) = self.runs(folder)
        return run


def metrics(run):
    """Without the seconds, in which any two runs differ."""
    frame = pd.read_csv(run.folder.metrics, converters={"loss": float, "grad_norm": float})
    return frame.drop(columns="seconds", errors="ignore")


def final_x(run):
    """The last parameters, one row per seed."""
    return torch.load(run.folder.checkpoint, weights_only=True)["state_dict"]["x"]


def weights(folder="runs", seed=None):
    """The last state dict of the one run in that folder."""
    (run,) = pgdot.load(folder).runs
    return run.model(seed).state_dict()


def spawn(folder, line, *more):
    """``train.py`` as a process, and a process group, of its own."""
    arguments = [*shlex.split(f"logger=none device=cpu threads=1 {line}"), *map(str, more)]
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    command = [sys.executable, ROOT / "train.py", *arguments]
    return subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes)


def interrupt(cli, monkeypatch, line, number=signal.SIGINT, expect=130, at=None):
    """Run the command, with a real signal in its second block."""
    original = BlockModule.training_step

    def training_step(self, block):
        if block == 1 and self.steps_done == (at or self.block_steps):
            signal.raise_signal(number)
        original(self, block)

    with monkeypatch.context() as patch:
        patch.setattr(BlockModule, "training_step", training_step)
        patch.setattr("pgdot.training.module._BLOCK_SECONDS", 1000)  # however slow the machine
        cli.train(line, PLUGINS, expect=expect)
    return cli.runs()[0]


def interrupt_fit(cli, monkeypatch, line, batches, seed=0):
    """The same under the Trainer, with the signal in the last of so many batches of that seed."""
    original = SeedFit._before_batch

    def before_batch(self, *arguments):
        if (self._seed, self._loops.batches + 1) == (seed, batches):
            signal.raise_signal(signal.SIGINT)
        original(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(SeedFit, "_before_batch", before_batch)
        cli.train(line, PLUGINS, expect=130)
    return cli.runs()[0]


def assert_resumes_exactly(cli, monkeypatch, line, batches, seed=0):
    assert interrupt_fit(cli, monkeypatch, line, batches, seed).status == "interrupted"
    said = cli.train(line, PLUGINS).err
    cli.train(f"{line} output_dir=unbroken", PLUGINS)
    assert "Resuming" in said
    assert "Warning" not in said
    assert differences(cli.folder / "unbroken", cli.folder / "runs") == []


def wait_until(condition, seconds=180):  # on a busy machine, imports alone can take a minute
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


def running(folder):
    return [run for run in read_runs(folder) if run.status == "running"] if folder.exists() else []
