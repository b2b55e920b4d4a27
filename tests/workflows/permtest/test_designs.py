"""Slopes, F tests, interactions, FSL's files and exchangeability blocks, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from tests.workflows.group_studies import people, read_map, save_stack, save_table, volumes

QUICK = ("--permutations", 99)


@pytest.fixture
def study(tmp_path):
    table = people(10, 14, site=list("xyz") * 8, code=[2, 11, 128] * 8, score=np.arange(24) ** 1.5)
    values = volumes(24)[:, :3, 0, 0]
    return table, values, ("permtest", *save_stack(tmp_path, "npy", values, table), "-o", tmp_path / "out")


def save_vest(path, matrix, header=""):
    rows = "\n".join("\t".join(f"{value:e}" for value in row) + "\t" for row in np.atleast_2d(matrix))
    path.write_text(f"{header}/NumWaves\t{np.shape(matrix)[-1]}\n/PPheights\t\t1\n\n/Matrix\n{rows}\n")
    return path


@pytest.mark.parametrize(
    ("options", "whole", "reduced", "term"),
    [
        ("--test age --covariates group,site", "age + group + site", None, "age"),
        ("--test intercept --covariates age", "center(age)", None, "Intercept"),
        ("--test site --covariates age", "site + age", "age", None),
        ("--test code --categorical code", "site", "1", None),
        ("--test group:age --covariates age,score", "a * age + score", None, "a:age"),
        ("--test site:group", "site * group", "site + group", None),
    ],
)
def test_students_t_and_f_equal_statsmodels(frugal, study, options, whole, reduced, term):
    table, values, command = study
    result = frugal(*command, *QUICK, *options.split(), "--statistic", "student", html=term == "a:age")
    for element, column in enumerate(values.T):
        data = table.assign(y=column, a=1.0 * (table.group == "a"))
        fit = smf.ols(f"y ~ {whole}", data).fit()
        expected = fit.tvalues[term] if term else fit.compare_f_test(smf.ols(f"y ~ {reduced}", data).fit())[0]
        assert read_map(result.out, "stat")[element] == pytest.approx(expected, rel=1e-9)
        if term:
            assert read_map(result.out, "estimate")[element] == pytest.approx(fit.params[term])
    assert result.metrics["exchanged"].startswith("signs") == (term == "Intercept")
    assert len(pd.read_csv(result.out / "null.tsv", sep="\t")) == 99


def test_groups_choose_the_subjects_of_a_slope(frugal, study):
    table, values, command = study
    out = frugal(*command, *QUICK, "--test", "age", "--groups", "b", "--one-minus-p").out
    expected = [stats.pearsonr(table.age[10:], column[10:]).statistic for column in values.T]
    np.testing.assert_allclose(read_map(out, "effect"), expected)
    np.testing.assert_allclose(read_map(out, "one_minus_p_fwe"), 1 - read_map(out, "p_fwe"))


def test_fsls_files_give_each_contrast_and_f_test(frugal, study, tmp_path):
    table, values, command = study
    design = np.column_stack([pd.get_dummies(table.site), (table.age - 60).round(1)]).astype(float)
    contrasts = np.array([[1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 0, 1], [1, 0, 0, 0]])
    files = (
        *("--design", save_vest(tmp_path / "design.mat", design, "/NumPoints\t24\n")),
        *("--contrast", save_vest(tmp_path / "design.con", contrasts, '/ContrastName1\t"x > y"\n')),
        *("--f-tests", save_vest(tmp_path / "design.fts", [[1, 1, 0, 0]])),
        *("--blocks", save_vest(tmp_path / "design.grp", np.ones((24, 1)))),
    )
    result = frugal(*command, *QUICK, *files, "--statistic", "student", html=True)
    fits = [sm.OLS(column, design).fit() for column in values.T]
    for number, contrast in enumerate(contrasts, 1):
        expected = [fit.t_test(contrast).tvalue.item() for fit in fits]
        np.testing.assert_allclose(read_map(result.out, f"stat_t{number}"), expected, rtol=1e-9)
    np.testing.assert_allclose(
        read_map(result.out, "stat_f1"), [f.f_test(contrasts[:2]).fvalue for f in fits]
    )
    tests = result.metrics["contrasts"]
    assert tests["t1"]["test"] == "x > y" and tests["t4"]["exchanged"].startswith("signs")


def test_a_design_of_ones_has_its_signs_flipped_as_in_randomise(frugal, tmp_path):
    np.save(tmp_path / "y.npy", values := volumes(8)[:, 0, 0, 0] + 0.5)
    files = (
        "--design",
        save_vest(tmp_path / "d.mat", np.ones((8, 1))),
        "--contrast",
        save_vest(tmp_path / "d.con", [[1]]),
    )
    options = ("--alternative", "greater", "--exchange", "permute", "-o", tmp_path / "out")
    flipped = stats.permutation_test([values], np.mean, permutation_type="samples", alternative="greater")
    assert frugal("permtest", tmp_path / "y.npy", *files, *options).metrics["p_value"] == pytest.approx(
        flipped.pvalue
    )


def test_a_plain_design_equals_the_same_one_from_columns(frugal, study, tmp_path):
    table, _, command = study
    named = read_map(frugal(*command, *QUICK, "--covariates", "age").out, "stat")
    design = np.column_stack([table.group == "a", table.age])
    np.savetxt(tmp_path / "x.txt", design - design.mean(axis=0))
    np.save(tmp_path / "c.npy", [1, 0])
    files = ("--design", tmp_path / "x.txt", "--contrast", tmp_path / "c.npy")
    assert "add --demean" in frugal(*command, *QUICK, *files).stderr
    np.testing.assert_allclose(read_map(frugal(*command, *QUICK, *files, "--demean").out, "stat"), named)


@pytest.mark.parametrize(
    ("columns", "contrast", "message"),
    [
        ([0, 1, 2, 3], [1, -1, 0, 0], "column 1, column 2, column 4 cannot be told"),
        ([0, 1, 4], [0, 0, 1], "column 3 is always 0"),
        ([0, 1], [1, -1, 0], "has 3 columns"),
        ([0, 1], [0, 0], "0 in every column"),
    ],
)
def test_unusable_design_files_are_refused(frugal, study, tmp_path, columns, contrast, message):
    table, _, command = study
    design = np.column_stack([table.group == "a", table.group == "b", table.age, np.ones(24), np.zeros(24)])
    files = [save_vest(tmp_path / "d.mat", design[:, columns]), save_vest(tmp_path / "d.con", contrast)]
    assert message in frugal(*command, "--design", files[0], "--contrast", files[1], code=2).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--test site --covariates code --categorical code", "code (128), code (2) cannot be told"),
        ("--test group:", "must be a column"),
        ("--test age --paired", "two conditions"),
        ("--test age --statistic correlation", "two measures"),
        ("--test intercept --exchange permute", "includes the mean"),
        ("--blocks group", "has only 2"),
        ("--blocks group --block-mode within", "--block-mode whole"),
        ("--blocks site --method transposition", "cannot keep to --blocks"),
        ("--contrast c.con", "needs --design"),
    ],
)
def test_unusable_designs_are_refused(frugal, study, options, message):
    assert message in frugal(*study[2], *options.split(), code=2).stderr


@pytest.mark.parametrize(("column", "warned"), [("code", True), ("scanner", True), ("years", False)])
def test_numeric_codes_are_not_a_slope_in_silence(frugal, study, tmp_path, column, warned):
    table, values, command = study
    save_stack(tmp_path, "npy", values, table.assign(scanner=np.arange(24) // 2 * 7, years=[9, 12, 16] * 8))
    codes = frugal(*command, *QUICK, "--covariates", column).report["warning_codes"]
    assert ("numeric-codes" in codes) == warned


def test_visits_within_people_give_the_paired_test_and_groups_move_them_whole(frugal, tmp_path):
    first = people(3, 4).drop(columns="age")
    table = pd.concat([first.assign(visit="v1"), first.assign(visit="v2")]).assign(y=volumes(14)[:, 0, 0, 0])
    before, after = np.split(table.y.to_numpy(), 2)
    command = (
        "permtest",
        save_table(tmp_path / "t.tsv", table),
        "--blocks",
        "participant_id",
        "-o",
        tmp_path / "o",
    )
    within = frugal(*command, "--test", "visit", "--covariates", "participant_id").metrics
    paired = stats.permutation_test([before - after], np.mean, permutation_type="samples")
    assert within["statistic"] == pytest.approx(stats.ttest_rel(before, after).statistic)
    assert within["p_value"] == pytest.approx(paired.pvalue) and "within 7 blocks" in within["exchanged"]
    whole = frugal(*command, "--statistic", "student", "--alternative", "greater").metrics
    means = stats.permutation_test(np.split(before + after, [3]), lambda a, b: a.sum(), alternative="greater")
    assert whole["p_value"] == pytest.approx(means.pvalue) and "7 whole blocks" in whole["exchanged"]


def test_the_floor_of_p_counts_the_mirror_image_only_where_there_is_one(frugal, tmp_path):
    stack = save_stack(tmp_path, "npy", np.array([10, 11, 1, 2, 3, 2.5, 1.5]), people(2, 5))
    result = frugal("permtest", *stack, "--two-sided", "absolute", "-o", tmp_path / "out")
    assert result.metrics["p_value"] == pytest.approx(1 / 21) and not result.report["warnings"]


@pytest.mark.parametrize("skewed", [False, True])
def test_skewed_changes_get_a_warning(frugal, tmp_path, skewed):
    random = np.random.default_rng(0)
    change = random.exponential(size=(20, 300)) - 1 if skewed else random.standard_t(5, size=(20, 300))
    stack = save_stack(tmp_path, "npy", np.r_[change, 0 * change], people(20, 20))
    codes = frugal("permtest", *stack, "--paired", *QUICK, "-o", tmp_path / "out").report["warning_codes"]
    assert ("skewed-errors" in codes) == skewed


@pytest.mark.parametrize("ratio", [1, 2])
def test_networks_of_unequal_spread_get_a_warning(frugal, tmp_path, ratio):
    levels = np.r_[ratio * np.resize([-1, 1], 10), np.resize([-1, 1], 20)]
    networks = np.random.default_rng(0).normal(0, 0.3, (30, 8, 8)) + levels[:, None, None]
    stack = save_stack(tmp_path, "npy", networks + networks.swapaxes(1, 2), people(10, 20))
    result = frugal("permtest", *stack, "--statistic", "wasserstein", *QUICK, "-o", tmp_path / "out")
    assert ("unequal-spread" in result.report["warning_codes"]) == (ratio > 1)


def test_the_diagonal_of_correlation_matrices_is_no_test_of_a_mean(frugal, tmp_path):
    matrices = np.array([np.corrcoef(one) for one in np.random.default_rng(0).normal(size=(12, 5, 30))])
    np.save(tmp_path / "stack.npy", matrices)
    result = frugal("permtest", tmp_path / "stack.npy", "--test", "intercept", *QUICK, "-o", tmp_path / "out")
    assert not np.diag(np.load(result.out / "stat.npy")).any() and result.metrics["sites"] == 10
