import numpy as np
import pytest
from scipy import stats

from frugal_cli.anomaly.findings import with_false_discovery_rate
from frugal_cli.anomaly.lesions.controls_test import cluster_p
from frugal_cli.anomaly.lesions.within_subject import Anatomy, compare_within
from tests.anomaly.spatial.building import whole


def heaviest_first(masses):
    return -np.sort(-masses, axis=-1)


def test_later_findings_have_the_adjusted_p_of_benjamini_and_hochberg():
    p = np.r_[1e-9, np.random.default_rng(0).random(39) ** 4]
    expected = len(p) * p
    corrected = with_false_discovery_rate(np.minimum(expected, 1), expected)
    np.testing.assert_allclose(corrected, stats.false_discovery_control(p))


def test_no_cluster_passes_unless_the_strongest_does_family_wise():
    assert with_false_discovery_rate(np.full(30, 0.2), np.full(30, 0.22)).min() == 0.2


@pytest.mark.parametrize("controls", [15, 60])
def test_healthy_people_have_a_finding_at_the_level_though_some_have_many_clusters(controls):
    rng, found = np.random.default_rng(1), []
    for _ in range(1500):
        # Each person has a level of their own, and the second map has other units.
        logs = rng.gumbel(size=(controls + 1, 2, 16)) + rng.normal(size=(controls + 1, 1, 1))
        own, *null = heaviest_first(np.exp(logs) * [[1], [100]])
        found.append(cluster_p(own, np.array(null), 1)[0].min() < 0.05)
    assert 0.02 < np.mean(found) < 0.07


def test_few_of_a_patients_findings_are_false():
    rng, false_shares, gained = np.random.default_rng(2), [], 0
    for _ in range(300):
        own, *null = heaviest_first(np.exp(rng.gumbel(size=(61, 1, 16))))
        lesions = np.exp(rng.uniform(4, 10, 12))
        corrected, family_wise = cluster_p([np.r_[own[0], lesions]], np.array(null), 1) < 0.05
        false_shares.append(corrected[:16].sum() / max(corrected.sum(), 1))
        gained += corrected[16:].sum() - family_wise[16:].sum()
    assert np.mean(false_shares) < 0.055 and gained > 300


@pytest.fixture
def head():
    """White matter within a cortex, and a ventricle at its centre. White matter is 1, and CSF 0."""
    domain = whole((40, 40, 40), 2.0)
    radius = np.linalg.norm(domain.positions - 39, axis=1)
    usual = np.select([radius < 10, radius < 28], [0, 1], 0.58).astype(np.float32)
    return domain, usual, lambda centre, mm: np.linalg.norm(domain.positions - 39 - centre, axis=1) < mm


def significant(head, contrast, seed=0):
    domain, usual, _ = head
    noise = np.random.default_rng(seed).standard_normal((2, len(domain)), np.float32)
    anatomy = Anatomy(domain, usual + 0.02 * noise[0], usual, np.zeros(len(domain)))
    return compare_within(contrast + 0.05 * noise[1], anatomy)[1].p[0] < 0.05


@pytest.mark.parametrize("slope", [0, -2], ids=["pure noise", "bright CSF"])
def test_a_contrast_without_lesions_has_few_findings(head, slope):
    assert sum(significant(head, 3 + slope * head[1], seed).any() for seed in range(20)) <= 2


def test_a_bright_spot_is_a_lesion_in_white_matter_but_not_in_the_ventricle_or_at_the_rim(head):
    _, usual, ball = head
    lesion, plexus, rim = ball([19, 0, 0], 4), ball([0, 0, 0], 4), ball([0, 41, 0], 6) & ~ball([0, 0, 0], 39)
    flair = np.select([lesion | plexus | rim, usual == 0, usual == 1], [1.5, 0.3, 1], 1.15)
    np.testing.assert_array_equal(significant(head, flair), lesion)
