"""A scan placed in a spatial reference: its residuals there, and the way back to its own voxels."""

import numpy as np

from frugal_cli.anomaly.scan import Scan, covered_parts
from frugal_cli.anomaly.spatial.baseline import Baseline
from frugal_cli.anomaly.spatial.domain import Interpolator
from frugal_cli.anomaly.spatial.sampling import standardise
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import world_positions


class Placement:
    """`residual` (channels, domain) allows for the covariates, which also give scores their `scale`.

    `present` marks the domain's voxels where any feature has a residual. The scan's own voxels lie at
    `points` of the reference's space.
    """

    def __init__(self, baseline: Baseline, scaling: Scaling, scan: Scan) -> None:
        self.domain = baseline.means.domain
        self.residual = baseline.means.residual(standardise(baseline.sampler(scan), scaling))
        self.scale: Array = np.ones((), np.float32)
        if covariates := baseline.covariates:
            row = covariates.completed(np.array(scan.participant.covariates))
            self.residual -= covariates.slopes.shift(row)
            self.scale = covariates.scale(row)
        self.present = ~np.isnan(self.residual[scan.channels.feature_rows]).all(axis=0)
        points = world_positions(scan.indices, scan.grid)
        self.points = scan.to_template.at(points) if scan.to_template else points
        self._interpolator = Interpolator(self.domain.grid, self.points)

    def carry(self, maps: Array, voxels: Array | None = None) -> list[tuple[Array, Array]]:
        """Maps (rows, domain) at the scan's voxels, or at some of them.

        Each comes with the mask of the voxels that its values reach. It is 0 at the others.
        """
        points = self.points if voxels is None else self.points[voxels]
        interpolate = self._interpolator if voxels is None else Interpolator(self.domain.grid, points)
        carried: list[tuple[Array, Array]] = [
            (np.zeros(len(points), "f4"), np.zeros(len(points), bool))
        ] * len(maps)
        for rows, values, indices in covered_parts(maps, self.domain.indices):
            values, cover = interpolate(values, indices)
            reached = cover > 0
            for row, own in zip(rows, values, strict=True):
                carried[row] = own, reached
        return carried
