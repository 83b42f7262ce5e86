"""Compile loops with Numba. Each has a twin in torch, which takes over where that fails."""

import logging
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

# Python's check for a division by 0 would stop the loops from being vectorised.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def optional(load: Callable[..., T]) -> Callable[..., T | None]:
    """For a function that imports and compiles a kernel: try it once, and give None if it fails."""

    @cache
    @wraps(load)
    def attempt(*args: Any) -> T | None:
        try:
            return load(*args)
        except Exception as error:  # Numba is missing, or cannot read or write its cache
            log.info("A compiled kernel did not load, so the slower torch code runs: %s", error)
            return None

    return attempt


def build(function: Callable[..., None], signature: str, **options: Any) -> Callable[..., None]:
    """Compile a function, or take it from Numba's cache.

    Give each function one signature only: processes that cache different ones at the same time
    can mix up their files.
    """
    import numba.extending

    compiled = numba.njit(signature, cache=True, **OPTIONS, **options)(function)
    if not numba.extending.is_jitted(compiled):
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    return compiled
