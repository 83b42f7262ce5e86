"""``pgdot train`` and ``python train.py``."""

import argparse
import logging
import os
import re

from pgdot.cli import COMMANDS
from pgdot.config import spelling
from pgdot.config.composer import Composer, get_args_parser
from pgdot.errors import InputError
from pgdot.results.runs import Run
from pgdot.results.sweep import SweepRecord

log = logging.getLogger(__name__)

_HELP = """usage: pgdot train [-m] [KEY=VALUE ...] [--config-dir DIR] [--cfg job [--resolve]]

Train one run, or with -m every combination of the values given. The same command again skips
finished runs and resumes the others.

examples:
  pgdot train -m optimizer=pgdot,adam problem=mnist epochs=24
  pgdot train -m optimizer=pgd,pgdot problem=staircase num_seeds=200
  pgdot train -m optimizer.radius=0.1,0.5 problem.n_hidden=16,64 epochs=24 launcher=parallel
  pgdot train problem=image_folder problem.root=~/pictures

choices:
{choices}

other keys: seed, num_seeds, epochs, steps, output_dir, data_dir, fresh, device, compiled, ...
"--cfg job --resolve" prints them all, and "--hydra-help" lists Hydra's flags."""


def main(argv: list[str]) -> int:
    parser = get_args_parser()
    parser.prog, parser.usage = "pgdot train", "%(prog)s [-m] [KEY=VALUE ...]  (see --help)"
    parser.add_argument("--experiment", "--exp", help=argparse.SUPPRESS)
    args, unknown = parser.parse_known_intermixed_args(argv)
    if args.config_path:
        raise InputError("--config-path would hide pgdot's own configs: use --config-dir")
    composer = Composer(args.config_dir, args.config_name)
    if unknown or args.experiment:
        flag = next((word for word in unknown if word.startswith("-")), "--experiment")
        raise InputError(_explain_flag(composer, flag, argv))
    if args.experimental_rerun:
        raise InputError("--experimental-rerun is not supported: give the same command again")
    if args.shell_completion:
        return complete(composer, args.overrides)
    overrides = composer.respell(args.overrides, args.multirun)
    if _answer_question(composer, args, parser, overrides):
        return 0

    print("Checking the jobs.", flush=True)
    from pgdot.cli.table import print_trouble
    from pgdot.sweep.launch import launch

    refused: list[Run] = []

    def tell(run: Run) -> None:
        refused.append(run)
        print_trouble(run)

    return conclude(launch(composer, overrides, args.multirun, tell), refused)


def _explain_flag(composer: Composer, flag: str, argv: list[str]) -> str:
    flag, _, value = flag.partition("=")
    following = [*argv[argv.index(flag) + 1 :], "…"][0] if flag in argv else "…"
    value = value or ("…" if "=" in following or following.startswith("--") else following)
    key = spelling.meant_key(flag.lstrip("-"), composer.master([], multirun=True))
    advice = f"write {key}={value}" if key else "settings are written key=value; see --help"
    return f"there is no flag {flag}: {advice}"


def _answer_question(
    composer: Composer,
    args: argparse.Namespace,
    parser: argparse.ArgumentParser,
    overrides: list[str],
) -> bool:
    hydra, name = composer.hydra, composer.config_name
    with composer.short_errors(overrides):
        if args.help:
            options = {group: ", ".join(composer.options(group)) for group in spelling.GROUPS}
            lines = [f"  {group + ':':<16}{names}" for group, names in options.items() if names]
            print(_HELP.format(choices="\n".join(lines)))
        elif args.hydra_help:
            hydra.hydra_help(name, parser, args)
        elif args.cfg:
            hydra.show_cfg(name, overrides, args.cfg, args.package, args.resolve)
        elif args.info:
            hydra.show_info(args.info, name, overrides)
        elif args.resolve:
            raise InputError("--resolve only prints a config: add --cfg job")
        else:
            return False
    return True


def conclude(sweep: SweepRecord, explained: list[Run]) -> int:
    """Show how the jobs ended and where their results lie. Returns the exit status."""
    from pgdot.cli.table import print_table, succeeded

    runs, output_dir = sweep.runs(), sweep.path.parents[1]
    print_table(runs, explained)
    if sweep.best_trial.exists():
        print(sweep.best_trial.read_text().rstrip())
    folders = [run.folder.path for run in runs if run.folder]
    print(f"Results: {folders[0] if len(folders) == 1 else output_dir}")
    if complete := [run for run in runs if run.complete]:
        _plot(complete, sweep)
    return 0 if succeeded(runs) else 1


def _plot(runs: list[Run], sweep: SweepRecord) -> None:
    from pgdot.analysis.figures.curves import save_overview

    path = sweep.path.parents[1] / "loss.png"
    try:
        save_overview(runs, path)
        print(f"Loss curves: {path}")
    except InputError as error:
        log.warning("%s", error)


def complete(composer: Composer, words: list[str]) -> int:
    """``words`` is such as ``install=bash`` or ``query=bash``."""
    typed = re.fullmatch(r"\s*(?:\S*[/\\])?pgdot\s+(\S*)(\s.*)?", os.environ.get("COMP_LINE", ""))
    if typed and any(word.startswith("query=") for word in words):
        command, rest = typed.groups()
        if rest is None:
            print(*(name for name in COMMANDS if name.startswith(command)), sep="\n")
        if rest is None or command != "train":
            return 0
        os.environ["COMP_LINE"] = f"pgdot{rest}"
    with composer.short_errors(words):
        composer.hydra.shell_completion(composer.config_name, words)
    return 0
