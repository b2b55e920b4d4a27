import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from frugal_cli.geometry import spd, sphere
from frugal_cli.mri.anat.shape_transform import boundary_of, schrodinger_transform
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.dwi.odf import densities, richest_shell, stored_samples, supported_order
from frugal_cli.mri.dwi.odf_harmonics import hemisphere
from frugal_cli.runtime.grid import Grid, voxel_positions
from tests.phantoms.tensors import diffusion_signal, fibre_logs

AXES = sphere.normalize(np.random.default_rng(0).normal(size=(30, 3)))
TURNS = Rotation.random(30, rng=0).as_matrix()


def scheme(*shells):
    return Gradients(np.repeat(np.array(shells, float), 50), np.tile(hemisphere(50), (len(shells), 1)))


@pytest.mark.parametrize(
    ("representation", "shells", "degrees"),
    [("odf", [1000], 2), ("eap", [1000], 2), ("eap", [2500], 2), ("eap", [1000, 2000, 3000], 5)],
)
def test_a_gaussians_densities_match_their_closed_forms_after_turning(representation, shells, degrees):
    gradients, common = scheme(*shells), spd.exp(fibre_logs(AXES, 1.0))
    signal = diffusion_signal(spd.rotate(common, TURNS), gradients.bvals, gradients.directions)
    signal[0, 3] = np.nan
    found, (directions, radii) = (
        densities(representation, signal, gradients, 8, TURNS),
        stored_samples(representation),
    )
    form = np.einsum("ki,vij,kj->vk", directions, np.linalg.inv(spd.unpack(common)), directions)
    truth = form**-1.5 if radii is None else radii**2 * np.exp(-form * (np.pi * radii) ** 2)
    errors = np.degrees(sphere.angle(sphere.normalize(np.sqrt(truth)), found.roots))
    assert errors.max() < degrees and np.degrees(sphere.angle(AXES, found.peaks, axial=True)).max() < 6
    assert np.linalg.norm(found.roots, axis=1) == pytest.approx([0] + [1] * 29)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_compiled_turning_equals_dipys_odf_along_turned_directions():
    from dipy.core.gradients import gradient_table
    from dipy.core.sphere import Sphere
    from dipy.reconst.shm import CsaOdfModel

    gradients, signal = scheme(1000), np.random.default_rng(1).uniform(0.3, 0.6, (3, 50))
    table = gradient_table(np.r_[0, gradients.bvals], bvecs=np.r_[[[0, 0, 0]], gradients.directions])
    for roots, one, turn in zip(
        densities("odf", signal, gradients, 6, TURNS[:3]).roots, signal, TURNS, strict=False
    ):
        odf = CsaOdfModel(table, 6).fit(np.r_[1, one]).odf(Sphere(xyz=hemisphere(100) @ turn.T)).clip(0)
        assert roots**2 == pytest.approx(odf / odf.sum(), abs=1e-7)


def test_repeated_and_opposite_directions_add_no_order():
    few = hemisphere(50)[:16]
    assert [supported_order(d) for d in (few[:5], few, np.r_[few, -few, few], hemisphere(100))] == [
        0,
        4,
        4,
        8,
    ]
    assert richest_shell(scheme(1000, 2000, 3000).take(np.arange(120))) == 2000


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.8, 0.8, 1.5)])
def test_the_transform_of_a_ball_matches_its_closed_form(spacing):
    affine, box = np.diag([*spacing, 1.0]), np.eye(4)
    affine[:3, 3], box[:3, 3] = -15.3 * np.array(spacing), -12.1
    grid, common, radius, tau = Grid((32,) * 3, affine), Grid((25,) * 3, box), 8, 2
    points, areas = boundary_of(
        np.linalg.norm(voxel_positions(grid), axis=1).reshape(grid.shape) < radius, grid
    )
    assert areas.sum() == pytest.approx(4 * np.pi * radius**2, rel=0.03)
    r = np.linalg.norm(voxel_positions(common), axis=1).astype(float)
    near, far = np.abs(r - radius), r + radius
    truth = ((near + tau) * np.exp(-near / tau) - (far + tau) * np.exp(-far / tau)) / r
    assert (
        np.degrees(
            sphere.angle(sphere.normalize(truth), schrodinger_transform(points, areas, common, tau).ravel())
        )
        < 2
    )


def test_the_convolution_equals_the_sum_with_points_outside_the_grid_too():
    grid, points, weights = (
        Grid((5, 4, 3), np.diag([1.0, 2, 3, 1])),
        np.array([[1.0, 2, 3], [-3, 10, 0]]),
        [1, 2],
    )
    direct = np.exp(-np.linalg.norm(voxel_positions(grid)[:, None] - points, axis=-1) / 2.5) @ weights
    assert schrodinger_transform(points, np.array(weights), grid, 2.5).ravel() == pytest.approx(
        sphere.normalize(direct)
    )
