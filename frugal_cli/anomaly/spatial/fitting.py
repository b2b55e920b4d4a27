"""Fitting a spatial reference: the baseline, then each kind of evidence, then their one calibration."""

import numpy as np

from frugal_cli.anomaly.controls import Controls
from frugal_cli.anomaly.global_mixture import GlobalMixture
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import SPATIAL_EVIDENCE, Reference
from frugal_cli.anomaly.spatial.baseline import Baseline, Means
from frugal_cli.anomaly.spatial.calibration import calibrate
from frugal_cli.anomaly.spatial.controls import SampledControls
from frugal_cli.anomaly.spatial.covariates import CovariateModel
from frugal_cli.anomaly.spatial.priors import Prior
from frugal_cli.anomaly.spatial.regression import learn_covariates, with_known_covariates
from frugal_cli.anomaly.spatial.residuals import (
    Person,
    PersonArrays,
    Residuals,
    average,
    from_others,
    learn_variances,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.workers import Workers

# Up to this many people, leaving one out by subtraction is too rough, and refitting costs little.
_MAX_REFITS = 9


def _learn_residuals(
    means: Means, arrays: PersonArrays, options: ReferenceOptions, prior: Baseline | None, lone: bool
) -> tuple[Residuals, CovariateModel | None]:
    few = not prior and 1 < len(arrays.people) <= _MAX_REFITS
    images = {person.number: arrays.get(person) for person in arrays.people} if few else {}
    covariates = learn_covariates(means, arrays, options, prior) if options.covariates else None

    def step(person: Person, sessions: Array) -> Array:
        if covariates is None:
            return from_others(means, sessions, lone=lone)
        return np.asarray(sessions - covariates.slopes.shifts_of_member(person.covariates, average(sessions)))

    variances = learn_variances(
        means, arrays.store(step, "Local variances"), prior.variances if prior else None
    )
    return Residuals(options, variances, arrays, images), covariates


def fit_spatial(
    sampled: SampledControls,
    controls: Controls,
    mixture: GlobalMixture,
    options: ReferenceOptions,
    workers: Workers,
    known: Reference | None,
    *,
    adapt: bool,
) -> tuple[Reference, Controls]:
    """From the `sampled` controls, added to a `known` reference if there is one, or to `adapt` it."""
    controls, prior = with_known_covariates(controls, options, known.baseline if known else None), None
    rows = controls.covariates
    people = [
        Person(own[0], rows[own], controls.roster[own[0]].participant.age)
        for own in sampled.sessions.values()
    ]
    arrays = PersonArrays(people, sampled.scratch, workers)
    if known and known.baseline:
        totals, counts = sampled.totals(arrays, mixture.scaling, known.baseline.means.covered)
        prior = Prior(known.baseline, known.spatial_models, controls)
        prior = prior.for_adaptation(known, mixture.scaling, totals, counts) if adapt else prior.for_update()
        means, controls = prior.means_with(totals, counts), prior.controls
    else:
        means = sampled.first_means(arrays, mixture.mixture, mixture.scaling)
    baseline = prior.baseline if prior else None
    residuals, covariates = _learn_residuals(means, arrays, options, baseline, lone=controls.people == 1)
    models = (
        [one.update(residuals) for one in prior.models]
        if prior
        else [kind.fit(residuals) for kind in SPATIAL_EVIDENCE if kind.suits(means.domain.grid)]
    )
    calibration, controls, covariates = calibrate(models, residuals, controls, covariates)
    baseline = Baseline(residuals.variances, covariates, sampled.grid)
    return Reference(options, mixture, baseline, tuple(models), calibration), controls
