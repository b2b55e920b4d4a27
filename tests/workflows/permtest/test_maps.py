"""Smoothing, and lesion-symptom mapping."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import ndimage

from frugal_cli.inference.permutation.procedure import Hypothesis, prepare
from frugal_cli.inference.statistics.linear_model import LinearModel
from tests.workflows.group_studies import people, read_map, save_image, save_stack, volumes

QUICK, SHAPE = ("--permutations", 199), (12, 12, 8)


def balls(random, count=60):
    centres, radii = random.normal([6, 6, 4], 2, (count, 3)), np.exp(random.normal(0.9, 0.35, count))
    return np.linalg.norm(np.argwhere(np.ones(SHAPE)) - centres[:, None], axis=2) < radii[:, None]


def test_smoothing_is_a_weighted_mean_of_the_masks_voxels_in_mm(frugal, tmp_path):
    random = np.random.default_rng(0)
    values, mask = random.normal(size=(8, *SHAPE)), random.random(SHAPE) < 0.7
    mask[:2], mask[5, 5, 5], values[:, ~mask], values[0, 5, 5, 5] = False, True, 1e3, np.nan
    stack = save_stack(tmp_path, "cohort", values, people(4, 4))
    within = ("--mask", save_image(tmp_path / "mask.nii", mask.astype("u1")))
    out = frugal("permtest", *stack, *within, "--smooth", 6, "-o", tmp_path / "out", html=True).out
    known, sigmas = mask & ~np.isnan(values), [0, *(6 / 2.35482 / np.array([2, 2, 3]))]
    sums, weights = (
        ndimage.gaussian_filter(np.where(known, one, 0.0), sigmas, mode="constant") for one in (values, 1)
    )
    smoothed = np.where(known, sums / weights, np.nan)[:, mask]
    expected = np.nanmean(smoothed[:4], axis=0) - smoothed[4:].mean(axis=0)
    np.testing.assert_allclose(read_map(out, "difference")[mask.ravel()], expected, atol=1e-5)
    assert "6 mm FWHM" in (out / "report.html").read_text("utf-8")


def test_only_images_are_smoothed_and_only_on_one_grid(frugal, tmp_path):
    out = ("-o", tmp_path / "out")
    stack = save_stack(tmp_path, "surface", volumes(8), people(4, 4))
    assert "is for 3-D images" in frugal("permtest", *stack, "--smooth", 6, *out, code=2).stderr
    stack = save_stack(tmp_path, "cohort", volumes(8), people(4, 4))
    save_image(tmp_path / "sub-03.nii", np.ones((4, 4, 4)))
    assert "--template-space" in frugal("permtest", *stack, *out, code=2).stderr


@pytest.mark.parametrize("marks", [(1, 0), (4, 0), (1, np.nan)], ids=["binary", "labels", "NaN outside"])
def test_a_score_is_mapped_to_its_voxel_beside_the_lesions_volume(frugal, tmp_path, marks):
    random = np.random.default_rng(0)
    maps, voxel = balls(random), np.ravel_multi_index((6, 6, 4), SHAPE)
    sizes = 12.0 * maps.sum(axis=1)
    score = 4 * maps[:, voxel] + sizes / sizes.std() + random.normal(size=60)
    stack = save_stack(
        tmp_path, "4d", np.where(maps, *marks).reshape(-1, *SHAPE).astype("f4"), people(30, 30, score=score)
    )
    command = ("permtest", *stack, "--test", "score", "--covariates", "lesion_volume", "-o", tmp_path / "out")
    result = frugal(*command, *QUICK, "--min-overlap", 5)
    t, design = read_map(result.out, "stat"), pd.read_csv(result.out / "design_matrix.tsv", sep="\t")
    np.testing.assert_allclose(design.lesion_volume, sizes - sizes.mean())
    np.testing.assert_array_equal(t != 0, maps.sum(axis=0) >= 5)
    assert t.argmax() == voxel and read_map(result.out, "p_fwe")[voxel] <= 0.05
    fit = sm.OLS(score, sm.add_constant(np.column_stack([sizes, maps[:, voxel]]))).fit()
    assert t[voxel] == pytest.approx(fit.tvalues[-1], rel=1e-5)
    assert "constant-elements" not in result.report["warning_codes"]
    assert "Lower --min-overlap" in frugal(*command, "--min-overlap", 60, code=2).stderr


@pytest.mark.parametrize(
    "options",
    ["", "--covariates age", "--covariates age --smooth 4", "--covariates age --method transposition"],
)
def test_groups_of_sparse_maps_are_permuted_with_a_pooled_variance(frugal, tmp_path, options):
    stack = save_stack(
        tmp_path, "4d", balls(np.random.default_rng(0)).reshape(-1, *SHAPE).astype("u1"), people(15, 45)
    )
    found = frugal("permtest", *stack, *QUICK, *options.split(), "-o", tmp_path / "out").metrics
    assert found["test_statistic"] == "student" and "signs" not in found["exchanged"]


def test_a_plateau_is_located_by_its_centre(frugal, tmp_path):
    maps = np.zeros((12, *SHAPE), "u1")
    maps[:6, 2:9, 3:8, 1:6] = 1
    score = np.repeat([5, 0], 6) + np.random.default_rng(0).normal(size=12)
    stack = save_stack(tmp_path, "4d", maps, people(6, 6, score=score))
    out = frugal("permtest", *stack, "--test", "score", *QUICK, "-o", tmp_path / "out").out
    centre = nib.affines.apply_affine(nib.load(out / "stat.nii.gz").affine, [5, 5, 3])
    for name in ("peaks", "clusters"):
        first = pd.read_csv(out / f"{name}.tsv", sep="\t").iloc[0]
        assert list(first[["x_mm", "y_mm", "z_mm"]]) == list(centre)


def test_images_that_are_not_lesions_give_no_lesion_volume(frugal, tmp_path):
    stack = save_stack(tmp_path, "cohort", np.abs(volumes(8)), people(4, 4))
    result = frugal("permtest", *stack, "--covariates", "lesion_volume", "-o", tmp_path / "out", code=2)
    assert "no column lesion_volume" in result.stderr


def test_a_score_with_a_ceiling_that_follows_the_volume_alone_is_not_mapped():
    """Free permutations find something in a third of these studies."""
    random, found = np.random.default_rng(0), 0
    for seed in range(60):
        sizes = (maps := balls(random)).sum(axis=1)
        score = np.maximum((sizes - sizes.mean()) / sizes.std() + random.normal(size=60), 0)
        hypothesis = Hypothesis(LinearModel(score[:, None], sm.add_constant(sizes)))
        found += (
            prepare(hypothesis, 1.0 * maps, permutations=39, seed=seed).run().elementwise.fwe.min() <= 0.05
        )
    assert found <= 8
