"""Compile CPU kernels with Numba. If that fails, the callers fall back on their torch code."""

import hashlib
import inspect
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")
_loading_seconds = 0.0

_SHARED = [Path(__file__).parent / "optim/backend" / name for name in ("streams.py", "kernel.py")]

# Python's check for a division by 0 would stop the loops from being vectorised.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def optional(load: Callable[..., T]) -> Callable[..., T | None]:
    """For a function that imports and compiles a kernel: try it once, and give None if it fails."""

    @cache
    @wraps(load)
    def attempt(*args: Any) -> T | None:
        global _loading_seconds
        started = time.perf_counter()
        try:
            return load(*args)
        except Exception as error:  # Numba is missing, or cannot read or write its cache
            log.info("A compiled kernel did not load, so the slower torch code runs: %s", error)
            return None
        finally:
            _loading_seconds += time.perf_counter() - started

    return attempt


def clock() -> float:
    """In seconds. It stands still while a kernel is compiled or loaded."""
    return time.perf_counter() - _loading_seconds


def build(
    function: Callable[..., None], signature: Any, program: str | None = None, **options: Any
) -> Callable[..., None]:
    """Compile a function, or take it from Numba's cache.

    ``program`` builds it in another process. A kernel with fast math needs that, since it rounds
    differently in the process that has compiled it than in those that load it.
    """
    import numba.extending
    from numba.core.registry import cpu_target

    # Numba numbers a function's cache files without a lock, and trusts a file's time to show an
    # edit. So nodes with other CPUs, and other releases, could get each other's machine code. The
    # files are named after the function, so give it a name that says all of that.
    cpu = cpu_target.target_context.codegen().magic_tuple()
    key = hashlib.sha256(repr((cpu, numba.__version__, signature)).encode())
    # A kernel holds code and constants of its neighbours, and of the optimizers' noise.
    neighbours = sorted(Path(inspect.getfile(function)).parent.glob("*.py"))
    for path in (Path(__file__), *_SHARED, *neighbours):
        key.update(path.read_bytes())
    function.__qualname__ = f"{function.__name__}_{key.hexdigest()[:16]}"
    compiled: Any = numba.njit(cache=True, **OPTIONS, **options)(function)
    if not numba.extending.is_jitted(compiled):
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    cached = Path(str(compiled.stats.cache_path)).glob(f"*{function.__qualname__}*.nbc")
    if program and not any(cached):
        paths = {"PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)}
        command = [sys.executable, "-P", "-c", program]
        # In a session of its own, so that Ctrl-C does not leave the compiling to this process.
        subprocess.run(command, env=os.environ | paths, capture_output=True, start_new_session=True)
    compiled.compile(signature)
    compiled.disable_compile()
    return compiled
