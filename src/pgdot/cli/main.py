"""Choose the subcommand, and keep tracebacks from users whose input is wrong."""

import argparse
import importlib
import io
import sys

from pgdot import __version__
from pgdot.cli.messages import show_log
from pgdot.errors import InputError

_COMMANDS = {
    "train": "train one run, or with -m a sweep",
    "status": "list the runs in a folder, and how they stand",
    "report": "turn a folder of runs into an HTML page, figures and tables",
    "reproduce": "rerun the paper's experiments and judge its claims",
    "dashboard": "create the Weights & Biases dashboard",
}
_EXAMPLES = """examples:
  pgdot train -m optimizer=pgdot,adam problem=mnist epochs=24
  pgdot status runs
  pgdot report runs
  pgdot reproduce --quick

"pgdot COMMAND --help" says more."""


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    listing = "\n".join(f"  {name:<11}{purpose}" for name, purpose in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="pgdot",
        description="Optimizers that escape saddle points, and a reproduction of their paper.",
        epilog=f"commands:\n{listing}\n\n{_EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"pgdot {__version__}")
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND")
    command = parser.parse_args(argv[:1] or ["--help"]).command
    show_log()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal lacks must not end it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(importlib.import_module(f"pgdot.cli.{command}").main(argv[1:]))
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
