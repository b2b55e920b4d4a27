import itertools

import numpy as np
import pytest
from scipy import stats

from frugal_cli.geometry import spd
from frugal_cli.geometry.spd.shrinkage import element_variances, shrink
from frugal_cli.inference.statistics.spd_groups import compare_groups
from frugal_cli.inference.statistics.spd_subsampling import subsample_losses
from tests.geometry.spd.test_spd import moments_of
from tests.phantoms.tensors import log_normal, tract_logs


def compare(logs, first, *, shrunk=True, permutations=199, seed=0, variances=None):
    sizes, centre = (first, len(logs) - first), np.nanmean(logs, axis=0)
    options = {"shrunk": shrunk, "variances": variances, "permutations": permutations, "seed": seed}
    return compare_groups(enumerate(logs), sizes, centre, **options)


def plain_statistic(groups, shrunk, known):
    means, present = [], True
    for moments in map(moments_of, groups):
        variances = element_variances(moments.scatter, moments.count, 6) if known is None else known
        means.append(shrink(moments.mean, variances, moments.count).logs if shrunk else moments.mean)
        present = present & (moments.count > 0)
    return np.sqrt(spd.squared_norm(means[0] - means[1])[present].mean())


@pytest.mark.parametrize(
    ("shrunk", "known"), [(True, None), (True, np.linspace(0.01, 0.1, 12)), (False, None)]
)
@pytest.mark.parametrize("first", [3, 4])
def test_the_compiled_test_equals_plain_enumeration(shrunk, known, first):
    logs = log_normal(np.random.default_rng(0), tract_logs(12), np.linspace(0.01, 0.1, 12), 8)
    logs[[0, 4, 5], 2] = np.nan
    null = np.array(
        [
            plain_statistic([logs[list(rows)], np.delete(logs, rows, axis=0)], shrunk, known)
            for rows in itertools.combinations(range(8), first)
        ]
    )
    test = compare(logs, first, shrunk=shrunk, variances=known)
    assert test.exact and [test.statistic, *test.null] == pytest.approx(null, rel=1e-5)
    assert test.p_value == np.mean(null >= null[0] * (1 - 1e-9))


def test_for_single_numbers_each_elements_test_is_the_permutation_t_test():
    logs = np.random.default_rng(1).normal(size=(9, 4, 1))
    logs[:, 3] = 2.0
    test = compare(logs, 4, shrunk=False)
    expected = stats.permutation_test(
        (logs[:4, :3, 0], logs[4:, :3, 0]), lambda a, b: stats.f_oneway(a, b).statistic, alternative="greater"
    )
    assert test.element_f[:3] == pytest.approx(expected.statistic, rel=1e-4)
    assert test.element_p[:3] == pytest.approx(expected.pvalue)
    assert np.isnan(test.element_p[3]) and (test.element_p_fwe[:3] >= test.element_p[:3]).all()


@pytest.mark.parametrize("studies", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_the_test_holds_its_level(studies):
    generator, rejections = np.random.default_rng(2), np.zeros(2)
    for seed in range(studies):
        logs = log_normal(generator, tract_logs(33), generator.uniform(0.01, 0.1, 33), 17)
        test = compare(logs, 5, permutations=99, seed=seed)
        rejections += [test.p_value <= 0.05, test.element_p_fwe.min() <= 0.05]
    print(rejections / studies)
    assert rejections / studies == pytest.approx([0.05, 0.05], abs=3 * np.sqrt(0.05 * 0.95 / studies))


def test_the_test_finds_damage_where_it_is():
    generator = np.random.default_rng(3)
    logs = np.concatenate([log_normal(generator, tract_logs(33, damage=d), 0.02, 12) for d in (0, 0.5)])
    test = compare(logs, 12)
    assert test.p_value == 1 / 200
    assert 19 in np.flatnonzero(test.element_p_fwe < 0.05) and test.element_p_fwe[:10].min() > 0.05


def test_subsampling_losses_follow_the_finite_population_formula():
    logs = log_normal(np.random.default_rng(4), tract_logs(30), 0.05, 20)
    losses = subsample_losses(logs, [3, 10], repeats=60, seed=0).mean(axis=1)
    variance = spd.squared_norm(logs - logs.mean(axis=0)).mean() * 20 / 19
    assert losses[:, 0] == pytest.approx([variance * (1 / n - 1 / 20) for n in (3, 10)], rel=0.03)
    assert losses[:, 1] == pytest.approx(losses[:, 0], rel=0.03) and losses[0, 2] < losses[0, 0]
