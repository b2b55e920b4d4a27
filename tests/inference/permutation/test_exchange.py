"""The shuffle is chosen from the data, and keeps the family-wise level where plain permutation loses it."""

import numpy as np
import pytest

from frugal_cli.inference.permutation import exchange
from frugal_cli.inference.permutation.procedure import Hypothesis, prepare
from frugal_cli.inference.permutation.resampling import plan_relabellings
from frugal_cli.inference.statistics import landmark_groups, spd_groups
from frugal_cli.inference.statistics.correlations import CorrelationDifference
from frugal_cli.inference.statistics.linear_model import LinearModel
from frugal_cli.inference.statistics.vector_groups import FLIPPED

GROUP = (np.arange(45) < 15)[:, None]


def study(seed, ratio=1, skewed=False, missing=False, covariate=False, effect=0):
    random = np.random.default_rng(seed)
    errors = random.exponential(size=(45, 200)) - 1 if skewed else random.normal(size=(45, 200))
    values = errors * np.where(GROUP, ratio, 1) + effect * GROUP
    if missing:
        values[3:15, :20] = np.nan
    nuisance = np.column_stack([np.ones(45), random.normal(size=(45, int(covariate)))])
    return Hypothesis(LinearModel(1.0 * GROUP, nuisance, robust=True), None if covariate else 15), values


@pytest.mark.parametrize(
    ("options", "schemes"),
    [
        ({}, ["labels"]),
        ({"skewed": True}, ["labels"]),
        ({"effect": 3}, ["labels"]),
        ({"covariate": True}, ["residuals"]),
        ({"missing": True}, ["residuals"]),
        ({"ratio": 1.3}, ["signs"]),
        ({"ratio": 0.5, "covariate": True}, ["signs"]),
        ({"ratio": 2, "skewed": True}, ["residuals", "signs"]),
    ],
)
def test_the_choice(options, schemes):
    assert [plan.shuffling.scheme for plan in prepare(*study(0, **options)).plans] == schemes


def test_skew_beside_covariates_does_not_pass_for_a_difference_in_spread():
    def differs(seed):
        random = np.random.default_rng(seed)
        design = random.normal(size=(40, 3))
        model = LinearModel(design[:, :1], np.column_stack([np.ones(40), design[:, 1:]]))
        return prepare(Hypothesis(model), random.exponential(size=(40, 2000))).exchange.variances_differ

    assert sum(map(differs, range(12))) <= 1


@pytest.mark.parametrize(("skewed", "scheme"), [(False, "signs"), (True, "residuals")])
def test_many_gaps_are_flipped_around_unless_skew_matters(skewed, scheme, monkeypatch):
    monkeypatch.setattr(exchange, "_MANY_INCOMPLETE", 100)
    hypothesis, values = study(0, skewed=skewed, covariate=True)
    values[np.arange(200) % 45, np.arange(200)] = np.nan
    assert prepare(hypothesis, values).plans[0].shuffling.scheme == scheme


@pytest.mark.parametrize(("method", "scheme"), [("transposition", "signs"), ("permutation", "residuals")])
def test_a_walk_flips_signs_where_it_cannot_keep_missing_values_in_place(method, scheme):
    procedure = prepare(*study(0, missing=True), method=method, permutations=2000)
    expected = prepare(*study(0, missing=True), exchange="flip", permutations=2000).run().elementwise.p
    assert procedure.plans[0].shuffling.scheme == scheme
    assert np.abs(procedure.run().elementwise.p - expected)[20:].mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"ratio": 3}, {"ratio": 2, "covariate": True}, {"missing": True, "skewed": True}]
)
def test_the_family_wise_level(options):
    tests = (prepare(*study(seed, **options), permutations=39, seed=seed) for seed in range(300))
    assert 0.015 < np.mean([test.run().elementwise.fwe.min() <= 0.05 for test in tests]) < 0.09


def test_correlations_are_standardised_where_the_groups_are_shifted():
    values = np.random.default_rng(0).normal(size=(45, 3000, 2))
    values[:15, :250] += 3
    rates = [
        np.mean(
            prepare(Hypothesis(CorrelationDifference(15, how), 15), values, permutations=99)
            .run()
            .elementwise.p[:250]
            <= 0.05
        )
        for how in (None, False)
    ]
    assert rates[0] < 0.09 and rates[1] > 0.25


@pytest.mark.parametrize("kind", ["tensors", "landmarks"])
def test_vectors_that_differ_in_spread_alone_are_not_found_to_differ_in_mean(kind):
    def p_values(seed, shift):
        vectors = np.random.default_rng(seed).normal(size=(45, 20, 6)) * np.where(GROUP, 2, 1)[..., None]
        vectors[:15, 0] += shift
        if kind == "landmarks":
            test = landmark_groups.compare_groups(vectors, plan_relabellings(15, 30, 99, seed))
            return test.exchange == FLIPPED, test.overall_p <= 0.05, test.p_fwe.min() <= 0.05
        options = {"shrunk": True, "permutations": 99, "seed": seed}
        test = spd_groups.compare_groups(enumerate(vectors), (15, 30), vectors.mean(axis=0), **options)
        return test.exchange == FLIPPED, test.p_value <= 0.05, test.element_p_fwe.min() <= 0.05

    flipped, *rates = np.mean([p_values(seed, 0) for seed in range(60)], axis=0)
    assert flipped == 1 and max(rates) < 0.14 and all(p_values(0, 4))
