from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from frugal_cli.io.study.bids import read_study
from frugal_cli.io.study.derivatives import Derivatives
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import collect_warnings
from tests.io.saving import TABLE_FORMS


def lay_out(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("{}")


def test_sessions_runs_and_columns(tmp_path):
    lay_out(
        tmp_path,
        "sub-01/ses-a/anat/sub-01_ses-a_run-1_T1w.nii.gz",
        "sub-01/ses-a/anat/sub-01_ses-a_run-2_T1w.nii.gz",
        "sub-01/ses-a/anat/._sub-01_ses-a_T1w.nii.gz",
        "sub-01/ses-b/dwi/sub-01_ses-b_part-mag_dwi.nii",
        "sub-01/ses-b/dwi/sub-01_ses-b_part-phase_dwi.nii",
        "sub-02/ses-a/anat/sub-02_ses-a_T1w.nii",
    )
    (tmp_path / "participants.tsv").write_text(
        "Participant_ID\tgroup\tage\n01\tcontrol\t60\nsub-02\tn/a\t50\n"
    )
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-a\t60\nses-b\t62\n")
    study = read_study(tmp_path)
    first, second, other = study.subjects
    assert [one.id for one in study.subjects] == ["sub-01_ses-a", "sub-01_ses-b", "sub-02"]
    assert "run-1" in first.t1w.name and "the first" in first.notes[0]
    assert second.t1w == first.t1w and "no T1w scan in ses-b" in second.notes[0]
    assert [run.dwi.name for run in second.runs] == ["sub-01_ses-b_part-mag_dwi.nii"]
    assert (second.columns, other.columns) == (
        {"group": "control", "age": "62"},
        {"group": None, "age": "50"},
    )
    assert study.with_labels(["01"]) == [first, second]
    assert study.with_labels(["01_ses-b", "sub-02"]) == [second, other]
    with pytest.raises(InputError, match="03"):
        study.with_labels(["03"])


def test_the_nearest_applicable_gradient_file_is_inherited(tmp_path):
    stem = "sub-01/dwi/sub-01_acq-high_dwi"
    lay_out(
        tmp_path,
        f"{stem}.nii.gz",
        f"{stem}.bvec",
        "dwi.bval",
        "dwi.bvec",
        "acq-high_dwi.bval",
        "acq-low_dwi.bval",
    )
    (tmp_path / "dwi.json").write_text('{"EchoTime": 0.1, "PhaseEncodingDirection": "j"}')
    (tmp_path / f"{stem}.json").write_text('{"PhaseEncodingDirection": "j-"}')
    (subject,) = read_study(tmp_path).subjects
    (run,) = subject.runs
    assert (run.bval, run.bvec) == (tmp_path / "acq-high_dwi.bval", tmp_path / f"{stem}.bvec")
    assert run.metadata() == {"EchoTime": 0.1, "PhaseEncodingDirection": "j-"}
    assert "inherits" in subject.notes[0]


def test_unmatched_participants_are_named(tmp_path):
    lay_out(tmp_path, "sub-01/anat/sub-01_T1w.nii")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-1\t60\n")
    with collect_warnings() as warnings:
        assert read_study(tmp_path).subjects[0].columns == {}
    assert "sub-01" in warnings[0] and "no folder: 1" in warnings[1]


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_tables_as_people_save_them(tmp_path, form):
    rows = [["0506", "a.nii", "d.nii.gz", "Orléans", "f.nii"], ["7", "b.nii", "NA", "", ""]]
    frame = pd.DataFrame(rows, columns=["Subject", "T1W", "DWI", "site", "lesion"])
    first, second = read_study(TABLE_FORMS[form](frame, tmp_path / "t")).subjects
    assert (first.id, first.t1w, first.runs[0].bvec) == ("0506", tmp_path / "a.nii", tmp_path / "d.bvec")
    assert first.columns == {"site": "Orléans", "lesion": str(tmp_path / "f.nii")}
    assert second.runs == ()


def test_a_table_repeats_an_id_only_across_sessions(tmp_path):
    (tmp_path / "t.csv").write_text("id,session,t1w\na,1,x.nii\na,ses-2,y.nii\n")
    assert [one.id for one in read_study(tmp_path / "t.csv").subjects] == ["a_ses-1", "a_ses-2"]
    (tmp_path / "t.csv").write_text("id,t1w\na,x.nii\nsub-a,y.nii\n")
    with pytest.raises(InputError, match="repeated"):
        read_study(tmp_path / "t.csv")


@given(st.text('ab/\\.\t\n,;"-~', max_size=30))
def test_any_table_gives_our_error_or_folders_within_the_output(tmp_path, text):
    (tmp_path / "t.tsv").write_text(f"id\tsession\tt1w\tdwi\n{text}\tx.nii\t{text}")
    with suppress(InputError):
        for subject in read_study(tmp_path / "t.tsv").subjects:
            assert Derivatives.of(subject, tmp_path / "out")["t1w"].resolve().is_relative_to(tmp_path / "out")


@given(st.one_of(st.binary(max_size=12), st.sampled_from([b"[1]", b"3", b'"ab"', b"null"])))
def test_a_damaged_sidecar_gives_our_error(tmp_path, content):
    lay_out(tmp_path, "sub-01/dwi/sub-01_dwi.nii")
    (tmp_path / "dwi.json").write_bytes(content)
    with suppress(InputError):
        assert isinstance(read_study(tmp_path).subjects[0].runs[0].metadata(), dict)
