"""One scan against a reference: each evidence model scores it, and the result is checked."""

import numpy as np

from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.locations import Places
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.scan import Scan
from frugal_cli.anomaly.spatial.covariates import beyond_bounds
from frugal_cli.anomaly.spatial.placement import Placement
from frugal_cli.anomaly.tables import add_findings, structure_table
from frugal_cli.anomaly.units import summarise, unit_mismatches
from frugal_cli.runtime.messages import warn

_SUSPECT_PERCENT = 50.0
_MIN_SCORED = 0.9
# Brain masks differ at their edges, so a healthy scan misses a few percent of the reference.
_MIN_EXAMINED = 0.85


def _warn_of_coverage(name: str, scan: Scan, result: Result) -> None:
    scored = result.scored
    if scored.mean() < _MIN_SCORED:
        warn(
            "partial-coverage",
            f"{name}: the reference covers only {scored.mean():.0%} of the mask. The rest is not scored.",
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
        elif (share := result.examined[channel].sum() / scored.sum()) < _MIN_EXAMINED:
            warn(
                "partly-examined",
                f"{name}: {channel} was compared in only {share:.0%} of the examined brain. The rest was "
                "examined without it.",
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


def examine(reference: Reference, scan: Scan, places: Places, min_cluster_mm3: float = 0) -> Result:
    placement = Placement(reference.baseline, reference.mixture.scaling, scan) if reference.baseline else None
    case = Case(scan, reference.calibration, reference.threshold, min_cluster_mm3, places, placement)
    result = Result(tables={"structures": structure_table(scan.measured.values, {})})
    for model in reference.models:
        model.score(case, result)
    if result.tests:
        add_findings(case, result)
    _warn_of_values(scan.participant.id, scan, result, reference)
    _warn_of_coverage(scan.participant.id, scan, result)
    return result
