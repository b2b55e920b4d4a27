"""Fitting a spatial reference: the baseline, then each kind of evidence, then their one calibration."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frugal_cli.anomaly.calibration import NullDistribution
from frugal_cli.anomaly.controls import Controls
from frugal_cli.anomaly.global_mixture import GlobalMixture
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import SPATIAL_EVIDENCE, Reference
from frugal_cli.anomaly.spatial.adaptation import in_local_contrast, prior_weight
from frugal_cli.anomaly.spatial.baseline import Baseline, Means, zero_filled
from frugal_cli.anomaly.spatial.calibration import NUMBERS, calibrate
from frugal_cli.anomaly.spatial.controls import SampledControls, with_controls
from frugal_cli.anomaly.spatial.covariates import MIN_CONTROLS, CovariateModel, Slopes, spread_terms
from frugal_cli.anomaly.spatial.evidence import SpatialEvidence
from frugal_cli.anomaly.spatial.residuals import (
    Person,
    PersonArrays,
    Residuals,
    average,
    displaced,
    from_others,
    learn_variances,
)
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.workers import Workers

# Up to this many people, leaving one out by subtraction is too rough, and refitting costs little.
_MAX_REFITS = 9


@dataclass(frozen=True, eq=False)
class _Prior:
    """The sums that new controls are added to."""

    baseline: Baseline
    models: list[SpatialEvidence[Any]]

    @classmethod
    def of(cls, baseline: Baseline, reference: Reference, weight: float = 1) -> "_Prior":
        variances = baseline.variances
        variances = replace(variances, counts=variances.counts * weight, squares=variances.squares * weight)
        models = [replace(model, sums=model.sums * weight) for model in reference.spatial_models]
        return cls(replace(baseline, variances=variances), models)


def _with_known_covariates(controls: Controls, options: ReferenceOptions, prior: Baseline | None) -> Controls:
    """Each missing value is replaced by the controls' mean."""
    rows = np.array([control.participant.covariates for control in controls.roster])
    if prior and prior.covariates:
        usual = prior.covariates.slopes.centre
    elif options.covariates and controls.people < MIN_CONTROLS:
        raise InputError(
            f"--covariates needs at least {MIN_CONTROLS} controls, and there are {controls.people}. Add "
            "controls, or leave it out."
        )
    else:
        usual = np.nansum(rows, axis=0) / np.maximum(np.isfinite(rows).sum(axis=0), 1)
    roster = [
        replace(control, participant=replace(control.participant, covariates=tuple(row)))
        for control, row in zip(controls.roster, np.where(np.isnan(rows), usual, rows).tolist(), strict=True)
    ]
    return replace(controls, roster=roster)


def learn_slopes(means: Means, rows: Array, residuals: Iterator[Array], prior: Baseline | None) -> Slopes:
    """`residuals` are each new person's from the others' mean, and `rows` their covariates."""
    old = prior.covariates.slopes if prior and prior.covariates else None
    count = len(rows) + (old.count if old else 0)
    centre = (rows.sum(axis=0) + (old.count * old.centre if old else 0)) / count
    offsets, cross = rows - centre, np.zeros((rows.shape[1], *means.mean.shape), np.float32)
    gram, to_whole_mean = offsets.T @ offsets, 1 - 1 / np.maximum(means.counts, 1)
    for offset, sessions in zip(offsets.astype(np.float32), residuals, strict=True):
        cross += offset[:, None, None] * (zero_filled(average(sessions)) * to_whole_mean)
    if prior and old:
        # The previous controls add their own sums, and their mean as one more point of weight `old.count`.
        offset = old.centre - centre
        gram += old.gram + old.count * np.outer(offset, offset)
        cross += old.cross + old.count * offset[:, None, None] * zero_filled(means.residual(prior.means.mean))
    return Slopes(means.domain, means.parameters, count, centre, gram, cross)


