"""The spatial reference, and a subject's comparison with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from frugal_cli.anomaly.clusters import masses_at
from frugal_cli.anomaly.spatial.calibration import Healthy, diffuse_p
from frugal_cli.anomaly.spatial.covariates import CovariateModel
from frugal_cli.anomaly.spatial.domain import Domain
from frugal_cli.anomaly.spatial.findings import Findings, find
from frugal_cli.anomaly.spatial.focal import FocalReference, FocalScores
from frugal_cli.anomaly.spatial.model import Covariances, Means, Variances, clipped
from frugal_cli.anomaly.spatial.sampling import sample_points, sample_scan
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid


@dataclass(frozen=True, eq=False)
class Comparison:
    """On the domain, with NaN where the subject has no values. `z` has a row per feature."""

    scores: Array
    z: Array
    focal: FocalScores | None
    findings: Findings | None
    diffuse_p: float | None


@dataclass(frozen=True, eq=False)
class SpatialReference:
    """A model of format 1 has no `focal` part.

    `grid` is that of the controls' images, or of their `from_template` maps if `through_transforms`.
    """

    covariances: Covariances
    focal: FocalReference | None
    covariates: CovariateModel | None
    healthy: Healthy
    grid: Grid
    through_transforms: bool

    @property
    def variances(self) -> Variances:
        return self.covariances.variances

    @property
    def means(self) -> Means:
        return self.variances.means

    @property
    def domain(self) -> Domain:
        return self.means.domain

    @property
    def sampler(self) -> Callable[[Scan], Array]:
        """Reads a scan as the controls were read. For format 1 that was at points, without averaging."""
        if self.focal:
            return partial(sample_scan, self.domain)
        return partial(sample_points, points=self.domain.positions)

    @property
    def _control_scales(self) -> Array:
        if self.covariates:
            return self.covariates.scale(self.covariates.rows)
        return np.ones(len(self.healthy.masses))

    def null_masses(self, threshold: float) -> Array:
        """Each control's heaviest cluster above the threshold."""
        return masses_at(self.healthy.masses, threshold, self._control_scales)

    def compare(self, values: Array, design_row: Array) -> Comparison:
        """`values` are those of the sampler, in spreads."""
        residual, scale = self.means.residual(values), np.ones((), np.float32)
        if self.covariates:
            row = self.covariates.completed(design_row)
            residual, scale = residual - self.covariates.slopes.shift(row), self.covariates.scale(row)
        evidence = self.variances.evidence(clipped(residual))
        scores, z = self.covariances.score(evidence) / scale, self.covariances.z_scores(evidence[:-1]) / scale
        present = ~np.isnan(scores)
        if self.focal is None or not present.any():
            return Comparison(scores, z, None, None, None)
        reference, precision = self.focal, self.variances.precision

        def focal_without(normal: Array) -> FocalScores:
            rest = residual.copy()
            rest[: self.variances.features, normal] = 0
            return reference.scores(reference.channels.of(rest, precision))

        focal = reference.scores(reference.channels.of(residual, precision))
        findings = find(focal, self.domain, self.healthy.focal_masses, focal_without)
        p = diffuse_p(float(np.median(scores[present])), self.healthy.medians / self._control_scales)
        return Comparison(scores, z, focal, findings, p)
