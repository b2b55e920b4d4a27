"""Each diffusion correction and check, on a simulated head with a known fault."""

import numpy as np
import pytest

from frugal_cli.io.study.atlases import read_template
from frugal_cli.mri.dwi.checks import better_axes, check_volumes, discontinuities, signed_permutations
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.dwi.motion import Motion, estimate_motion
from frugal_cli.mri.dwi.series import coefficient_of_variation
from frugal_cli.mri.dwi.slices import find_lost_slices, replace_slices
from frugal_cli.mri.dwi.susceptibility import field_from_pair, field_from_t1w
from frugal_cli.mri.intensities import overflowed, shift_to_nonnegative, unwrap
from frugal_cli.mri.registration.linear import rms_displacement
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import Grid, voxel_positions
from tests.mri.perturbations import rigid
from tests.phantoms.heads import (
    distort,
    scan_dwi,
    scanner_grid,
    simulate_head,
    sinus_field,
    spiral_gradients,
)

MM, CENTRE = 4, np.array([0, -18, 10])
GRID, GRADIENTS, Y, Z = scanner_grid(MM), spiral_gradients(12), np.eye(3)[1], np.eye(3)[2]
FIELD = sinus_field(GRID, CENTRE, 8)
STILL = Motion.none(13).rigid


@pytest.fixture(scope="module")
def head():
    return simulate_head(read_template(), np.random.default_rng(0))


@pytest.fixture(scope="module")
def scan(head):
    return scan_dwi(head, STILL, GRID, GRADIENTS, np.random.default_rng(1))


@pytest.fixture(scope="module")
def brain(head):
    return head.brain.onto(GRID).data > 0.9


def volumes_of(data):
    return [Volume(data[..., index].copy(), GRID) for index in range(data.shape[3])]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("ratio", "pose"), [(1, np.eye(4)), (0.6, rigid((3, -2, 4), (3, 0, -2), CENTRE))])
def test_opposite_directions_give_the_field_the_motion_and_the_gain(head, scan, brain, ratio, pose):
    moved = scan_dwi(head, [pose], GRID, GRADIENTS.take([0]), np.random.default_rng(2))[..., 0]
    carried = Volume(FIELD, Grid(GRID.shape, pose @ GRID.affine)).onto(GRID).data
    up, down = distort(scan[..., 0], FIELD / MM), 2 * distort(moved, -ratio * carried / MM)
    field, matrix, gain = field_from_pair(Volume(up, GRID), Volume(down, GRID), Y, ratio, motion=True)
    assert rms((field.shift.data - FIELD)[brain]) < 0.2 * rms(FIELD[brain])
    assert rms_displacement(matrix, pose, voxel_positions(GRID, brain)) < 0.5
    assert gain == pytest.approx(0.5, rel=0.01)


def test_the_t1w_gives_most_of_the_field(head, scan, brain):
    t1w = head.t1w.with_data(head.t1w.data * head.brain.data)
    b0, *weighted = (distort(scan[..., index], FIELD / MM) for index in range(13))
    field = field_from_t1w(
        Volume(b0, GRID), np.mean(weighted, axis=0), coefficient_of_variation(weighted), t1w, -Y
    )
    assert rms((field.shift.data + FIELD)[brain]) < 0.5 * rms(FIELD[brain])


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0, 0.03])
def test_eddy_currents_are_found_and_not_invented(scan, brain, strength):
    slopes = GRADIENTS.directions @ (strength * np.array([[1, 0.2, 0], [0, 1, -0.3], [0.2, 0, -0.8]]))
    shifts = ((voxel_positions(GRID) - CENTRE) @ slopes.T).reshape(*GRID.shape, -1)
    data = np.stack([distort(scan[..., index], shifts[..., index] / MM) for index in range(13)], axis=3)
    motion, points = estimate_motion(volumes_of(data), GRADIENTS, Y), voxel_positions(GRID, brain)
    truth = STILL.copy()
    truth[:, 1] += np.c_[slopes, -slopes @ CENTRE]
    error = np.mean([rms_displacement(*pair, points) for pair in zip(motion.matrices, truth, strict=True)])
    assert error < 0.45 * rms(shifts[brain]) if strength else not motion.eddy_mm.any()


