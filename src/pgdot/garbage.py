"""Spend less time on garbage collection, in a process that is pgdot's own."""

import atexit
import gc


def spare_collections() -> None:
    """Make collections rare: they take a quarter of the time of importing Lightning."""
    gc.set_threshold(10_000, 10, 70)
    atexit.register(gc.freeze)  # or the exit makes two more, through all of torch's objects
