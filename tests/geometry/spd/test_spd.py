import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.spatial.transform import Rotation

from frugal_cli.geometry import spd
from frugal_cli.geometry.spd.means import LogMoments, affine_mean, recursive_mean
from frugal_cli.geometry.spd.shrinkage import element_variances, shrink
from tests.phantoms.tensors import log_normal


def random_spd(seed, *shape, size=3):
    factors = np.random.default_rng(seed).normal(size=(*shape, size, 2 * size))
    return factors @ factors.swapaxes(-1, -2)


def moments_of(logs):
    moments = LogMoments(*logs.shape[1:])
    for subject in logs:
        moments.add(subject)
    return moments


def mean_by(estimator, matrices):
    """The mean (sites, n, n) of matrices (subjects, sites, n, n)."""
    packed = spd.pack(matrices)
    moments = moments_of(np.stack([spd.log(subject) for subject in packed]))
    mean = moments.to_matrices(moments.mean)
    if estimator == "affine":
        descent = affine_mean(lambda: packed, mean)
        assert not descent.unconverged
        mean = descent.mean
    return spd.unpack(recursive_mean(packed) if estimator == "recursive" else mean)


def relative_error(ours, theirs):
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


def pyriemann_mean(estimator, matrices):
    from pyriemann.geometry.geodesic import geodesic_riemann
    from pyriemann.geometry.mean import mean_logeuclid, mean_riemann

    if estimator == "log-euclidean":
        return mean_logeuclid(matrices)
    if estimator == "affine":
        return mean_riemann(matrices, tol=1e-11, maxiter=500)
    mean = matrices[0]
    for count, matrix in enumerate(matrices[1:], 2):
        mean = geodesic_riemann(mean, matrix, 1 / count)
    return mean


ESTIMATORS = ["log-euclidean", "affine", "recursive"]


@pytest.mark.parametrize("scale", [1, 1e-27, 1e-200, 1e200])
@pytest.mark.parametrize(
    "values",
    [(1, 2, 3), (1, 1, 1), (1, 1, 4), (1, 4, 4), (1, 1 + 1e-13, 1 + 1e-8), (1e-9, 1e-4, 1), (-1, 0, 1)],
)
def test_the_compiled_eigensolver_is_right_for_repeated_eigenvalues(values, scale):
    turns = np.concatenate([Rotation.random(300, rng=0).as_matrix(), np.eye(3)[None]])
    matrices = turns * np.array(values) * scale @ turns.swapaxes(1, 2)
    spectrum = spd.decompose(spd.pack(matrices))
    vectors = spectrum.vectors.T
    assert relative_error(np.sort(spectrum.values.T), np.linalg.eigvalsh(matrices)) < 1e-14
    assert np.abs(vectors.swapaxes(1, 2) @ vectors - np.eye(3)).max() < 1e-14
    assert relative_error(spd.unpack(spectrum.compose(spectrum.values)), matrices) < 1e-14


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_matrix_functions_match_scipy_and_keep_missing_rows(size):
    matrices, others = random_spd(1, 2, 4, size=size)
    packed = spd.pack(matrices)
    assert relative_error(spd.unpack(spd.exp(packed)), linalg.expm(matrices)) < 1e-11
    assert relative_error(linalg.expm(spd.unpack(spd.log(packed))), matrices) < 1e-12
    assert (
        relative_error(spd.unpack(spd.sandwich(packed, spd.pack(others))), matrices @ others @ matrices)
        < 1e-14
    )
    assert spd.squared_norm(packed) == pytest.approx((matrices**2).sum(axis=(1, 2)))
    packed[1] = np.nan
    assert np.isnan(spd.log(packed)).all(axis=1).tolist() == [False, True, False, False]


def test_fa_and_md_match_dipy():
    from dipy.reconst.dti import fractional_anisotropy

    matrices = random_spd(2, 20)
    fa, md = spd.anisotropy_and_diffusivity(spd.pack(matrices))
    assert fa == pytest.approx(fractional_anisotropy(np.linalg.eigvalsh(matrices)))
    assert md == pytest.approx(np.linalg.eigvalsh(matrices).mean(axis=1))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("size", [3, 6])
def test_means_match_pyriemann_with_a_missing_matrix(estimator, size):
    matrices = random_spd(3, 9, 2, size=size)
    expected = [pyriemann_mean(estimator, matrices[:, 0]), pyriemann_mean(estimator, matrices[1:, 1])]
    matrices[0, 1] = np.nan
    assert relative_error(mean_by(estimator, matrices), np.array(expected)) < 1e-8


