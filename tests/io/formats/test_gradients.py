from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from frugal_cli.io.formats.gradients import read_gradients, write_gradients
from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import collect_warnings
from tests.mri.perturbations import rigid

LAS = np.diag([-2.0, 2, 3, 1])
BVAL = "0 1000 1000 1000"
BVEC = "0 1 0 0.6\n0 0 0.6 0\n0 0 0.8 -0.8\n"
WORLD = [[0, 0, 0], [-1, 0, 0], [0, 0.6, 0.8], [-0.6, 0, -0.8]]


def read(folder, bval=BVAL, bvec=BVEC, affine=LAS, count=4, **options):
    write_image(folder / "dwi.nii", np.ones((2, 2, 2, count), np.uint8), Grid((2, 2, 2), affine))
    for name, content in (("bval", bval), ("bvec", bvec)):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_gradients(open_image(folder / "dwi.nii"), folder / "bval", folder / "bvec", **options)


@pytest.mark.parametrize(
    ("bval", "bvec"),
    [
        (BVAL, BVEC),
        ("0\n1000\n1000\n1000\n", "0 0 0\n1 0 0\n0 .6 .8\n.6 0 -.8"),
        (BVAL.replace(" ", ","), BVEC.replace(" ", ",")),
        (BVAL.replace(" ", ", "), BVEC.replace(" ", ", ")),
        (BVAL.replace(" ", "\t"), BVEC.replace(" ", "\t").replace("\n", "\t\r\n")),
        (BVAL.replace(" ", ";"), BVEC.replace(" ", ";").replace(".", ",")),
        (BVAL.encode("utf-16"), ("# from a scanner\n\n" + BVEC).encode("utf-8-sig")),
        (BVAL, "0 0.98 0 0.63\n0 0 0.6 0\n0 0 0.8 -0.84\n"),
        ("5 1e3 1000 1000", "0.57 1 0 0.6\n0.57 0 0.6 0\n0.57 0 0.8 -0.8\n"),
        ("1.25 1000 1000 1000", "nan 1 0 0.6\nNaN 0 0.6 0\nnan 0 0.8 -0.8\n"),
    ],
)
def test_ordinary_spellings_give_one_table(tmp_path, bval, bvec):
    gradients = read(tmp_path, bval, bvec)
    assert gradients.bvals.tolist() == [0, 1000, 1000, 1000]
    np.testing.assert_allclose(gradients.directions, WORLD, atol=1e-12)


def test_x_is_negated_where_the_determinant_is_positive(tmp_path):
    np.testing.assert_allclose(read(tmp_path, affine=np.abs(LAS)).directions, WORLD, atol=1e-12)


def test_directions_turn_with_an_oblique_image(tmp_path):
    turn = rigid((20, -10, 35), (1, 2, 3))
    np.testing.assert_allclose(
        read(tmp_path, affine=turn @ LAS).directions, WORLD @ turn[:3, :3].T, atol=1e-6
    )


def test_the_b0_threshold_can_be_raised(tmp_path):
    assert read(tmp_path, "80 1000 1000 1000", b0_threshold=100).b0.tolist() == [True, False, False, False]


def test_a_trace_image_is_named_and_not_usable(tmp_path):
    with collect_warnings() as warnings:
        gradients = read(tmp_path, bvec="0 1 0 0\n0 0 1 0\n0 0 0 0")
    assert gradients.usable.tolist() == [True, True, True, False]
    assert "volumes 3 " in warnings[0] and "trace" in warnings[0]


@pytest.mark.parametrize(
    ("bval", "bvec", "cause"),
    [
        ("0 1000 1000", BVEC, "3 b-values, but .* 4 volumes"),
        (BVAL, "0 1\n0 0\n0 0", "2 directions, but .* 4 volumes"),
        (BVEC, BVAL, "swapped"),
        (BVAL, BVEC.replace("0.6", "0.2").replace("0.8", "0.3"), "not of length 1"),
        (BVAL, BVEC.replace("1", "nan"), "not of length 1"),
        (BVAL, BVEC + "1 2", "same count"),
        ("0 1e9 1e9 1e9", BVEC, "s/mm²"),
        ("b 1 2 3", BVEC, "line 1"),
    ],
)
def test_unusable_tables_are_refused(tmp_path, bval, bvec, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, bval, bvec)


def test_shells_gather_nearby_b_values():
    gradients = Gradients(np.array([0, 995, 2000, 1005, 0, 2010.0]), np.zeros((6, 3)))
    assert gradients.shells.tolist() == [0, 1000, 2005, 1000, 0, 2005]


@given(st.integers(0, 2**32 - 1), st.integers(2, 12), st.booleans())
def test_round_trip(tmp_path, seed, count, leftward):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(count, 3))
    gradients = Gradients(
        rng.uniform(100, 3000, count), directions / np.linalg.norm(directions, axis=1)[:, None]
    )
    affine = rigid(rng.uniform(-180, 180, 3), (0, 0, 0)) @ (LAS if leftward else np.abs(LAS))
    write_gradients(tmp_path / "a", tmp_path / "b", gradients, Grid((2, 2, 2), affine))
    back = read(tmp_path, (tmp_path / "a").read_text(), (tmp_path / "b").read_text(), affine, count)
    np.testing.assert_allclose(back.bvals, gradients.bvals, rtol=1e-7)
    np.testing.assert_allclose(back.directions, gradients.directions, atol=1e-6)


@given(st.integers(0, len(BVEC)), st.one_of(st.binary(max_size=6), st.text("0.,e-9 \ninfa").map(str.encode)))
def test_damage_gives_our_error_or_a_sound_table(tmp_path, place, junk):
    with suppress(InputError), collect_warnings():
        gradients = read(tmp_path, bvec=BVEC.encode()[:place] + junk + BVEC.encode()[place + 1 :])
        np.testing.assert_allclose(np.linalg.norm(gradients.directions[gradients.weighted], axis=1), 1)
