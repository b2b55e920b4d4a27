import json
import os
import subprocess
import sys

import pytest

PROGRAM = """
import gc, json, sys
import numpy as np
from frugal_cli.runtime.jit import kernel

@kernel(fast=True, allocates=False)
def square(x):
    return x * x

@kernel()
def squares(values):
    result = np.empty(len(values))
    for i in range(len(values)):
        result[i] = square(values[i])
    return result

print(json.dumps({
    "values": [*squares(np.arange(3.0)), square(3.0)],
    "compiler": "numba.np.linalg" in sys.modules,
    "plain": "frugal_cli.runtime.numba_internals" not in sys.modules,
    "loaded": len(squares.stats.cache_hits),
    "collecting": gc.isenabled(),
}))
"""


def test_a_second_run_needs_no_compiler_and_a_damaged_cache_is_rebuilt(tmp_path):
    def run():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        found = json.loads(subprocess.check_output([sys.executable, program], env=variables))
        assert found["values"] == [0, 1, 4, 9] and found["collecting"] and not found["plain"]
        return found["compiler"]

    (program := tmp_path / "program.py").write_text(PROGRAM)
    assert [run(), run()] == [True, False]
    for entry in tmp_path.rglob("*.nbc"):
        entry.write_bytes(b"damaged")
    assert run()


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.registry.CPUDispatcher",
        "cache = numba.core.caching.Cache; cache.renamed = cache._load_overload; del cache._load_overload\n"
        "cache.load_overload = lambda self, sig, context: context.refresh() or self.renamed(sig, context)",
    ],
    ids=["a class is gone", "a method is renamed"],
)
def test_kernels_run_and_are_cached_without_numbas_private_parts(tmp_path, change):
    (program := tmp_path / "program.py").write_text(f"import numba\n{change}\n{PROGRAM}")
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for loaded in (0, 1):
        found = json.loads(subprocess.check_output([sys.executable, program], env=variables))
        assert (found["values"], found["plain"], found["loaded"]) == ([0, 1, 4, 9], True, loaded)
