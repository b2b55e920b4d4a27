import itertools
from dataclasses import replace

import numpy as np
import pytest
from sklearn.neural_network import MLPRegressor

from frugal_cli.anomaly.lesions.descriptors import Description, UsualImage
from frugal_cli.anomaly.lesions.neighbourhoods import SHELL_RADII_MM, Neighbourhoods
from frugal_cli.anomaly.lesions.outline import Outliner
from frugal_cli.anomaly.lesions.rule import LesionRule, perceptron
from frugal_cli.anomaly.scan import Channels
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.io.study.lesion_rule import SHIPPED, read_lesion_rule
from frugal_cli.runtime.grid import Grid
from tests.anomaly.spatial.building import scan_of, whole

DOMAIN = whole((31, 31, 31), 2.0)
RADIUS = np.linalg.norm(DOMAIN.positions - 30, axis=1)


def ball(centre, mm):
    return np.linalg.norm(DOMAIN.positions - centre, axis=1) < mm


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_perceptron_is_scikit_learns():
    inputs = np.random.default_rng(0).standard_normal((50, 6))
    peer = MLPRegressor(hidden_layer_sizes=(5,), max_iter=3, random_state=0).fit(inputs, inputs[:, 0])
    weights = np.vstack([peer.coefs_[0], peer.intercepts_[0], peer.coefs_[1].T])
    np.testing.assert_allclose(perceptron(weights, inputs) + peer.intercepts_[1], peer.predict(inputs))


def test_the_shipped_rule_has_its_credit_and_a_rule_of_another_shape_is_refused():
    assert SHIPPED.name in SHIPPED.with_name("NOTICE").read_text()
    with pytest.raises(ValueError, match="perceptron"):
        LesionRule(read_lesion_rule().judges[0], read_lesion_rule().judges)


def test_shells_and_mirrors_lie_where_they_should():
    around, centre = Neighbourhoods(DOMAIN), np.flatnonzero(RADIUS == 0)
    distances = around.shells(RADIUS, centre)[:, 0]
    np.testing.assert_allclose(distances, np.tile(SHELL_RADII_MM, (26, 1)).T, atol=np.sqrt(3))
    np.testing.assert_allclose(DOMAIN.positions[around.mirror], DOMAIN.positions * [-1, 1, 1] + [60, 0, 0])


def described(domain, sign=1):
    x, y, z = domain.positions.T
    usual = sign * (4 - (np.linalg.norm(domain.positions - 30, axis=1) / 20) ** 2 + 0.3 * np.sin(x / 5))
    residual = sign * 0.2 * np.sin(x / 3 + y / 4) * np.cos(z / 5)
    image = UsualImage(Neighbourhoods(domain), usual, np.ones(len(domain), bool))
    description = Description(image, residual, np.full(len(domain), 25.0), np.empty((0, len(domain))))
    order = np.lexsort(domain.positions.T)
    return np.hstack([description.voxels.T[order], description.shells(order)])


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3)))[1::2])
def test_descriptors_do_not_depend_on_the_order_or_direction_of_the_axes(axes):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = -2 * np.eye(3)[:, axes], 60
    turned = Domain(Grid((31, 31, 31), affine), DOMAIN.indices)
    np.testing.assert_allclose(described(turned), described(DOMAIN), atol=0.06)


def test_a_feature_in_which_csf_is_bright_is_described_like_a_t1w():
    np.testing.assert_allclose(described(DOMAIN, -1), described(DOMAIN), atol=1e-3)


@pytest.mark.parametrize("change", [-0.3, 0.3])
def test_the_outline_follows_the_image_where_the_prior_is_a_blur(change):
    lesion = ball([26, 30, 30], 7) | ball([35, 33, 30], 4)
    image = np.random.default_rng(1).normal(1 + change * lesion, 0.04).astype(np.float32)
    image[ball([30, 20, 30], 3)] = np.nan
    prior = np.minimum(1.3 * DOMAIN.smooth(lesion, 3), 1)
    outliner = Outliner(scan_of(DOMAIN.grid, DOMAIN.indices, image[None]), prior, None)
    found = outliner.probability(prior > 0.25) > 0.5
    assert np.sum(found != lesion) < 0.05 * lesion.sum() < np.sum((prior > 0.5) != lesion)


def test_a_contrast_keeps_the_outline_out_of_cortex_that_is_dark_only_on_the_t1w():
    lesion, cortex = ball([30, 30, 30], 12), ball([30, 30, 30], 18) & (DOMAIN.positions[:, 0] > 36)
    images = np.random.default_rng(2).normal([1 - 0.3 * (lesion | cortex), 1 + 0.6 * lesion], 0.04)
    scan = replace(
        scan_of(DOMAIN.grid, DOMAIN.indices, images.astype("f4")), channels=Channels(("t1w",), ("flair",))
    )
    outliner = Outliner(scan, np.where(lesion, 0.9, 0.02 + 0.5 * cortex), np.where(lesion, 0.9, 0.02))
    np.testing.assert_array_equal(outliner.probability(lesion) > 0.5, lesion)


def test_a_crumb_is_a_finding_only_if_it_is_the_largest():
    domain = whole((30, 30, 30), 1.0)
    lesion, crumb = (np.linalg.norm(domain.positions - at, axis=1) < mm for at, mm in ((8, 4), (22, 1.1)))
    for seeds, expected in ((lesion | crumb, lesion), (crumb, crumb)):
        image = np.random.default_rng(3).normal(1 - 0.5 * seeds, 0.02).astype("f4")
        outliner = Outliner(scan_of(domain.grid, domain.indices, image[None]), 0.01 + 0.9 * seeds, None)
        np.testing.assert_array_equal(outliner.probability(seeds) > 0.5, expected)
