"""The segmentation of real scans against manual labels, which nothing was fitted to."""

import numpy as np
import pytest
from scipy import ndimage

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import in_blocks, voxel_positions
from tests.cohorts import read, write
from tests.mri.perturbations import dice

pytestmark = pytest.mark.slow
# Our labels on the left, and the manual ones: ventricle, thalamus, caudate, putamen, pallidum, hippocampus.
LEFT = {4: 52, 10: 60, 11: 37, 12: 58, 13: 56, 17: 48}


@pytest.fixture
def segment(frugal, tmp_path):
    def run(scan):
        write_image(tmp_path / "t1w.nii", scan.data, scan.grid)
        table = write(tmp_path / "scans.tsv", {"participant_id": ["one"], "t1w": ["t1w.nii"]})
        result = frugal("preprocess", table, "--no-atlas", "-o", tmp_path / "out")
        return open_image(read_cohort(result.out).files("segmentation")[0]).read_labels(), result

    return run


@pytest.fixture
def person(real_data):
    """A 25-year-old with 60 ml of ventricles."""
    scan, truth = (open_image(real_data / f"oasis/OAS10117_{kind}.nii.gz") for kind in ("T1w", "dseg"))
    return Volume(scan.read(), scan.grid), truth.read_labels()


def overlaps(labels, truth):
    return np.array([dice(labels == ours, truth == theirs) for ours, theirs in LEFT.items()])


def enlarged(scan, truth, steps):
    for _ in range(steps):
        push = np.array(np.gradient(gaussian(np.isin(truth, (49, 50, 51, 52)), 6)))
        places = np.indices(truth.shape, "f4") + 3 * push / np.linalg.norm(push, axis=0).max()
        scan = scan.with_data(ndimage.map_coordinates(scan.data, places, order=1))
        truth = ndimage.map_coordinates(truth, places, order=0)
    return scan, truth


def test_ventricles_of_170_ml_are_followed(segment, person):
    scan, truth = enlarged(*person, steps=3)
    labels, result = segment(scan)
    scores = overlaps(labels, truth)
    assert np.isin(truth, (51, 52)).sum() > 160_000 and not result.metrics["doubtful"]
    assert scores[0] > 0.92 and scores.mean() > 0.8


def test_ventricles_of_350_ml_are_flagged(segment, person):
    assert "doubtful segmentation" in segment(enlarged(*person, steps=6)[0])[1].stderr


def test_thick_slices_hold_and_are_flagged(segment, person):
    (scan, truth), grid = person, in_blocks(person[0].grid, np.array([1, 1, 6]))
    thick = scan.with_data(ndimage.uniform_filter1d(scan.data, 6, axis=2)).onto(grid)
    labels, result = segment(thick)
    truth = Volume(truth, scan.grid).at(voxel_positions(grid), order=0).reshape(grid.shape)
    assert overlaps(labels, truth).mean() > 0.8 and "voxels of 6.0 mm" in result.stderr


def test_a_large_lesion_is_flagged_and_spares_the_other_side(segment, person):
    scan, truth = person
    points = voxel_positions(scan.grid).reshape(*truth.shape, 3)
    centre = points[truth == 57].mean(axis=0) + np.array([0, 5, 22])
    lesion = np.linalg.norm(points - centre, axis=-1) < 22
    labels, result = segment(scan.with_data(np.where(lesion, 0.55 * scan.data, scan.data)))
    assert result.metrics["doubtful"] == ["one"]
    assert "doubtful segmentation" in result.stderr and overlaps(labels, truth).mean() > 0.85
    assert np.isin(labels[lesion & (truth == 44)], (4, 43)).mean() < 0.1


def test_a_shaded_head_keeps_its_cortex(frugal, real_data, segment):
    """The centre is five times as bright as the rim, as at 7 T."""
    image = open_image(real_data / "ixi-raw/IXI013_T1w.nii.gz")
    brain = open_image(real_data / "ixi-raw/IXI013_dlmuse.nii.gz").read_mask()
    points = voxel_positions(image.grid).reshape(*brain.shape, 3)
    field = 0.3 + 1.2 * np.exp(-((points - points[brain].mean(axis=0)) ** 2).sum(axis=-1) / 55**2)
    labels, result = segment(Volume(image.read() * field, image.grid))
    assert dice(labels > 0, brain) > 0.96 and read(result.out / "quality.tsv").bias_ratio[0] > 3
