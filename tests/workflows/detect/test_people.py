"""The person is the unit of a reference, and a control is recognised by its scan."""

import json

import numpy as np
import pytest

from tests.cohorts import read, write
from tests.workflows.detect.phantoms import BRAIN, SHAPE, brain, cohort

PEOPLE = 12


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("people")


@pytest.fixture(scope="module")
def scans(folder):
    """Each person twice, with next to no difference, under IDs that say nothing of it."""
    rng = np.random.default_rng(0)
    ages = rng.uniform(30, 70, PEOPLE).round()
    first = [brain(rng, age) for age in ages]
    second = [image + 1e-4 * rng.standard_normal(SHAPE) * BRAIN for image in first]
    people = [f"P{number:02}" for number in range(PEOPLE)]
    table = cohort(folder, "s", first + second, person=people * 2, age=[*ages, *ages])
    ids = [f"{visit}{number:02}" for visit in "ab" for number in range(PEOPLE)]
    return read(table).assign(participant_id=ids, session=np.repeat(["1", "2"], PEOPLE))


@pytest.fixture
def fit(frugal, folder, tmp_path):
    def run(rows, *options, out="model"):
        table = write(folder / "controls.tsv", rows)
        return frugal("fit-reference", table, "--features", "t1w", *options, "-o", tmp_path / out)

    return run


@pytest.fixture
def detect(frugal, folder, tmp_path):
    def run(model, rows, *options, out="maps"):
        return frugal(
            "detect", model.out, write(folder / "subjects.tsv", rows), *options, "-o", tmp_path / out
        )

    return run


@pytest.mark.parametrize(("people", "options"), [(PEOPLE, []), (PEOPLE, ["--covariates", "age"]), (4, [])])
def test_a_second_session_is_not_a_second_control(fit, detect, folder, scans, people, options):
    scans = scans[scans.person < f"P{people:02}"]
    once = fit(scans[scans.session == "1"], "--spatial", *options, out="once")
    twice = fit(scans, "--spatial", *options, out="twice")
    assert (twice.metrics["controls"], twice.metrics["people"]) == (2 * people, people)
    assert twice.metrics["threshold"] == pytest.approx(once.metrics["threshold"], rel=0.01)
    subject = read(cohort(folder, "new", [brain(np.random.default_rng(1))], age=50))
    one, other = (
        read(detect(model, subject, out=f"{model.out.name}-maps").out / "subjects.tsv")
        for model in (once, twice)
    )
    columns = ["percent_abnormal", "p_corrected", "focal_p"]
    np.testing.assert_allclose(other[columns], one[columns], rtol=0.05)


def test_the_global_mixture_holds_people_out_whole(fit, scans):
    metrics = fit(scans, "--components", 2).metrics
    held = scans[scans.participant_id.isin(metrics["held_out"])]
    assert (held.person.nunique(), len(held), len(metrics["holdout_fpr_spread"]["by_subject"])) == (3, 6, 3)


def test_an_update_does_not_rank_a_person_twice(fit, scans):
    first = fit(scans[:PEOPLE], "--spatial", out="first")
    updated = fit(scans[PEOPLE : PEOPLE + 2], "--update", first.out)
    assert "repeated-people" in updated.report["warning_codes"]
    with np.load(updated.out / json.loads((updated.out / "model.json").read_text())["arrays"]) as arrays:
        assert len(arrays["null_lesion_masses"]) == len(arrays["null_cluster_masses"]) == PEOPLE


def test_options_name_a_person_for_all_sessions_and_tables_keep_both(fit, detect, scans):
    model = fit(scans, "--exclude", "P00", "--components", 2)
    assert not {"a00", "b00"} & set(model.metrics["control_ids"])
    in_bids = scans[:2].assign(participant_id=["sub-1_ses-1", "sub-2_ses-1"])
    assert detect(model, in_bids, "--participant-label", "1", out="bids").metrics["subjects"] == 1
    subjects = read(detect(model, scans, "--participant-label", "P00").out / "subjects.tsv")
    assert subjects[["participant_id", "person", "session"]].values.tolist() == [
        ["a00", "P00", 1],
        ["b00", "P00", 2],
    ]


@pytest.mark.parametrize(
    ("name", "row", "expected"),
    [
        ("sub-0_ses-1", 0, "subject-in-reference"),
        ("renamed", 0, "subject-in-reference"),
        ("sub-0_ses-1", 7, None),
        ("sub-0_ses-2", PEOPLE, "person-may-be-in-reference"),
    ],
    ids=["the control", "the control renamed", "another study's", "another session"],
)
def test_a_control_is_recognised_by_its_scan(fit, detect, scans, name, row, expected):
    scans = scans[["t1w", "mask"]]
    model = fit(scans[:3].assign(participant_id=[f"sub-{n}_ses-1" for n in range(3)]), "--components", 2)
    codes = detect(model, scans[row : row + 1].assign(participant_id=name)).report["warning_codes"]
    assert [code for code in codes if code.endswith("in-reference")] == [expected] * bool(expected)


def test_evaluate_keeps_a_persons_sessions_on_one_side(frugal, folder, scans, tmp_path):
    table = write(folder / "everyone.tsv", scans)
    frugal("evaluate", table, "--features", "t1w", "--components", 2, "--folds", 3, "-o", tmp_path)
    tested = read(tmp_path / "subjects.tsv").merge(scans)
    assert set(tested.groupby(["fold", "person"]).size()) == {2}


def test_evaluate_learns_nothing_from_the_patients(frugal, folder, scans, tmp_path):
    """Their ages would set the centre and scale of the covariate, and so its shrinkage."""
    found = []
    for age in (50, 5000):
        patients = scans[PEOPLE:][:3].assign(group="patient", age=age, person=None)
        rows = [*scans[:PEOPLE].assign(group="control").to_dict("records"), *patients.to_dict("records")]
        options = ("--features", "t1w", "--spatial", "--covariates", "age", "--train-size", 10, "--folds", 1)
        frugal("evaluate", write(folder / "everyone.tsv", rows), *options, "-o", tmp_path / str(age))
        found.append(read(tmp_path / str(age) / "subjects.tsv").query("group == 'control'"))
    assert found[0].equals(found[1])
