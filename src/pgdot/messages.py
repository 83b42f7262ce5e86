"""Print pgdot's log messages to standard error, and silence Hydra's and Lightning's."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from tqdm import tqdm


class ToStderr(logging.Handler):
    """Every job of a sweep may have the same warning, which is shown once."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno == logging.WARNING:
            if message in self._shown:
                return
            self._shown.add(message)
        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.capitalize()}: "
        tqdm.write(prefix + message, sys.stderr)  # above a progress bar, if there is one


def show_log(*, anew: bool = True) -> None:
    logger = logging.getLogger("pgdot")
    if anew or not logger.handlers:
        logger.handlers, logger.propagate = [ToStderr()], False
        logger.setLevel(logging.INFO)
    # Hydra logs a failed import besides raising it, and the error is shown once, shortened.
    logging.getLogger("hydra.utils").setLevel(logging.CRITICAL)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Most of Lightning's tips are about logging, saving and resuming, which pgdot does itself."""
    packages = "pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"
    with warnings.catch_warnings(), ExitStack() as stack:
        for logger in map(logging.getLogger, (*packages, "lightning.pytorch.utilities.rank_zero")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        for logger in (logging.getLogger(f"{package}.profilers") for package in packages):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.INFO)  # trainer.profiler=… prints its result that way
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning(_fabric)?)\b")
        yield
