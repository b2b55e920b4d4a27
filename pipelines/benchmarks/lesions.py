"""How well --spatial finds faint lesions added to real healthy T1w scans, beside a smoothed |z| map.

Needs ixi-mni in FRUGAL_TEST_DATA. The first 32 scans are controls; the other 12 get four balls each.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import show
from scipy import ndimage
from sklearn.metrics import average_precision_score, roc_auc_score

from frugal_cli.anomaly.detection import detect_anomalies
from frugal_cli.anomaly.voxels import Scan
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.state.references import load_reference
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.io.study.scans import scan_files
from frugal_cli.runtime.grid import to_volume, world_positions
from frugal_cli.workflows import Settings
from frugal_cli.workflows.fit_reference import fit_reference

CONTROLS = 32
# Relative change of intensity, and radius in mm.
LESIONS = [(-0.12, 8), (0.12, 8), (-0.06, 8), (-0.12, 4), (-0.12, 16)]


def fit(files, folder, **options):
    table = {"participant_id": [one.id for one in files], "t1w": [one.features["t1w"] for one in files]}
    write_table(folder / "controls.tsv", table | {"mask": [one.mask for one in files]})
    fit_reference(
        folder / "controls.tsv", folder / "model", features=["t1w"], settings=Settings(html=False), **options
    )
    return load_reference(folder / "model")[0]


def main():
    if "FRUGAL_TEST_DATA" not in os.environ:
        return print("Skipped: FRUGAL_TEST_DATA is not set.", file=sys.stderr)
    files = scan_files(read_cohort(Path(os.environ["FRUGAL_TEST_DATA"]) / "ixi-mni"), ["t1w"])
    scans = [one.read() for one in files]
    grid, indices = scans[0].grid, scans[0].indices
    values, points = np.vstack([scan.values for scan in scans]), world_positions(indices, grid)
    mean, spread = values[:CONTROLS].mean(axis=0), values[:CONTROLS].std(axis=0, ddof=1)

    def filtered(row, function, *arguments):
        return function(to_volume(row, indices, grid), *arguments).ravel(order="F")[indices]

    weight = filtered(np.ones(len(indices)), ndimage.gaussian_filter, 1.5)
    deep = points[(filtered(weight, ndimage.distance_transform_edt, grid.spacing) > 10) & (mean > 0.6)]
    with tempfile.TemporaryDirectory() as folder:
        references = {
            name: fit(files[:CONTROLS], Path(folder), spatial=name == "spatial")
            for name in ("published", "spatial")
        }
    for contrast, radius in LESIONS:
        rng = np.random.default_rng(1)
        centres = rng.choice(deep, (len(values) - CONTROLS, 4))
        truth = np.array(
            [(np.linalg.norm(points - own[:, None], axis=2) <= radius).any(axis=0) for own in centres]
        )
        patients = (values[CONTROLS:] * (1 + contrast * truth)).astype(np.float32)
        scores = {
            "|z|": [
                filtered(np.abs(row - mean) / spread, ndimage.gaussian_filter, 1.5) / weight
                for row in patients
            ]
        }
        for name, reference in references.items():
            scores[name] = [
                detect_anomalies(reference, Scan(grid, indices, row[None]), alpha=0.02).anomaly.scores
                for row in patients
            ]
        figures = {
            name: [
                metric(truth.ravel(), np.ravel(score)) for metric in (roc_auc_score, average_precision_score)
            ]
            for name, score in scores.items()
        }
        detail = "AUROC/AP: " + ", ".join(
            f"{name} {auroc:.3f}/{precision:.3f}" for name, (auroc, precision) in figures.items()
        )
        name = f"{contrast:+.0%}, radius {radius} mm: average precision over that of |z|"
        show(name, figures["spatial"][1] / figures["|z|"][1], at_least=1.25, detail=detail)
    return None


if __name__ == "__main__":
    main()