def test_lost_slices_are_found_and_replaced(scan, brain):
    assert find_lost_slices(volumes_of(scan), GRADIENTS, STILL, Z) == {}
    spoilt, truth = scan.copy(), {0: [27], 4: [18, 20, 22], 9: [20, 31]}
    for (index, slices), share in zip(truth.items(), (0.3, 0.1, 0.7), strict=True):
        spoilt[:, :, slices, index] *= share
    volumes = volumes_of(spoilt)
    lost = find_lost_slices(volumes, GRADIENTS, STILL, Z)
    assert {index: slices.tolist() for index, slices in lost.items()} == truth
    replace_slices(volumes, GRADIENTS, STILL, Z, lost)
    for index in truth:
        before, after = (
            rms((one - scan[..., index])[brain]) for one in (spoilt[..., index], volumes[index].data)
        )
        assert after < 0.3 * before


def test_empty_corrupt_and_mislabelled_volumes_are_named(scan):
    clean = check_volumes(volumes_of(scan), GRADIENTS)
    assert not (clean.corrupt.size or clean.contradicting.size or clean.misplaced.size)
    spoilt = scan.copy()
    spoilt[..., 2], spoilt[..., 5] = 0, np.random.default_rng(0).random(GRID.shape)
    spoilt[..., 7], spoilt[..., 9] = scan[..., 0], 0.4 * scan[..., 9]
    faults = check_volumes(volumes_of(spoilt), GRADIENTS)
    assert (faults.corrupt.tolist(), faults.contradicting.tolist()) == ([2, 5], [7, 9])


@pytest.mark.parametrize(
    ("images", "listed"),
    [
        ([*range(7), 0, *range(7, 13)], [0, *range(13)]),
        ([*range(1, 13), 0], range(13)),
        ([6, *range(1, 6), 0, *range(7, 13)], range(13)),
    ],
)
def test_misplaced_b0s_are_put_right(scan, images, listed):
    faults = check_volumes(volumes_of(scan[..., images]), GRADIENTS.take(list(listed)))
    assert len(faults.misplaced) == 2 and not faults.contradicting.size
    assert np.array_equal(faults.gradients.directions, GRADIENTS.directions[images])


@pytest.mark.parametrize("fault", [0, 1, 2, 3, 4, 14, 20])
def test_flipped_and_swapped_axes_are_found(scan, brain, fault):
    wrong = signed_permutations()[fault]
    gradients = Gradients(GRADIENTS.bvals, GRADIENTS.directions @ wrong.T)
    found = better_axes(discontinuities(scan[brain], gradients, Volume(brain, GRID), np.eye(3)))
    assert abs(np.trace(found @ wrong)) == 3 if fault else found is None


@pytest.mark.parametrize("slope", [1, 20.08])
def test_overflow_is_repaired_or_noticed(scan, slope):
    truth = np.rint(scan * 45000 / scan.max())
    wrapped = (slope * truth[..., 0].astype(int).astype(np.int16)).astype(np.float32)
    assert unwrap(wrapped) and np.allclose(wrapped / slope, truth[..., 0], atol=30)
    weighted = slope * truth[..., 1:].mean(axis=3)
    assert overflowed(slope * truth[..., 0].clip(0, 32767), weighted)
    assert not overflowed(slope * truth[..., 0], weighted)


def test_signed_scans_are_raised_and_ringing_is_not(head):
    t1w, mask = head.t1w.data, head.brain.data
    scored = np.where(mask, (t1w - t1w[mask].mean()) / t1w[mask].std(), 0)
    assert not unwrap(scored) and shift_to_nonnegative(scored) > 0
    assert np.corrcoef(scored[mask], t1w[mask])[0, 1] > 0.999 and not scored[~mask].any()
    noisy = t1w + np.random.default_rng(0).normal(0, 0.02, t1w.shape)
    assert not unwrap(noisy) and shift_to_nonnegative(noisy) == 0


@pytest.mark.parametrize("slope", [1, 0.37])
def test_overflow_is_repaired_though_the_scanner_used_few_levels(slope):
    truth = 173 * np.random.default_rng(0).gamma(4, 25, (20, 20, 20)).clip(0, 350).round()
    wrapped = slope * truth.astype(np.uint16).view(np.int16).astype("f")
    assert unwrap(wrapped, may_be_signed=False)
    assert wrapped / slope == pytest.approx(truth, rel=1e-6 if slope == 1 else 0.01)
    assert overflowed(truth.clip(0, 32767), 0.3 * truth) and not overflowed(truth, 0.3 * truth)
