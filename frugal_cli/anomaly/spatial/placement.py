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
    `points` of the reference's space. A `member` of the controls is compared with the others, and
    `precision` is then theirs. For anyone else it is None.
    """

    def __init__(self, baseline: Baseline, scaling: Scaling, scan: Scan, *, member: bool = False) -> None:
        means, values = baseline.means, standardise(baseline.sampler(scan), scaling)
        self.domain = means.domain
        self.residual = means.residual(values, values if member else None).astype(np.float32, copy=False)
        self.scale: Array = np.ones((), np.float32)
        if covariates := baseline.covariates:
            row, slopes = covariates.completed(np.array(scan.participant.covariates)), covariates.slopes
            shift = slopes.shifts_of_member(row[None], self.residual)[0] if member else slopes.shift(row)
            self.residual -= shift
            self.scale = covariates.scale(row)
        self.precision = (
            baseline.variances.precision_without(means.clipped(self.residual) ** 2) if member else None
        )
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
