"""Follow the tutorial and two guides here, and check what they say that you will see."""

import contextlib
import importlib
import io
import multiprocessing
import re
import shlex
import subprocess
import sys
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

import pgdot
from pgdot.cli.main import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
PGDOT = str(Path(sys.executable).with_name("pgdot"))


def in_a_fork(function: Callable[[], object]) -> None:
    """As in a new process, but without the seconds that importing Lightning takes each time."""
    importlib.import_module("pgdot.sweep.job")

    def quietly() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            function()

    child = multiprocessing.get_context("fork").Process(target=quietly)
    child.start()
    child.join()
    assert child.exitcode == 0


def command(line: str) -> None:
    program, *arguments = shlex.split(line)
    assert program == "pgdot", line
    if "--serve" not in arguments:
        in_a_fork(lambda: sys.exit(main(arguments)))
        return
    with subprocess.Popen([PGDOT, *arguments, "--port=0"], stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout is not None
            address = server.stdout.readline().decode().split()[2]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert b"<html" in direct.open(address, timeout=60).read()
        finally:
            server.terminate()


def python(code: str) -> str:
    return subprocess.check_output([sys.executable, "-c", code], text=True)


def execute(code: str) -> None:
    sys.path.insert(0, "")  # as python -c does
    exec(code, {})


def final_loss(code: str) -> float:
    return float(python(code).split()[2])


def follow(page: str) -> None:
    blocks = re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
    for language, code in blocks:
        if name := re.match(r"# (\S+)\n", code):
            Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(name[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            for line in code.splitlines():
                command(line)
        elif language == "text":
            continue
        elif "escape.step" in code:
            assert final_loss(code) < 0.001
            alone = code.replace("escape.step(train_step)", "train_step()")
            assert round(final_loss(alone), 3) == 0.086
        elif "assert" in code:
            in_a_fork(partial(execute, code))
        else:
            assert "Sequential" in python(code)


def check_runs() -> None:
    runs = pgdot.load("runs").summary
    trap, own = (runs[runs.epochs == epochs] for epochs in (24, 2))
    decays = trap["optimizer.weight_decay"] > 0
    plain, losses = trap[~decays].set_index("optimizer"), own.set_index("optimizer").final_loss
    assert round(plain.final_loss["adam"], 2) == 2.30
    assert abs(plain.final_loss["pgdot"] - 0.47) < 0.03 and plain.escape_step["pgdot"] == 3752
    assert trap[decays].final_loss.item() < plain.final_loss["pgdot"]
    assert losses["adam"] < losses["sgd"] < 1.01 * losses["pgdot"]
    assert Path("runs/report.html").exists()


def check_variant() -> None:
    runs = pgdot.load("runs").summary.query("problem == 'saddle'")
    assert runs.escape_step.notna().all()
    table = pd.read_csv("runs/report_files/results.csv").set_index("optimizer")
    assert table.escape_step["lopsided"] < table.escape_step["pgdot"]
    assert table.escape_step_high["lopsided"] > table.escape_step_low["pgdot"]
    assert list(Path("runs/report_files").glob("*saddle-paths.pdf"))


def check_benchmark() -> None:
    page = (DOCS / "benchmark.md").read_text("utf-8")
    for row in pd.read_csv("benchmark/table.csv").itertuples():
        shown = re.search(rf"^{row.optimizer} .*?  ([\d.]+) \[", page, re.MULTILINE)
        assert shown and abs(float(shown[1]) / row.median - 1) < 0.1  # another CPU rounds otherwise
    assert "signum" in Path("benchmark/table.tex").read_text("utf-8")


if __name__ == "__main__":
    follow("tutorial.md")
    check_runs()
    for name, check in {"variant": check_variant, "benchmark": check_benchmark}.items():
        Path(name).mkdir()
        with contextlib.chdir(name):
            follow(f"{name}.md")
            check()
    print("The pages work as they say.")
