"""`frugal preprocess` on what other pipelines made, on the user's own labels, and on two protocols."""

import json

import nibabel as nib
import numpy as np
import pytest

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.study.derivatives import read_preprocessing
from frugal_cli.mri.dwi.gradients import Gradients
from frugal_cli.runtime.grid import Grid
from tests.cohorts import read
from tests.workflows.preprocess.simulated import (
    GRADIENTS,
    GRID,
    QUICK,
    add_dwi,
    add_t1w,
    degrees_off_the_fibre,
    on_grid,
    output,
    values,
)

pytestmark = pytest.mark.usefixtures("register_each_scan_once")


def test_qsipreps_series_is_fitted_as_it_is(frugal, head, t1w, still, tmp_path):
    root, (data, grid) = tmp_path / "qsiprep", still
    mask = on_grid(head.brain, 1) > 0.5
    write_image(root / "sub-01/anat/sub-01_space-ACPC_desc-preproc_T1w.nii.gz", t1w, GRID)
    write_image(root / "sub-01/anat/sub-01_space-ACPC_desc-brain_mask.nii.gz", mask, GRID)
    (root / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "qsiprep"}]}')
    flip = np.diag([1.0, -1, 1, 1])
    flip[1, 3] = grid.shape[1] - 1
    lps = Grid(grid.shape, grid.affine @ flip)
    assert nib.aff2axcodes(lps.affine) == tuple("LPS")
    stem = add_dwi(root, data[:, ::-1], lps, entities="_space-ACPC_desc-preproc")
    np.savetxt(stem.with_suffix(".bvec"), (GRADIENTS.directions * [-1, -1, 1]).T)
    stem.with_suffix(".json").write_text('{"PhaseEncodingDirection": "j"}')
    result = frugal(
        "preprocess", root, "--no-atlas", "--susceptibility", "t1w", "-o", tmp_path / "out", html=True
    )
    assert "series of QSIPrep, which is not corrected again" in result.stderr
    assert "bvec-axes" not in result.report["warning_codes"] and degrees_off_the_fibre(result) < 1
    assert np.array_equal(values(result, "anat_mask") > 0, mask)
    assert np.isin(values(result, "dwi")[..., 3], data[..., 3].astype("f")).all()
    record = read_preprocessing(output(result, "t1w"))
    assert (record["t1w_from"], record["dwi_from"], record["dwi_coregister"]) == ("QSIPrep", "QSIPrep", False)
    page = (result.out / "report.html").read_text()
    assert "taken from QSIPrep" in page and "Head motion was corrected" not in page
    sidecar = json.loads((result.out / "sub-01/anat/sub-01_desc-preproc_T1w.json").read_text())
    links = json.loads((result.out / "dataset_description.json").read_text())["DatasetLinks"]
    assert sidecar["Sources"] == ["bids:source:sub-01/anat/sub-01_space-ACPC_desc-preproc_T1w.nii.gz"]
    assert links["source"] == f"{root.as_uri()}/"


@pytest.mark.parametrize("from_freesurfer", [True, False])
def test_a_subjects_own_labels_are_measured_whole(frugal, head, t1w, tmp_path, from_freesurfer):
    labels = np.array([0, 12, 51, 0], np.int32)[on_grid(head.labels, 0).clip(0, 3)]
    labels[:2, :2, :2] = 77
    source = tmp_path / "in"
    (mri := source / "s1" / "mri").mkdir(parents=True)
    names = ("orig.mgz", "aseg.mgz") if from_freesurfer else ("t1.mgz", "drawn.mgz")
    for name, data in zip(names, (t1w.astype("f"), labels), strict=True):
        nib.save(nib.MGHImage(data, GRID.affine), mri / name)
    if not from_freesurfer:
        (source / "labels.tsv").write_text("index\tname\n12\tLeft-Putamen\n77\tWM-hypointensities\n")
        (source := source / "scans.csv").write_text("id,t1w,labels\ns1,s1/mri/t1.mgz,s1/mri/drawn.mgz\n")
    result = frugal("preprocess", source, "-o", tmp_path / "out")
    assert np.array_equal(values(result, "labels"), labels)
    measured = read(result.out / "structures.tsv").set_index(["measure", "structure"]).value["volume_mm3"]
    assert measured["Left-Putamen-atlas"] == 27 * np.sum(labels == 12)
    assert measured["WM-hypointensities"] == 27 * 8
    assert ("t1w_from" in read_preprocessing(output(result, "t1w"))) == from_freesurfer


def test_a_study_of_two_b_values_is_warned_of(frugal, t1w, still, tmp_path):
    rows = ["id,t1w,dwi"]
    for name, b in (("a", 995), ("b", 700)):
        root = add_t1w(tmp_path / name, t1w)
        stem = add_dwi(root, *still, Gradients(b * GRADIENTS.weighted, GRADIENTS.directions))
        rows.append(f"{name},{root}/sub-01/anat/sub-01_T1w.nii.gz,{stem}.nii.gz")
    (tmp_path / "scans.csv").write_text("\n".join(rows))
    result = frugal("preprocess", tmp_path / "scans.csv", *QUICK, "-o", tmp_path / "out")
    assert "b = 1000 for a; b = 700 for b" in result.stderr
