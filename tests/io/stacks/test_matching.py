"""A study that is shuffled, relabelled or saved in another way is the same study."""

import itertools

import numpy as np
import pandas as pd
import pytest

from frugal_cli.io.formats.matrices import read_matrix
from frugal_cli.io.formats.tables import read_table
from frugal_cli.io.stacks.stack import open_stack
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import collect_warnings
from tests.io.saving import TABLE_FORMS
from tests.io.stacks.loading import load

NODES, SUBJECTS = 7, 6
LABELS = {
    "words": [f"Left-area {letter}" for letter in "gbadcfe"],
    "atlas": [1002, 17, 53, 2035, 10, 49, 1028],
    "from one": list(range(1, NODES + 1)),
}
SEPARATORS = [{"sep": ","}, {"sep": "\t", "na_rep": "n/a"}, {"sep": ";", "decimal": ",", "na_rep": "NA"}]
MATRIX_FORMS = {
    "pandas": lambda frame, path, **how: frame.to_csv(path, **how),
    "named corner": lambda frame, path, **how: frame.to_csv(path, index_label="Node", **how),
    "R": lambda frame, path, **how: frame.to_csv(path, index_label=False, **how),
    "header only": lambda frame, path, **how: frame.to_csv(path, index=False, **how),
    "rows only": lambda frame, path, **how: frame.to_csv(path, header=False, **how),
    "columns shuffled": lambda frame, path, **how: frame.iloc[:, ::-1].to_csv(path, **how),
}


def cohort_of(folder, frames, write):
    for number, frame in enumerate(frames):
        write(frame, folder / f"{number}.csv")
    rows = "".join(f"s{number},{number}.csv\n" for number in range(len(frames)))
    (folder / "cohort.csv").write_text(f"id,file\n{rows}")
    with collect_warnings() as warnings:
        stack = open_stack(folder / "cohort.csv", features=["file"])
        return load(stack), stack.layout, {warning.code: warning for warning in warnings}


def networks(rng, counts):
    if counts:
        upper = np.triu(rng.integers(0, 5000, (SUBJECTS, NODES, NODES)), 1)
        return upper + upper.swapaxes(1, 2)
    values = np.array([np.corrcoef(rng.normal(size=(NODES, 20))) for _ in range(SUBJECTS)]).round(5)
    for subject, node in enumerate([0, 3, NODES - 1]):
        values[subject, node] = values[subject, :, node] = np.nan
    return values


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("form", MATRIX_FORMS)
def test_matrices_are_matched_by_their_labels(tmp_path, form, labels, counts):
    names = LABELS[labels]
    for seed, how in itertools.product(range(2), SEPARATORS):
        rng = np.random.default_rng(seed)
        truth = networks(rng, counts)
        orders = [np.arange(NODES), *(rng.permutation(NODES) for _ in truth[1:])]
        frames = [pd.DataFrame(m, names, names).iloc[o, o] for m, o in zip(truth, orders, strict=True)]
        values, layout, warnings = cohort_of(
            tmp_path, frames, lambda f, p, how=how: MATRIX_FORMS[form](f, p, **how)
        )
        np.testing.assert_array_equal(values, truth, err_msg=str(how))
        assert layout.labels[0] == list(map(str, names)) and "matched-by-name" in warnings


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("how", [*SEPARATORS, {"sep": " ", "na_rep": "nan"}])
def test_bare_matrices_keep_their_shape(tmp_path, how, counts):
    truth = networks(np.random.default_rng(0), counts)
    frames = list(map(pd.DataFrame, truth))
    for labelled in (False, True):
        values, _, warnings = cohort_of(
            tmp_path, frames, lambda f, p, on=labelled: f.to_csv(p, header=on, index=on, **how)
        )
        np.testing.assert_array_equal(values, truth)
        assert not warnings


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("keys", [["tractID", "nodeID"], ["bundle name", "position"], ["label"], ["Area"]])
def test_profiles_are_matched_by_name_and_gaps_are_missing(tmp_path, keys, index):
    rng = np.random.default_rng(1)
    elements = (
        list(itertools.product(["CST", "ARC"], range(5)))
        if len(keys) == 2
        else [[7 * n + 3] for n in range(10)]
    )
    truth = rng.uniform(size=(SUBJECTS, 10)).round(4)
    frames = [
        pd.DataFrame(elements, columns=keys).assign(subjectID=100 + number, fa=row)
        for number, row in enumerate(truth)
    ]
    frames[1:] = [frame.sample(frac=1, random_state=rng).reset_index(drop=True) for frame in frames[1:]]
    truth[2][truth[2] == frames[2].fa.iloc[-1]] = np.nan
    frames[2] = frames[2].iloc[:-1]
    values, _, warnings = cohort_of(tmp_path, frames, lambda frame, path: frame.to_csv(path, index=index))
    np.testing.assert_array_equal(values, truth)
    assert "2.csv" in warnings["missing-values"]


