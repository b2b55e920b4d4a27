"""The tables and images that users bring, through fit-reference, detect and evaluate."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.cohorts import AFFINE, MASK, SHAPE, load, make_cohort, read, save, write
from tests.io.saving import DAMAGE, IMAGE_FORMS, TABLE_FORMS

COMMANDS = ["fit-reference", "detect", "evaluate"]
QUICK = ("--model", "gmm", "--components", 2)


@pytest.fixture(scope="module")
def clean(frugal, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    frugal("fit-reference", make_cohort(folder / "controls", "c", 3), *QUICK, "-o", folder / "model")
    path = make_cohort(folder / "in", "s", 5)
    write(path, read(path).assign(group="contrôle", age=41.5))
    return folder


@pytest.fixture
def table(clean, tmp_path):
    return shutil.copytree(clean / "in", tmp_path / "in") / "s.tsv"


@pytest.fixture(params=COMMANDS)
def run(request, frugal, clean, tmp_path):
    def run(table, *options, **checks):
        before = [clean / "model"] if run.command == "detect" else []
        after = {
            "fit-reference": QUICK,
            "detect": (),
            "evaluate": (*QUICK, "--folds", 1, "--train-size", 2, "--control", "contrôle"),
        }
        return frugal(
            run.command, *before, table, *after[run.command], *options, "-o", tmp_path / "out", **checks
        )

    run.command = request.param
    return run


def figures(result):
    if (result.out / "model.json").exists():
        return [result.metrics["log_likelihood"], result.metrics["voxels"]]
    return list(read(result.out / "subjects.tsv")["percent_abnormal"])


@pytest.fixture
def expected(run, clean, cache={}):  # noqa: B006 (one clean run for each command)
    if run.command not in cache:
        cache[run.command] = figures(run(clean / "in" / "s.tsv"))
    return cache[run.command]


@pytest.mark.parametrize("form", TABLE_FORMS)
@pytest.mark.slow
def test_tables_saved_in_any_way(run, expected, table, form):
    assert figures(run(TABLE_FORMS[form](read(table), table.with_name("other")))) == expected


@pytest.mark.parametrize("id_column", ["Participant_ID", "subject", "subjectID"])
@pytest.mark.slow
def test_names_match_in_any_case(run, expected, table, id_column):
    renamed = read(table).rename(columns={"participant_id": id_column, "fa": "FA", "mask": "Mask"})
    renamed.loc[1, "group"] = "Contrôle"
    assert figures(run(write(table, renamed))) == expected


def test_ids_are_text_and_repeats_are_listed(run, table):
    ids = ["0506", "506", "007", "08", "09"]
    result = run(write(table, read(table).assign(participant_id=ids)))
    if run.command == "fit-reference":
        assert set(result.metrics["control_ids"]) == set(ids)
    else:
        assert set(read(result.out / "subjects.tsv")["participant_id"]) <= set(ids)
    assert (
        "repeated: sub-01, 01"
        in run(write(table, read(table).assign(participant_id=["sub-01", "01", *"abc"])), code=2).stderr
    )


@pytest.mark.parametrize("missing", ["n/a", "NA", ""])
def test_who_lacks_a_feature_is_said(run, table, missing):
    rows = read(table)
    rows.loc[4, "fa"] = missing
    said = (
        "s4 has no fa, and was examined without it."
        if run.command == "detect"
        else "Left out, with no fa in s.tsv: s4."
    )
    assert said in run(write(table, rows)).report["warnings"]


@pytest.mark.slow
def test_awkward_ids_stay_text_and_inside_the_folder(run, table, tmp_path):
    result = run(
        write(table, read(table).assign(participant_id=["../../up", "a/b", "<b>x", "=1+1", ".."])), html=True
    )
    assert {path.name for path in tmp_path.iterdir()} == {"in", "out"}
    assert "<b>x" not in (result.out / "report.html").read_text()
    assert not any(
        line.startswith("=") or "\t=" in line
        for path in result.out.glob("*.tsv")
        for line in path.read_text().splitlines()
    )


@pytest.mark.parametrize("form", IMAGE_FORMS)
@pytest.mark.slow
def test_images_stored_in_any_way(run, expected, table, form):
    rows = read(table)
    for column in ("fa", "mask"):
        rows[column] = [
            IMAGE_FORMS[form](load(table.with_name(name)), AFFINE, table.with_name(f"x_{name[:-7]}")).name
            for name in rows[column]
        ]
    assert figures(run(write(table, rows))) == pytest.approx(expected, abs=1e-6)


def test_nan_background_without_a_mask(run, expected, table):
    for path in table.parent.glob("s*_fa.nii.gz"):
        save(path, np.where(MASK, load(path), np.nan))
    result = run(write(table, read(table).drop(columns="mask")))
    assert figures(result) == expected
    assert "No mask" in result.stderr


def test_nan_in_a_mask_is_outside_and_nan_in_a_feature_is_counted(run, expected, table):
    save(table.with_name("mask.nii.gz"), np.where(MASK, 1, np.nan))
    assert figures(run(table)) == expected
    md = load(table.with_name("s0_md.nii.gz"))
    md[5, 5, 5:8] = np.nan, np.inf, -1e-4
    save(table.with_name("s0_md.nii.gz"), md)
    save(
        table.with_name("s1_fa.nii.gz"),
        np.where(np.indices(SHAPE).sum(axis=0) == 4, 1.2, load(table.with_name("s1_fa.nii.gz"))),
    )
    messages = run(table).stderr
    assert all(
        part in messages
        for part in ("s0: 2 voxels", "s0: md is negative in 1 ", "s1: fa is outside 0 to 1 in 1 ")
    )


def test_a_constant_feature_is_named(run, table):
    for path in table.parent.glob("s*_md.nii.gz"):
        save(path, MASK * 0.001)
    assert (
        ("md has median 0.001 and spread 0" in run(table).stderr)
        if run.command == "detect"
        else ("md is constant" in run(table, code=2).stderr)
    )


def test_other_units_are_named(run, table):
    save(table.with_name("s3_md.nii.gz"), 1000 * load(table.with_name("s3_md.nii.gz")))
    assert "s3: md has median" in run(table).stderr


def test_a_different_grid_is_shown_beside_the_other(run, table):
    save(table.with_name("s2_fa.nii.gz"), load(table.with_name("s2_fa.nii.gz")), AFFINE + np.eye(4, k=3))
    message = run(table, code=1).metrics["failed"]["s2"]
    assert "[3 0 0 -23;" in message and "[3 0 0 -24;" in message


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_named_and_the_others_go_on(run, table, kind):
    damage, words = DAMAGE[kind]
    damage(table.with_name("s1_md.nii.gz"))
    result = run(table, code=1)
    assert list(result.metrics["failed"]) == ["s1"]
    assert words in result.metrics["failed"]["s1"] and "s1_md.nii.gz" in result.stderr
    assert figures(result) and not (result.out / "report.json").exists()


def test_with_no_usable_subject_earlier_results_stay(run, table):
    before = run(table).report
    for path in table.parent.glob("s*_md.nii.gz"):
        DAMAGE["truncated"][0](path)
    assert (
        run(table, code=2).out.joinpath("report.json").read_text()
        == json.dumps(before, indent=2, ensure_ascii=False) + "\n"
    )


def test_oblique_images_with_disagreeing_forms(frugal, clean, table, tmp_path):
    oblique = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.1)) @ AFFINE
    for path in table.parent.glob("*.nii.gz"):
        image = nib.Nifti1Image(load(path).astype(np.float32), oblique)
        image.set_qform(AFFINE, 1, update_affine=False)
        nib.save(image, path)
    result = frugal("detect", clean / "model", table, "-o", tmp_path / "maps")
    header = nib.load(result.out / "s0" / "s0_score.nii.gz").header
    assert "qform and sform disagree" in result.stderr
    for form, code in (header.get_sform(coded=True), header.get_qform(coded=True)):
        assert code and np.allclose(form, oblique, atol=1e-4)


def test_normalize_takes_out_each_subjects_gain(frugal, table, tmp_path):
    def scores():
        frugal("fit-reference", table, *QUICK, "--normalize", "T1w", "-o", tmp_path / "model")
        return figures(frugal("detect", tmp_path / "model", table, "-o", tmp_path / "maps"))

    before = scores()
    save(table.with_name("s2_t1w.nii.gz"), 8 * load(table.with_name("s2_t1w.nii.gz")))
    assert scores() == before
