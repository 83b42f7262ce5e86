"""Hydra's tab completion, which by itself knows nothing of subcommands."""

import os
import re

from pgdot.cli.main import COMMANDS
from pgdot.config.composer import Composer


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
