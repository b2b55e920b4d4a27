"""FLAIR and T2w in `frugal preprocess`, on a simulated head with a known pose, bias field and lesion."""

import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.study.atlases import read_template
from frugal_cli.io.study.bids import read_study
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.io.study.derivatives import METHOD_REVISION, read_preprocessing
from frugal_cli.mri.anat.brain import Brain
from frugal_cli.mri.contrasts import correct_contrast
from frugal_cli.mri.quality import qc_flags
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import subgrid, voxel_positions
from tests.mri.perturbations import rigid
from tests.phantoms.heads import Head, scan_t1w, scanner_grid, simulate_head

GRID = scanner_grid(3)
MOVED = rigid((10, -6, 8), (5, -12, 6), (0, -18, 10))


def in_lesion(points):
    return np.linalg.norm(points - [28, 5, 20], axis=1) < 32


@pytest.fixture(scope="module")
def study(frugal, tmp_path_factory):
    """The FLAIR has a lesion and is aligned. The T2w is a slab of thick slices, and the head has moved."""
    root, rng = tmp_path_factory.mktemp("bids"), np.random.default_rng(0)
    head = simulate_head(read_template(), rng)
    lesion = in_lesion(voxel_positions(head.t1w.grid)).reshape(head.t1w.grid.shape)
    flair = np.interp(head.t1w.data, [0.3, 0.7, 1], [0.2, 1.25, 1]) * head.brain.data * (1 + 0.5 * lesion)
    truth = {"flair": head.t1w.with_data(flair), "t2w": head.b0}
    slab = subgrid(scanner_grid(2, leftward=True), (slice(None), slice(None), slice(30, 80, 3)))
    for suffix, signal, pose, grid in (
        ("T1w", head.t1w, np.eye(4), GRID),
        ("FLAIR", truth["flair"], np.eye(4), GRID),
        ("T2w", truth["t2w"], MOVED, slab),
    ):
        scan = scan_t1w(Head(**vars(head) | {"t1w": signal}), pose, grid, rng, bias=0.3)
        write_image(root / "sub-01" / "anat" / f"sub-01_{suffix}.nii.gz", 300 * scan, grid)
    result = frugal("preprocess", root, "--no-atlas", "-o", root / "out")
    return result, read_cohort(result.out), truth


def read(cohort, column):
    return open_image(cohort.files(column)[0]).read()


def test_the_bias_field_goes_and_a_large_lesion_stays(study):
    _, cohort, truth = study
    white = read(cohort, "tissues") == 2
    points, flair = voxel_positions(GRID, white), read(cohort, "flair")[white]
    lesion, ratio = in_lesion(points), flair / truth["flair"].blurred(3).at(points)
    assert lesion.mean() > 0.1
    assert np.median(flair[~lesion]) == pytest.approx(1, abs=0.01)
    assert np.median(ratio[lesion]) == pytest.approx(np.median(ratio[~lesion]), rel=0.02)
    assert np.std(ratio) < 0.035


def test_a_moved_slab_is_registered_and_what_it_misses_is_nan(study):
    result, cohort, truth = study
    mask = read(cohort, "mask") > 0
    t2w, seen = read(cohort, "t2w")[mask], np.isfinite(read(cohort, "t2w")[mask])
    expected = Volume.blurred(truth["t2w"], 4).at(voxel_positions(GRID, mask))
    assert np.corrcoef(t2w[seen], expected[seen])[0, 1] > 0.85
    assert 0.6 < seen.mean() < 0.9 and "poor coverage: the T2w" in result.stderr
    assert np.isfinite(read(cohort, "flair")[mask]).mean() > 0.99
    header, row = (line.split("\t") for line in (result.out / "quality.tsv").read_text().splitlines())
    assert float(row[header.index("flair_moved_mm")]) == 0


def test_a_table_may_give_a_contrast_for_some_subjects(tmp_path):
    (tmp_path / "t.csv").write_text("id,t1w,FLAIR\na,a.nii,f.nii\nb,b.nii,n/a\n")
    first, second = read_study(tmp_path / "t.csv").subjects
    assert (first.contrasts, first.columns, second.contrasts) == ({"flair": tmp_path / "f.nii"}, {}, {})


def test_the_t1w_records_its_preprocessing(study, tmp_path):
    expected = {"revision": METHOD_REVISION, "denoise_t1w": True, "resolution": None}
    (tmp_path / "link.nii.gz").symlink_to(study[1].files("t1w")[0])
    assert read_preprocessing(tmp_path / "link.nii.gz") == expected
    released = {
        "Description": "Bias-corrected, and divided by the median of white matter.",
        "Denoised": False,
    }
    (tmp_path / "old.json").write_text(json.dumps(released))
    assert read_preprocessing(tmp_path / "old.nii.gz") == {"revision": 1, "denoise_t1w": False}
    assert read_preprocessing(tmp_path / "other.nii.gz") == {}


@pytest.mark.parametrize(
    ("kind", "column", "flag"),
    [
        ("flair", "flair", None),
        ("t2w", "t2w", None),
        ("mirrored", "flair", "flair_mirror_gain"),
        ("t1w", "flair", "flair_grey_to_white"),
        ("t2w", "flair", "flair_fluid_to_white"),
        ("flair", "t2w", "t2w_fluid_to_white"),
    ],
)
def test_a_mirrored_scan_or_another_contrast_is_flagged(study, kind, column, flag):
    _, cohort, _ = study
    t1w, tissues = Volume(read(cohort, "t1w"), GRID), read(cohort, "tissues").astype(np.uint8)
    # The simulated head is nearly symmetric, so give it folds of its own.
    folds = 1 + 2 * gaussian_filter(np.random.default_rng(0).normal(size=GRID.shape), 1.5).astype("f")
    scans = {name: np.nan_to_num(read(cohort, name)) * folds for name in ("t1w", "flair")}
    scans["t2w"] = np.nan_to_num(read(cohort, "t2w")) / folds
    scans["mirrored"] = scans["flair"][::-1].copy()
    brain = Brain(t1w.with_data(scans["t1w"]), tissues > 0, tissues, {}, ())
    metrics = correct_contrast(Volume(scans[kind], GRID), brain, column).metrics
    flags = qc_flags({f"{column}_{name}": value for name, value in metrics.items() if name != "coverage"})
    assert flag in flags if flag else flags == {}, flags
