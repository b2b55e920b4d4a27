"""Calibrating a spatial reference: each person among the controls, left out in turn, stands for a new one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from frugal_cli.anomaly.calibration import Calibration, NullDistribution
from frugal_cli.anomaly.controls import Controls
from frugal_cli.anomaly.spatial.covariates import CovariateModel, fit_spread, spread_terms
from frugal_cli.anomaly.spatial.evidence import AGES, VOXEL_SCORES, SpatialEvidence
from frugal_cli.anomaly.spatial.residuals import VALUES, Person, Residuals
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

# Each left-out person's place among the controls, kept beside that person's statistics.
NUMBERS = "numbers"


def _leave_out(models: Sequence[SpatialEvidence[Any]], residuals: Residuals, controls: Controls) -> Controls:
    """Add each new person's statistics."""

    def statistics(person: Person, *measures: Array) -> dict[str, Any]:
        found = {NUMBERS: person.number}
        for model, sessions in zip(models, measures, strict=True):
            found |= model.null_statistics(residuals, person, sessions)
        return found

    first_scans = set(controls.first_scans.values())
    new = [person for person in residuals.arrays.people if person.number in first_scans]
    null, sample = controls.null, controls.left_out
    names = [model.name if len(model.sums) else VALUES for model in models]
    for own in replace(residuals.arrays, people=new).map(statistics, "Calibrating", names):
        rng = controls.roster[own[NUMBERS]].rng()
        sample = sample.merged(Reservoir.draw(own.pop(VOXEL_SCORES)[None], rng, sample.ceiling), own[NUMBERS])
        null = null.with_person(own)
    if not len(sample):
        raise InputError(
            "The controls' masks do not overlap. --spatial needs them registered to one template."
        )
    return replace(controls, null=null, left_out=sample)


def _scaled(controls: Controls, scales: Array, operation: np.ufunc) -> Controls:
    """With the sample of scores multiplied, or divided, by each owner's scale."""
    sample = controls.left_out
    scores = operation(sample.values, scales[sample.owners], dtype=np.float32)
    return replace(controls, left_out=replace(sample, values=scores))


def calibrate(
    models: Sequence[SpatialEvidence[Any]],
    residuals: Residuals,
    controls: Controls,
    covariates: CovariateModel | None,
) -> tuple[Calibration, Controls, CovariateModel | None]:
    """The calibration, the controls with the new people's statistics, and the covariates with their spread.

    The controls' sample of scores is kept divided by the scale that the covariates give each person.
    """
    alpha, rows = residuals.options.alpha, controls.covariates
    scales = covariates.scale(rows) if covariates else np.ones(len(rows))
    controls = _leave_out(models, residuals, _scaled(controls, scales, np.multiply))
    numbers, sample = controls.null[NUMBERS].astype(int), controls.left_out
    if covariates:
        terms = spread_terms(covariates.covariates, rows[numbers])
        owners = np.searchsorted(numbers, sample.owners)
        spread = fit_spread(terms, covariates.spread_prior, sample.values[0], owners, alpha)
        covariates = replace(covariates, spread=spread)
        scales = covariates.scale(rows)
        controls = _scaled(controls, scales, np.divide)
    source = "left-out controls"
    if controls.people == 1:
        source, numbers = "the only control, displaced", numbers[:0]
        controls = replace(controls, null=NullDistribution.empty())
    calibration = Calibration.of(controls.left_out.values[0], source)
    return with_null(calibration, models, controls.null, scales[numbers], alpha), controls, covariates


def with_null(
    calibration: Calibration,
    models: Sequence[SpatialEvidence[Any]],
    null: NullDistribution,
    scales: Array,
    alpha: float,
) -> Calibration:
    """With the statistics of people whose scores have these `scales`. It then holds nobody's covariates."""
    thresholds = np.r_[calibration.thresholds, calibration.threshold(alpha)]
    scaled = {name: rows for name, rows in null.statistics.items() if name not in (NUMBERS, AGES)}
    for model in models:
        scaled |= model.scaled_null(null, scales, thresholds)
    return replace(calibration, null=NullDistribution(scaled))
