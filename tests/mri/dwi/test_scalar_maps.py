"""The numbers that summarise a tensor or an ODF, and the volumes that they come from."""

import numpy as np
import pytest
from dipy.reconst import dti, odf

from frugal_cli.geometry import spd
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.mri.dwi.odf import densities, supported_order
from frugal_cli.mri.dwi.odf_harmonics import hemisphere
from frugal_cli.mri.dwi.tensors import scalar_maps, tensor_volumes

DIRECTIONS = np.random.default_rng(0).permutation(hemisphere(50))


def test_scalar_maps_are_dipys():
    factors = np.random.default_rng(0).normal(size=(50, 3, 4))
    matrices = 1e-3 * factors @ factors.swapaxes(1, 2)
    values, maps = np.linalg.eigvalsh(matrices)[:, ::-1], scalar_maps(spd.pack(matrices))
    for name, oracle in (
        ("fa", dti.fractional_anisotropy),
        ("md", dti.mean_diffusivity),
        ("ad", dti.axial_diffusivity),
        ("rd", dti.radial_diffusivity),
    ):
        np.testing.assert_allclose(maps[name], oracle(values), rtol=1e-5, err_msg=name)


@pytest.mark.parametrize(("low", "highest"), [(12, 1000), (3, 2000)])
def test_a_tensor_takes_a_high_shell_only_if_it_needs_one(low, highest):
    bvals = np.repeat([0.0, 1000, 2000, 3000], [1, low, 20, 20])
    gradients = Gradients(bvals, np.vstack([np.zeros(3), DIRECTIONS[:low], DIRECTIONS[:20], DIRECTIONS[:20]]))
    np.testing.assert_array_equal(tensor_volumes(gradients), bvals <= highest)


def test_an_order_needs_as_many_directions_as_it_has_terms():
    assert [supported_order(DIRECTIONS[:count]) for count in (5, 6, 14, 15, 27, 28)] == [0, 2, 2, 4, 4, 6]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_generalised_fa_is_dipys():
    gradients = Gradients(np.full(50, 1000.0), hemisphere(50))
    signal = np.exp(-(gradients.directions**2) @ [1.2, 0.6, 0.5])[None]
    found = densities("odf", signal, gradients, 8, np.eye(3)[None])
    assert found.anisotropy[0] == pytest.approx(odf.gfa(found.roots[0] ** 2), rel=1e-4)
