from importlib import resources

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from frugal_cli.io.formats.surfaces import write_surface
from frugal_cli.io.formats.vertex_data import write_vertex_data
from tests.geometry.harmonics.twin import design_matrix
from tests.phantoms.shapes import folded_surface, sphere_points, sphere_triangles

POINTS = sphere_points(400)
TRIANGLES = sphere_triangles(POINTS)
VERTICES, THICKNESS = (part.astype(np.float32) for part in folded_surface(POINTS, np.random.default_rng(0)))


def coefficients(result):
    return pd.read_csv(result.out / "coefficients.tsv", sep="\t")


def fitted(result):
    return nib.load(result.out / "fitted.gii").darrays[0].data


def fsaverage5(name):
    return resources.files("nilearn") / "datasets/data/fsaverage5" / f"{name}_left.gii.gz"


@pytest.fixture
def run(frugal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_surface(tmp_path / "surface.gii", VERTICES, TRIANGLES)
    write_surface(tmp_path / "sphere.gii", POINTS, TRIANGLES)
    write_vertex_data(tmp_path / "thickness.gii", THICKNESS)
    return lambda words, **details: frugal("spharm", *words.split(), "-o", tmp_path / "out", **details)


@pytest.mark.parametrize("thinned", [False, True])
def test_equals_full_least_squares_on_fsaverage5(frugal, tmp_path, thinned):
    paths = [fsaverage5("pial"), fsaverage5("sphere")]
    vertices, sphere = (nib.load(path).agg_data("pointset").astype(float) for path in paths)
    if thinned:
        keep = (sphere[:, 2] > 0) | (np.random.default_rng(0).random(len(sphere)) < 0.25)
        vertices, sphere, paths = (
            vertices[keep],
            sphere[keep],
            [tmp_path / "pial.gii", tmp_path / "sphere.gii"],
        )
        for path, points in zip(paths, (vertices, sphere), strict=True):
            write_surface(path, points, np.empty((0, 3), int))
    result = frugal(
        "spharm", paths[0], "--sphere", paths[1], "--degree", 20, "-o", tmp_path / "out", html=thinned
    )
    design = design_matrix(sphere, 20)
    expected, squares, *_ = np.linalg.lstsq(design, vertices)
    np.testing.assert_allclose(coefficients(result)[["x", "y", "z"]], expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(fitted(result), design @ expected, rtol=0, atol=1e-5)
    assert result.metrics["rmse"] == pytest.approx(np.sqrt(squares.sum() / len(sphere)))


def test_every_format_gives_the_same_fit(run):
    expected = coefficients(run("surface.gii --sphere sphere.gii --data thickness.gii"))
    nib.freesurfer.write_geometry("lh.pial", VERTICES, TRIANGLES, "stamp")
    nib.freesurfer.write_geometry("lh.sphere", POINTS, TRIANGLES, "stamp")
    nib.freesurfer.write_morph_data("lh.thickness", THICKNESS)
    nib.MGHImage(THICKNESS[:, None, None], np.eye(4)).to_filename("thickness.mgz")
    for words in ("lh.pial --sphere lh.sphere --data lh.thickness", "lh.sphere --data thickness.mgz"):
        pd.testing.assert_frame_equal(coefficients(run(words)), expected)


def test_missing_values_are_left_out_and_the_heat_kernel_weights_the_fit(run, tmp_path):
    known = np.arange(400) % 7 > 0
    write_vertex_data(tmp_path / "gaps.gii", np.where(known, THICKNESS, np.nan))
    result = run("surface.gii --sphere sphere.gii --data gaps.gii --degree 5 --bandwidth 0.02", html=True)
    found, design = coefficients(result), design_matrix(POINTS[known], 5)
    np.testing.assert_allclose(found.value, np.linalg.lstsq(design, THICKNESS[known])[0], atol=1e-6)
    np.testing.assert_allclose(found.weight, np.exp(-0.02 * found.degree * (found.degree + 1)))
    np.testing.assert_allclose(fitted(result)[known], design @ (found.value * found.weight), atol=1e-5)
    assert np.isnan(fitted(result)[~known]).all() and "58 vertices" in result.stderr


def test_a_wide_hole_in_the_data_is_bridged(run, tmp_path):
    values, known = 2.5 + np.random.default_rng(0).normal(size=400) / 5, POINTS[:, 2] < 0.6
    write_vertex_data(tmp_path / "cap.gii", np.where(known, values, np.nan))
    result = run("sphere.gii --data cap.gii --degree 12 --bandwidth 0.02", html=True)
    plain = np.linalg.lstsq(design_matrix(POINTS[known], 12), values[known])[0]
    mean, wild_mean = np.array([coefficients(result).value[0], plain[0]]) / np.sqrt(4 * np.pi)
    assert abs(mean - 2.5) < 0.05 < 1 < abs(wild_mean - 2.5)
    assert np.abs(fitted(result)[known] - 2.5).max() < 0.25 and np.isnan(fitted(result)[~known]).all()
    assert "filled from its rim" in result.stderr and result.metrics["bridged_vertices"] == (~known).sum()


def test_a_mesh_that_leaves_half_the_sphere_bare_is_warned_of(run, tmp_path):
    upper = POINTS[:, 2] > 0
    write_surface(tmp_path / "half.gii", POINTS[upper], np.array([[0, 1, 2]]))
    write_vertex_data(tmp_path / "half_data.gii", THICKNESS[upper])
    assert "lower --degree" in run("half.gii --data half_data.gii --degree 10").stderr


def test_laplace_beltrami_needs_no_sphere(run):
    result = run("surface.gii --basis laplace-beltrami --degree 19")
    assert len(coefficients(result)) == 400
    np.testing.assert_allclose(fitted(result), VERTICES, atol=1e-4)


def test_a_star_shaped_surface_is_projected(run):
    result = run("surface.gii --degree 12")
    assert "No --sphere" in result.stderr and result.metrics["rmse"] < 3


def test_jobs_change_nothing(run, tmp_path):
    write_surface(tmp_path / "large.gii", sphere_points(40_000), np.empty((0, 3), int))
    first, second = (coefficients(run(f"large.gii --degree 4 -j {jobs}")) for jobs in (1, 2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("folded.gii", "--sphere"),
        ("sphere.gii --sphere surface.gii", "not a sphere"),
        ("surface.gii --sphere folded.gii", "10,242 vertices"),
        ("folded.gii --data thickness.gii", "400 vertices"),
        ("thickness.gii", "--data"),
        ("sphere.gii --degree 20", "--degree 19 at most"),
        ("sphere.gii --degree 30000", "between 0 and 200"),
        ("sphere.gii --bandwidth -1", "at least 0"),
        ("cut.gii", "truncated"),
        ("pointer.gii", "Git LFS"),
        ("link.gii", "dead link"),
        ("loose.gii --basis laplace-beltrami", "in no triangle"),
    ],
)
def test_unusable_input_is_refused_before_any_output(run, tmp_path, words, message):
    write_surface(tmp_path / "folded.gii", *nib.load(fsaverage5("pial")).agg_data())
    write_surface(tmp_path / "loose.gii", VERTICES, TRIANGLES[:100])
    (tmp_path / "cut.gii").write_bytes((tmp_path / "sphere.gii").read_bytes()[:3000])
    (tmp_path / "pointer.gii").write_text("version https://git-lfs.github.com/spec/v1\n")
    (tmp_path / "link.gii").symlink_to("nowhere")
    result = run(words, code=2)
    assert message in result.stderr and not result.out.exists()
