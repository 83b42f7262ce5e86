"""``pgdot reproduce``: run the study, part by part, and end with its report."""

import argparse
import logging
from pathlib import Path

from pgdot.cli import report
from pgdot.cli.table import print_table
from pgdot.config.composer import Composer
from pgdot.config.schema import Effect, Settings, keys_with
from pgdot.errors import InputError
from pgdot.study.design import MAIN_WIDTH, MARKER, PARTS, WIDTHS, Design
from pgdot.study.run import run_parts

log = logging.getLogger(__name__)

# Anything else would change the study, whose rules are fixed.
_NEUTRAL = [key for key in keys_with(Settings, Effect.NONE) if key not in ("fresh", "objective")]
_ALLOWED = ("launcher", "hydra", *_NEUTRAL)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pgdot reproduce",
        description="Rerun the paper's experiments and judge its claims. "
        "The same command again goes on where it stopped.",
        epilog="examples: pgdot reproduce --quick | pgdot reproduce --only example1 | "
        "pgdot reproduce launcher=slurm_cpu hydra.launcher.partition=main",
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help=f"any of {', '.join(_ALLOWED)}")
    add("--quick", action="store_true", help="a small study with provisional verdicts")
    add("--only", action="append", choices=PARTS, help="run this part alone; may be repeated")
    add("--widths", help=f"hidden units in Example 4; default {','.join(map(str, WIDTHS))}")
    add(
        "--cifar10-jpeg", metavar="DIR", help="a JPEG copy of CIFAR-10, as DIR/{train,test}/<class>"
    )
    return parser


def main(argv: list[str]) -> int:
    args = _parser().parse_intermixed_args(argv)
    given = dict(override.partition("=")[::2] for override in args.overrides)
    for key in given:
        if key.lstrip("+").partition(".")[0].partition("/")[0] not in _ALLOWED:
            raise InputError(f"{key} is not an option of the study: use pgdot train to vary it")
    root = Path(given.pop("output_dir", "study-quick" if args.quick else "study")).expanduser()
    defaults = {"logger": "none"} | ({} if "hydra/launcher" in given else {"launcher": "parallel"})
    composer = Composer()
    typed = [f"{key}={value}" for key, value in (defaults | given).items()]
    overrides = composer.respell(typed, multirun=True)
    composer.master(overrides, multirun=True)  # a mistyped key stops here, not in every sweep
    design = _design(args, root)
    design.save(root)

    missed = run_parts(composer, design, root, args.only or PARTS, overrides, print_table)
    report.main([str(root)])
    if missed:
        log.error("%d sweep(s) are incomplete: see above, then run the same command again", missed)
        return 1
    return 0


def _design(args: argparse.Namespace, root: Path) -> Design:
    """Options that are not repeated keep the values that the folder was started with."""
    default = Design(args.quick, (MAIN_WIDTH,) if args.quick else WIDTHS)
    before = Design.load(root) if (root / MARKER).exists() else default
    if before.quick != args.quick:
        raise InputError(
            f"{root} holds a {'quick' if before.quick else 'full'} study: give another output_dir"
        )
    widths, jpeg = before.widths, before.cifar10_jpeg
    if args.widths:
        words = args.widths.split(",")
        if not all(word.isdecimal() and int(word) > 0 for word in words):
            raise InputError(f"--widths {args.widths}: give whole numbers, such as 16,32")
        widths = tuple(sorted(set(map(int, words))))
    if args.cifar10_jpeg:
        jpeg = str(Path(args.cifar10_jpeg).expanduser().absolute())
        if not Path(jpeg).is_dir():
            raise InputError(f"--cifar10-jpeg: {jpeg} is not a folder. Give the unpacked copy")
    return Design(args.quick, widths, jpeg)
