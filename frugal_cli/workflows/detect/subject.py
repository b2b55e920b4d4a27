"""One subject of `detect`: its result, written by name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from frugal_cli.anomaly.examination import examine
from frugal_cli.anomaly.locations import Locator, Places
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scan import Channels, Scan
from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.formats.transforms import read_coordinate_map
from frugal_cli.io.study.brain_atlas import read_brain_atlas
from frugal_cli.io.study.identifiers import safe_name
from frugal_cli.io.study.scans import ScanFiles
from frugal_cli.io.study.template_tissues import read_template_tissues
from frugal_cli.mri.anat.atlas import Atlas
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.checkpoints import Outcome, work_key
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.grid import to_volume
from frugal_cli.runtime.messages import Notice, collect_warnings, warn
from frugal_cli.runtime.spare_cores import each
from frugal_cli.workflows.detect.checks import FittedControls, warn_of_qc_flags
from frugal_cli.workflows.detect.page_content import for_pages
from frugal_cli.workflows.detect.template_space import SubjectInTemplate

# Raise this whenever a change to the method changes a subject's files or result. Release 0.2.0 is revision 1.
METHOD_REVISION = 7
PAGE, PICTURE = "report.html", "slices.png"
# Keeps 7 bits of a float32's mantissa: z to under 1%, in a file that is smaller and quicker to write.
_Z_ROUNDING, _Z_BITS = np.uint32(0x8000), np.uint32(0xFFFF0000)


@dataclass(frozen=True, eq=False, kw_only=True)
class Detector:
    """What is the same for every subject. `digest` changes when the saved model or an atlas does.

    `structures` has the name of each label. By subject, `warps` has the map to the template, and `checks`
    its share of the cohort's warnings. `in_template` is empty without --template-space.
    """

    reference: Reference
    digest: str
    channels: Channels
    min_cluster: float
    structures: dict[int, str]
    atlases: list[Atlas]
    atlas_names: list[str]
    controls: FittedControls
    warps: dict[str, Path]
    checks: dict[str, list[Notice]]
    in_template: dict[str, SubjectInTemplate]
    out: Path

    def folder(self, subject: ScanFiles) -> Path:
        return self.out / safe_name(subject.id)

    def file(self, subject: ScanFiles, ending: str) -> Path:
        return self.folder(subject) / f"{safe_name(subject.id)}_{ending}"

    def map_file(self, subject: ScanFiles, name: str) -> Path:
        ending = f"z_{safe_name(name[2:])}" if name.startswith("z_") else name
        return self.file(subject, f"{ending}.nii.gz")

    def key(self, subject: ScanFiles) -> str:
        own = [
            subject.id,
            list(subject.images),
            subject.mask is None,
            subject.participant.covariates,
            subject.participant.age,
        ]
        own += [
            list(subject.structures.images),
            subject.structures.head_size_mm3,
            subject.structures.covariates,
        ]
        paths = [*subject.paths, *filter(None, [self.warps.get(subject.id)])]
        if carried := self.in_template.get(subject.id):
            own, paths = [*own, list(carried.images)], [*paths, *carried.paths]
        shared = [
            self.digest,
            self.channels.contrasts,
            self.reference.options.alpha,
            self.min_cluster,
            self.structures,
        ]
        return work_key(paths, [*own, *shared], revision=METHOD_REVISION)

    def is_complete(self, outcome: Outcome) -> bool:
        return True

    def process(self, subject: ScanFiles) -> tuple[dict[str, Any], tuple[Scan, dict[str, Array]]]:
        """Write the subject's maps and tables. Returns its checkpoint, and what its page draws."""
        with collect_warnings(forward=True) as notices:
            warn_of_qc_flags(subject)
            if unnormed := " and ".join(subject.structures.unnormed).upper():
                warn(
                    "not-in-reference",
                    f"The reference has no {unnormed}, so structures.tsv has the averages without centiles, "
                    "and no lesion was sought there. That takes a reference of your own controls.",
                )
            scan = subject.read()
            member = self.controls.membership(scan)
            places = Places(self.structures, self.locator(scan), self.atlases, read_brain_atlas)
            result = examine(self.reference, scan, places, self.min_cluster, member)
        maps = {name: _as_saved(name, values) for name, values in result.maps.items()}

        def write(name: str) -> None:
            write_image(
                self.map_file(subject, name), to_volume(maps[name], scan.indices, scan.grid), scan.grid
            )

        each(write, maps)
        for name, columns in result.tables.items():
            rows = len(next(iter(columns.values())))
            write_table(self.file(subject, f"{name}.tsv"), {"participant_id": [subject.id] * rows} | columns)
        checkpoint = {
            "row": result.summary,
            "coverage": result.coverage,
            "maps": list(maps),
            "located": places.locator is not None,
            "checks": [(notice.code, str(notice)) for notice in (*notices, *self.checks[subject.id])],
            **for_pages(result),
        }
        if carried := self.in_template.get(subject.id):
            checkpoint["template"] = carried.write(scan, result, self.folder(subject) / safe_name(subject.id))
        return checkpoint, (scan, maps)

    def locator(self, scan: Scan) -> Locator | None:
        """A reference that does not use the subject's warp does not need it to be sound either."""
        name, warp = scan.participant.id, scan.to_template
        if warp is None and name in self.warps:
            try:
                warp = read_coordinate_map(self.warps[name])
            except InputError as error:
                warn("no-mni-coordinates", f"{name}: its to_template cannot be read. {error}")
        locator = Locator.of(scan, warp, read_template_tissues)
        if locator is None and (warp or self.atlases):
            cause = (
                "its warp does not take its mask onto"
                if warp
                else "it has no warp, and its mask does not fit"
            )
            warn(
                "no-mni-coordinates",
                f"{name}: no MNI coordinates or atlas names, as {cause} the template's brain. "
                "`frugal preprocess` gives a warp and checks it.",
            )
        return locator


def _as_saved(name: str, values: Array) -> Array:
    if name.startswith("z_"):
        return np.asarray((values.view(np.uint32) + _Z_ROUNDING) & _Z_BITS).view(np.float32)
    return values.view(np.uint8) if values.dtype == bool else values
