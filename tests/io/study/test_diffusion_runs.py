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
from frugal_cli.runtime.messages import collect_warnings
from tests.phantoms.heads import spiral_gradients

# Stored as posterior, superior, right.
GRID = Grid((4, 4, 4), np.array([[0, 0, 2.0, 0], [-2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1]]))


def add(root, name, directions=6, bval=1000, **sidecar):
    folder = {"dwi": "dwi", "ref": "dwi", "epi": "fmap", "iff": "fmap", "old": "func"}.get(name[-3:], "anat")
    session = name.partition("_")[0] if name.startswith("ses-") else ""
    stem = root / "sub-01" / session / folder / f"sub-01_{name}"
    write_image(stem.with_suffix(".nii"), np.ones((4, 4, 4, directions + 1)), GRID)
    if directions:
        write_gradients(
            stem.with_suffix(".bval"), stem.with_suffix(".bvec"), spiral_gradients(directions, bval), GRID
        )
    stem.with_suffix(".json").write_text(json.dumps(sidecar))


def opened(source, **options):
    return open_diffusion("a", read_study(source).subjects[0].runs, b0_threshold=50, **options)


def said(source, **options):
    """The runs that are used, and every note and warning."""
    with collect_warnings() as warnings:
        files = opened(source, **options)
    return files, " ".join([*read_study(source).subjects[0].notes, *warnings])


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


@pytest.mark.parametrize(
    ("first", "second", "axis", "outcome"),
    [
        ("dir-AP", "dir-PA", "i", "paired"),
        ("acq-AP", "acq-b0PA", "i", "paired"),
        ("acq-AP", "acq-PA", None, "is not known"),
        ("dir-AP", "dir-PA", "k", "is not known"),
        ("dir-one", "dir-two", "i", "is not known"),
        ("acq-GRAPPA", "acq-SNAP", "i", "merged as one phase direction"),
        ("run-1", "run-2", None, "merged as one phase direction"),
    ],
)
def test_a_phase_axis_is_never_taken_for_a_direction(tmp_path, first, second, axis, outcome):
    for name in (first, second):
        add(tmp_path, f"{name}_dwi", PhaseEncodingAxis=axis)
    files, text = said(tmp_path)
    assert (files.reverse is not None and not text) if outcome == "paired" else outcome in text
    assert len(files.main.runs) == 1 + ("merged" in outcome)


def test_an_axis_serves_eddy_currents_and_pairs_with_no_field_map(tmp_path):
    add(tmp_path, "dwi", PhaseEncodingAxis="i")
    add(tmp_path, "epi", 0, PhaseEncodingDirection="i-", IntendedFor="dwi/sub-01_dwi.nii")
    files, text = said(tmp_path)
    assert abs(files.main.runs[0].phase).tolist() == [0, 1, 0]
    assert files.reverse is None and "sub-01_epi.nii is left out" in text


@pytest.mark.parametrize("key", ["EffectiveEchoSpacing", "EstimatedEffectiveEchoSpacing", "EchoSpacing"])
def test_the_readout_follows_from_the_echo_spacing(tmp_path, key):
    add(tmp_path, "dir-AP_dwi", TotalReadoutTime=0.04)
    add(tmp_path, "dir-PA_dwi", **{key: 0.02})
    files, text = said(tmp_path)
    ratio, known = files.main.runs[0].readout_ratio(files.reverse.runs[0]), key != "EchoSpacing"
    assert ratio == pytest.approx(0.02 * 3 / 0.04 if known else 1) and ("taken to be equal" in text) != known


