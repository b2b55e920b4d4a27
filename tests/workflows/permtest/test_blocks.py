"""Blocks keep their power wherever the tested effect lies, or say why they cannot."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from tests.workflows.group_studies import read_map, save_stack


def families(*kinds):
    """From (how many families, the groups of their members)."""
    members = [groups for count, groups in kinds for _ in range(count)]
    rows = [(f"f{family}", group) for family, groups in enumerate(members) for group in groups]
    return pd.DataFrame(rows, columns=["family", "group"]).assign(
        participant_id=[f"s{n}" for n in range(len(rows))]
    )


def command(tmp_path, table, effect, elements=20):
    """Values with a correlation of 0.5 within families."""
    random, family = np.random.default_rng(0), pd.factorize(table.family)[0]
    shared, own = random.normal(size=(2, len(table), elements))
    values = shared[family] + own + np.asarray(effect)[:, None]
    stack = save_stack(tmp_path, "npy", values, table)
    return values, ("permtest", *stack, "--blocks", "family", "--permutations", 499, "-o", tmp_path / "out")


@pytest.mark.parametrize(
    ("kinds", "exchanged"),
    [
        ([(10, "aa"), (10, "bb"), (1, "ab")], "within as well as between 21"),
        ([(15, "a"), (15, "b"), (4, "ab")], "within as well as between 34"),
        ([(20, "a"), (12, "bb"), (1, "ab")], "signs of residuals by 33 whole"),
        ([(1, "a" * 5 + "b" * 15), (1, "a" * 14 + "b" * 4)], "within 2 blocks"),
    ],
)
def test_an_effect_at_both_levels_is_found_with_a_mixed_models_t(frugal, tmp_path, kinds, exchanged):
    table = families(*kinds)
    values, words = command(tmp_path, table, 4.0 * (table.group == "a"))
    result = frugal(*words, "--statistic", "student", html=len(kinds) == 2)
    assert exchanged in result.metrics["exchanged"] and not result.report["warnings"]
    assert result.metrics["significant_fwe"] == 20
    rho, family = result.metrics["block_correlation"], table.family.to_numpy()
    covariance = rho * (family[:, None] == family) + (1 - rho) * np.eye(len(table))
    fit = sm.GLS(values[:, 0], sm.add_constant(1.0 * (table.group == "a")), covariance).fit()
    assert read_map(result.out, "stat")[0] == pytest.approx(fit.tvalues.group)
    assert read_map(result.out, "difference")[0] == pytest.approx(fit.params.group)


def test_the_correlation_within_blocks_is_estimated(frugal, tmp_path):
    table = families((15, "aaa"), (15, "bb"), (10, "ab"), (10, "b"))
    words = command(tmp_path, table, np.zeros(len(table)), elements=200)[1]
    assert frugal(*words).metrics["block_correlation"] == pytest.approx(0.5, abs=0.03)


def test_an_age_that_grows_between_visits_is_tested_between_people(frugal, tmp_path):
    table = families((30, "aa")).assign(age=np.repeat(np.linspace(20, 80, 30), 2) + [0, 1] * 30)
    words = (*command(tmp_path, table, -0.12 * table.age)[1], "--test", "age")
    assert frugal(*words).metrics["significant_fwe"] == 20
    assert frugal(*words, "--block-mode", "within").report["warning_codes"] == ["effect-not-shuffled"]


@pytest.mark.parametrize(
    ("kinds", "mode", "floor"),
    [
        ([(10, "aa"), (10, "bb"), (2, "ab")], "within", True),
        ([(12, "ab")], "whole", True),
        ([(2, "aa"), (3, "bb")], "auto", True),
        ([(5, "aa"), (5, "bb")], "auto", False),
    ],
)
def test_shuffles_that_change_nothing_do_not_count(frugal, tmp_path, kinds, mode, floor):
    table = families(*kinds)
    words = command(tmp_path, table, 50.0 * (table.group == "a"), elements=1)[1]
    result = frugal(*words, "--block-mode", mode, "--exchange", "permute")
    assert ("p-floor" in result.report["warning_codes"]) == (result.metrics["p_value"] > 0.05) == floor


def test_the_visits_of_over_a_thousand_people_give_the_paired_t(frugal, tmp_path):
    table = families((1100, "ab")).assign(age=np.arange(2200) // 2 % 60)
    values, words = command(tmp_path, table, 0.3 * (table.group == "a"), elements=1)
    found = frugal(*words, "--covariates", "family").metrics
    assert found["statistic"] == pytest.approx(stats.ttest_rel(values[::2, 0], values[1::2, 0]).statistic)
    assert found["p_value"] == 1 / 500 and found["block_intercepts"] == 1100
    assert "leave family out" in frugal(*words, "--covariates", "family", "--test", "age", code=2).stderr


@pytest.mark.parametrize("options", ["--covariates x,y", "--test x:y"])
def test_a_design_that_is_too_wide_is_refused(frugal, tmp_path, options):
    rows = np.arange(1800)
    table = families((1800, "a")).assign(
        x=[f"x{n}" for n in rows // 3], y=[f"y{n}" for n in rows % 600], group=["a", "b"] * 900
    )
    stack = save_stack(tmp_path, "npy", np.sin(rows), table)
    assert (
        "the limit for 1,800 rows is 1,000"
        in frugal("permtest", *stack, *options.split(), "-o", tmp_path / "o", code=2).stderr
    )
