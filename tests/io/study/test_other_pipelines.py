"""Folders laid out as fMRIPrep, sMRIPrep, QSIPrep and FreeSurfer document them."""

import json

import numpy as np
import pytest

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.study.bids import read_study
from frugal_cli.runtime.grid import Grid
from frugal_cli.runtime.messages import collect_warnings
from tests.io.study.test_bids import lay_out


@pytest.mark.parametrize(
    ("description", "name"),
    [
        ({"GeneratedBy": [{"Name": "fMRIPrep"}]}, "fMRIPrep"),
        ({"PipelineDescription": {"Name": "smriprep"}}, "sMRIPrep"),
        ({}, "another pipeline"),
    ],
)
def test_the_t1w_and_mask_in_the_subjects_own_space_are_taken(tmp_path, description, name):
    root = tmp_path / "derivatives" / "pipeline"
    spaces = ("", "_space-MNI152NLin2009cAsym", "_acq-a_space-MNI152NLin6Asym_res-2")
    kinds = ("desc-preproc_T1w", "desc-brain_mask", "dseg")
    lay_out(root, *(f"sub-01/anat/sub-01{space}_{kind}.nii.gz" for space in spaces for kind in kinds))
    lay_out(root, "sub-01/ses-1/func/sub-01_ses-1_task-rest_desc-preproc_bold.nii.gz", "sub-01.html")
    (root / "dataset_description.json").write_text(json.dumps(description))
    (tmp_path / "participants.tsv").write_text("participant_id\tgroup\nsub-01\tcontrol\n")
    (subject,) = read_study(root).subjects
    assert [path.name for path in subject.files] == [f"sub-01_{kind}.nii.gz" for kind in kinds[:2]]
    assert (subject.pipelines, subject.columns) == ({"t1w": name}, {"group": "control"})
    assert not subject.notes and not subject.unread


@pytest.mark.parametrize("with_b_file", [False, True])
def test_qsipreps_directions_are_along_its_lps_axes(tmp_path, with_b_file):
    stem = tmp_path / "sub-01/dwi/sub-01_space-ACPC_desc-preproc_dwi"
    write_image(
        stem.with_suffix(".nii.gz"), np.ones((2, 2, 2, 3)), Grid((2, 2, 2), np.diag([-2.0, -2, 2, 1]))
    )
    (tmp_path / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "qsiprep"}]}')
    world = np.array([[0, 0, 0], [0.6, 0.8, 0], [0.6, 0, 0.8]])
    np.savetxt(stem.with_suffix(".bval"), [[0, 1000, 1000]])
    np.savetxt(stem.with_suffix(".bvec"), (world * [-1, -1, 1]).T * (not with_b_file))
    if with_b_file:
        np.savetxt(stem.with_suffix(".b"), np.c_[world, [0, 1000, 1000]])
    (run,) = read_study(tmp_path).subjects[0].runs
    assert run.gradients(open_image(run.dwi)).directions == pytest.approx(world)


def test_freesurfers_scans_are_taken_once_and_its_templates_never(tmp_path):
    folders = ("fsaverage", "sub-01", "sub-01_ses-1", "sub-01_ses-1.long.sub-01", "sub-01_ses-2")
    lay_out(
        tmp_path,
        *(f"{name}/mri/orig.mgz" for name in folders),
        "sub-01/base-tps",
        "sub-01_ses-1/mri/aseg.mgz",
    )
    with collect_warnings() as warnings:
        first, second = read_study(tmp_path).subjects
    assert "sub-01, sub-01_ses-1.long.sub-01." in warnings[0]
    assert (first.participant, first.session, first.pipelines) == ("sub-01", "ses-1", {"t1w": "FreeSurfer"})
    assert (first.labels, second.labels) == (tmp_path / "sub-01_ses-1/mri/aseg.mgz", None)
    assert read_study(tmp_path / "sub-01_ses-1").subjects == [first]
