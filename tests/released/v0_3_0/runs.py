"""A third program against release 0.3.0. Run with that release, it made the folder ``runs``."""

import os
import pickle
import re
import shutil
import signal
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import torch

import pgdot

HERE = Path(__file__).parent
COMMON = "logger=none device=cpu threads=1"
MODULE = "problem=lightning problem._target_=module_030.Classifier"
STUCK = f"{MODULE} +problem.stuck=true optimizer=adam epochs=20 escape.patience=50"
NETWORK = (
    "problem=dataset problem._target_=module_030.blobs problem.batch_size=40 "
    "+model._target_=module_030.Net initialization=pytorch val_share=0.1 epochs=4"
)
STACKED = f"{NETWORK} block_steps=1"
#: Each run's overrides, and the step or call in which it was interrupted.
INTERRUPTED = {
    "muon": (f"{STACKED} optimizer=muon log_every=0.5", 15),
    "schedule_free": (f"{STACKED} optimizer=schedule_free", 15),
    "fitted_schedule_free": (f"{NETWORK} optimizer=schedule_free trainer.gradient_clip_val=1", 15),
    "early_stopping": (f"{NETWORK} optimizer=momentum callbacks=early_stopping", 25),
    "own_scheduler": (f"{MODULE} optimizer=own epochs=4 trainer.accumulate_grad_batches=2", 12),
    "ranks": (f"{MODULE} optimizer=adam epochs=4 trainer.devices=2", 7),
    "beside": (f"{STUCK} escape=beside escape.push_steps=50", 120),
}
#: Their configs name functions and classes of the plateau study.
FINISHED = {
    "objective": "experiment=plateau/rosenbrock escape=restart steps=4",
    "network": "experiment=plateau/xor escape=beside steps=4",
    "data": "experiment=plateau/parity escape=redo epochs=1",
}
COMPILED = "problem=staircase optimizer=pgdot steps=200000 log_every=20000 checkpoint_seconds=0"
INPUTS = torch.linspace(-1, 1, 12).view(4, 3)


def train(line, output_dir):
    return pgdot.run(*f"{COMMON} {line}".split(), f"output_dir={output_dir}", config_dir=HERE)


def forget_this_machine(folder):
    for unwanted in (*folder.rglob(".[a-z]*"), *folder.rglob("loss.png")):
        if unwanted.is_dir():
            shutil.rmtree(unwanted)
        else:
            unwanted.unlink(missing_ok=True)
    for path in (*folder.rglob("config.yaml"), *folder.rglob("summary.json")):
        text = re.sub(r' "config_dir".*\n', "", path.read_text())
        text = re.sub(r"output_dir=[^\"]*", "output_dir=runs", text)
        path.write_text(re.sub(r"(output|data)_dir: .*", r"\1_dir: \1", text))


def store_interrupted(name):
    (line, moment), folder = INTERRUPTED[name], HERE / "runs" / name
    with tempfile.TemporaryDirectory() as elsewhere:
        (whole,) = train(line, elsewhere).runs
        folder.mkdir(parents=True)
        shutil.copy(whole.path / "metrics.csv", folder / "unbroken.csv")
    sys.modules["module_030"].calls = 0
    os.environ["CTRL_C_AT"] = str(moment)
    with suppress(KeyboardInterrupt, pgdot.RunError):
        train(line, folder)
    os.environ.pop("CTRL_C_AT", None)
    (stopped,) = pgdot.load(folder).runs
    assert stopped.status == "interrupted"
    return stopped.model()(INPUTS).detach()


def store_compiled():
    """No code of ours runs in its steps, so a thread presses Ctrl-C."""
    folder = HERE / "runs" / "compiled"

    def interrupt():
        while not list(folder.glob("*/last.ckpt")):
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)

    with tempfile.TemporaryDirectory() as elsewhere:
        (whole,) = train(COMPILED, elsewhere).runs
        folder.mkdir(parents=True)
        shutil.copy(whole.path / "metrics.csv", folder / "unbroken.csv")
    threading.Thread(target=interrupt).start()
    with suppress(KeyboardInterrupt):
        train(COMPILED, folder)
    (stopped,) = pgdot.load(folder).runs
    assert stopped.status == "interrupted"
    assert stopped.summary["compiled"]


def store():
    store_compiled()
    predictions = {name: store_interrupted(name) for name in INTERRUPTED}
    torch.save(predictions, HERE / "predictions.pt")
    runs = {name: train(line, HERE / "runs" / name).runs[0] for name, line in FINISHED.items()}
    objects = {
        "model": runs["network"].model(),
        "callback": pgdot.PerturbOnPlateauCallback(seed=3, patience=70),
        "trial": pgdot.Trial(**dict.fromkeys(pgdot.Trial._fields, 1)),
    }
    (HERE / "objects.pickle").write_bytes(pickle.dumps(objects))
    forget_this_machine(HERE / "runs")


if __name__ == "__main__":
    store()
