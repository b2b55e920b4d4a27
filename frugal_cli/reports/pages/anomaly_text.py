"""What the pages of the main job share: the methods, as this run applied them."""

from collections.abc import Sequence

from frugal_cli.anomaly.findings import LEVEL
from frugal_cli.anomaly.options import ReferenceOptions
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.scan import Channels
from frugal_cli.reports.pages.words import counted, image_in_words, in_a_row

NO_P_VALUES = (
    "The global mixture gives no p-values, so flagged voxels are not findings. It also misses lesions that "
    "resemble any healthy tissue. For findings, fit the reference with --spatial."
)
TOO_FEW_CONTROLS = (
    f"The reference has too few controls for a difference from them to reach p < {LEVEL:g}, so a lack of "
    "findings means nothing."
)


def within_subject_caveat(contrasts: Sequence[str]) -> str:
    return (
        f"A lesion that shows only on {' or '.join(map(image_in_words, contrasts))} is tested against the "
        "subject's own scan and not against controls, so the spots of normal ageing count too."
    )


def _images(names: Sequence[str]) -> str:
    return in_a_row([image_in_words(name) for name in names])


def _baseline(options: ReferenceOptions, people: int) -> list[str]:
    gain, covariates = _images(options.gain), in_a_row([one.name for one in options.covariates])
    return [
        f"The mean and covariance of {_images(options.features)} at each location were learnt from "
        f"{counted(people, 'control')}, read one at a time. A mixture fitted to a sample of their voxels "
        "by online EM (Cappé and Moulines 2009; Oudoumanessah et al. 2023) gave the prior for the variances.",
        f"The mean, and the spread of the score, were regressed on {covariates}." * bool(covariates),
        "Each voxel was compared with the mean at its location"
        + (f", after a smooth gain was removed from {gain}." if gain else "."),
    ]


def reference_methods(reference: Reference, people: int, channels: Channels | None = None) -> str:
    """How a reference of this many people is fitted, and how it scores a scan with these `channels`."""
    options = reference.options
    sentences = [
        f"Each subject's {_images(options.normalize)} was divided by its median." * bool(options.normalize)
    ]
    if reference.baseline:
        sentences += _baseline(options, people)
    for model in reference.models:
        sentences += model.methods(options, channels or Channels(tuple(options.features)), people)
    if reference.baseline and people > 1 and not reference.is_published:
        sentences.append(
            "The mass of each cluster of flagged voxels (Bullmore et al. 1999) was ranked among the largest "
            "of each control, left out in turn."
        )
    return " ".join(filter(None, sentences))


def about_controls(reference: Reference) -> str:
    origin = reference.provenance
    return f"{origin.people:,} {origin.description or 'controls'}"


def about_published(reference: Reference) -> str:
    return (
        f"The reference is {about_controls(reference)}. Centiles are widened to allow for another scanner; "
        "about ten controls from yours would sharpen them (`fit-reference --adapt`)."
    )


def methods_of(reference: Reference, channels: Channels | None = None) -> str:
    origin = reference.provenance
    sentences = [
        reference_methods(reference, origin.people - origin.held_out, channels),
        f"The controls had {origin.scans:,} scans in all, and each person was left out whole."
        * (origin.scans > origin.people),
        "Scans were compared in the ICBM 2009a template (Fonov et al. 2011), through each subject's warp."
        * reference.options.through_transforms,
        f"A reference of {counted(origin.adapted_from, 'control')} from another scanner was the prior for "
        "these controls." * bool(origin.adapted_from),
        f"The threshold came from {reference.calibration.source}.",
        f"The controls were {about_controls(reference)}. To allow for another scanner, scores were scaled to "
        "the controls' median, and a random scanner effect widened the diffuse test and the norms."
        * reference.is_published,
    ]
    return " ".join(filter(None, sentences))


def detect_methods(
    reference: Reference, channels: Channels, min_cluster: float, *, located: bool, atlases: Sequence[str]
) -> str:
    sentences = [
        methods_of(reference, channels),
        f"Clusters under {min_cluster:g} mm³ were dropped." * bool(min_cluster),
        "MNI coordinates are those of the ICBM 2009a template (Fonov et al. 2011), and places were named "
        "from frugal's probabilistic atlas in that space." * located,
        f"Peaks were named from {', '.join(atlases)}.".replace("cit168", "CIT168 (Pauli et al. 2018)")
        * (located and bool(atlases)),
    ]
    return " ".join(filter(None, sentences))
