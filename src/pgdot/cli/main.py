"""The entry point: run a subcommand, and show an ``InputError`` as one line without a traceback."""

import argparse
import importlib
import io
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from pgdot.cli import COMMANDS
from pgdot.errors import InputError
from pgdot.garbage import spare_collections
from pgdot.messages import show_log
from pgdot.version import __version__

_EXAMPLES = """examples:
  pgdot train -m optimizer=pgdot,adam problem=mnist epochs=24
  pgdot benchmark problem=mnist initialization=pytorch optimizer=pgdot,adamw epochs=10
  pgdot status runs
  pgdot report runs
  pgdot reproduce --quick

"pgdot COMMAND --help" says more."""


def main(argv: list[str] | None = None) -> int:
    if argv is None:
        argv = sys.argv[1:]
        spare_collections()
    listing = "\n".join(f"  {name:<11}{purpose}" for name, purpose in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="pgdot",
        description="Optimizers that escape saddle points, and a reproduction of their paper.",
        epilog=f"commands:\n{listing}\n\n{_EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"pgdot {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND")
    if argv[:1] in (["-sc"], ["--shell-completion"]):  # as Hydra's completion script calls it
        argv = ["train", *argv]
    with surviving_closed_pipes():
        return _run(parser.parse_args(argv[:1] or ["--help"]).command, argv)


def _run(command: str, argv: list[str]) -> int:
    show_log()
    try:
        return int(importlib.import_module(f"pgdot.cli.{command}").main(argv[1:]))
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130


class _Forgiving:
    """A stream that falls silent once its reader has gone, as after ``| head``."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except BrokenPipeError:
            self._silence()
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except BrokenPipeError:
            self._silence()

    def _silence(self) -> None:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, self._stream.fileno())
        os.close(nowhere)


@contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal lacks must not end it
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is not threading.main_thread():  # the streams are the program's
        yield
        return
    out: Any = _Forgiving(sys.stdout)
    err: Any = _Forgiving(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        try:
            yield
        finally:
            out.flush()
