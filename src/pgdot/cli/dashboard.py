"""``pgdot dashboard``."""

import argparse
import json
import os
from pathlib import Path

from pgdot.errors import InputError, brief
from pgdot.results.runs import read_runs


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="pgdot dashboard",
        description="Create a saved view in Weights & Biases for each problem and initialization.",
    )
    parser.add_argument(
        "dir", nargs="?", type=Path, help="runs that name them; default: the paper's"
    )
    parser.add_argument("--entity", default=os.environ.get("WANDB_ENTITY"), help="W&B user or team")
    parser.add_argument("--project", default="pgdot")
    parser.add_argument("--dry-run", action="store_true", help="print the views; needs no network")
    args = parser.parse_args(argv)
    if not args.entity and not args.dry_run:
        raise InputError("whose dashboard is it? Add --entity with your W&B user or team")
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    try:
        from pgdot.analysis import dashboard
    except ModuleNotFoundError as error:
        raise InputError(
            f"{error.name} is missing: install pgdot with the extra [dashboard]"
        ) from None

    settings = dashboard.paper_settings()
    if args.dir:
        summaries = [run.summary for run in read_runs(args.dir.expanduser())]
        settings = sorted(
            {(s["problem"], s["initialization"]) for s in summaries if "problem" in s}
        )
        if not settings:
            raise InputError(f"{args.dir} holds no runs: give the output_dir of pgdot train")
    views = [dashboard.workspace(args.entity or "ENTITY", args.project, *s) for s in settings]
    if args.dry_run:
        models = [view._to_model().model_dump(by_alias=True, exclude_none=True) for view in views]
        print(json.dumps(models, indent=1))
        return 0
    for view in views:
        try:
            print(f"{view.name}: {view.save().url}")
        except Exception as error:
            raise InputError(
                f"W&B did not save the view ({brief(error)}): run wandb login, and check that "
                f"the project {args.entity}/{args.project} exists"
            ) from error
    return 0
