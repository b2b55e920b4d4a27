"""What healthy people score: each control, left out in turn, stands for a new one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.anomaly.clusters import LEVELS, largest_masses
from frugal_cli.anomaly.spatial.covariates import CovariateModel, fit_spread, spread_terms
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.findings import heaviest_masses
from frugal_cli.anomaly.spatial.focal import SCALES, FocalScores
from frugal_cli.mixture.reservoir import Reservoir
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class LeftOut:
    """One control's `scores` at the voxels that it covers, and its rows of `Healthy`."""

    scores: Array
    masses: Array
    focal_masses: Array | None

    @classmethod
    def of(cls, scores: Array, focal: FocalScores | None, domain: Domain) -> "LeftOut":
        present = ~np.isnan(scores)
        masses = largest_masses(scores[present], domain.indices[present], domain.grid)
        return cls(scores[present], masses, heaviest_masses(focal, domain) if focal else None)


@dataclass(frozen=True, eq=False)
class Healthy:
    """One row per control, before the covariates scale its scores.

    `masses` are its heaviest clusters at `clusters.LEVELS`, `medians` its median score, and `focal_masses`
    its heaviest focal cluster at each scale. The last also has the controls of a reference that was adapted.
    """

    masses: Array
    medians: Array
    focal_masses: Array

    @classmethod
    def nobody(cls) -> "Healthy":
        return cls(np.empty((0, len(LEVELS))), np.empty(0), np.empty((0, len(SCALES))))


def diffuse_p(median: float, control_medians: Array) -> float | None:
    """The chance that a healthy person's median score is higher, if its log is normal among them."""
    logs = np.log(control_medians[control_medians > 0])
    if len(logs) < 2:
        return None
    spread = max(logs.std(ddof=1), 1e-6) * np.sqrt(1 + 1 / len(logs))
    return float(scipy.special.stdtr(len(logs) - 1, (logs.mean() - np.log(max(median, 1e-30))) / spread))


def calibrate(
    left_out: Iterable[LeftOut],
    owners_and_seeds: Sequence[tuple[int, tuple[int, int]]],
    earlier: Healthy,
    scores: Reservoir,
    covariates: CovariateModel | None,
    alpha: float,
) -> tuple[Healthy, Reservoir, CovariateModel | None]:
    """Add the new controls to `earlier` and to the sample of `scores`, and fit the covariates' spread.

    The sample comes in, and goes out, divided by the scale that the covariates give each control.
    """
    if covariates:
        scores = replace(scores, values=scores.values * covariates.scale(covariates.rows)[scores.owners])
    masses, medians, focal_masses = list(earlier.masses), list(earlier.medians), list(earlier.focal_masses)
    for own, (owner, seed) in zip(left_out, owners_and_seeds, strict=True):
        sample = Reservoir.draw(own.scores[None], np.random.default_rng(seed), scores.ceiling)
        scores = scores.merged(sample, owner)
        masses.append(own.masses)
        if own.focal_masses is not None:
            medians.append(np.median(own.scores) if len(own.scores) else 0)
            focal_masses.append(own.focal_masses)
    if not len(scores):
        raise InputError(
            "The controls' masks do not overlap. --spatial needs them registered to one template."
        )
    if covariates:
        terms = spread_terms(covariates.covariates, covariates.rows)
        spread = fit_spread(terms, covariates.spread_prior, scores.values[0], scores.owners, alpha)
        covariates = replace(covariates, spread=spread)
        scores = replace(scores, values=scores.values / covariates.scale(covariates.rows)[scores.owners])
    healthy = Healthy(np.array(masses), np.array(medians, float), np.reshape(focal_masses, (-1, len(SCALES))))
    return healthy, scores, covariates
