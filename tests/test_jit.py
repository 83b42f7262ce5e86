import importlib

import pytest

KERNEL = """
from pgdot import jit

def double(values):
    values[0] *= 2

def build(program=None):
    return jit.build(double, "void(f4[::1])", program)
"""


@pytest.mark.slow
def test_even_the_first_process_runs_the_machine_code_that_later_ones_load(tmp_path, monkeypatch):
    (tmp_path / "new_kernel.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    kernel = importlib.import_module("new_kernel").build("import new_kernel; new_kernel.build()")
    assert kernel.stats.cache_hits
    assert not kernel.stats.cache_misses
