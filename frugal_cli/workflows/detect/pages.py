"""The pages of `detect`. A subject's page is no part of its checkpoint, so it can be drawn later."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from frugal_cli.anomaly.scan import Channels, Scan
from frugal_cli.io.formats.images import open_image
from frugal_cli.io.formats.tables import read_table
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.reports.figures.style import slices_figure
from frugal_cli.reports.page import Page, png_bytes
from frugal_cli.reports.pages.anomaly_text import detect_methods
from frugal_cli.reports.pages.detect import detect_page
from frugal_cli.reports.pages.detect_subject import SubjectPage
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.checkpoints import Outcome, finished, subject_lock
from frugal_cli.runtime.files import atomic_write, write_text
from frugal_cli.runtime.messages import collect_warnings
from frugal_cli.runtime.progress import track
from frugal_cli.runtime.spare_cores import soon
from frugal_cli.workflows.detect.subject import PAGE, PICTURE, Detector
from frugal_cli.workflows.shared.run import Run

# A subject's scan, and its maps at the scan's voxels.
Mapped = tuple[Scan, Mapping[str, Array]]


def _methods(detector: Detector, channels: Channels, located: bool) -> str:
    return detect_methods(
        detector.reference, channels, detector.min_cluster, located=located, atlases=detector.atlas_names
    )


def _read_back(detector: Detector, subject: ScanFiles, names: Sequence[str]) -> Mapped:
    with collect_warnings():
        scan = subject.read()
        drawn = (name for name in names if name.startswith("z_") or name in ("focal", "anomaly"))
        return scan, {
            name: open_image(detector.map_file(subject, name)).read_at(scan.indices, scan.grid)
            for name in drawn
        }


def _measures(detector: Detector, subject: ScanFiles) -> list[dict[str, Any]]:
    if not (detector.reference.norms and subject.structures.images):
        return []
    with collect_warnings():
        table = read_table(detector.file(subject, "structures.tsv"))
        columns = {name: table.cells(name) for name in ("structure", "measure")}
        columns |= {name: table.parse(name).tolist() for name in ("value", "z", "centile", "p_corrected")}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _frequency_png(path: Path) -> bytes | None:
    """Only on the template, whose anatomy can lie beneath it."""
    # Imported here, since it brings the registration with it.
    from frugal_cli.io.study.atlases import read_template

    image, t1w = open_image(path), read_template().t1w
    if not (image.grid.matches(t1w.grid) and (percents := 100 * image.read(onto=t1w.grid)).any()):
        return None
    scale, label = (0, float(percents.max())), "Subjects with a lesion (%)"
    return png_bytes(
        slices_figure(t1w.data, t1w.grid, overlay=percents, overlay_range=scale, overlay_label=label)
    )


def _draw(detector: Detector, subject: ScanFiles, mapped: Mapped | None = None) -> None:
    path, picture = detector.file(subject, PAGE), detector.file(subject, PICTURE)
    with subject_lock(detector.folder(subject)):
        # Another process may have drawn the page, or mapped the subject again with other options.
        outcome = finished(detector.folder(subject), detector.key(subject))
        if outcome is None or (path.exists() and picture.exists()):
            return
        scan, maps = mapped or _read_back(detector, subject, outcome.result["maps"])
        with collect_warnings():
            if segmentation := subject.structures.images.get("segmentation"):
                maps = {**maps, "segmentation": open_image(segmentation).read_at(scan.indices, scan.grid)}
            locator = detector.locator(scan)
        page = SubjectPage(
            detector.reference, outcome.result, scan, maps, _measures(detector, subject), locator
        )
        figure = soon(page.viewer.figure_png)
        files = {f"{name}.tsv": detector.file(subject, f"{name}.tsv") for name in detector.reference.tables}
        links = {
            name: quote(file.name, errors="surrogateescape")
            for name, file in (files | {"figure": picture}).items()
        }
        write_text(path, page.render(_methods(detector, page.channels, outcome.result["located"]), links))
        with atomic_write(picture) as file:
            file.write(figure())


def draw_page(detector: Detector, subject: ScanFiles, mapped: Mapped | None) -> list[Path]:
    """Draws while the maps are still in memory. `cohort_page` draws the rest, and lists every page."""
    if mapped:
        _draw(detector, subject, mapped)
    return []


def cohort_page(
    run: Run, detector: Detector, done: list[tuple[ScanFiles, Outcome]], rows: Sequence[Mapping[str, Any]]
) -> Page:
    """Also draws the pages that finished subjects lack, such as after a run with --no-html."""
    files = [[detector.file(subject, ending) for ending in (PAGE, PICTURE)] for subject, _ in done]
    lacking = [one for (one, _), own in zip(done, files, strict=True) if not all(p.exists() for p in own)]
    if lacking:
        list(track(run.workers.map(partial(_draw, detector), lacking), "Drawing pages", len(lacking)))
    subjects = []
    for (_, outcome), row, own in zip(done, rows, files, strict=True):
        names = [path.relative_to(run.out).as_posix() for path in own]
        for name in names:
            run.output(name)
        subjects.append(outcome.result | {"row": row, "page": names[0]})
    methods = _methods(detector, detector.channels, any(one["located"] for one in subjects))
    has_map = len(subjects) > 1 and detector.in_template and "findings" in detector.reference.tables
    frequency = _frequency_png(run.out / "frequency.nii.gz") if has_map else None
    return detect_page(
        detector.reference, subjects, run.metrics, methods, detector.channels.contrasts, frequency
    )
