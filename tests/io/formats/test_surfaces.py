from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel import freesurfer

from frugal_cli.io.formats.surfaces import read_surface, write_surface
from frugal_cli.runtime.errors import InputError

WRITERS = {"lh.pial": lambda *mesh: freesurfer.write_geometry(*mesh, "a stamp"), "lh.surf.gii": write_surface}


def write_mesh(path, count=6):
    rng = np.random.default_rng(count)
    mesh = rng.normal(size=(count, 3)).astype(np.float32), rng.integers(0, count, (2 * count, 3))
    WRITERS[path.name](path, *mesh)
    return mesh


@pytest.mark.parametrize("name", WRITERS)
@given(count=st.integers(4, 300))
def test_round_trip(tmp_path, name, count):
    vertices, triangles = write_mesh(tmp_path / name, count)
    found = read_surface(tmp_path / name)
    np.testing.assert_array_equal(found.vertices, vertices)
    np.testing.assert_array_equal(found.triangles, triangles)


@pytest.mark.parametrize("name", WRITERS)
@given(place=st.floats(0, 1), length=st.sampled_from([0, 1, 4, 10_000]), piece=st.binary(max_size=4))
def test_damage_gives_our_error_or_a_sound_mesh(tmp_path, name, place, length, piece):
    write_mesh(path := tmp_path / name)
    raw = path.read_bytes()
    start = int(place * len(raw))
    path.write_bytes(raw[:start] + piece + raw[start + length :])
    with suppress(InputError):
        found = read_surface(path)
        assert np.isfinite(found.vertices[found.triangles]).all()


def test_a_huge_header_is_refused(tmp_path):
    (path := tmp_path / "lh.pial").write_bytes(b"\xff\xff\xfestamp\n\n" + (2**31 - 1).to_bytes(4) * 2)
    with pytest.raises(InputError, match="past the limit"):
        read_surface(path)
