"""From the tests for lesions to a result's findings: their outlines, their rows, and their sum by region."""

from typing import Any

import numpy as np

from frugal_cli.anomaly.evidence import Case
from frugal_cli.anomaly.findings import LEVEL, FocalTest
from frugal_cli.anomaly.lesions.outline import Outliner
from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.tables import Parts, add_table, deviations
from frugal_cli.runtime.arrays import Array


def _p_columns(tests: list[FocalTest], findings: Parts) -> dict[str, Array]:
    """A finding that passes against the controls has that test's p, since only that one speaks of health."""
    p = np.ones((len(tests), len(findings), 2))
    for own, test in zip(p, tests, strict=True):
        np.minimum.at(own, findings.labels, len(tests) * test.p[:, findings.voxels].T)
    chosen = np.where(p[0, :, 0] < LEVEL, 0, p[..., 0].argmin(axis=0))
    corrected, family_wise = p[chosen, np.arange(len(findings))].round(6).T
    against = np.array([test.against for test in tests], object)[chosen]
    return {"p_corrected": corrected, "p_fwe": family_wise, "test": against}


def _by_region(case: Case, findings: Parts) -> dict[str, Any]:
    """A finding is counted in the region that holds most of it. Its volume is shared among all of them."""
    names, members = case.places.regions(case.scan, findings.voxels)
    votes = np.zeros((len(findings), len(names)), int)
    np.add.at(votes, (findings.labels, members), 1)
    homes = np.array([row.argmax() for row in votes], int)
    order = np.argsort(-votes.sum(axis=0), kind="stable")
    return {
        "region": np.array(names, object)[order],
        "findings": np.bincount(homes, minlength=len(names))[order],
        "volume_mm3": (votes.sum(axis=0) * case.scan.grid.voxel_mm3).round(3)[order],
    }


def add_findings(case: Case, result: Result) -> None:
    """The tests share the significance level equally (Bonferroni). The first is against the controls."""
    scan, tests = case.scan, result.tests
    seeds = np.any([len(tests) * test.p[0] < LEVEL for test in tests], axis=0) & result.scored
    in_contrasts = np.max([test.probability for test in tests[1:]], axis=0) if tests[1:] else None
    probability = Outliner(scan, tests[0].probability, in_contrasts).probability(seeds) * result.scored
    findings = Parts.clusters(case, probability > 0.5)
    scores = np.mean([test.scores for test in tests], axis=0)
    p, z = _p_columns(tests, findings), deviations(result, findings, scan.channels.names)
    # Released columns keep their places, so the newer ones come last.
    released = {"p_corrected": p.pop("p_corrected"), **z}
    numbers = add_table(case, result, "finding", scores, findings, released, p)
    result.maps.update(focal_score=scores, focal=numbers > 0, findings=numbers, probability=probability)
    result.tables["findings_by_region"] = _by_region(case, findings)
    smallest = [test.smallest_p for test in tests if test.smallest_p is not None]
    result.summary.update(
        focal_p=min(len(tests) * min(smallest), 1) if smallest else None,
        findings=len(findings),
        findings_mm3=round(len(findings.voxels) * scan.grid.voxel_mm3, 3),
    )
