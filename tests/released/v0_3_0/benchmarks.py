"""A second program against release 0.3.0. Run with that release, it made ``benchmarks``."""

import shutil
from pathlib import Path

from released.v0_3_0.runs import forget_this_machine

import pgdot

HERE = Path(__file__).parent
COMMON = "logger=none device=cpu threads=1 tuning_runs=2"
BENCHMARKS = {
    "function": (
        "problem=staircase optimizer=pgdot,adam steps=60 log_every=20 final_seeds=6 "
        "search.pgdot.ties=left,split search.adam.lr=interval(0.01,0.1) target.loss=20"
    ),
    "data": (
        "problem=dataset problem._target_=module_030.blobs problem.n_hidden=3 "
        "initialization=pytorch optimizer=adamw,schedule_free epochs=2 final_seeds=2 "
        "select=val_accuracy baseline=schedule_free"
    ),
}


def benchmark(name, output_dir, *more):
    words = f"{COMMON} {BENCHMARKS[name]}".split()
    return pgdot.benchmark(*words, *more, f"output_dir={output_dir}", config_dir=HERE)


def store(name):
    result = benchmark(name, folder := HERE / "benchmarks" / name)
    for frame in ("table", "tuning", "final", "costs"):
        getattr(result, frame).to_csv(folder.with_name(f"{name}_{frame}.csv"), index=False)
    # The page and its figures are large, and are made from the rest.
    (folder / "report.html").unlink()
    shutil.rmtree(folder / "report_files")
    shutil.rmtree(folder / "rerun" / "plugins")  # copies of the files beside this one
    forget_this_machine(folder)


if __name__ == "__main__":
    for name in BENCHMARKS:
        store(name)