@pytest.mark.parametrize("link", ["B0FieldSource", "B0FieldIdentifier"])
@pytest.mark.parametrize(
    ("scans", "used"),
    [
        (["ses-1_dir-PA_sbref"], 0),
        (["ses-2_dir-PA_epi"], 0),
        (["ses-0_dir-PA_epi", "ses-1_dir-PA_epi"], 1),
        (["ses-2_dir-PA_epi", "ses-3_dir-PA_epi"], None),
        (["ses-1_dir-AP_epi", "ses-1_dir-PA_epi"], 1),
        (["ses-1_phasediff", "ses-1_dir-PA_bold"], None),
    ],
)
def test_each_linked_scan_is_used_or_named(tmp_path, link, scans, used):
    add(tmp_path, "ses-1_dir-AP_dwi", **{link: "pepolar"})
    for name in scans:
        add(tmp_path, name, 0, B0FieldIdentifier=["pepolar"])
    files, text = said(tmp_path)
    assert names(files)[1:] == ([] if used is None else [scans[used]])
    text += str(read_study(tmp_path).subjects[0].unread)
    assert [name in text for name in scans] == [index != used for index in range(len(scans))]


def test_each_run_that_is_left_out_has_its_own_reason(tmp_path):
    add(tmp_path, "run-1_dwi", 12, PhaseEncodingDirection="i", EchoTime=0.08)
    add(tmp_path, "run-2_dwi", PhaseEncodingDirection="i", EchoTime=0.1)
    add(tmp_path, "run-3_dwi", PhaseEncodingDirection="j", EchoTime=0.08)
    add(tmp_path, "run-4_dwi", PhaseEncodingDirection="i-", EchoTime=0.08)
    add(tmp_path, "epi", 0, PhaseEncodingDirection="i-", IntendedFor=[])
    text = said(tmp_path, pair=False)[1]
    reasons = {
        "2_dwi": "its echo time",
        "3_dwi": "its phase axis",
        "4_dwi": "it has the opposite",
        "epi": "no Int",
    }
    assert all(f"{name}.nii is left out, as {reason}" in text for name, reason in reasons.items())


def test_a_label_alone_makes_no_scanner_map(tmp_path):
    add(tmp_path, "acq-isotropic_dwi")
    add(tmp_path, "acq-ADC_dwi", 0)
    files, text = said(tmp_path)
    assert names(files) == ["acq-isotropic_dwi"] and "acq-ADC_dwi.nii is left out, as it is a map" in text


@pytest.mark.parametrize(
    ("label", "ingredient", "enhanced"),
    [
        *[(f"acq-{label}", None, True) for label in ("gad", "mprageGd", "postcontrast", "T1c", "CE")],
        *[(f"acq-{label}", None, False) for label in ("pregad", "noncontrast", "GDC", "space", "mprage")],
        *[("acq-a", "GADOLINIUM", True), ("acq-gad", "NONE", False), ("ce-none", None, False)],
    ],
)
def test_a_contrast_agent_is_known_from_the_sidecar_or_the_name(tmp_path, label, ingredient, enhanced):
    add(tmp_path, f"{label}_T1w", 0, ContrastBolusIngredient=ingredient)
    (tmp_path / "t.csv").write_text(f"id,t1w\na,sub-01/anat/sub-01_{label}_T1w.nii\n")
    for source in (tmp_path, tmp_path / "t.csv"):
        assert ("contrast agent" in str(read_study(source).subjects[0].notes)) == enhanced
    add(tmp_path, "run-2_T1w", 0)
    assert ("run-2" in read_study(tmp_path).subjects[0].t1w.name) == enhanced


def test_a_session_with_only_a_flair_borrows_the_plain_t1w(tmp_path):
    for name in ("ses-1_ce-gad_T1w", "ses-2_T1w", "ses-3_FLAIR", "ses-3_PDw", "ses-4_bold"):
        add(tmp_path, name, 0)
    first, _, last = read_study(tmp_path).subjects
    assert (last.t1w.name, last.contrasts["flair"].name) == ("sub-01_ses-2_T1w.nii", "sub-01_ses-3_FLAIR.nii")
    assert [path.name for path in first.unread] == ["sub-01_ses-3_PDw.nii", "sub-01_ses-4_bold.nii"]
