"""Clusters and TFCE through the command, for each kind of stack."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

from frugal_cli.io.formats.surfaces import write_surface
from frugal_cli.reports.report import Report
from tests.workflows.group_studies import people, read_map, save_stack, save_table, volumes

QUICK = ("--permutations", 199)


def clusters_of(out):
    return pd.read_csv(out / "clusters.tsv", sep="\t")


@pytest.mark.parametrize(("statistic", "connectivity"), [("extent", 6), ("mass", 26)])
def test_clusters_of_an_image(frugal, sample_data, tmp_path, statistic, connectivity):
    folder = sample_data / "groups"
    options = ("--cluster-threshold", 2.5, "--cluster-statistic", statistic, "--connectivity", connectivity)
    out = frugal("permtest", folder / "cohort.tsv", "--feature", "fa", *options, *QUICK, "-o", tmp_path).out
    t, table = nib.load(out / "stat.nii.gz").get_fdata(), clusters_of(out)
    reach = ndimage.generate_binary_structure(3, 1 if connectivity == 6 else 3)
    sizes = [np.bincount(ndimage.label(side, reach)[0].ravel())[1:] for side in (t > 2.5, t < -2.5)]
    assert sorted(table["size"]) == sorted(np.concatenate(sizes))
    first, null = read_map(out, "cluster_index") == 1, pd.read_csv(out / "null.tsv", sep="\t").maximum
    score = first.sum() if statistic == "extent" else t.ravel()[first].sum()
    np.testing.assert_allclose(read_map(out, f"cluster_{statistic}")[first], score, rtol=1e-5)
    assert table.p_fwe[0] == pytest.approx((1 + (null >= score).sum()) / 200) and table.p_fwe[0] < 0.05
    assert read_map(folder, "truth")[first].mean() > 0.5 and table.p_fwe.is_monotonic_increasing


def test_the_skeleton_setting_equals_its_options(frugal, tmp_path):
    command = (
        "permtest",
        *save_stack(tmp_path, "4d", volumes(12), people(6, 6)),
        *QUICK,
        "-o",
        tmp_path / "o",
    )
    options = (["--tbss"], ["--tfce", "--tfce-e", 1, "--connectivity", 26], ["--tfce"])
    skeleton, spelt, plain = (read_map(frugal(*command, *one).out, "tfce") for one in options)
    assert np.array_equal(skeleton, spelt) and not np.allclose(skeleton, plain)


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [("long", [2, 2]), ("surface", [4]), ("npy", [2, 2])],
    ids=["tracts", "mesh", "network"],
)
def test_an_effect_makes_the_clusters_that_the_neighbours_allow(frugal, tmp_path, kind, sizes):
    values, options = volumes(20), []
    values.reshape(20, -1)[:10, 4:8] += 6
    if kind == "surface":
        points = np.column_stack([np.zeros(24), np.arange(24), np.arange(24) % 2])
        write_surface(tmp_path / "mesh.gii", points, np.arange(22)[:, None] + np.arange(3))
        options = ["--mesh", tmp_path / "mesh.gii"]
    if kind == "npy":
        values = np.triu(np.random.default_rng(0).normal(size=(20, 7, 7)), 1)
        values[:10, [0, 1, 3, 3], [1, 2, 4, 5]] += 6
        values += values.swapaxes(1, 2)
    command = ("permtest", *save_stack(tmp_path, kind, values, people(10, 10)), *options, *QUICK)
    out = frugal(*command, "--cluster-threshold", 5, "-o", tmp_path / "a", html=True).out
    table, found = clusters_of(out), read_map(out, "cluster_index") > 0
    assert table["size"].tolist() == sizes and (table.p_fwe < 0.05).all()
    enhanced = read_map(frugal(*command, "--tfce", "-o", tmp_path / "b").out, "p_fwe") <= 0.05
    assert enhanced[found].all() and enhanced[~found].mean() < 0.1


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("surface", "--tfce", "with --mesh"),
        ("wide", "--cluster-threshold 2", "are neighbours"),
        ("surface", "--mesh surfaces/sphere.surf.gii", "values at 24 vertices"),
        ("4d", "--tfce --cluster-threshold 2", "Choose one"),
        ("4d", "--tfce --connectivity 8", "6, 18, 26"),
        ("4d", "--tfce-e 1", "for --tfce"),
    ],
)
def test_unusable_spatial_options_are_refused(frugal, sample_data, tmp_path, kind, options, message):
    words = [sample_data / word if "/" in word else word for word in options.split()]
    stack = save_stack(tmp_path, kind, volumes(8), people(4, 4))
    assert message in frugal("permtest", *stack, *words, "-o", tmp_path / "out", code=2).stderr


@pytest.mark.parametrize(
    ("kind", "shape"), [("4d", (60, 1, 1)), ("cohort", (60, 1, 1)), ("4d", (4100, 1, 2))]
)
def test_vertices_in_nifti_files_join_on_their_mesh_and_open_in_workbench(frugal, tmp_path, kind, shape):
    count = np.prod(shape)
    values, order = (
        np.random.default_rng(0).normal(size=(20, count)),
        np.argsort(np.arange(count) % 7, kind="stable"),
    )
    values[:10, order[:4]] += 9
    points = np.column_stack([np.zeros(count), np.arange(count), np.arange(count) % 2])
    write_surface(mesh := tmp_path / "mesh.gii", points, order[np.arange(count - 2)[:, None] + np.arange(3)])
    stack = save_stack(tmp_path, kind, values.reshape(20, *shape, order="F"), people(10, 10))
    command = ("permtest", *stack, "--cluster-threshold", 8, *QUICK, "-o", tmp_path / "out")
    assert "with --mesh" in frugal(*command, code=2).stderr
    out = frugal(*command, "--mesh", mesh).out
    assert clusters_of(out)["size"].tolist() == [4] and Report.read(out).path("stat").name == "stat.nii.gz"
    expected = stats.ttest_ind(values[:10], values[10:]).statistic
    for found in (
        nib.load(out / "stat.func.gii").agg_data(),
        nib.load(out / "stat.nii.gz").get_fdata().ravel("F"),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_f_is_enhanced_as_the_z_of_its_tail_area(frugal, tmp_path):
    values = np.tile(volumes(8), (3, 1, 1, 1))
    values[:8, 0, 0, 0] += 3
    values[:8, 3, 2, 1] += 1
    stack = save_stack(tmp_path, "4d", values, people(12, 12, site=np.repeat(list("xyz"), 8)))
    out = frugal(
        "permtest", *stack, "--test", "site", "--statistic", "student", "--tfce", *QUICK, "-o", tmp_path / "o"
    ).out
    z = stats.norm.isf(stats.f.sf(read_map(out, "stat"), 2, 21)).clip(0)
    np.testing.assert_allclose(read_map(out, "tfce"), z**3 / 3, rtol=1e-4)
    assert np.count_nonzero(z) == 2


def test_cifti_clusters_keep_to_their_hemisphere_or_structure(frugal, tmp_path):
    models = nib.cifti2.BrainModelAxis
    cortex = [models.from_surface(np.arange(1, 9), 9, f"cortex_{side}") for side in ("left", "right")]
    axis = cortex[0] + cortex[1] + models.from_mask(np.ones((8, 1, 1)), "thalamus_left", np.eye(4))
    values, table = volumes(20).reshape(20, -1), people(10, 10)
    values[:10, [6, 7, 8, 9, 10, 16, 17, 18, 19]] += 6
    names = [f"{name}.dscalar.nii" for name in table.participant_id]
    for name, row in zip(names, values, strict=True):
        nib.Cifti2Image(row[None], (nib.cifti2.ScalarAxis(["a"]), axis)).to_filename(tmp_path / name)
    points = np.column_stack([np.zeros(9), np.arange(9), np.arange(9) % 2])
    write_surface(mesh := tmp_path / "mesh.gii", points, np.arange(7)[:, None] + np.arange(3))
    cohort = save_table(tmp_path / "cohort.tsv", table.assign(fa=names))
    command = (
        "permtest",
        cohort,
        "--feature",
        "fa",
        "--cluster-threshold",
        5,
        *QUICK,
        "-o",
        tmp_path / "out",
    )
    assert "CORTEX_RIGHT (9 vertices)" in frugal(*command, "--mesh", mesh, code=2).stderr
    assert clusters_of(frugal(*command, "--mesh", mesh, "--mesh", mesh).out)["size"].tolist() == [4, 3, 2]
