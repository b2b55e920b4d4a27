"""`frugal demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from frugal_cli.anomaly.evaluation import LesionCounts
from frugal_cli.anomaly.scan import Channels
from frugal_cli.io.formats.images import open_image
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.io.study.scans import ScanFiles, scan_files
from frugal_cli.options.demo import DemoOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import RunError
from frugal_cli.runtime.files import atomic_write
from frugal_cli.workflows.detect import detect
from frugal_cli.workflows.fit_reference import fit_reference
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow
from frugal_cli.workflows.simulate import simulate

if TYPE_CHECKING:
    from frugal_cli.reports.page import Page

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


def _include(run: Run, step: Report) -> None:
    """List a step's outputs as the demo's own."""
    if step.failed:
        raise RunError(f"A step failed; see {step.folder}.")
    for name in step.outputs:
        run.output(f"{step.folder.name}/{name}")


def _page(run: Run, patient: ScanFiles) -> "Page":
    from frugal_cli.reports.pages.demo import comparison_picture, demo_page

    assert patient.truth is not None
    t1w = open_image(patient.images["t1w"])
    flagged: dict[str, Array] = {
        name: open_image(_map_file(run.out, reference, patient, kind)).read_mask()
        for name, (reference, _, kind) in _MAPS.items()
    }
    picture = comparison_picture(t1w.read(), t1w.grid, open_image(patient.truth).read_mask(), flagged)
    with atomic_write(run.output("comparison.png")) as file:
        file.write(picture)
    return demo_page(picture, run.metrics)


@workflow(DemoOptions)
def demo(run: Run, options: DemoOptions) -> Report:
    run.start()
    cohort, settings = run.out / "cohort", options.settings
    _include(run, simulate(cohort, controls=24, patients=4, resolution=3.0, settings=settings))
    patients = scan_files(read_cohort(cohort / "patients.tsv"), Channels(("t1w",)), extras=["truth"])
    for name, spatial in _REFERENCES.items():
        model, maps = run.out / f"{name}-model", run.out / f"{name}-maps"
        _include(run, fit_reference(cohort / "controls.tsv", model, spatial=spatial, settings=settings))
        _include(run, detect(model, cohort / "patients.tsv", maps, settings=settings))
    run.metrics |= {name: _against_truth(run.out, patients, *row) for name, row in _MAPS.items()}
    return run.finish(_page(run, patients[0]) if settings.html else None)