def _learn_covariates(
    means: Means, arrays: PersonArrays, options: ReferenceOptions, prior: Baseline | None
) -> CovariateModel:
    """Turns each person's values into residuals from the others' mean. `calibrate` fits the spread."""
    residuals = arrays.store(lambda _, sessions: from_others(means, sessions), "Slopes of the covariates")
    rows = np.array([person.covariates.mean(axis=0) for person in arrays.people])
    slopes, previous = learn_slopes(means, rows, residuals, prior), prior.covariates if prior else None
    seen = np.vstack(
        [person.covariates for person in arrays.people] + ([previous.bounds] if previous else [])
    )
    bounds = np.array([seen.min(axis=0), seen.max(axis=0)])
    if previous:
        return replace(previous, bounds=bounds, slopes=slopes)
    none = np.zeros(spread_terms(options.covariates, rows).shape[1])
    return CovariateModel(options.covariates, bounds, slopes, none, none)


def _learn_residuals(
    means: Means, arrays: PersonArrays, options: ReferenceOptions, prior: Baseline | None, lone: bool
) -> tuple[Residuals, CovariateModel | None]:
    few = not prior and 1 < len(arrays.people) <= _MAX_REFITS
    images = {person.number: arrays.get(person) for person in arrays.people} if few else {}
    covariates = _learn_covariates(means, arrays, options, prior) if options.covariates else None

    def residuals(person: Person, sessions: Array) -> Array:
        if covariates:
            return np.asarray(
                sessions - covariates.slopes.shifts_of_member(person.covariates, average(sessions))
            )
        return means.residual(displaced(means))[None] if lone else from_others(means, sessions)

    variances = learn_variances(
        means, arrays.store(residuals, "Local variances"), prior.variances if prior else None
    )
    return Residuals(options, variances, arrays, images), covariates


def fit_spatial(
    sampled: SampledControls,
    controls: Controls,
    mixture: GlobalMixture,
    options: ReferenceOptions,
    workers: Workers,
    *,
    previous: Reference | None = None,
    source: Reference | None = None,
) -> tuple[Reference, Controls]:
    """From the `sampled` controls alone, added to a `previous` reference, or with a `source` as the prior."""
    known = previous or source
    baseline, lone, prior = known.baseline if known else None, controls.people == 1, None
    controls = _with_known_covariates(controls, options, baseline)
    people = [
        Person(numbers[0], np.array([controls.roster[number].participant.covariates for number in numbers]))
        for numbers in sampled.sessions.values()
    ]
    arrays = PersonArrays(people, sampled.scratch, workers)
    if known is None or baseline is None:
        means = sampled.first_means(arrays, mixture.mixture, mixture.scaling)
    else:
        totals, counts = sampled.totals(arrays, mixture.scaling, baseline.means.covered)
        prior = _Prior.of(baseline, known)
        if source:
            if lone:
                raise InputError("--adapt needs several local controls, ideally ten, and there is one.")
            units = source.mixture.scaling.spread / mixture.scaling.spread
            centre = np.mean([person.covariates.mean(axis=0) for person in arrays.people], axis=0)
            prior = _Prior.of(
                in_local_contrast(baseline, units, totals, counts, centre), source, prior_weight(baseline)
            )
            null = {name: source.calibration.null[name] for model in prior.models for name in model.portable}
            controls = replace(controls, null=NullDistribution(null))
        elif not len(controls.null[NUMBERS]):
            # A lone control's displaced stand-in is forgotten.
            prior, controls = _Prior.of(baseline, known, 0), replace(controls, left_out=Reservoir.empty(1))
        means = with_controls(prior.baseline.means, totals, counts)
    residuals, covariates = _learn_residuals(means, arrays, options, prior.baseline if prior else None, lone)
    if prior:
        models = [model.update(residuals) for model in prior.models]
    else:
        models = [kind.fit(residuals) for kind in SPATIAL_EVIDENCE]
    calibration, controls, covariates = calibrate(models, residuals, controls, covariates)
    baseline = Baseline(residuals.variances, covariates, sampled.grid)
    return Reference(options, mixture, baseline, tuple(models), calibration), controls
