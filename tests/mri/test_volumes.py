"""Each kernel against SciPy, or against its equation in NumPy."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from frugal_cli.mri.anat.brain import template_mask
from frugal_cli.mri.anat.denoising import noise_level, non_local_means
from frugal_cli.mri.anat.foreground import fill_holes_by_slice
from frugal_cli.mri.anat.tissues import segment
from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap, sample
from frugal_cli.mri.registration.deformation import Deformation, LocalCorrelation, compose
from frugal_cli.mri.registration.linear import BlockCorrelation, FixedBlocks
from frugal_cli.mri.registration.trilinear import interpolate
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import Grid, transformed, voxel_positions
from tests.mri.perturbations import rigid

GRID = Grid((14, 12, 10), rigid((10, 20, -30), (5, -3, 8)) @ np.diag([-2.0, 3, 2.5, 1]))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def interpolated(data, voxels, order=1):
    return ndimage.map_coordinates(data, voxels, order=order, mode="nearest")


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize("shape", [GRID.shape, (14, 1, 10)])
def test_sample(order, layout, shape):
    data, grid = np.asarray(noise(*shape), order=layout), Grid(shape, GRID.affine)
    voxels = np.random.default_rng(1).uniform(-2, 14, (2000, 3))
    inside = ((voxels > -0.5) & (voxels < np.array(shape) - 0.5)).all(axis=1)
    expected = interpolated(data, voxels.T, order) * inside
    np.testing.assert_allclose(sample(data, grid, grid.to_world(voxels), order=order), expected, atol=1e-4)


@pytest.mark.parametrize("layout", ["C", "F"])
def test_a_nan_does_not_spread_to_the_voxels_beside_it(layout):
    data, grid = np.asarray(noise(5, 5, 5), order=layout), Grid((5, 5, 5), np.diag([2.0, 2, 2, 1]))
    data[3, 3, 3] = np.nan
    np.testing.assert_array_equal(Volume(data, grid).onto(grid).data, data)


def test_a_linear_coordinate_map_is_exact_even_past_its_grid():
    matrix, points = rigid((5, 40, 0), (1, 2, 3)), 30 * noise(200, 3)
    mapping = CoordinateMap(GRID, transformed(matrix, voxel_positions(GRID)).reshape(*GRID.shape, 3))
    np.testing.assert_allclose(mapping.at(points), transformed(matrix, points), atol=0.05)


@pytest.mark.parametrize("shape", [(2, *GRID.shape), (1, 3, 1), (40, 70, 60)])
@pytest.mark.parametrize("sigma", [(0.5, 3.0, 1.7), (2.0, 0, 6.0), (0, 0, 0)])
@pytest.mark.parametrize("layout", ["C", "F"])
def test_gaussian(shape, sigma, layout):
    data = np.asarray(noise(*shape), order=layout)
    expected = ndimage.gaussian_filter(data, sigma, mode="nearest", truncate=2.5, axes=(-3, -2, -1))
    np.testing.assert_allclose(gaussian(data, np.array(sigma)), expected, atol=1e-5)
    subsampled = gaussian(data, np.array(sigma), steps=(3, 1, 2))
    np.testing.assert_allclose(subsampled, expected[..., ::3, :, ::2], atol=1e-5)
    out = np.full(shape, np.nan, np.float32)
    gaussian(data, np.array(sigma), out=out)
    np.testing.assert_allclose(out, expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(9, 8, 7), (9, 1, 7)])
def test_interpolate(shape):
    data, points, matrix = noise(2, *shape), 4 + 4 * noise(3, 2500, seed=1), rigid((5, 10, 15), (1, 0, -1))
    expected = [interpolated(channel, transformed(matrix, points.T).T) for channel in data]
    np.testing.assert_allclose(interpolate(data, matrix, points), expected, atol=1e-4)


def test_composing_differs_from_interpolating_in_second_order_only():
    field, direction = 20 * gaussian(noise(3, *GRID.shape), 2), noise(3, *GRID.shape, seed=1)

    def error(length):
        step = direction * np.float32(length / np.linalg.norm(direction, axis=0).max())
        expected = step + [interpolated(component, np.indices(GRID.shape) + step) for component in field]
        return np.abs(compose(field, step, np.empty_like(field)) - expected)[:, 1:-1, 1:-1, 1:-1].mean()

    assert error(0.5) < 0.01
    assert error(0.05) == pytest.approx(error(0.5) / 100, rel=0.1)


def test_the_force_follows_the_derivative_of_the_local_correlation():
    fixed, warped, change = gaussian(noise(3, *GRID.shape), 1).astype(float)
    # Windows repeat the faces' voxels, which registration never weighs.
    weight = np.pad(noise(*np.subtract(GRID.shape, 2), seed=1) > -0.5, 1)

    def mean(image):
        sums, counts = (ndimage.uniform_filter(one * weight, 5, mode="nearest") for one in (image, 1.0))
        return sums / np.maximum(counts, 1e-3)

    def covariance(first, second):
        return mean(first * second) - mean(first) * mean(second)

    def score(image):
        spreads = (covariance(fixed, fixed) + 1e-3) * (covariance(image, image) + 6e-4)
        rho = covariance(fixed, image) / np.sqrt(spreads)
        return (rho * np.abs(rho))[weight].sum()

    correlation = LocalCorrelation(fixed.astype(np.float32), weight, 2)
    derivative = correlation.derivative(warped.astype(np.float32)).copy()
    slope = (score(warped + 1e-6 * change) - score(warped - 1e-6 * change)) / 2e-6
    assert 2 * (derivative * change).sum() == pytest.approx(slope, rel=1e-4)
    expected = 2 * np.array(np.gradient(warped)) * derivative
    force = correlation.force(warped.astype(np.float32), np.full(expected.shape, np.nan, np.float32))
    np.testing.assert_allclose(force, expected, atol=1e-4)


@pytest.mark.parametrize("across", [0, 1, 2])
def test_holes_are_filled_slice_by_slice(across):
    mask = noise(*GRID.shape) > -0.3
    expected = [ndimage.binary_fill_holes(one) for one in np.moveaxis(mask, across, 0)]
    np.testing.assert_array_equal(fill_holes_by_slice(mask, across), np.stack(expected, across))


def test_a_deformation_and_its_inverse_undo_each_other():
    field = 12 * gaussian(noise(3, *GRID.shape), 2.5)
    deformation = Deformation(GRID, field, rigid((5, 0, 10), (3, 2, 1)))
    target = Grid((70, 70, 70), rigid((0, 0, 0), (-35, -20, -10)))
    inner = np.pad(np.ones((6, 4, 2), bool), 4)
    there = deformation.forward(GRID).coordinates[inner]
    assert np.abs(there - transformed(deformation.matrix, voxel_positions(GRID, inner))).max() > 1
    np.testing.assert_allclose(deformation.inverse(target).at(there), voxel_positions(GRID, inner), atol=0.15)


@pytest.mark.parametrize("signed", [True, False])
def test_block_score_and_its_derivative(signed):
    fixed, moving = (Volume(gaussian(noise(*GRID.shape, seed=seed), 1), GRID) for seed in (0, 1))
    blocks = FixedBlocks.of(fixed, np.ones(GRID.shape, bool), spacing=2, width=12)
    floor = (0.02 * np.quantile(np.abs(moving.data.ravel()[::7]), 0.95)) ** 2

    def score(matrix):
        voxels = transformed(np.linalg.solve(GRID.affine, matrix), blocks.points.astype(float))
        values = interpolated(moving.data.astype(float), voxels.T)
        pairs = zip(*(np.split(one, blocks.starts[1:-1]) for one in (blocks.values, values)), strict=True)
        rho = np.array([f @ m / np.sqrt(len(m) * (m.var() + floor)) for f, m in pairs])
        return np.average(rho * (np.abs(rho) if signed else rho), weights=np.diff(blocks.starts))

    matrix, direction = rigid((2, -3, 1), (0.7, 0.2, -0.4)), np.vstack([noise(3, 4), np.zeros(4)])
    scores, slopes = BlockCorrelation(blocks, moving, signed=signed).evaluate(matrix[None])
    assert scores[0] == pytest.approx(score(matrix), abs=1e-4)
    several = BlockCorrelation(blocks, moving, signed=signed).evaluate(np.array([np.eye(4), matrix]))[0]
    np.testing.assert_allclose(several, [score(np.eye(4)), score(matrix)], atol=1e-4)
    change = (score(matrix + 1e-7 * direction) - score(matrix - 1e-7 * direction)) / 2e-7
    assert (slopes[0] * direction[:3]).sum() == pytest.approx(change, rel=0.02)


@pytest.mark.parametrize("shift", [(0, 0, 0), (20, -25, 5), (0, 500, 0)])
def test_the_template_mask_is_whole_wherever_the_brain_lies_in_the_scan(shift):
    brain = Volume(np.pad(np.ones((6, 5, 4), np.float32), ((4, 4), (4, 3), (3, 3))), GRID)
    identity = CoordinateMap(GRID, voxel_positions(GRID).reshape(*GRID.shape, 3))
    grid = Grid((70, 70, 70), rigid((0, 0, 0), np.add((-35, -20, -10), shift)))
    mask = template_mask(SimpleNamespace(brain=brain), SimpleNamespace(to_template=identity), grid)
    expected = brain.at(voxel_positions(grid)).reshape(grid.shape) > 0.3
    assert (mask == expected).all() and mask.any() == (shift[1] < 500)


def test_non_local_means():
    clean = np.where(np.indices((30, 12, 11))[0] < 14, 10.0, 20.0)
    image = (clean + 0.8 * noise(*clean.shape)).astype(np.float32)
    padded = np.pad(image, 3, "reflect").astype(float)
    sums, weights = 0, 0
    for shift in itertools.product(range(-2, 3), repeat=3):
        other = np.roll(padded, shift, (0, 1, 2))
        excess = np.maximum(ndimage.uniform_filter((padded - other) ** 2, 3) / (2 * 0.8**2) - 1, 0)
        weight = np.maximum(1 - excess / 2, 0) ** 4
        sums, weights = sums + weight * other, weights + weight
    cleaned = non_local_means(image, 0.8)
    np.testing.assert_allclose(cleaned, (sums / weights)[3:-3, 3:-3, 3:-3], atol=1e-3)
    assert np.std(cleaned - clean) < 0.25
    assert noise_level(image, np.pad(np.ones((28, 10, 9), bool), 1)) == pytest.approx(0.8, rel=0.1)


def test_a_strong_bias_is_removed_and_a_lesion_is_not():
    shape = (36, 36, 36)
    classes = np.digitize(gaussian(noise(*shape), 1.5), [-0.06, 0.01])
    clean = np.array([0.3, 0.7, 1.0])[classes]
    x, y, z = np.indices(shape) / 18 - 1
    lesion = x**2 + y**2 + z**2 < 0.04
    clean[lesion] *= 0.8
    image = 700 * np.exp(0.5 * x - 0.4 * y**2 + 0.2 * x * z) * (clean + 0.02 * noise(*shape, seed=1))
    priors = gaussian(np.array([classes == k for k in (1, 2, 0)]), 1).reshape(3, -1)
    tissues = segment(image, np.ones(shape, bool), priors, np.ones(image.size, bool))
    assert np.std(tissues.corrected - clean.ravel()) < 0.025
    assert np.mean(tissues.corrected[lesion.ravel()] / clean[lesion]) == pytest.approx(1, abs=0.02)
    assert np.mean(tissues.classes == np.array([3, 1, 2])[classes].ravel()) > 0.99
