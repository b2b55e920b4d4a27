"""Which scans of a BIDS folder or table are used, and with which phase directions."""

import json

import numpy as np
import pytest

from frugal_cli.io.formats.gradients import write_gradients
from frugal_cli.io.formats.images import write_image
from frugal_cli.io.study.bids import Subject, read_study
from frugal_cli.io.study.bids_files import is_ignored
from frugal_cli.io.study.derivatives import Derivatives
from frugal_cli.io.study.diffusion_runs import open_diffusion
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import Grid
from tests.phantoms.heads import spiral_gradients

# Stored as posterior, superior, right.
GRID = Grid((4, 4, 4), np.array([[0, 0, 2.0, 0], [-2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1]]))


def add(root, name, directions=6, bval=1000, **sidecar):
    stem = root / "sub-01" / {"dwi": "dwi", "epi": "fmap"}.get(name[-3:], "anat") / f"sub-01_{name}"
    write_image(stem.with_suffix(".nii"), np.ones((4, 4, 4, directions + 1)), GRID)
    if directions:
        write_gradients(
            stem.with_suffix(".bval"), stem.with_suffix(".bvec"), spiral_gradients(directions, bval), GRID
        )
    stem.with_suffix(".json").write_text(json.dumps(sidecar))


def opened(source, **options):
    return open_diffusion("a", read_study(source).subjects[0].runs, b0_threshold=50, **options)


def names(files):
    return [image.path.name[7:-4] for image in files.images]


def test_opposite_series_are_paired_along_the_files_own_axes(tmp_path):
    add(tmp_path, "run-1_dwi", PhaseEncodingDirection="i", TotalReadoutTime=0.04)
    add(tmp_path, "run-2_dwi", PhaseEncodingDirection="i-", TotalReadoutTime=0.06)
    add(tmp_path, "run-3_dwi", PhaseEncodingDirection="k")
    files = opened(tmp_path)
    assert names(files) == ["run-1_dwi", "run-2_dwi"] and files.reverse_fitted
    assert files.main.runs[0].phase.tolist() == [0, -1, 0]
    assert files.main.runs[0].readout_ratio(files.reverse.runs[0]) == pytest.approx(1.5)
    assert names(opened(tmp_path, pair=False)) == ["run-1_dwi"]


@pytest.mark.parametrize(
    ("name", "link", "paired"),
    [
        ("dir-PA_epi", {"IntendedFor": "dwi/sub-01_dwi.nii.gz"}, True),
        ("dir-PA_epi", {"IntendedFor": ["bids::sub-01/dwi/sub-01_dwi.nii"]}, True),
        ("dir-PA_epi", {"B0FieldIdentifier": "pepolar"}, True),
        ("dir-PA_epi", {"IntendedFor": "func/sub-01_bold.nii", "B0FieldIdentifier": "other"}, False),
        ("dir-PA_dwi", {}, True),
    ],
)
def test_a_reversed_b0_gives_the_field_alone(tmp_path, name, link, paired):
    add(tmp_path, "dwi", PhaseEncodingDirection="i", B0FieldSource="pepolar")
    add(tmp_path, name, 0, PhaseEncodingDirection="i-", **link)
    files = opened(tmp_path)
    assert names(files) == ["dwi", *[name] * paired] and not files.reverse_fitted


def test_a_table_gives_the_direction_and_the_reversed_scan(tmp_path):
    add(tmp_path, "dwi")
    add(tmp_path, "epi", 0)
    header = "id,t1w,dwi,dwi_reverse,phase_encoding_direction,total_readout_time\n"
    row = "a,t.nii,sub-01/dwi/sub-01_dwi.nii,sub-01/fmap/sub-01_epi.nii,{},0.05\n"
    (table := tmp_path / "t.csv").write_text(header + row.format("j-"))
    main, reverse = (group.runs[0] for group in (opened(table).main, opened(table).reverse))
    assert (main.phase.tolist(), reverse.phase.tolist(), main.readout) == ([0, 0, -1], [0, 0, 1], 0.05)
    for cell in ("n/a", "up"):
        table.write_text(header + row.format(cell))
        with pytest.raises(InputError, match="phase-encoding direction"):
            opened(table)


def test_the_low_shell_is_chosen_and_scanner_maps_are_left_out(tmp_path):
    add(tmp_path, "acq-high_dwi", 24, 3000, EchoTime=0.11)
    add(tmp_path, "acq-low_dwi", 12, EchoTime=0.08)
    add(tmp_path, "run-2_dwi", 30, EchoTime=0.08, ImageType=["DERIVED", "TRACEW"])
    add(tmp_path, "run-3_dwi", 30, EchoTime=0.08)
    add(tmp_path, "run-4_dwi", 0, EchoTime=0.08)
    (tmp_path / ".bidsignore").write_text("*_run-3_*\n")
    assert names(opened(tmp_path)) == ["acq-low_dwi"]


@pytest.mark.parametrize(
    ("patterns", "ignored"),
    [
        *[
            (text, True)
            for text in ("*_dwi.*", "dwi/", "/sub-01", "*/dwi/*", "**/dwi/*.nii", "sub-01/**/*.nii")
        ],
        *[(text, False) for text in ("", "/dwi", "/*.nii", "anat/*", "*.nii\n!*_dwi.nii", "# *")],
    ],
)
def test_bidsignore(tmp_path, patterns, ignored):
    (tmp_path / ".bidsignore").write_text(patterns)
    assert is_ignored(tmp_path / "sub-01/dwi/sub-01_dwi.nii", tmp_path) == ignored


def test_the_plain_t1w_comes_first_then_unit1_then_one_with_contrast(tmp_path):
    for name in ("ce-gad_T1w", "UNIT1", "run-2_T1w"):
        add(tmp_path, name, 0)
        assert read_study(tmp_path).subjects[0].t1w.name == f"sub-01_{name}.nii"


def test_any_id_gets_a_legal_folder_of_its_own(tmp_path):
    ids = ("sub-a1", "a_1", "a-1", "a 1", "é")
    folders = [Derivatives.of(Subject(one, one, None, None), tmp_path).folder.name for one in ids]
    assert folders[0] == "sub-a1" and len(set(folders)) == len(ids)
    assert all(name[4:].isalnum() and name.isascii() for name in folders)
