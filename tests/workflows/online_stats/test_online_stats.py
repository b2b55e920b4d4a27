import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from frugal_cli.io.state.online_stats import load_running_state
from frugal_cli.workflows import InputError
from tests.workflows.group_studies import (
    AFFINE,
    KINDS,
    people,
    read_map,
    save_image,
    save_stack,
    save_table,
    volumes,
)

SAVED = Path(__file__).parents[2] / "saved" / "online-stats-format-1"
DESIGN = ("--groups", "a,b", "--covariates", "age,site")
# The saved example holds the first ten of these subjects, as a cohort of images with DESIGN.
TABLE = people(9, 11, site=list("yzzy") * 4 + list("xyxz")).iloc[np.r_[0:5, 9:14, 5:9, 14:20]]


def assert_equals_batch(out, values, offset=0.0, tolerance=1e-9):
    flat, first = values.reshape(len(values), -1), (TABLE.group == "a").to_numpy()
    design = np.column_stack([np.ones(20), first, TABLE.age, TABLE.site == "y", TABLE.site == "z"])
    fits = [sm.OLS(column, design, missing="drop").fit() for column in flat.T]
    expected = {
        "mean": np.nanmean(flat, axis=0) + offset,
        "variance": np.nanvar(flat, axis=0, ddof=1),
        "variance_b": np.nanvar(flat[~first], axis=0, ddof=1),
        "t_welch": stats.ttest_ind(flat[first], flat[~first], equal_var=False, nan_policy="omit").statistic,
        "t": [fit.tvalues[1] for fit in fits],
    }
    for place, name in enumerate(("group", "age", "site_y", "site_z"), 1):
        expected[f"beta_{name}"] = [fit.params[place] for fit in fits]
        expected[f"t_{name}"] = [fit.tvalues[place] for fit in fits]
    for name, wanted in expected.items():
        np.testing.assert_allclose(read_map(out, name), wanted, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("how", ["whole", "update", "merge"])
@pytest.mark.parametrize("kind", KINDS)
def test_results_equal_the_batch_however_it_is_fed(frugal, tmp_path, kind, how):
    values, out = volumes(20), tmp_path / "out"
    # GIFTI holds float32 only.
    offset, tolerance = (0, 1e-5) if kind == "surface" else (1e6, 1e-9)
    if kind != "4d":
        values[[1, 12], 0, 0, 0] = np.nan
    whole, early, late = (
        save_stack(tmp_path / name, kind, values[rows] + offset, TABLE.iloc[rows])
        for name, rows in (("whole", slice(20)), ("early", slice(10)), ("late", slice(10, 20)))
    )
    if how == "whole":
        result = frugal("online-stats", *whole, *DESIGN, "-o", out, html=kind in ("cohort", "wide"))
    elif how == "update":
        frugal("online-stats", *early, *DESIGN, "-o", out)
        result = frugal("online-stats", *late, "--update", out, "-o", out)
    else:
        parts = [
            frugal("online-stats", *part, *DESIGN, "-o", part[0].parent / "out").out for part in (late, early)
        ]
        result = frugal("online-stats", "--merge", parts[0], "--merge", parts[1], "-o", out)
    assert result.metrics["groups"] == {"a": 9, "b": 11} and len(list(out.glob("*.npz"))) == 1
    assert_equals_batch(out, values, offset, tolerance)


def test_one_group_then_the_other_one_subject_at_a_time(frugal, tmp_path):
    values, table, out = volumes(7), people(4, 3), tmp_path / "out"
    first = save_stack(tmp_path, "cohort", values[:4], table[:4])
    assert "a (4)" in frugal("online-stats", *first, "--groups", "a,b", "-o", out, code=2).stderr
    assert (
        "Not determined"
        in frugal("online-stats", *first, "--groups", "a,b", "--partial", "-o", out, html=True).stderr
    )
    for row in range(4, 7):
        cohort = save_stack(tmp_path, "cohort", values[row : row + 1], table[row : row + 1])[0]
        frugal("online-stats", cohort, "--update", out, "-o", out)
    expected = stats.ttest_ind(values[:4], values[4:], equal_var=False).statistic
    np.testing.assert_allclose(read_map(out, "t"), expected.ravel(), atol=1e-12)


@pytest.mark.parametrize("case", ["same ID", "other ID", "no ID", "no ID, one measure", "merged"])
def test_no_subject_is_counted_twice(frugal, tmp_path, case):
    values, out = volumes(8), tmp_path / "out"
    early = save_stack(tmp_path / "early", "npy", values[:5], people(5, 0))
    late = save_stack(tmp_path / "late", "npy", values[4:], people(8, 0)[4:])
    if case == "same ID":
        np.save(late[0], values[4:] + 1)
    elif case == "other ID":
        save_table(late[2], people(4, 0).assign(participant_id=list("pqrs")))
    elif case == "no ID":
        early, late = early[:1], late[:1]
    elif case == "no ID, one measure":
        np.save(early[0], [1, 2, 3])
        early = late = early[:1]
    frugal("online-stats", *early, "-o", out)
    if case == "merged":
        late = ["--merge", frugal("online-stats", *late, "-o", tmp_path / "part").out]
    before = {path: path.read_bytes() for path in out.glob("*.*") if path.is_file()}
    assert "already counted" in frugal("online-stats", *late, "--update", out, "-o", out, code=2).stderr
    assert all(path.read_bytes() == content for path, content in before.items())


def test_equal_scores_of_different_subjects_are_all_counted(frugal, tmp_path):
    np.save(tmp_path / "early.npy", [1, 2, 2])
    np.save(tmp_path / "late.npy", [2, 8])
    frugal("online-stats", tmp_path / "early.npy", "-o", out := tmp_path / "out")
    frugal("online-stats", tmp_path / "late.npy", "--update", out, "-o", out, html=True)
    assert read_map(out, "mean") == 3


def test_later_images_may_have_another_axis_order_and_mask(frugal, tmp_path):
    values, table, out = volumes(6).astype(np.float32), people(6, 0), tmp_path / "out"
    masks = np.ones((2, 4, 3, 2), np.uint8)
    masks[0, 0, 0] = masks[1, 1, 2] = 0
    save_image(tmp_path / "early.nii", masks[0])
    early = save_stack(tmp_path / "early", "cohort", values[:3], table[:3].assign(mask="../early.nii"))
    frugal("online-stats", *early, "-o", out)
    late = save_stack(tmp_path / "late", "cohort", values[3:], table[3:].assign(mask="../late.nii"))
    for path in late[0].parent.glob("*.nii"):
        nib.save(nib.load(path, mmap=False).as_reoriented([[2, -1], [0, 1], [1, -1]]), path)
    save_image(tmp_path / "late.nii", masks[1])
    assert "dropped" in frugal("online-stats", *late, "--update", out, "-o", out).stderr
    mean = nib.load(out / "mean.nii.gz")
    np.testing.assert_allclose(mean.get_fdata(), values.mean(axis=0) * masks.all(axis=0), atol=1e-6)
    assert mean.get_data_dtype() == np.float32 and np.array_equal(mean.affine, AFFINE)


def test_later_tables_may_reorder_or_lack_columns(frugal, tmp_path):
    table, out = people(6, 0, x=[1, 2, 3, 4, 5, 9], y=[0, 1, 0, 1, 0, 7]), tmp_path / "out"
    frugal("online-stats", save_table(tmp_path / "early.tsv", table[:3]), "-o", out)
    frugal(
        "online-stats",
        save_table(tmp_path / "late.tsv", table[3:][["y", "participant_id", "x"]]),
        "--update",
        out,
        "-o",
        out,
    )
    assert read_map(out, "mean") == pytest.approx([table.age[:3].mean(), 4, 1.5])
    assert pd.read_csv(out / "count.tsv", sep="\t")["count"].tolist() == [3, 6, 6]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("npy", (), "same kind"),
        ("cohort", ("--groups", "b,a"), "with --groups a,b"),
        ("cohort", ("--groups", "c,d"), "Leave --groups c,d out"),
        ("cohort", ("--covariates", "age"), "with --covariates age,site"),
    ],
)
def test_an_update_that_does_not_fit_is_refused(frugal, tmp_path, kind, options, message):
    late = save_stack(tmp_path, kind, volumes(20)[10:], TABLE[10:])
    assert (
        message
        in frugal("online-stats", *late, *options, "--update", SAVED, "-o", tmp_path / "out", code=2).stderr
    )
    assert not (tmp_path / "out").exists()


