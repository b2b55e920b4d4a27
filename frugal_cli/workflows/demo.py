"""`frugal demo`."""

from pathlib import Path
from typing import Any

from frugal_cli.anomaly.evaluation import LesionCounts
from frugal_cli.io.formats.images import open_image
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.io.study.scans import ScanFiles, scan_files
from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import RunError
from frugal_cli.runtime.files import PathLike, atomic_write
from frugal_cli.runtime.settings import DEFAULT_SETTINGS, Settings
from frugal_cli.workflows.detect import detect
from frugal_cli.workflows.fit_reference import fit_reference
from frugal_cli.workflows.shared.arguments import workflow
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.simulate import simulate

_REFERENCES = {"published": False, "spatial": True}
# Each row of the comparison: its reference, and its maps of scores and of flagged voxels.
_MAPS = {
    "published": ("published", "score", "anomaly"),
    "spatial": ("spatial", "score", "anomaly"),
    "focal": ("spatial", "focal_score", "focal"),
}


def _map_file(out: Path, reference: str, patient: ScanFiles, kind: str) -> Path:
    return out / f"{reference}-maps" / patient.id / f"{patient.id}_{kind}.nii.gz"


def _against_truth(out: Path, patients: list[ScanFiles], reference: str, *kinds: str) -> dict[str, Any]:
    counts = []
    for patient in patients:
        scan = patient.read()
        scores, flagged = (
            open_image(_map_file(out, reference, patient, kind)).read_at(scan.indices, scan.grid)
            for kind in kinds
        )
        truth = patient.read_truth(scan)
        assert truth is not None
        counts.append(LesionCounts.of(scores, flagged > 0, truth, scan.indices, scan.grid))
    return sum(counts[1:], counts[0]).metrics()


def _include(run: Run, folder: str, report: Report) -> None:
    if report.failed:
        raise RunError(f"A step failed; see {run.out / folder}.")
    for name in report.outputs:
        run.output(f"{folder}/{name}")


@workflow
def demo(out: PathLike, *, settings: Settings = DEFAULT_SETTINGS) -> Report:
    """Simulate a cohort, map its patients with both references, and score the maps against the truth."""
    with Run("demo", out, settings, locals()) as run:
        run.start()
        cohort = run.out / "cohort"
        _include(run, "cohort", simulate(cohort, controls=24, patients=4, resolution=3.0, settings=settings))
        patients = scan_files(read_cohort(cohort / "patients.tsv"), ["t1w"], extras=["truth"])
        for name, spatial in _REFERENCES.items():
            model, maps = f"{name}-model", f"{name}-maps"
            _include(
                run,
                model,
                fit_reference(cohort / "controls.tsv", run.out / model, spatial=spatial, settings=settings),
            )
            _include(
                run, maps, detect(run.out / model, cohort / "patients.tsv", run.out / maps, settings=settings)
            )
        run.metrics |= {name: _against_truth(run.out, patients, *row) for name, row in _MAPS.items()}
        page = None
        if settings.html:
            from frugal_cli.reports.pages.demo import comparison_picture, demo_page

            shown = patients[0]
            assert shown.truth is not None
            t1w = open_image(shown.features["t1w"])
            flagged: dict[str, Array] = {
                name: open_image(_map_file(run.out, reference, shown, kind)).read_mask()
                for name, (reference, _, kind) in _MAPS.items()
            }
            picture = comparison_picture(t1w.read(), t1w.grid, open_image(shown.truth).read_mask(), flagged)
            with atomic_write(run.output("comparison.png")) as file:
                file.write(picture)
            page = demo_page(picture, run.metrics)
        return run.finish(page)
