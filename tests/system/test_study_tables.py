"""Tables as FreeSurfer, R, pandas and the large studies write them, and the slips that go with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.cohorts import read, write

RNG = np.random.default_rng(0)
IS_CASE = np.arange(16) % 2 == 1
STUDY = pd.DataFrame(
    {
        "participant_id": [f"s{1000 + number}" for number in range(16)],
        "group": np.where(IS_CASE, "patient", "control"),
        "volume": (3500 + 200 * RNG.normal(size=16) + 300 * IS_CASE).round(1),
    }
)
EXPECTED = stats.ttest_ind(STUDY.volume[~IS_CASE], STUDY.volume[IS_CASE], equal_var=False).statistic
SHUFFLED = STUDY.iloc[RNG.permutation(16)]


def t_of(frugal, command, folder, *arguments):
    result = frugal(command, *arguments, "-o", folder / "out")
    return read(result.out / ("stat.tsv" if command == "permtest" else "t.tsv")).iloc[:, -1].tolist(), result


@pytest.mark.parametrize("command", ["permtest", "online-stats"])
@pytest.mark.parametrize("header", ["Measure:volume", "lh.aparc.thickness", "Patient", "eid", "RID"])
def test_ids_are_matched_under_any_header(frugal, tmp_path, command, header):
    digits = slice(None) if header == "Patient" else slice(1, None)
    measures = write(
        tmp_path / "measures.txt", {header: STUDY.participant_id.str[digits], "volume": STUDY.volume}
    )
    people = write(
        tmp_path / "people.tsv",
        {"participant_id": SHUFFLED.participant_id.str[digits], "group": SHUFFLED.group},
    )
    found, _ = t_of(
        frugal, command, tmp_path, measures, "--participants", people, "--groups", "control,patient"
    )
    assert found == pytest.approx([EXPECTED])


def test_tables_matched_by_order_are_never_silent(frugal, tmp_path):
    measures = write(tmp_path / "measures.tsv", {"code": STUDY.index, "volume": STUDY.volume})
    arguments = (measures, "--feature", "volume", "--participants")
    in_order = write(tmp_path / "people.tsv", {"code": STUDY.index, "group": STUDY.group})
    found, result = t_of(frugal, "permtest", tmp_path, *arguments, in_order)
    assert found == pytest.approx([EXPECTED]) and "taken to be in the same order" in result.stderr
    shuffled = write(tmp_path / "people.tsv", {"code": SHUFFLED.index, "group": SHUFFLED.group})
    assert (
        "different orders by 'code'"
        in frugal("permtest", *arguments, shuffled, "-o", tmp_path / "out", code=2).stderr
    )


@pytest.mark.parametrize("separator", [" ", "\t"])
@pytest.mark.parametrize("row_names", ["numbers", "ids", None])
def test_tables_from_r(frugal, tmp_path, separator, row_names):
    table = STUDY.set_index("participant_id") if row_names == "ids" else STUDY.set_index(STUDY.index + 1)
    table.to_csv(
        path := tmp_path / "r.txt", sep=separator, quoting=2, index=bool(row_names), index_label=False
    )
    assert t_of(frugal, "permtest", tmp_path, path)[0] == pytest.approx([EXPECTED])


def test_groups_that_pandas_wrote_as_floats(frugal, tmp_path):
    table = write(tmp_path / "study.tsv", STUDY.assign(group=IS_CASE * 1.0))
    assert t_of(frugal, "permtest", tmp_path, table, "--groups", "0,1")[0] == pytest.approx([EXPECTED])


def test_a_column_of_formatted_numbers_is_not_dropped_in_silence(frugal, tmp_path):
    table = write(tmp_path / "study.tsv", STUDY.assign(other=STUDY.volume.map("{:,}".format)))
    assert "thousands separators" in frugal("permtest", table, "-o", tmp_path / "out", code=2).stderr
    table = write(tmp_path / "study.tsv", STUDY.assign(other=STUDY.volume.map("{} mm3".format)))
    assert "plain numbers: the columns other" in frugal("permtest", table, "-o", tmp_path / "out").stderr


def test_coded_elements_and_respelt_categories_are_pointed_out(frugal, tmp_path):
    study = STUDY.assign(
        site=np.arange(16) % 3 + 1, sex=[*"MMFF" * 2, *["male", "male", "female", "female"] * 2]
    )
    options = ("--feature", "volume", "--covariates", "site,sex", "-o", tmp_path / "out")
    first = frugal("online-stats", write(tmp_path / "first.tsv", study[:8]), *options)
    assert "site is fitted as one slope" in first.stderr and "categories:" not in first.stderr
    later = frugal("online-stats", write(tmp_path / "later.tsv", study[8:]), *options, "--update", first.out)
    assert "new categories: sex female, sex male" in later.stderr


def test_a_forgotten_update_loses_nothing(frugal, tmp_path):
    out, (first, later) = tmp_path / "out", (write(tmp_path / f"{n}.tsv", STUDY[n : n + 8]) for n in (0, 8))
    for _ in range(2):
        assert "other subject" not in frugal("online-stats", first, "-o", out).stderr
    kept = out / ".frugal" / "replaced"
    assert f"--update {kept}" in frugal("online-stats", later, "-o", out).stderr
    assert frugal("online-stats", later, "--update", kept, "-o", out).metrics["subjects"] == 16
    assert read(out / "mean.tsv").iloc[0, -1] == pytest.approx(STUDY.volume.mean())


def test_too_few_draws_for_fdr_and_unpaired_visits_name_their_cure(frugal, tmp_path):
    values = np.random.default_rng(1).normal(size=(16, 3000))
    values[IS_CASE, :5] += 9
    np.save(stack := tmp_path / "stack.npy", values)
    people = write(tmp_path / "people.tsv", STUDY)
    result = frugal(
        "permtest", stack, "--participants", people, "--permutations", 200, "-o", tmp_path / "out"
    )
    assert result.metrics["significant_fdr"] < result.metrics["significant_fwe"]
    assert "For FDR, raise --permutations" in result.stderr
    visits = write(tmp_path / "visits.tsv", STUDY.assign(participant_id=np.arange(16) // 2))
    assert "add --paired" in frugal("permtest", visits, "-o", tmp_path / "out", code=2).stderr


def test_landmarks_named_by_r_with_the_groups_reversed(frugal, tmp_path):
    shapes = np.array([0, 0, 9, 0, 9, 9, 0, 9]) + np.random.default_rng(2).normal(size=(16, 8)) / 3
    columns = {f"X{i // 2 + 1}.{'XY'[i % 2]}": shapes[:, i] for i in range(8)}
    table = write(tmp_path / "shapes.tsv", STUDY.assign(**columns))
    options = ("--groups", "patient,control", "--align", "none", "--draws", 200)
    result = frugal("landmark-detect", table, *options, "-o", tmp_path / "out")
    assert "Taking patient as controls" in result.stderr
    aligned = read(result.out / "aligned.tsv").sort_values(["participant_id", "landmark"])
    np.testing.assert_allclose(aligned[["x", "y"]].to_numpy().reshape(16, 8), shapes)
