"""``pgdot diagnose DIR``: say why the stored runs in a folder are stuck."""

import argparse

from pgdot.errors import InputError


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="pgdot diagnose",
        description="Say why the runs in a folder that never escaped are stuck, or diagnose the "
        "one run whose folder you give. It works on the last checkpoint, and changes no file.",
    )
    add = parser.add_argument
    add("dir", nargs="?", default="runs", help="default: runs")
    add("--seed", type=int, help="default: the first that never escaped")
    add("--max-steps", type=int, default=1000, help="for each run; default: %(default)s")
    add("--config-dir", help="where your plug-ins are, if they have moved since the runs")
    args = parser.parse_args(argv)
    if args.max_steps < 10:
        raise InputError(f"--max-steps {args.max_steps}: give at least 10")

    from pgdot.api.results import load

    runs = load(args.dir, config_dir=args.config_dir).runs
    chosen = runs if len(runs) == 1 else [run for run in runs if run.stuck_seeds]
    if not chosen:
        print("No run has a seed that never escaped. To diagnose one anyway, give its own folder.")
    failures = 0
    for run in chosen:
        seed = next(iter(run.stuck_seeds or run.seeds), None) if args.seed is None else args.seed
        try:
            print(f"{run.name}, seed {seed}\n{run.diagnose(seed, max_steps=args.max_steps)}\n")
        except InputError as error:
            if len(chosen) == 1:
                raise
            print(f"Not diagnosed: {error}\n")
            failures += 1
    return 1 if failures else 0