def test_files_of_another_atlas_are_refused(tmp_path):
    frames = [pd.DataFrame(np.eye(3) / 2, list(names), list(names)) for names in ("abc", "xyz")]
    with pytest.raises(InputError, match="has the labels x, y, z"):
        cohort_of(tmp_path, frames, pd.DataFrame.to_csv)


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_a_long_table_in_any_order_and_form(tmp_path, form):
    rng = np.random.default_rng(len(form))
    keys = ["subject", "tract", "hemisphere", "node"]
    cells = itertools.product(["s1", "s2", "s3"], ["CST", "ARC"], ["lh", "rh"], [0, 1, 2, 10])
    frame = pd.DataFrame(cells, columns=keys).assign(fa=rng.uniform(size=48).round(4))
    frame["group"] = frame.subject.map({"s1": "a", "s2": "b", "s3": "b"}).where(frame.node == 2)
    shuffled = frame.sample(frac=1, random_state=rng).reset_index(drop=True)[rng.permutation(frame.columns)]
    stack = open_stack(TABLE_FORMS[form](shuffled, tmp_path / "long"), set_aside=["group"])
    found = pd.DataFrame(load(stack).T, columns=stack.ids).assign(**stack.layout.keys).astype({"node": int})
    merged = frame.merge(found.melt(keys[1:], var_name="subject"))
    assert len(merged) == 48 and (merged.fa == merged.value).all()
    assert list(stack.layout.keys)[-1] == "node" and stack.groups("group", None)["a"] == [
        stack.ids.index("s1")
    ]
    assert found.groupby(keys[1:3]).node.is_monotonic_increasing.all()


@pytest.mark.parametrize(
    ("column", "message"), [("session", "twice"), ("group", "has group 2 here and 1 above")]
)
def test_sessions_and_groups_are_no_elements(tmp_path, column, message):
    regions = "xx" if column == "session" else "xy"
    rows = [f"{name},{region},{visit},0.5" for name in "ab" for visit, region in enumerate(regions, 1)]
    (tmp_path / "t.csv").write_text("\n".join([f"id,region,{column},fa", *rows]))
    with pytest.raises(InputError, match=message):
        open_stack(tmp_path / "t.csv", features=["fa"], set_aside=["group"])


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_csv(path),
        lambda frame, path: frame.to_csv(path, sep="\t", index_label=False),
        lambda frame, path: frame.to_csv(path, index_label="ScanID"),
        lambda frame, path: frame.rename("sub-{}".format).to_csv(path, header=False),
    ],
)
@pytest.mark.parametrize("columns", [list("abcd"), [17, 53, 10, 49]])
def test_numbers_that_are_labels_are_not_data(tmp_path, write, columns):
    truth = np.random.default_rng(2).uniform(size=(5, 4)).round(4)
    write(pd.DataFrame(truth, [507, 501, 520, 503, 511], columns), tmp_path / "t.csv")
    (tmp_path / "p.csv").write_text("id,group\n501,a\n503,a\n507,b\n511,b\n520,b")
    stack = open_stack(tmp_path / "t.csv", participants=tmp_path / "p.csv")
    np.testing.assert_array_equal(load(stack), truth)
    assert stack.groups("group", None) == {"a": [1, 3], "b": [0, 2, 4]}


@pytest.mark.parametrize(
    ("values", "missing", "code"),
    [
        ([100, 120, -9999, 90, 85, 101], [2], "missing-codes"),
        ([1.4e6, -9999.0, 1.6e6, 1.5e6], [1], "missing-codes"),
        ([-0.3, 0.2, -999, 999], [2, 3], "missing-codes"),
        ([1, 2, 2, 999], [3], "missing-codes"),
        ([21, 25, 30, 28, 22, 99], [], "possible-missing-codes"),
        ([3000.5, 7100.25, 9999], [], "possible-missing-codes"),
        ([950, 999, 1020, 870], [], None),
        ([-1500, -999, 300], [], None),
        ([-1, 1, 1, -1], [], None),
    ],
)
def test_missing_codes(tmp_path, values, missing, code):
    pd.DataFrame({"x": values}).to_csv(tmp_path / "t.csv", index=False)
    with collect_warnings() as warnings:
        found = read_table(tmp_path / "t.csv").numbers("x")
    assert list(np.flatnonzero(np.isnan(found))) == missing
    assert [warning.code for warning in warnings] == [code] * bool(code)


def test_everyone_outside_the_groups_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("id,group,x\np,patient,1\nq,patient.,2\nr,control,3\ns,sibling,5")
    with collect_warnings() as warnings:
        open_stack(tmp_path / "t.csv").groups("group", ["patient", "control"])
    said = {warning.code: warning for warning in warnings}
    assert "'patient.' (q)" in said["similar-groups"] and "'sibling' (s)" in said["subjects-left-out"]


@pytest.mark.parametrize("how", SEPARATORS)
def test_rows_longer_than_csv_takes_for_a_cell(tmp_path, how):
    truth = np.random.default_rng(3).uniform(size=(3, 7200))
    pd.DataFrame(truth, list("abc")).add_prefix("e").to_csv(tmp_path / "t.csv", **how)
    np.testing.assert_array_equal(load(open_stack(tmp_path / "t.csv")), truth)


def test_titles_above_a_subjects_matrix(tmp_path):
    (tmp_path / "m.csv").write_text("# made by hand\nRun 2,,\n,,\n,a,b\na,1,0.5\nb,0.5,1\n,,\n")
    matrix = read_matrix(tmp_path / "m.csv")
    assert matrix.values.tolist() == [[1, 0.5], [0.5, 1]] and matrix.labels == [["a", "b"]] * 2


def test_accents_match_however_they_are_encoded(tmp_path):
    (tmp_path / "t.csv").write_text("id,group,x\na,t\u00e9moin,1\nb,te\u0301moin,2", "utf-8")
    assert list(open_stack(tmp_path / "t.csv").groups("group", None).values()) == [[0, 1]]


def test_a_header_of_thresholds_is_no_subject(tmp_path):
    (tmp_path / "t.csv").write_text("animal,0.1,0.2,0.3\nrex,0.5,0.4,0.7\ntom,0.1,0.3,0.2\nben,1,2,3")
    assert open_stack(tmp_path / "t.csv").ids == ["rex", "tom", "ben"]
