"""One subject's page from `detect`: the answer in words, a viewer, and each finding."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frugal_cli import __version__
from frugal_cli.anomaly.clusters import label_clusters
from frugal_cli.anomaly.findings import CONTROLS, LEVEL, WITHIN_SUBJECT
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scan import Channels, Scan
from frugal_cli.anomaly.structures.joint import JOINT
from frugal_cli.mri.anat.measures import ASYMMETRY, VOLUME
from frugal_cli.mri.anat.nomenclature import WORDS
from frugal_cli.reports.citations import cited_in
from frugal_cli.reports.figures.viewer import FINDING, FLAGGED, Overlay, Viewer
from frugal_cli.reports.page import Page, render_template
from frugal_cli.reports.pages.anomaly_text import about_published, counted
from frugal_cli.runtime.arrays import Array

Record = Mapping[str, Any]
_MAX_IMAGES = 4
# A mask larger than any brain, even a dilated one in MNI space, may hold the face.
_MAX_BRAIN_MM3 = 2_600_000
NO_P_VALUES = (
    "The global mixture gives no p-values, so flagged voxels are not findings. It also misses lesions that "
    "resemble any healthy tissue. For findings, fit the reference with --spatial."
)
_NO_AGE = (
    "No age was given, so this brain is compared with people of all ages. An old one then looks shrunken and "
    "its spots of ageing can be findings, while loss of tissue in a young one can go unnoticed."
)
_AGAINST = {CONTROLS: "the controls", WITHIN_SUBJECT: "the rest of this scan"}
TOO_FEW_CONTROLS = (
    f"The reference has too few controls for a difference from them to reach p < {LEVEL:g}, so a lack of "
    "findings means nothing."
)


def within_subject_caveat(contrasts: Sequence[str]) -> str:
    return (
        f"The p-values of findings that show only in {' or '.join(contrasts)} are measured against the "
        "subject's own background, not against controls, so the spots of normal ageing count too."
    )


def _p(p: float | None) -> str:
    if p is None:
        return "p unknown"
    # Rounding must not carry a p-value across the level.
    return "p < 0.001" if p < 0.001 else f"p = {p:.4f}" if abs(p - LEVEL) < 0.001 else f"p = {p:.2g}"


def _volume(mm3: float) -> str:
    return f"{mm3 / 1000:,.1f}\u00a0ml" if mm3 >= 1000 else f"{mm3:.3g}\u00a0mm³"


def place(cluster: Record) -> str:
    return str(cluster["place"] or "")


def _measure(row: Record) -> dict[str, str]:
    """A row of structures.tsv in words."""
    measure, value, z = row["measure"], row["value"], row["z"]
    words, shown, direction = measure, f"{value:.3g}", "high" if z > 0 else "low"
    if measure == VOLUME:
        words, shown, direction = "volume", _volume(value), "large" if z > 0 else "small"
    elif measure.startswith(ASYMMETRY):
        words, shown = f"asymmetry of {measure.removeprefix(ASYMMETRY)}", f"{value:+.1f}%"
        direction = "to the left" if z > 0 else "to the right"
    elif measure == JOINT:
        words, direction = "all features together", "far"
    return {
        "structure": WORDS.get(row["structure"], row["structure"]),
        "measure": words,
        "value": shown,
        "deviation": f"{direction}, z = {z:+.1f}",
        "p": _p(row["p_corrected"]),
    }


def structure(cluster: Record) -> str:
    return "; ".join(dict.fromkeys(filter(None, (cluster["region"], cluster["atlas_region"]))))


def _peak(cluster: Record) -> str:
    in_mni = cluster["mni_x"] is not None
    numbers = ",\u00a0".join(str(round(cluster[f"{'mni' if in_mni else 'peak'}_{axis}"])) for axis in "xyz")
    return f"MNI\u00a0{numbers}" if in_mni else f"{numbers}\u00a0mm in the scan"


def _where(findings: Sequence[Record], count: int) -> str:
    largest = findings[0]
    named = f" ({structure(largest)})" if structure(largest) else ""
    lies = f"in the {place(largest)}" if place(largest) else f"at {_peak(largest)}"
    subject = "It" if count == 1 else f"The largest, of {_volume(largest['volume_mm3'])},"
    sentence = f"{subject} lies {lies}{named}: {largest['deviation']}, {_p(largest['p_corrected'])}."
    if count == 1 or count > len(findings) or not largest["side"]:
        return sentence
    sides = Counter(one["side"] for one in findings).most_common()
    return f"{sentence} By side: {', '.join(f'{number} {side}' for side, number in sides)}."


@dataclass(frozen=True, eq=False)
class SubjectPage:
    """`result` is the subject's checkpoint. `maps` follow the scan's voxels."""

    reference: Reference
    result: Record
    scan: Scan
    maps: Mapping[str, Array]

    @property
    def channels(self) -> Channels:
        """Those that the scan was examined with."""
        own, examined = self.scan.channels, self.result["coverage"].__contains__
        return Channels(tuple(filter(examined, own.features)), tuple(filter(examined, own.contrasts)))

    def _headline(self) -> list[str]:
        row, count = self.result["row"], self.result["finding_count"]
        if self.reference.baseline is None:
            flagged = f"{row['percent_abnormal']:.1f}% of the voxels are flagged"
            return [
                f"{flagged}; about {100 * self.reference.options.alpha:g}% are in a healthy brain.",
                NO_P_VALUES,
            ]
        if count:
            total = f"{_volume(self.result['findings_mm3'])}{' in all' if count > 1 else ''}"
            return [
                f"{counted(count, 'significant finding')}, {total}.",
                _where(self.result["findings"], count),
            ]
        if not self.reference.can_be_significant:
            return ["No significant finding.", TOO_FEW_CONTROLS]
        p = row.get("focal_p", row["p_corrected"])
        if p is not None and p < LEVEL:
            return ["No significant finding is large enough to be listed.", f"The strongest has {_p(p)}."]
        unusual = ", but a structure is outside its norm" * bool(self.result["abnormal_measures"])
        return [f"No significant finding{unusual}.", f"The strongest candidate has a corrected {_p(p)}."]

    def _answer(self) -> list[str]:
        row, sentences = self.result["row"], self._headline()
        if (p := row.get("diffuse_p")) is not None:
            sentences.append(
                f"The whole brain differs from the controls ({_p(p)}). Another scanner, age, motion or "
                "widespread disease can each do that; the findings allow for it."
                if p < LEVEL
                else f"The brain as a whole does not differ significantly from the controls ({_p(p)})."
            )
        if (count := self.result["abnormal_measures"]) is not None:
            sentences.append(
                f"Its structures have {counted(count, 'measure')} significantly outside the norms."
                if count
                else "No structure's measures lie significantly outside their norms."
            )
        if self.reference.is_published:
            sentences.append(about_published(self.reference))
        norms = self.reference.norms
        if norms and norms.design.youngest and self.scan.participant.age is None:
            sentences.append(_NO_AGE)
        if self.channels.contrasts:
            sentences.append(within_subject_caveat(self.channels.contrasts))
        if checks := self.result["checks"]:
            codes = {code for code, _ in checks}
            partly = not codes.isdisjoint(("not-examined", "partial-coverage", "missing-brain"))
            sentences.append(
                f"{'Part of the brain was not examined. ' * partly}"
                f"{'Not every image was examined everywhere. ' * ('partly-examined' in codes)}"
                f"Read the {counted(len(checks), 'warning')} below before you rely on this."
            )
        else:
            sentences.append("No check raised a warning.")
        return sentences

    def _finding_voxels(self) -> Array:
        """A reference with no focal test has no focal map: its findings are its significant clusters."""
        if "focal" in self.maps:
            return self.maps["focal"]
        voxels, found = np.flatnonzero(self.maps["anomaly"]), np.zeros(len(self.scan.indices), bool)
        labels = label_clusters(self.scan.indices[voxels], self.scan.grid)
        found[voxels] = np.isin(labels, labels[np.searchsorted(voxels, self.result["finding_peaks"])])
        return found

    def viewer(self) -> Viewer:
        # The contrasts outline the findings, so they come first.
        images = {
            name: self.scan[name]
            for name in (*self.channels.contrasts, *self.channels.features[:_MAX_IMAGES])
        }
        percent = 100 * self.reference.options.alpha
        meaning = f"Flagged voxels, not findings: about {percent:g}% of a healthy brain is flagged."
        overlays = [Overlay.of_mask("Flagged voxels", self.maps["anomaly"], FLAGGED, meaning)]
        if self.reference.baseline:
            meaning = "Significant findings" + ("." if self.result["findings"] else ": none.")
            overlays.insert(0, Overlay.of_mask("Findings", self._finding_voxels(), FINDING, meaning))
            for name in images:
                baseline = "the subject's own tissue" if name in self.channels.contrasts else "the controls"
                overlays.append(Overlay.of_z(name, self.maps[f"z_{name}"], baseline))
        return Viewer(self.scan, images, overlays)

    def _about_others(self) -> str:
        if self.reference.baseline is None:
            return "The largest clusters of flagged voxels. Healthy brains have some too."
        if "focal" not in self.maps:
            return "The largest clusters of flagged voxels that are not significant."
        return (
            "The largest clusters of voxels that are far from the controls. They are not findings: they do "
            "not allow for a difference of the whole brain, and may overlap the findings."
        )

    def render(self, viewer: Viewer, methods: str, picture: str) -> str:
        """`picture` names the file of slices."""

        def described(cluster: Record) -> dict[str, Any]:
            z = {key[2:]: mean for key, mean in cluster.items() if key.startswith("z_") and mean is not None}
            return {
                "number": cluster.get("finding") or cluster["cluster"],
                "voxel": ",".join(map(str, viewer.position(cluster["voxel"]))),
                "volume": _volume(cluster["volume_mm3"]),
                "place": place(cluster),
                "structure": structure(cluster),
                "peak": _peak(cluster),
                "deviation": cluster.get("deviation"),
                "z": ", ".join(f"{name} {mean:+.1f}" for name, mean in z.items()),
                "p": _p(cluster.get("p_corrected")),
                "against": _AGAINST[cluster.get("test", CONTROLS)],
            }

        page = Page(self.scan.participant.id, methods=methods, references=cited_in(methods))
        page.answer = self._answer()
        findings, others, count = (self.result[key] for key in ("findings", "others", "finding_count"))
        notes = [f"The largest {len(findings)} of {count:,} findings are shown."] * (count > len(findings))
        if not self.result["located"]:
            notes.append(
                "There are no places or MNI coordinates: this scan neither fits the MNI template "
                "nor has a warp to it from `frugal preprocess`."
            )
        elif findings or others:
            notes.append(
                "A place is named by what a healthy brain has there, whatever a lesion has made of it."
            )
        mask_mm3 = len(self.scan.indices) * self.scan.grid.voxel_mm3
        first = findings if self.reference.baseline else others
        flagged = (one for one in self.result["structures"] if one["abnormal_voxels"])
        return render_template(
            "subject.html",
            page=page,
            version=__version__,
            checks=[text for _, text in self.result["checks"]],
            viewer=mask_mm3 <= _MAX_BRAIN_MM3 and viewer.content(first[0]["voxel"] if first else None),
            mask_volume=_volume(mask_mm3),
            findings=[described(one) for one in findings],
            others=[described(one) for one in others],
            measures=[_measure(row) for row in self.result["measures"]],
            about_others=self._about_others(),
            notes=notes,
            structures=", ".join(f"{one['region']} {one['percent_abnormal']:.1f}%" for one in flagged),
            picture=picture,
        )
