import pickle

import numpy as np
import pytest

from frugal_cli.io.state import scratch_stack as spool


@pytest.mark.parametrize("memory", [0, 250, 2**20])
def test_elements_come_back_from_memory_or_disk(monkeypatch, memory):
    monkeypatch.setattr(spool, "MEMORY_BYTES", memory)
    values = np.arange(42).reshape(3, 7, 2)
    with spool.ScratchStack(values.shape) as held:
        for row, dtype in ((2, np.int16), (0, np.float64), (1, np.float32)):
            held.put(row, np.asfortranarray(values[row], dtype))
        np.testing.assert_equal(held[:, 2:5], values[:, 2:5])
        held.keep([2, 0])
        np.testing.assert_equal(pickle.loads(pickle.dumps(held)), values[[2, 0]])
