"""One subject's page from `detect`: the answer in words, a viewer, each lesion, and the structures."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from frugal_cli import __version__
from frugal_cli.anomaly.clusters import label_clusters
from frugal_cli.anomaly.findings import CONTROLS, WITHIN_SUBJECT
from frugal_cli.anomaly.locations import Locator
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scan import Channels, Scan
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.viewer import FINDING, FLAGGED, Overlay, Viewer
from frugal_cli.reports.page import Page, render_template
from frugal_cli.reports.pages.anomaly_text import about_published, within_subject_caveat
from frugal_cli.reports.pages.subject_answer import appearance, place, subject_answer
from frugal_cli.reports.pages.subject_structures import structures_content
from frugal_cli.reports.pages.words import (
    capitalised,
    image_in_words,
    p_in_words,
    structure_in_words,
    volume_in_words,
)
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.spare_cores import each, soon

Record = Mapping[str, Any]
_MAX_IMAGES = 4
# A mask larger than any brain, even a dilated one in MNI space, may hold the face.
_MAX_BRAIN_MM3 = 2_600_000
_NO_AGE = (
    "No age was given, so this brain is compared with people of all ages. An old one then looks shrunken and "
    "its spots of ageing can pass for lesions, while loss of tissue in a young one can go unnoticed."
)
_AGAINST = {CONTROLS: "the controls", WITHIN_SUBJECT: "the rest of this scan"}


def _peak(cluster: Record) -> str:
    def millimetres(frame: str) -> str:
        return ",\u00a0".join(str(round(cluster[f"{frame}_{axis}"])) for axis in "xyz")

    in_mni = "" if cluster["mni_x"] is None else f"; MNI\u00a0{millimetres('mni')}"
    return f"{millimetres('peak')}\u00a0mm in the scan{in_mni}"


@dataclass(frozen=True, eq=False)
class SubjectPage:
    """`result` is the subject's checkpoint, and `measures` its rows of structures.tsv.

    `maps` follow the scan's voxels, and may include its `segmentation`.
    """

    reference: Reference
    result: Record
    scan: Scan
    maps: Mapping[str, Array]
    measures: Sequence[Record]
    locator: Locator | None

    @property
    def channels(self) -> Channels:
        """Those that the scan was examined with."""
        own, examined = self.scan.channels, self.result["coverage"].__contains__
        return Channels(tuple(filter(examined, own.features)), tuple(filter(examined, own.contrasts)))

    @cached_property
    def _clusters(self) -> Array:
        """Each voxel's cluster, from 1. A reference with no focal test has those of the flagged voxels."""
        voxels = np.flatnonzero(self.maps["focal" if "focal" in self.maps else "anomaly"])
        numbers = np.zeros(len(self.scan.indices), np.int32)
        numbers[voxels] = label_clusters(self.scan.indices[voxels], self.scan.grid) + 1
        return numbers

    @cached_property
    def viewer(self) -> Viewer:
        # The contrasts outline the findings, so they come first.
        names = (*self.channels.contrasts, *self.channels.features[:_MAX_IMAGES])
        percent, overlays = 100 * self.reference.options.alpha, []
        if self.reference.baseline:
            found = np.isin(self._clusters, self._clusters[self.result["finding_peaks"]], kind="table")
            overlays.append(
                Overlay.of_mask("Lesions", found, FINDING, "Lesions." if found.any() else "No lesion.")
            )
        if "segmentation" in self.maps:
            overlays.append(Overlay.of_structures(self.maps["segmentation"]))
        for name in names if self.reference.baseline else ():
            baseline = "the subject's own tissue" if name in self.channels.contrasts else "the controls"
            overlays.append(Overlay.of_z(image_in_words(name), self.maps[f"z_{name}"], baseline))
        if "focal" not in self.maps:
            meaning = f"Flagged voxels, not lesions: about {percent:g}% of a healthy brain is flagged."
            flagged = Overlay.of_mask("Flagged voxels", self.maps["anomaly"], FLAGGED, meaning)
            overlays.insert(len(overlays) if self.reference.baseline else 0, flagged)
        return Viewer(self.scan, {image_in_words(name): self.scan[name] for name in names}, overlays)

    def _cards(self, clusters: Sequence[Record], shown: bool) -> list[dict[str, Any]]:
        """Each is drawn on the image in which it deviates most."""
        numbers = self.viewer.volume(self._clusters) if shown and clusters else None

        def card(cluster: Record) -> dict[str, Any]:
            z = {key[2:]: mean for key, mean in cluster.items() if key.startswith("z_") and mean is not None}
            image, voxel = image_in_words(max(z, key=lambda name: abs(z[name]), default="")), cluster["voxel"]
            colour = FINDING if self.reference.baseline else FLAGGED
            png = (
                b""
                if numbers is None
                else self.viewer.close_up(voxel, numbers == self._clusters[voxel], image, colour)
            )
            at_peak = (structure_in_words(cluster["region"] or ""), cluster["atlas_region"])
            return {
                "number": cluster.get("finding") or cluster["cluster"],
                "voxel": ",".join(map(str, self.viewer.position(voxel))),
                "png": base64.b64encode(png).decode(),
                "volume": volume_in_words(cluster["volume_mm3"]),
                "place": place(cluster),
                "structure": "; ".join(
                    name for name in dict.fromkeys(at_peak) if name and name != place(cluster)
                ),
                "peak": _peak(cluster),
                "appearance": capitalised(appearance(cluster)) if z else "",
                "z": ", ".join(f"{image_in_words(name)} {mean:+z.1f}" for name, mean in z.items()),
                "p": p_in_words(cluster.get("p_corrected")),
                "against": _AGAINST[cluster.get("test", CONTROLS)],
            }

        return each(card, clusters)

    def _caveats(self) -> list[str]:
        reference, norms = self.reference, self.reference.norms
        within = any(one.get("test") == WITHIN_SUBJECT for one in self.result["findings"])
        caveats = [
            within_subject_caveat(self.channels.contrasts) * within,
            _NO_AGE * bool(norms and norms.design.youngest and self.scan.participant.age is None),
            about_published(reference) * reference.is_published,
        ]
        return list(filter(None, caveats))

    def _notes(self, shown: int) -> list[str]:
        count = self.result["finding_count"]
        notes = [f"The largest {shown} of {count:,} are shown. findings.tsv lists them all."] * (
            count > shown
        )
        if not self.result["located"]:
            notes.append(
                "There are no places or MNI coordinates: this scan neither fits the MNI template "
                "nor has a warp to it from `frugal preprocess`."
            )
        elif shown:
            notes.append(
                "A place is named by what a healthy brain has there, whatever a lesion has made of it."
            )
        return notes

    def render(self, methods: str, files: Mapping[str, str]) -> str:
        """`files` has the link for each name of a file, and for the `figure`."""
        result, viewer, row = self.result, self.viewer, self.result["row"]
        page = Page(self.scan.participant.id, methods=methods, references=cited_in(methods))
        page.answer = subject_answer(self.reference, result)
        mask_mm3 = len(self.scan.indices) * self.scan.grid.voxel_mm3
        shown, listed = (
            mask_mm3 <= _MAX_BRAIN_MM3,
            result["findings" if self.reference.baseline else "others"],
        )
        start = listed[0]["voxel"] if listed else None
        content = soon(lambda: shown and viewer.content(start, self.locator))
        closest = None
        if not listed and row.get("focal_p") is not None and result["closest"] is not None:
            closest = {
                "voxel": ",".join(map(str, viewer.position(result["closest"]))),
                "p": p_in_words(row["focal_p"]),
            }
        return render_template(
            "subject.html",
            page=page,
            files=files,
            version=__version__,
            age=self.scan.participant.age,
            caveats=self._caveats(),
            checks=[text for _, text in result["checks"]],
            mask_volume=volume_in_words(mask_mm3),
            kind="Lesion" if self.reference.baseline else "Cluster",
            alarming=bool(result["findings"] or result["measures"]),
            cards=self._cards(listed, shown),
            closest=closest,
            notes=self._notes(len(listed)),
            structures=structures_content(self.reference, self.scan, self.measures, result["measures"]),
            viewer=content(),
        )
