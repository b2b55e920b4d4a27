import numpy as np
import pytest
from nilearn import datasets
from scipy import ndimage

from frugal_cli.io.study.brain_atlas import SHIPPED, read_brain_atlas, write_brain_atlas
from frugal_cli.mri.anat.atlas_priors import priors_at
from frugal_cli.mri.anat.nomenclature import CLASSES, CORTEX, GYRI, LOBES, WHITE_MATTER
from frugal_cli.runtime.grid import Grid, voxel_positions

ATLAS = read_brain_atlas()
LANDMARKS = {
    (12, -18, 8): "right thalamus",
    (-26, 4, 0): "left putamen",
    (-27, -22, -15): "left hippocampus",
    (-26, -48, 36): "left parietal white matter",
    (22, 30, 14): "right frontal white matter",
    (0, -26, -32): "brainstem",
    (39, 6, -2): "right insula",
    (30, -66, -28): "right cerebellar cortex",
}


def test_priors_are_the_trilinear_interpolation_of_dense_maps():
    points = np.random.default_rng(0).uniform((-50, -70, -30), (50, 40, 50), (2000, 3)).astype(np.float32)
    priors, (classes, shares, means) = priors_at(ATLAS, points), np.moveaxis(ATLAS.entries, -1, 0)
    voxels = np.linalg.solve(ATLAS.grid.affine, np.c_[np.abs(points[:, 0]), points[:, 1:], np.ones(2000)].T)[
        :3
    ]
    for place in range(len(CLASSES)):
        dense = (classes == place) * (shares / 255)
        p, weighted = (
            ndimage.map_coordinates(one.sum(-1), voxels, order=1) for one in (dense, dense * means)
        )
        rows, columns = np.nonzero((priors.classes == place) & (priors.probabilities > 0))
        np.testing.assert_allclose(priors.probabilities[rows, columns], p[columns], atol=1e-4)
        np.testing.assert_allclose(
            priors.intensities[rows, columns], weighted[columns] / p[columns] / 100, atol=1e-3
        )
    # Only the nearest voxel's classes are listed.
    assert 0.98 < priors.probabilities.sum(axis=0).mean() <= 1


def test_well_known_coordinates_have_their_names():
    assert ATLAS.places(np.array(list(LANDMARKS)), np.arange(len(LANDMARKS))) == list(LANDMARKS.values())
    assert ATLAS.places(np.array([(12, -18, 8), (-12, -18, 8)]), np.zeros(2, int)) == ["bilateral thalamus"]


def test_a_wide_cluster_of_grey_matter_is_named_after_a_gyrus():
    front = np.mgrid[4:50:2, 20:60:2, 0:40:2].reshape(3, -1).T
    together = np.zeros(len(front), int)
    assert ATLAS.places(front, together) == ["right frontal white matter"]
    assert ATLAS.places(front, together, grey=True) == ["right middle frontal gyrus"]
    assert ATLAS.places(np.array([(22, 30, 14)]), together[:1], grey=True) == ["right frontal white matter"]


@pytest.mark.parametrize(
    ("tissue", "load"),
    [(CORTEX, datasets.load_mni152_gm_template), (WHITE_MATTER, datasets.load_mni152_wm_template)],
)
def test_the_atlas_lies_on_the_template(tissue, load):
    image = load().slicer[::3, ::3, ::3]
    priors = priors_at(ATLAS, voxel_positions(Grid(image.shape, image.affine)))
    sure = (priors.classes[0] == CLASSES.index(tissue)) & (priors.probabilities[0] > 0.8)
    assert sure.sum() > 5000 and np.mean(image.get_fdata().ravel()[sure] > 0.4) > 0.9


def test_the_shipped_file_matches_the_lists_that_read_it_and_has_its_notice(tmp_path):
    assert np.unique(ATLAS.entries[..., 0]).tolist() == list(range(len(CLASSES)))
    assert (ATLAS.gyri.max() + 1, ATLAS.lobes.max() + 1) == (len(GYRI), len(LOBES))
    assert ATLAS.ventricle_slopes.shape == (len(CLASSES),) and ATLAS.entries[..., 0, 1].all()
    assert "IXI" in SHIPPED.with_name("NOTICE").read_text()
    write_brain_atlas(tmp_path / "atlas.npz", ATLAS)
    with np.load(tmp_path / "atlas.npz") as copy, np.load(SHIPPED) as shipped:
        assert all(np.array_equal(copy[name], shipped[name]) for name in shipped)
