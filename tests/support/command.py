"""Run the command line, and read what it leaves behind."""

import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pgdot.cli.main import main
from pgdot.results.runs import read_runs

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
    return pd.read_csv(run.folder.metrics, converters={"loss": float, "grad_norm": float})


def spawn(folder, line, *more):
    """``train.py`` as a process, and a process group, of its own."""
    arguments = [*shlex.split(f"logger=none device=cpu threads=1 {line}"), *map(str, more)]
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    command = [sys.executable, ROOT / "train.py", *arguments]
    return subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


def running(folder):
    return [run for run in read_runs(folder) if run.status == "running"] if folder.exists() else []
