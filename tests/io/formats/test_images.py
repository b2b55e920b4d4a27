import io

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from frugal_cli.io.formats.images import _write_gzip, open_image, write_image
from frugal_cli.io.formats.npy import open_npy, write_npy
from frugal_cli.io.formats.vertex_data import read_vertex_file, write_vertex_data
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from tests.io.saving import DAMAGE, IMAGE_FORMS, damaged

AFFINE = np.array([[2.0, 0, 0, -9], [0, 1.5, 0, 4], [0, 0, 3, 7], [0, 0, 0, 1]])
DATA = np.random.default_rng(0).random((9, 8, 7)).astype(np.float32)
GRID = Grid(DATA.shape, AFFINE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("images")


@pytest.mark.parametrize("form", IMAGE_FORMS)
def test_every_form_has_the_same_values(form, tmp_path, monkeypatch):
    monkeypatch.setattr("frugal_cli.io.formats.images._CHUNK_BYTES", 256)
    image = (
        open_image(IMAGE_FORMS[form](DATA, AFFINE, tmp_path / "image"))
        .require_3d()
        .require_grid(GRID, "ours")
    )
    np.testing.assert_array_equal(image.read(onto=GRID), DATA)
    indices = np.flatnonzero(DATA.ravel(order="F") > 0.5)
    np.testing.assert_array_equal(image.read_at(indices, GRID), DATA.ravel(order="F")[indices])


@given(
    arrays.arrays(
        st.sampled_from([np.float32, np.int16, np.int32, bool]),
        arrays.array_shapes(min_dims=3, max_dims=4, min_side=2, max_side=4),
    ),
    st.sampled_from([".nii", ".nii.gz"]),
)
def test_nibabel_and_we_read_what_we_write(folder, data, suffix):
    write_image(path := folder / f"round{suffix}", data, Grid(data.shape[:3], AFFINE))
    np.testing.assert_array_equal(nib.load(path).dataobj, data)
    np.testing.assert_array_equal(nib.load(path).affine, AFFINE)
    np.testing.assert_array_equal(open_image(path).read(None), data)


@pytest.mark.parametrize("form", ["uncompressed", "NIfTI-2", "MGZ", "pair"])
@settings(max_examples=100)
@given(data=st.data())
def test_damage_gives_an_image_or_our_error(folder, form, data):
    path = IMAGE_FORMS[form](DATA, AFFINE, folder / "damaged")
    path.write_bytes(data.draw(damaged(path.read_bytes(), 352)))
    try:
        image = open_image(path)
        assert image.read().shape == image.grid.shape + image.extra
    except InputError as error:
        assert "damaged." in str(error)


@pytest.mark.parametrize("kind", DAMAGE)
def test_broken_files_are_named_as_such(kind, tmp_path):
    write_image(path := tmp_path / "image.nii.gz", DATA, GRID)
    DAMAGE[kind][0](path)
    with pytest.raises(InputError, match=DAMAGE[kind][1]):
        open_image(path).read()


def test_a_wrong_checksum_is_caught(tmp_path):
    write_image(path := tmp_path / "image.nii.gz", DATA, GRID)
    content = path.read_bytes()
    path.write_bytes(content[:-8] + bytes(4) + content[-4:])
    with pytest.raises(InputError, match="damaged"):
        open_image(path).read()


def test_grids_match_to_a_thousandth_of_a_voxel():
    assert GRID.matches(Grid(GRID.shape, AFFINE + 0.0019 * np.eye(4, k=3)))
    assert not GRID.matches(Grid(GRID.shape, AFFINE + 0.0021 * np.eye(4, k=3)))


@pytest.mark.parametrize(
    ("name", "write", "read"),
    [
        ("a.npy", write_npy, lambda path: open_npy(path).read()),
        ("a.gii", write_vertex_data, lambda path: read_vertex_file(path).values),
    ],
)
@given(data=st.data())
def test_arrays_and_vertex_data(folder, name, write, read, data):
    values = data.draw(arrays.arrays(np.float32, (5, 2)))
    write(path := folder / name, values)
    np.testing.assert_array_equal(read(path), values)
    write(path, DATA[:5, :2, 0])
    path.write_bytes(data.draw(damaged(path.read_bytes())))
    try:
        assert read(path).dtype.kind in "biuf"
    except InputError as error:
        assert name in str(error)


@pytest.mark.slow
def test_compressed_bytes_do_not_depend_on_where_the_compressor_lies_in_memory():
    header, ballast, written = nib.Nifti1Header().binaryblock + bytes(4), [], set()
    # One stretch of 64 kB in a few thousand shows the fault; each piece of ballast moves on to another.
    for _ in range(20_000):
        ballast.append(np.empty(90_000, np.uint8))
        _write_gzip(file := io.BytesIO(), header, memoryview(2 * header))
        written.add(file.getvalue())
    assert len(written) == 1