def test_a_group_column_alone_compares_its_two_groups(frugal, tmp_path):
    stack = save_stack(tmp_path, "npy", volumes(6), people(6, 0, sex=list("MFMFMM")))
    assert frugal("online-stats", *stack, "--group-by", "sex", "-o", tmp_path / "out").metrics["groups"] == {
        "F": 2,
        "M": 4,
    }


def test_nothing_to_compute_is_refused(frugal, tmp_path):
    assert "Give a STACK" in frugal("online-stats", "-o", tmp_path / "out", code=2).stderr
    assert "state.json" in frugal("online-stats", "--merge", tmp_path, "-o", tmp_path / "out", code=2).stderr


def test_the_saved_example_of_format_1_goes_on(frugal, tmp_path):
    late = save_stack(tmp_path, "cohort", volumes(20)[10:], TABLE[10:])
    assert_equals_batch(
        frugal("online-stats", *late, "--update", SAVED, "-o", tmp_path / "out").out, volumes(20)
    )


JSON_VALUES = st.recursive(
    st.none() | st.integers(-2, 10**12) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["kind", "id"]), inner),
    max_leaves=4,
)


@given(data=st.data())
def test_a_damaged_state_is_refused_or_still_whole(tmp_path_factory, data):
    folder = shutil.copytree(SAVED, tmp_path_factory.mktemp("state") / "copy")
    if data.draw(st.booleans()):
        content = json.loads((folder / "state.json").read_text())
        content[data.draw(st.sampled_from(sorted(content)))] = data.draw(JSON_VALUES)
        (folder / "state.json").write_text(json.dumps(content))
    else:
        (arrays,) = folder.glob("*.npz")
        raw = bytearray(arrays.read_bytes())
        raw[data.draw(st.integers(0, len(raw) - 1))] ^= data.draw(st.integers(1, 255))
        arrays.write_bytes(raw)
    try:
        state = load_running_state(folder)[0]
    except InputError:
        return
    np.testing.assert_equal(state.moments[1].arrays(), load_running_state(SAVED)[0].moments[1].arrays())


def test_a_state_that_holds_vertices_as_voxels_takes_more_of_them(frugal, tmp_path, monkeypatch):
    table, values = people(4, 4), np.random.default_rng(0).normal(size=(8, 50, 1, 1))
    first, later = (
        save_stack(tmp_path / str(start), "4d", values[start::2], table[start::2]) for start in (0, 1)
    )
    with monkeypatch.context() as patch:
        patch.setattr("frugal_cli.io.stacks.sources.lists_vertices", lambda grid: False)
        old = frugal("online-stats", *first, "-o", tmp_path / "old")
    for saved in (old, frugal("online-stats", *first, "-o", tmp_path / "new")):
        out = frugal("online-stats", *later, "--update", saved.out, "-o", saved.out).out
        np.testing.assert_allclose(nib.load(out / "mean.nii.gz").get_fdata(), values.mean(axis=0))
        assert (out / "mean.func.gii").exists() == (saved is not old)
