"""One scan against a reference: scores, flagged voxels and clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from frugal_cli.anomaly.clusters import cluster_masses, corrected_p, describe_clusters, label_clusters
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scores import mixture_scores
from frugal_cli.anomaly.spatial.domain import in_spreads, interpolate, sample_scan
from frugal_cli.anomaly.spatial.model import SpatialReference
from frugal_cli.anomaly.voxels import Scan, to_volume, world_positions
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mri.registration.coordinate_maps import sample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError

# A feature is named as off in a cluster where its mean z is past this; the furthest always is.
OFF_Z = 2.0
_SUMMARY_VOXELS = 8_192
# In the reference's spreads. Healthy brains differ by a small part of either.
_MAX_SHIFT, _MAX_RATIO = 1.0, 2.0


@dataclass(frozen=True, eq=False)
class Detection:
    """Arrays follow the scan's voxels. Those that a spatial reference does not cover are not `scored`.

    `clusters` are columns, the largest cluster first, and `peaks` the voxel at the peak of each.
    """

    scores: Array
    scored: Array
    flagged: Array
    clusters: dict[str, Any]
    peaks: Array
    p_corrected: float | None

    @property
    def percent_abnormal(self) -> float:
        return 100 * np.count_nonzero(self.flagged) / np.count_nonzero(self.scored)


def summarise(scan: Scan) -> Scaling:
    """The centre and spread of each of a scan's features."""
    # An odd step does not fall in time with the rows of the grid.
    return Scaling.of(scan.values[:, :: scan.values.shape[1] // _SUMMARY_VOXELS | 1])


def unit_mismatches(features: list[str], own: Scaling, usual: Scaling) -> list[str]:
    """A sentence for each feature whose values lie far from the usual ones."""
    ratios = own.spread / usual.spread
    odd = (np.abs(own.centre - usual.centre) > _MAX_SHIFT * usual.spread) | (ratios > _MAX_RATIO)
    odd |= ratios < 1 / _MAX_RATIO
    return [
        f"{features[m]} has median {own.centre[m]:.3g} and spread {own.spread[m]:.3g}, against "
        f"{usual.centre[m]:.3g} and {usual.spread[m]:.3g} in the reference. It may be in other units: "
        f"rescale it, or fit the reference with --normalize {features[m]}. If not, check the mask."
        for m in np.flatnonzero(odd)
    ]


@dataclass(frozen=True, eq=False)
class _SpatialComparison:
    """Scores and z on the covered part of the domain, and where the scan's voxels lie in its space."""

    spatial: SpatialReference
    indices: Array
    scores: Array
    z: Array
    points: Array

    @classmethod
    def of(cls, spatial: SpatialReference, scan: Scan, scaling: Scaling) -> "_SpatialComparison":
        scores, z = spatial.compare(in_spreads(sample_scan(scan, spatial.domain.positions), scaling))
        present = np.flatnonzero(~np.isnan(scores))
        points = world_positions(scan.indices, scan.grid)
        points = points if scan.to_template is None else scan.to_template.at(points)
        return cls(spatial, spatial.domain.indices[present], scores[present], z[:, present], points)

    def scan_scores(self) -> tuple[Array, Array]:
        scores, cover = interpolate(self.scores[None], self.indices, self.spatial.domain.grid, self.points)
        return scores[0], cover > 0

    def describe(self, voxels: Array, labels: Array, threshold: float, features: list[str]) -> dict[str, Any]:
        """Masses are measured on the reference's grid, as the controls' were."""
        grid, points, sizes = self.spatial.domain.grid, self.points[voxels], np.bincount(labels)
        mass_map = to_volume(cluster_masses(self.scores, self.indices, grid, threshold), self.indices, grid)
        masses = np.zeros(len(sizes))
        np.maximum.at(masses, labels, sample(mass_map, grid, points, order=0))
        z = np.array(
            [np.bincount(labels, row) / sizes for row in interpolate(self.z, self.indices, grid, points)[0]]
        )
        return {
            "mass": masses.round(2),
            "p_corrected": corrected_p(masses, self.spatial.control_masses, threshold),
            "deviation": np.array([_in_words(features, cluster) for cluster in z.T], object),
            **{f"z_{name}": row.round(2) for name, row in zip(features, z, strict=True)},
        }


def _in_words(features: list[str], z: Array) -> str:
    least = min(OFF_Z, np.abs(z).max())
    off = [m for m in np.argsort(-np.abs(z)) if abs(z[m]) >= least]
    return ", ".join(f"{features[m]} {'high' if z[m] > 0 else 'low'}" for m in off)


def detect_anomalies(
    reference: Reference, scan: Scan, *, alpha: float, min_cluster_mm3: float = 0
) -> Detection:
    threshold = reference.calibration.threshold(alpha)
    comparison = reference.spatial and _SpatialComparison.of(reference.spatial, scan, reference.scaling)
    if comparison:
        scores, scored = comparison.scan_scores()
    else:
        scores = mixture_scores(reference.mixture, reference.scaling.apply(scan.values), reference.score)
        scored = np.ones(len(scores), bool)
    if not scored.any():
        raise InputError("Its mask lies outside the reference. Register it to the controls' template.")
    voxels = np.flatnonzero(scores > threshold)
    labels = label_clusters(scan.indices[voxels], scan.grid)
    # The margin keeps a cluster of exactly the stated volume, whatever the rounding of the affine.
    large = np.bincount(labels) * scan.grid.voxel_mm3 >= min_cluster_mm3 * (1 - 1e-6)
    voxels, labels = voxels[large[labels]], (np.cumsum(large) - 1)[labels[large[labels]]]
    flagged = np.zeros(len(scores), bool)
    flagged[voxels] = True
    columns, peaks = describe_clusters(scan.indices[voxels], scores[voxels], labels, scan.grid)
    p_corrected = None
    if comparison:
        columns |= comparison.describe(voxels, labels, threshold, reference.features)
        no_cluster = corrected_p(np.zeros(1), comparison.spatial.control_masses, threshold)
        p_corrected = float(np.r_[columns["p_corrected"], no_cluster].min())
    order = np.lexsort((-columns["peak_score"], -columns["voxels"]))
    ranked = {name: column[order] for name, column in columns.items()}
    return Detection(scores, scored, flagged, ranked, voxels[peaks[order]], p_corrected)
