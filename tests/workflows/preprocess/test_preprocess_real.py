"""`frugal preprocess` on real scans: against DLMUSE's automatic labels, and through the main job."""

import numpy as np
import pytest

from frugal_cli.io.formats.images import open_image
from frugal_cli.io.formats.tables import read_table
from frugal_cli.io.study.atlases import read_atlas, read_template
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.mri.anat.brain import template_mask
from frugal_cli.mri.quality import qc_flags
from frugal_cli.mri.registration.template import normalise
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import voxel_positions
from frugal_cli.workflows.preprocess.scans import read_upright
from tests.mri.perturbations import PERTURBATIONS, dice

pytestmark = pytest.mark.slow
# Our names, DLMUSE's labels, and the least mean Dice.
STRUCTURES = {
    "putamen": (("Pu",), (57, 58), 0.82),
    "caudate": (("Ca",), (36, 37), 0.72),
    "pallidum": (("GPe", "GPi"), (55, 56), 0.72),
}


@pytest.fixture(autouse=True)
def atlas_cache(real_data, monkeypatch):
    assert (real_data / "nilearn-cache/pauli_2017/labels.txt").exists()
    monkeypatch.setenv("NILEARN_DATA", str(real_data / "nilearn-cache"))


def overlaps(labels, names, truth):
    return [
        dice(np.isin(labels, [k for k, name in names.items() if name[:-2] in ours]), np.isin(truth, theirs))
        for ours, theirs, _ in STRUCTURES.values()
    ]


def test_masks_and_structures_of_twelve_heads(frugal, real_data, tmp_path):
    result = frugal("preprocess", real_data / "ixi-raw/cohort.tsv", "-j", 1, "-o", tmp_path)
    cohort, masks, scores = read_cohort(tmp_path), [], []
    for name, mask, labels in zip(cohort.ids, cohort.files("mask"), cohort.files("labels"), strict=True):
        truth = open_image(real_data / f"ixi-raw/{name}_dlmuse.nii.gz").read_labels()
        masks.append(dice(open_image(mask).read_mask(), truth > 0))
        scores.append(overlaps(open_image(labels).read_labels(), cohort.structure_names(), truth))
    print(f"Mask Dice {min(masks):.3f} to {max(masks):.3f}; {list(STRUCTURES)}: {np.mean(scores, axis=0)}")
    assert len(masks) == 12 and min(masks) >= 0.94 and result.metrics["doubtful"] == []
    assert (np.mean(scores, axis=0) >= [least for *_, least in STRUCTURES.values()]).all()


@pytest.mark.parametrize("perturb", PERTURBATIONS)
def test_harder_copies_of_a_scan(real_data, perturb):
    scan = read_upright(open_image(real_data / "ixi-raw/IXI033_T1w.nii.gz"))
    truth = open_image(real_data / "ixi-raw/IXI033_dlmuse.nii.gz").read_labels(onto=scan.grid)
    scan, truth = perturb(scan, Volume(truth, scan.grid))
    normalisation, (atlas, _) = normalise(read_template(), scan), read_atlas(None)
    labels = atlas.at(normalisation.to_template.at(voxel_positions(truth.grid))).reshape(truth.grid.shape)
    mask = dice(template_mask(read_template(), normalisation, truth.grid), truth.data > 0)
    scores = overlaps(labels, atlas.names, truth.data)
    print(f"{perturb.__name__}: mask Dice {mask:.3f}, structures {np.round(scores, 2)}")
    assert mask >= 0.94 and scores[0] >= 0.8 and min(scores) >= 0.65
    assert not qc_flags({"template_correlation": normalisation.correlation, "folded": normalisation.folded})


def continuity(axes, strong, signs):
    """How well each voxel's direction agrees with that of the voxel two steps along it."""
    voxels, directions = np.argwhere(strong), axes[strong] * signs
    reached = np.clip(np.rint(voxels + 2 * directions).astype(int), 0, np.array(strong.shape) - 1)
    return np.abs((axes[tuple(reached.T)] * signs * directions).sum(axis=1)).mean()


def test_two_scanners_go_through_the_main_job(frugal, real_data, tmp_path):
    result = frugal(
        "preprocess", real_data / "bids-dwi", "--resolution", 2, "-j", 1, "-o", tmp_path / "cohort"
    )
    assert result.metrics["with_diffusion"] == 2 and result.metrics["doubtful"] == []
    assert result.report["warning_codes"] == ["b-values-differ"]
    cohort, quality = read_cohort(result.out), read_table(result.out / "quality.tsv")
    assert quality.numbers("b0_difference_after")[1] < 0.5 * quality.numbers("b0_difference_before")[1]
    for tensor, fa in zip(cohort.files("tensor"), cohort.files("fa"), strict=True):
        image, strong = open_image(tensor), open_image(fa).read() > 0.3
        axes = np.zeros((*strong.shape, 3))
        directions = np.linalg.eigh(image.read()[strong][:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]])[1][..., 2]
        axes[strong] = directions @ image.grid.affine[:3, :3] / 2
        # Tracts are continuous only if no axis of the gradients has been mirrored.
        assert all(continuity(axes, strong, 1) > continuity(axes, strong, 1 - 2 * flip) for flip in np.eye(3))
    frugal("fit-reference", result.out, "-o", tmp_path / "model")
    frugal("detect", tmp_path / "model", result.out, "-o", tmp_path / "maps")
    regions = read_table(tmp_path / "maps/regions.tsv").cells("region")
    assert all(regions.count(name) == 2 for name in ("Pu_L", "Pu_R", "GPi_L", "SNr_R"))