def check_invariances(estimator, matrices):
    mean, size = mean_by(estimator, matrices), matrices.shape[-1]
    change = linalg.qr(np.random.default_rng(4).normal(size=(size, size)))[0] * 1e6
    if estimator != "log-euclidean":
        change = change @ np.diag(np.linspace(0.5, 2, size))
    assert relative_error(mean_by(estimator, change @ matrices @ change.T), change @ mean @ change.T) < 1e-8
    assert relative_error(mean_by(estimator, np.linalg.inv(matrices)), np.linalg.inv(mean)) < 1e-8
    assert np.linalg.slogdet(mean)[1] == pytest.approx(np.linalg.slogdet(matrices)[1].mean(axis=0), abs=1e-8)
    if estimator != "recursive":
        assert relative_error(mean_by(estimator, matrices[::-1]), mean) < 1e-8


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_means_hold_their_invariances(estimator):
    check_invariances(estimator, random_spd(5, 7, 4))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", ["connectomes", "eeg-covariances"])
@pytest.mark.slow
def test_means_of_real_matrices(real_data, name, estimator):
    matrices = np.load(real_data / name / "matrices.npy")
    assert (
        relative_error(mean_by(estimator, matrices[:, None])[0], pyriemann_mean(estimator, matrices)) < 1e-8
    )
    check_invariances(estimator, matrices[:, None])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_two_points_give_their_geodesic_midpoint(estimator):
    first, second = pair = random_spd(6, 2)
    midpoint = first @ linalg.sqrtm(np.linalg.solve(first, second))
    if estimator == "log-euclidean":
        midpoint = linalg.expm((linalg.logm(first) + linalg.logm(second)) / 2)
    assert relative_error(mean_by(estimator, pair[:, None])[0], midpoint) < 1e-9


def test_the_affine_mean_converges_on_widely_spread_matrices():
    logs = log_normal(np.random.default_rng(0), np.zeros((20, 6)), 5, 4)
    mean = mean_by("affine", linalg.expm(spd.unpack(logs)))
    assert np.linalg.slogdet(mean)[1] == pytest.approx(spd.trace(logs).mean(axis=0), abs=1e-7)


def papers_sure(means, variances, count, prior, target):
    """The paper's formula, with its λ equal to N times ours."""
    prior = prior * count
    squared = ((spd.unpack(means) - spd.unpack(target)) ** 2).sum(axis=(1, 2))
    return np.mean(
        variances / (prior + variances) ** 2 * (variances * squared + 6 * (prior**2 - variances**2) / count)
    )


@pytest.mark.parametrize("elements", [40, 6000])
def test_shrinkage_minimises_the_papers_sure(elements):
    generator = np.random.default_rng(7)
    variances = generator.uniform(1, 5, elements)
    truth = log_normal(generator, np.full((1, 6), 0.7), 1.5, elements)[:, 0]
    means = log_normal(generator, truth, variances, 4).mean(axis=0)
    fit = shrink(means, variances, np.full(elements, 4))
    best = optimize.minimize(
        lambda x: papers_sure(means, variances, 4, np.exp(x[0]), x[1:]), np.zeros(7), tol=1e-9
    )
    assert fit.prior_variance == pytest.approx(np.exp(best.x[0]), rel=1e-3)
    assert fit.target == pytest.approx(best.x[1:], abs=1e-3)
    assert fit.risk == pytest.approx(best.fun, rel=1e-6)
    weights = (variances / (4 * fit.prior_variance + variances))[:, None]
    assert fit.logs == pytest.approx((1 - weights) * means + weights * fit.target)
    if elements > 1000:
        assert fit.risk == pytest.approx(spd.squared_norm(fit.logs - truth).mean(), rel=0.03)


def test_equal_variances_give_the_james_stein_estimate_about_the_grand_mean():
    means = np.random.default_rng(8).normal(size=(30, 6))
    fit = shrink(means, np.full(30, 2.0), np.full(30, 5))
    weight = 6 * 0.4 / spd.squared_norm(means - means.mean(axis=0)).mean()
    assert fit.weights == pytest.approx(np.full(30, weight), rel=1e-5)


def test_variances_are_unbiased_and_elements_without_any_are_left_alone():
    logs = log_normal(np.random.default_rng(9), np.zeros((4000, 6)), 2.0, 3)
    logs[:, 0], logs[1:, 1], logs[:, 2] = 1.0, np.nan, np.nan
    moments = moments_of(logs)
    variances = element_variances(moments.scatter, moments.count, 6)
    assert variances[3:].mean() == pytest.approx(2, rel=0.02) and variances[1] == pytest.approx(2, rel=0.02)
    fit = shrink(moments.mean, variances, moments.count)
    assert fit.weights[[0, 2]].tolist() == [0, 0] and fit.logs[0].tolist() == [1] * 6


@pytest.mark.parametrize("count", [2, 3, 10])
def test_the_risk_is_unbiased_when_the_variances_are_estimated(count):
    generator = np.random.default_rng(10)
    truth = log_normal(generator, np.zeros((20_000, 6)), 1.0, 1)[0]
    moments = moments_of(log_normal(generator, truth, generator.uniform(1, 5, 20_000), count))
    fit = shrink(
        moments.mean, element_variances(moments.scatter, moments.count, 6), moments.count, estimated=True
    )
    assert fit.risk == pytest.approx(spd.squared_norm(fit.logs - truth).mean(), rel=0.03)
