"""The record of preprocessing, by which a subject is compared with a reference's controls."""

import json
from dataclasses import fields
from types import SimpleNamespace

import pytest

from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.options.declaration import parameters
from frugal_cli.options.preprocess import PreprocessOptions, ProcessingOptions
from frugal_cli.runtime.messages import collect_warnings
from frugal_cli.workflows.preprocess.subject import _preprocessing
from frugal_cli.workflows.shared.preprocessing import check_preprocessing
from tests.cohorts import write

RECORDED = [one for one in parameters(PreprocessOptions) if one.option.recorded_as]
OF_0_1_0 = {"revision": 1, "denoise_t1w": True}
OF_0_2_0 = {
    **{"revision": 3, "denoise_t1w": True, "resolution": None, "dwi_denoising": False},
    **{"dwi_motion_correction": True, "dwi_eddy_correction": True, "dwi_susceptibility": "none"},
}


def record(**options):
    """That of a subject with a diffusion scan in one known phase-encoding direction."""
    diffusion = SimpleNamespace(main=SimpleNamespace(runs=[SimpleNamespace(phase=(0, 1, 0))]), reverse=None)
    return _preprocessing(SimpleNamespace(diffusion=diffusion, origin={}), ProcessingOptions(**options))


def compare(folder, records, usual=None, features=("t1w", "fa")):
    for number, one in enumerate(records):
        (folder / f"s{number}.json").write_text(json.dumps({"Preprocessing": one}))
    rows = [{"participant_id": f"s{number}", "t1w": f"s{number}.nii.gz"} for number in range(len(records))]
    with collect_warnings() as warnings:
        check_preprocessing(read_cohort(write(folder / "cohort.tsv", rows)), features, usual)
    return " ".join(warnings)


def test_every_option_is_recorded_or_declared_to_change_no_feature():
    undeclared = {one.name for one in parameters(PreprocessOptions) if one.option.recorded_as is None}
    assert undeclared == {"source", "out", "participant_label"}, "Give the option a `recorded_as`."
    assert {one.name for one in RECORDED} <= {field.name for field in fields(ProcessingOptions)}


@pytest.mark.parametrize("parameter", RECORDED, ids=lambda one: one.name)
def test_a_subject_with_another_value_of_a_recorded_option_is_named(tmp_path, parameter):
    others = parameter.choices or ([False, True] if bool in parameter.types else [2.0])
    changed = record(**{parameter.name: next(one for one in others if one != parameter.default)})
    key = parameter.option.recorded_as
    assert f"{key} is {changed[key]}, not {record()[key]}" in compare(tmp_path, [changed], record())
    assert bool(compare(tmp_path, [changed], record(), ["t1w"])) != key.startswith("dwi_")


def test_what_an_earlier_release_did_not_record_is_not_compared(tmp_path):
    now = record(coregister=False, b0_threshold=10.0, replace_slices=False) | {"revision": 3}
    assert OF_0_2_0.items() < now.items()
    assert compare(tmp_path, [now], OF_0_2_0) == compare(tmp_path, [OF_0_2_0], now) == ""
    assert compare(tmp_path, [OF_0_2_0, now, OF_0_2_0]) == compare(tmp_path, [OF_0_1_0], OF_0_1_0) == ""
    assert "(revision is 1, not 3)" in compare(tmp_path, [OF_0_1_0], now)


def test_an_odd_subject_is_named_in_a_cohort_of_two_releases(tmp_path):
    usual, odd = (record(coregister=value) | {"revision": 3} for value in (True, False))
    said = compare(tmp_path, [OF_0_2_0] * 3 + [odd, usual, usual])
    assert "(dwi_coregister is False, not True)" in said and ": s3." in said


def test_another_route_or_b_value_is_named_with_its_own_cure(tmp_path):
    raw, taken = OF_0_2_0 | {"dwi_b_values": "1000"}, OF_0_2_0 | {"t1w_from": "fMRIPrep"}
    assert "(t1w_from is fMRIPrep, not the raw scan)" in compare(tmp_path, [taken], OF_0_2_0)
    assert ": s2. Start everyone from" in compare(tmp_path, [raw, raw, taken])
    assert "(t1w_from is the raw scan, not fMRIPrep)" in compare(tmp_path, [raw], taken)
    other = raw | {"dwi_b_values": "2500", "dwi_from": "QSIPrep"}
    said = compare(tmp_path, [other], raw)
    assert "is 2500, not 1000, dwi_from is QSIPrep" in said and "frugal preprocess" not in said
    assert compare(tmp_path, [other], raw, ["t1w"]) == compare(tmp_path, [{}], taken) == ""
