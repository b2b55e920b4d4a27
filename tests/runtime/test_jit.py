import json
import os
import subprocess
import sys

PROGRAM = """
import gc, json, sys
import numpy as np
from frugal_cli.runtime.jit import kernel

@kernel()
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
    "collecting": gc.isenabled(),
}))
"""


def test_a_second_run_needs_no_compiler_and_a_damaged_cache_is_rebuilt(tmp_path):
    def run():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        found = json.loads(subprocess.check_output([sys.executable, program], env=variables))
        assert found["values"] == [0, 1, 4, 9] and found["collecting"]
        return found["compiler"]

    (program := tmp_path / "program.py").write_text(PROGRAM)
    assert [run(), run()] == [True, False]
    for entry in tmp_path.rglob("*.nbc"):
        entry.write_bytes(b"damaged")
    assert run()
