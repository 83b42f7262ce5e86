"""Time pgdot report on made-up sweeps, its page in a browser, and a live refresh."""

import argparse
import io
import itertools
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from browser import chromium, drawn

from pgdot.analysis.html.live import Watch
from pgdot.results import identity
from pgdot.results.folder import RunFolder, find_runs
from pgdot.results.metrics import MetricsFile, Point, Tally

ROOT = Path(__file__).parents[1]
SEEDS, EPOCHS, PER_EPOCH = range(3), 200, 469
_ACTIONS = {
    "sort": "#table th:nth-child(3) button",
    "choose a row": "#table tbody tr:nth-child(5)",
    "filter": "#filters input",
    "log axis": "#log",
}
_NOTE_THE_FIRST_CHART = """(function look() {
    if (document.querySelector("#curves .still")) window.still ??= performance.now();
    if (document.querySelector("#curves .trace")) window.firstChart = performance.now();
    else requestAnimationFrame(look);
})()"""


def make_sweep(root: Path, count: int) -> None:
    """A grid of 3 optimizers, 10 radii and as many learning rates as it takes."""
    like = RunFolder(next((ROOT / "tests/released/fe96083/finished").glob("*pagdot*")))
    config, summary = like.read_config(), like.read_summary() or {}
    config |= {"epochs": EPOCHS, "num_seeds": len(SEEDS)}
    random, epochs = np.random.default_rng(0), np.arange(1, EPOCHS + 1)[:, None]
    radii, rates = np.geomspace(0.01, 5, 10), np.geomspace(1e-3, 1, count // 30)
    for name, radius, lr in itertools.product(("pgd", "pgdot", "pagdot"), radii, rates):
        options = {"name": name, "radius": float(f"{radius:.3g}"), "lr": float(f"{lr:.3g}")}
        config["optimizer"] |= options
        badness = np.log10(radius) ** 2 + np.log10(30 * lr) ** 2 + (2 if name == "pgd" else 0)
        speed = random.uniform(0.7, 1.3, len(SEEDS)) / (10 + 20 * badness)
        loss = 0.2 + 0.05 * badness + 2 * np.exp(-epochs * speed)
        columns = {"loss": loss, "grad_norm": random.uniform(0, 1, loss.shape)}
        columns |= {"test_loss": 1.1 * loss, "test_accuracy": np.exp(-loss / 2)}
        columns["perturbations"] = np.minimum(epochs, 1 / speed).astype(int)
        counts = {
            key + end: random.uniform(0, 1, loss.shape)
            for key in ("left", "right", "p_left")
            for end in ("", "_low", "_high")
        } | {"tie_share": loss / 3}
        folder, tally = RunFolder(root / identity.run_name(config)), Tally.empty(len(SEEDS), 1.0)
        for path, table, stride in ((folder.occupation, counts, 4), (folder.metrics, columns, 1)):
            file, lists = MetricsFile(path, SEEDS), {k: v.tolist() for k, v in table.items()}
            for i in range(stride - 1, EPOCHS, stride):
                file.add(point := Point((i + 1) * PER_EPOCH, {k: v[i] for k, v in lists.items()}))
                if table is columns:
                    tally.add(point)
            file.publish()
        folder.write_config(config)
        length = {"total_steps": EPOCHS * PER_EPOCH, "steps_per_epoch": PER_EPOCH}
        folder.write_summary(
            summary | tally.summary() | length | {"optimizer": name, "seeds": list(SEEDS)}
        )


def seconds(work: Callable[..., object], *args: object) -> float:
    began = time.perf_counter()
    work(*args)
    return time.perf_counter() - began


def report(checkout: Path, runs: Path) -> None:
    code = "import sys; from pgdot.cli.main import main; sys.exit(main())"
    environment = os.environ | {"PYTHONPATH": str(checkout / "src")}
    command = [sys.executable, "-c", code, "report", str(runs)]
    subprocess.run(command, env=environment, check=True, capture_output=True)


def time_the_page(path: Path) -> None:
    with chromium() as browser:
        page = browser.new_page()
        page.add_init_script(_NOTE_THE_FIRST_CHART)
        opened = seconds(page.goto, path.as_uri()) + seconds(drawn, page)
        still, first = page.evaluate("[(window.still ?? firstChart) / 1000, firstChart / 1000]")
        print(f"  shows its table and curves in {still:.2f} s")
        print(f"  has its first interactive chart in {first:.1f} s, and all in {opened:.1f} s")
        for name, target in _ACTIONS.items():
            # Until the next frame, which shows the new table, and until the last chart.
            first, last = page.evaluate(
                """async target => {
                    const frame = () => new Promise(requestAnimationFrame);
                    const began = performance.now();
                    document.querySelector(target).click();
                    await frame();
                    const first = performance.now() - began;
                    while (document.body.ariaBusy === "true") await frame();
                    return [first, performance.now() - began];
                }""",
                target,
            )
            print(f"  {name}: answers in {first:.0f} ms, all charts in {last:.0f} ms")


def time_a_refresh(runs: Path) -> None:
    watch = Watch(runs)
    first, idle = seconds(watch.changes), seconds(watch.changes)
    find_runs(runs)[0].metrics.touch()
    changed = seconds(watch.changes)
    print(f"  live: {first:.1f} s at first, {idle:.2f} s idle, {changed:.2f} s after one change")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="617e2ec", help="the commit to compare with")
    parser.add_argument("--keep", type=Path, help="make the sweeps here, and leave them")
    parser.add_argument("--runs", type=int, nargs="+", default=[300, 3000])
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", args.against])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(other := Path(scratch) / "other")
        for count in args.runs:
            if not (runs := (args.keep or Path(scratch)).absolute() / str(count)).exists():
                make_sweep(runs, count)
            checkouts = {args.against: other} if count == 300 else {}
            for name, checkout in (checkouts | {"this checkout": ROOT}).items():
                took = min(seconds(report, checkout, runs) for _ in range(2 if checkouts else 1))
                size = (runs / "report.html").stat().st_size / 1e6
                print(f"{count} runs, {name}: {took:.1f} s, {size:.1f} MB", flush=True)
                time_the_page(runs / "report.html")
            time_a_refresh(runs)
