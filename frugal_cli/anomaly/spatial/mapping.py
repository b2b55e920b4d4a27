"""Carrying a comparison with the spatial reference back onto the subject's own voxels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.anomaly.clusters import Clusters, corrected_p, label_clusters
from frugal_cli.anomaly.spatial.domain import Domain, interpolate
from frugal_cli.anomaly.spatial.findings import LEVEL, Findings
from frugal_cli.anomaly.spatial.reference import Comparison, SpatialReference
from frugal_cli.anomaly.spatial.sampling import standardise
from frugal_cli.anomaly.spatial.within_subject import compare_within
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.mri.registration.coordinate_maps import sample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import to_volume, world_positions


@dataclass(frozen=True, eq=False)
class FocalMaps:
    """On the scan's voxels: the focal score, and the findings."""

    scores: Array
    findings: Findings


@dataclass(frozen=True, eq=False)
class SpatialMaps:
    """Arrays follow the scan's voxels, which lie at `points` of the reference's space.

    `z` has a row for each feature, then for each within-subject contrast. `coverage` is the share of the
    reference that the scan reaches.
    """

    reference: SpatialReference
    comparison: Comparison
    points: Array
    scores: Array
    scored: Array
    z: Array
    focal: FocalMaps | None
    coverage: float

    def cluster_p(self, voxels: Array, labels: Array, threshold: float) -> tuple[Array, Array]:
        """Each cluster's mass and corrected p. Masses are measured on the domain, as the controls' were."""
        domain, masses = self.reference.domain, np.zeros(labels.max(initial=-1) + 1)
        there = Clusters.above(self.comparison.scores, threshold, domain.indices, domain.grid)
        volume = to_volume(there.masses.astype("f4")[there.labels], domain.indices[there.voxels], domain.grid)
        np.maximum.at(masses, labels, sample(volume, domain.grid, self.points[voxels], order=0))
        return masses, corrected_p(masses, self.reference.null_masses(threshold))


def _carried(rows: Array, present: Array, domain: Domain, points: Array) -> tuple[Array, Array]:
    return interpolate(rows[:, present], domain.indices[present], domain.grid, points)


def _carried_findings(
    findings: Findings, present: Array, domain: Domain, points: Array, near: Array
) -> Findings:
    """A voxel is in a finding if most of its weight is. Only those that are `near` one are looked at."""
    p, outline, inside = np.ones(len(points), np.float32), np.zeros(len(points), bool), findings.p < LEVEL
    if inside.any():
        rows = np.array([inside, inside * np.log(findings.p), findings.outline], np.float32)
        share, logs, outlined = _carried(rows, present, domain, points[near])[0]
        p[near[share > 0.5]] = np.exp(logs[share > 0.5] / share[share > 0.5])
        outline[near[outlined > 0.5]] = True
    return replace(findings, p=p, outline=outline)


def _with_contrasts(
    focal: FocalMaps, scan: Scan, contrasts: Mapping[str, Array], usual: Array, support: Array
) -> tuple[FocalMaps, list[Array]]:
    """The contrasts outline what they show; a finding that none of them touches stays as it was.

    Each of the tests gets an equal share of the level.
    """
    domain, tests = Domain.cropped(scan.grid, scan.indices), len(contrasts) + 1
    found = [compare_within(values, scan.values[0], usual, support, domain) for values in contrasts.values()]
    p = np.minimum(tests * np.min([one.findings.p for one in found], axis=0), 1)
    scores = np.max([one.scores for one in found], axis=0)
    voxels = np.flatnonzero(tests * focal.findings.p < LEVEL)
    labels = label_clusters(scan.indices[voxels], scan.grid)
    alone = voxels[(np.bincount(labels, p[voxels] < LEVEL) == 0)[labels]]
    p[alone], scores[alone] = tests * focal.findings.p[alone], np.maximum(scores, focal.scores)[alone]
    outline = np.any([one.findings.outline for one in found], axis=0) & (p < LEVEL)
    outline[alone] = focal.findings.outline[alone]
    smallest = min(one.smallest_p or 1 for one in (focal.findings, *(one.findings for one in found)))
    return FocalMaps(scores, Findings(p, outline, min(tests * smallest, 1))), [one.z for one in found]


def map_scan(
    reference: SpatialReference,
    scan: Scan,
    scaling: Scaling,
    design_row: Array,
    contrasts: Mapping[str, Array],
) -> SpatialMaps:
    """`contrasts` are the subject's own further images at the scan's voxels, which the controls lack."""
    domain = reference.domain
    found = reference.compare(standardise(reference.sampler(scan), scaling), design_row)
    present = np.flatnonzero(~np.isnan(found.scores))
    points = world_positions(scan.indices, scan.grid)
    points = points if scan.to_template is None else scan.to_template.at(points)
    rows = [found.scores, *found.z]
    if found.focal:
        rows.append(np.maximum(found.focal.by_scale.max(axis=0), 0))
        rows += [reference.means.mean[0], *found.focal.by_scale] if contrasts else []
    carried, cover = _carried(np.array(rows), present, domain, points)
    if not cover.any():
        raise InputError("Its mask lies outside the reference. Register it to the controls' template.")
    (scores,), z, rest = np.split(carried, [1, 1 + len(found.z)])
    focal = None
    if found.findings:
        near = np.flatnonzero(rest[0] > 1)
        focal = FocalMaps(rest[0], _carried_findings(found.findings, present, domain, points, near))
        if contrasts:
            within = {name: np.where(cover > 0, values, np.nan) for name, values in contrasts.items()}
            focal, more = _with_contrasts(focal, scan, within, rest[1], rest[2:])
            z = np.vstack([z, *more])
    return SpatialMaps(reference, found, points, scores, cover > 0, z, focal, len(present) / len(domain))
