"""One scan against a reference: each evidence model scores it, and the result is checked."""

from typing import Literal

import numpy as np

from frugal_cli.anomaly.clusters import Clusters
from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.lesions.findings_table import add_findings
from frugal_cli.anomaly.locations import Places
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Scan
from frugal_cli.anomaly.spatial.covariates import beyond_bounds
from frugal_cli.anomaly.spatial.placement import Placement
from frugal_cli.anomaly.tables import structure_table
from frugal_cli.anomaly.units import summarise, unit_mismatches
from frugal_cli.mri.anat.measures import HEAD_SIZE
from frugal_cli.runtime.messages import warn

_SUSPECT_PERCENT = 50.0
_MIN_SCORED = 0.9
# Brain masks differ at their edges, so a healthy scan misses a few percent of the reference.
_MIN_EXAMINED = 0.85
_CAVITY_MM, _MIN_CAVITY_MM3 = 5.0, 8_000.0
_ADULT, _MIN_ADULT_HEAD_MM3 = 18, 1_000_000

Membership = Literal["first scan", "later scan"]


def _warn_of_coverage(name: str, scan: Scan, result: Result) -> None:
    scored = np.count_nonzero(result.scored)
    if (covered := scored / len(result.scored)) < _MIN_SCORED:
        warn(
            "partial-coverage",
            f"{name}: the reference covers only {covered:.0%} of the mask. The rest is not scored.",
        )
    if (percent := result.summary.get("percent_examined", 100)) < 100 * _MIN_EXAMINED:
        warn(
            "not-examined",
            f"{name}: the scan reaches only {percent:.0f}% of the reference. The rest of the brain, and any "
            "structure there, was not examined.",
        )
    for channel in scan.channels.names:
        if channel not in result.examined:
            if channel in scan.channels.features:
                warn("partly-examined", f"{name} has no {channel}, and was examined without it.")
        elif (share := np.count_nonzero(result.examined[channel]) / scored) < _MIN_EXAMINED:
            warn(
                "partly-examined",
                f"{name}: {channel} was compared in only {share:.0%} of the examined brain. The rest was "
                "examined without it.",
            )


def _warn_of_missing_brain(name: str, placement: Placement) -> None:
    """Skull strippers take a cavity for background. Masks differ by thin layers, and a cavity is thick."""
    domain, missing = placement.domain, np.asarray(~placement.present)
    if missing.sum() * domain.grid.voxel_mm3 < _MIN_CAVITY_MM3:
        return
    gaps = Clusters.above(missing * domain.pool(missing, _CAVITY_MM), 0.4, domain.indices, domain.grid)
    sizes = np.bincount(gaps.labels, minlength=1) * domain.grid.voxel_mm3
    if sizes.max() >= _MIN_CAVITY_MM3:
        centre = domain.positions[gaps.voxels[gaps.labels == sizes.argmax()]].mean(axis=0)
        warn(
            "missing-brain",
            f"{name}: its mask lacks about {sizes.max() / 1000:.0f} ml of brain around "
            f"({', '.join(f'{x:.0f}' for x in centre)}) mm in the reference, which was not examined. That "
            "may be a cavity that was taken for background, or the edge of the scan. Look at the mask there.",
        )


def _warn_of_values(name: str, scan: Scan, result: Result, reference: Reference) -> None:
    for sentence in unit_mismatches(reference.options.features, summarise(scan), reference.mixture.scaling):
        warn("units-differ", f"{name}: {sentence}")
    if (percent := result.summary["percent_abnormal"]) > _SUSPECT_PERCENT:
        warn(
            "mostly-flagged", f"{name}: {percent:.0f}% is flagged. Check its units, scanner and registration."
        )
    if reference.baseline and (model := reference.baseline.covariates):
        for sentence in beyond_bounds(model.covariates, np.array(scan.participant.covariates), model.bounds):
            warn("covariate-out-of-range", f"{name}: {sentence}")


def _warn_of_children(name: str, scan: Scan, reference: Reference) -> None:
    age, youngest = scan.participant.age, reference.norms.design.youngest if reference.norms else None
    small = age is None and scan.measured.values.get(HEAD_SIZE, np.inf) < _MIN_ADULT_HEAD_MM3
    if youngest and youngest >= _ADULT and (small or (age or _ADULT) < _ADULT):
        who = "has a head as small as a young child's" if small else f"is {age:g} years old"
        warn(
            "reference-unsuited",
            f"{name} {who}, and the controls are adults. A child's centiles and p-values do not hold against "
            "them. Fit a reference to children of that age.",
        )


def examine(
    reference: Reference,
    scan: Scan,
    places: Places,
    min_cluster_mm3: float = 0,
    member: Membership | None = None,
) -> Result:
    """A scan that is a `member` of the reference's controls is left out of it."""
    baseline, scaling = reference.baseline, reference.mixture.scaling
    placement = Placement(baseline, scaling, scan, member=bool(member)) if baseline else None
    calibration, in_norms = reference.calibration, member == "first scan"
    case = Case(scan, calibration, reference.threshold, min_cluster_mm3, places, placement, in_norms)
    result = Result(tables={"structures": structure_table(scan.measured.values, {})})
    for model in reference.models:
        model.score(case, result)
    if result.tests:
        add_findings(case, result)
    _warn_of_values(scan.participant.id, scan, result, reference)
    _warn_of_coverage(scan.participant.id, scan, result)
    _warn_of_children(scan.participant.id, scan, reference)
    if placement and placement.present.mean() >= _MIN_EXAMINED:
        _warn_of_missing_brain(scan.participant.id, placement)
    return result
