"""A person with several sessions, or a stack that has grown, does not pass for more people."""

import numpy as np
import pytest
from scipy import stats

from tests.cohorts import make_cohort, read, write

SMALL = ("--components", 2)


def session_ids(people, sessions=2):
    return [f"sub-{person:02}_ses-{session + 1}" for person in range(people) for session in range(sessions)]


def person(identifier):
    return identifier.split("_")[0]


@pytest.fixture(scope="module")
def controls(tmp_path_factory):
    table = make_cohort(tmp_path_factory.mktemp("sessions"), "c", 24)
    return write(table, read(table).assign(participant_id=session_ids(12), group="control"))


@pytest.mark.slow
def test_people_are_held_out_whole_also_in_an_update(frugal, controls, tmp_path):
    held = frugal("fit-reference", controls, *SMALL, "-o", tmp_path / "all").metrics["held_out"]
    assert len(held) == 6 and len(set(map(person, held))) == 3
    rows = read(controls)
    first, second = (write(controls.with_name(f"visit{n}.tsv"), rows[n::2]) for n in (0, 1))
    frugal("fit-reference", first, *SMALL, "-o", tmp_path / "parts")
    updated = frugal("fit-reference", second, "--update", tmp_path / "parts", "-o", tmp_path / "parts")
    assert sorted(updated.metrics["held_out"]) == sorted(held)


def test_a_spatial_reference_counts_people_and_a_label_takes_every_session(frugal, controls, tmp_path):
    fitted = frugal("fit-reference", controls, *SMALL, "--spatial", "-o", tmp_path / "model")
    assert (fitted.metrics["controls"], fitted.metrics["people"]) == (24, 12)
    assert len(fitted.metrics["holdout_fpr_spread"]["by_subject"]) == 12
    for label, expected in (("03", ["sub-03_ses-1", "sub-03_ses-2"]), ("sub-04_ses-2", ["sub-04_ses-2"])):
        maps = frugal("detect", fitted.out, controls, "--participant-label", label, "-o", tmp_path / label)
        assert read(maps.out / "subjects.tsv").participant_id.tolist() == expected


def test_evaluate_splits_people(frugal, controls, tmp_path):
    frugal("evaluate", controls, *SMALL, "--folds", 3, "--train-size", 7, "-o", tmp_path)
    tested = read(tmp_path / "subjects.tsv")
    sessions = tested.groupby(["fold", tested.participant_id.map(person)]).size()
    assert sessions.tolist() == [2] * (3 * 5)


def two_groups(command, folder, groups):
    """The arguments for 8 people with 2 sessions each."""
    rng, ids = np.random.default_rng(0), session_ids(8)
    people = write(folder / "people.tsv", {"participant_id": ids, "group": groups})
    if command == "landmark-detect":
        shapes = np.array([0, 0, 9, 0, 9, 9, 0, 9]) + rng.normal(size=(16, 8)) / 3
        columns = {f"{'xy'[i % 2]}{i // 2 + 1}": shapes[:, i] for i in range(8)}
        return [write(folder / "shapes.tsv", read(people).assign(**columns)), "--draws", 200]
    values = rng.normal(size=(16, 4, 3)) / 5 + [0, 0, 1]
    if command == "shrink-fm":
        values = values[..., None] * values[..., None, :] + np.eye(3)
    np.save(folder / "stack.npy", values)
    return [folder / "stack.npy", "--participants", people, *(["--repeats", 2] * (command == "ipga"))]


@pytest.mark.parametrize("command", ["permtest", "shrink-fm", "ipga", "landmark-detect"])
def test_sessions_are_refused_within_a_group_and_named_across_groups(frugal, tmp_path, command):
    arguments = two_groups(command, tmp_path, ["a"] * 8 + ["b"] * 8)
    refused = frugal(command, *arguments, "--groups", "a,b", "-o", tmp_path / "out", code=2)
    assert "several sessions of sub-00, sub-01" in refused.stderr
    arguments = two_groups(command, tmp_path, ["a", "b"] * 8)
    assert (
        "independent people: sub-00"
        in frugal(command, *arguments, "--groups", "a,b", "-o", tmp_path / "out").stderr
    )


def test_online_stats_warns_of_its_t(frugal, tmp_path):
    arguments = two_groups("online-stats", tmp_path, ["a"] * 8 + ["b"] * 8)
    assert "each session" not in frugal("online-stats", *arguments, "-o", tmp_path / "mean").stderr
    assert (
        "each session of sub-00"
        in frugal("online-stats", *arguments, "--groups", "a,b", "-o", tmp_path / "t").stderr
    )


def test_sessions_are_the_pairs_in_any_row_order(frugal, tmp_path):
    rng = np.random.default_rng(1)
    values, order = rng.normal(size=(8, 2)) + 5 * rng.normal(size=(8, 1)), rng.permutation(16)
    rows = {"participant_id": np.array(session_ids(8)), "group": np.tile(["a", "b"], 8), "x": values.ravel()}
    table = write(tmp_path / "visits.tsv", {name: column[order] for name, column in rows.items()})
    result = frugal("permtest", table, "--paired", "-o", tmp_path / "out")
    assert result.metrics["statistic"] == pytest.approx(stats.ttest_rel(*values.T).statistic)


@pytest.mark.parametrize("command", ["ifme", "ipga"])
@pytest.mark.parametrize("decimals", [1, 15])
def test_a_stack_with_no_ids_may_grow(frugal, tmp_path, command, decimals):
    points = (np.random.default_rng(0).normal(size=(30, 3)) / 8 + [0, 0, 1]).round(decimals)
    points[25] = points[3]
    np.save(stack := tmp_path / "stack.npy", points[:20])
    parts = frugal(command, stack, "-o", tmp_path / "parts").out
    np.save(stack, points)
    assert frugal(command, stack, "--update", parts, "-o", parts).metrics["subjects"] == 30
    whole = frugal(command, stack, "-o", tmp_path / "whole").out
    np.testing.assert_allclose(np.load(parts / "mean.npy"), np.load(whole / "mean.npy"), atol=1e-12)
