import numpy as np
import pytest

from frugal_cli.io.study.derived_volumes import derived_volumes
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import Grid

VOLUME = Volume(np.arange(24, dtype=np.float32).reshape(2, 3, 4), Grid((2, 3, 4), np.diag([2.0, 3, 4, 1])))


@pytest.fixture
def derivations(tmp_path, monkeypatch):
    """Reads a derived volume, and returns how often it has been derived."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "source").write_text("1")
    calls = []

    def read():
        found = derived_volumes("test", [tmp_path / "source"], lambda: calls.append(1) or {"one": VOLUME})
        np.testing.assert_array_equal(found["one"].data, VOLUME.data)
        assert found["one"].grid.matches(VOLUME.grid)
        return len(calls)

    return read


def test_a_volume_is_derived_again_if_its_source_changed_or_the_cache_is_damaged(derivations, tmp_path):
    assert [derivations(), derivations()] == [1, 1]
    (saved,) = (tmp_path / "cache/frugal").iterdir()
    saved.write_bytes(saved.read_bytes().replace(VOLUME.data.tobytes(), (VOLUME.data + 1).tobytes()))
    assert [derivations(), derivations()] == [2, 2]
    (tmp_path / "source").write_text("22")
    assert derivations() == 3


def test_no_cache_folder_is_needed(derivations, tmp_path):
    (tmp_path / "cache").write_text("a file")
    assert [derivations(), derivations()] == [1, 2]
