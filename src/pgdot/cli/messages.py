"""Show pgdot's own log messages, and nobody else's."""

import logging
import sys


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.capitalize()}: "
        print(prefix + record.getMessage(), file=sys.stderr)


def show_log() -> None:
    logger = logging.getLogger("pgdot")
    logger.handlers, logger.propagate = [_Stderr()], False
    logger.setLevel(logging.INFO)
    # Hydra logs a failed import besides raising it, and the error is shown once, shortened.
    logging.getLogger("hydra.utils").setLevel(logging.CRITICAL)
