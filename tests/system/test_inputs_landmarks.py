"""Landmark files through both commands, unaligned, so that no fit hides a wrong scale or sign."""

import numpy as np
import pytest

from tests.cohorts import read, write
from tests.io.landmarks import landmark_files as formats
from tests.io.saving import DAMAGE
from tests.system.input_studies import LANDMARKS, cases
from tests.system.input_studies import study as study
from tests.workflows.test_landmark_commands import SHAPES

both = cases(*LANDMARKS)
FLAT = SHAPES[..., :2]
TPS, NTS, MORPHOLOGIKA = formats.tps(FLAT), formats.nts(SHAPES), formats.morphologika(SHAPES)


def run_text(study, name, text, **checks):
    (study.folder / name).write_text(text)
    people = {"participant_id": formats.ids_of(SHAPES), "group": study.rows.group}
    options = ("--participants", write(study.folder / "people.tsv", people), "--align", "none")
    return study.run(*options, source=study.folder / name, **checks)


def assert_read_as(result, shapes):
    """landmark-average is given the controls alone."""
    found = read(result.out / "aligned.tsv")[list("xyz"[: shapes.shape[2]])].to_numpy()
    used = shapes if result.report["command"] == "landmark-detect" else shapes[: len(shapes) - 5]
    np.testing.assert_allclose(found, used.reshape(-1, shapes.shape[2]), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "dimensions"), [("wide.csv", 2), ("long.csv", 2), ("all.tps", 2), ("all.tps", 3)]
)
@both
def test_dimensions_and_scales(study, name, dimensions):
    shapes = SHAPES[..., :dimensions]
    assert_read_as(run_text(study, name, formats.WHOLE_COHORT[name](shapes)), shapes)


@both
def test_a_file_a_subject_in_either_coordinate_system(study):
    for (name, text), shape in zip(formats.ONE_SUBJECT.items(), SHAPES, strict=True):
        (study.folder / name).write_text(text(shape))
    rows = study.rows.assign(points=list(formats.ONE_SUBJECT))
    if study.command == "landmark-average":
        rows["group"] = "contrôle"
    found = read(study.run("--align", "none", source=rows).out / "aligned.tsv")
    np.testing.assert_allclose(found[["x", "y", "z"]], SHAPES.reshape(-1, 3), atol=1e-9)


@both
def test_a_file_with_another_count_of_landmarks_is_named(study):
    study.file(2).write_text(formats.fcsv(SHAPES[2, :5]))
    message = study.run(code=2).stderr
    assert "6 landmarks" in message and "s2.fcsv" in message and "has 5" in message


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.tps", TPS.replace("SCALE=0.25", "SCALE=", 1), "line 10: SCALE= is empty"),
        ("a.tps", TPS.removesuffix("SCALE=0.25\n"), "line 91: this specimen has no SCALE="),
        ("a.tps", formats.tps(SHAPES).replace("LM3", "LM"), "line 2: 3 coordinates, not 2"),
        ("a.nts", NTS.rsplit(" ", 2)[0], "2 short"),
        ("a.nts", NTS + "1 2 3\n", "header"),
        ("a.txt", MORPHOLOGIKA.replace("[individuals]\n10", "[individuals]\n11"), "60 points"),
        ("a.txt", MORPHOLOGIKA.replace("[landmarks]\n6", "[landmarks]\n5"), "60 points"),
    ],
    ids=["empty scale", "some scales", "LM in 3-D", "NTS short", "NTS long", "individuals", "landmarks"],
)
@both
def test_a_file_at_odds_with_its_header_is_refused(study, name, text, cause):
    result = run_text(study, name, text, code=2)
    assert name in result.stderr and cause in result.stderr and not result.out.exists()


@pytest.mark.parametrize("name", ["listed.nts", "morphologika.txt"])
@both
def test_a_missing_code_is_no_coordinate(study, name):
    shapes = SHAPES.copy()
    shapes[1, 2] = 9999
    result = run_text(study, name, formats.WHOLE_COHORT[name](shapes).replace("-999 DIM", "9999 DIM"))
    assert_read_as(result, np.delete(SHAPES, 1, axis=0))
    assert "s02 (landmark 3)" in result.stderr


@both
def test_a_subject_in_other_units_is_named(study):
    study.file(2).write_text(formats.fcsv(SHAPES[2] / 10))
    result = study.run("--align", "rigid")
    assert result.metrics["outliers"] == ["s2"] and "s2" in " ".join(result.report["warnings"])


@pytest.mark.parametrize("fault", ["LFS pointer", "annex pointer", "dead link"])
@both
def test_a_file_that_stands_in_for_the_data_is_named(study, fault):
    spoil, cause = DAMAGE[fault]
    spoil(study.file(2))
    message = study.run(code=2).stderr
    assert "s2.fcsv" in message and cause in message


@both
def test_a_file_cut_inside_its_last_coordinate_is_refused(study):
    text = study.file(2).read_text()
    study.file(2).write_text(text[: text.rindex(",0,0,0,1") - 2])
    result = study.run(code=2)
    assert "s2.fcsv" in result.stderr and "line 9" in result.stderr
