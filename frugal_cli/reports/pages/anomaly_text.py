"""What the pages of the main job share: the methods, as this run applied them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from frugal_cli.anomaly.clusters import corrected_p
from frugal_cli.anomaly.reference import Reference
from frugal_cli.anomaly.spatial.findings import LEVEL, MIN_FOR_TAIL, p_with_tail
from frugal_cli.anomaly.spatial.focal import COARSE_MM, FINE_MM

FAMILY_NAMES = {"mst": "multiple-scale t", "gmm": "Gaussian"}
_SCORES = {
    "proximity": "the inverse of their proximity to the mixture",
    "density": "their log density under it, negated",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def can_be_significant(reference: Reference, alpha: float) -> bool:
    """Whether the heaviest cluster imaginable would be a finding."""
    if reference.spatial is None:
        return False
    spatial, heaviest = reference.spatial, np.array([1e30])
    if spatial.focal:
        return bool(p_with_tail(heaviest, np.arange(len(spatial.healthy.focal_masses)))[0] < LEVEL)
    return bool(corrected_p(heaviest, spatial.null_masses(reference.calibration.threshold(alpha)))[0] < LEVEL)


def _global_mixture(options: Mapping[str, Any], controls: int) -> list[str]:
    size = options["components"]
    return [
        f"A mixture of {'' if size == 'auto' else f'{size} '}{FAMILY_NAMES[options['model']]} components "
        f"was fitted to the voxels ({', '.join(options['features'])}) of {counted(controls, 'control')}, "
        "read one at a time, by online EM (Cappé and Moulines 2009; Oudoumanessah et al. 2023).",
        "The slope heuristic chose the number of components." * (size == "auto"),
        f"Voxels were scored by {_SCORES[options['score']]}, and flagged at a false-positive rate of "
        f"{options['alpha']:g}.",
    ]


def _spatial(options: Mapping[str, Any], controls: int) -> list[str]:
    gain, covariates = options["gain"], ", ".join(options.get("covariates") or ())
    return [
        f"The mean and covariance of {', '.join(options['features'])} at each location were learnt from "
        f"{counted(controls, 'control')}, read one at a time. A mixture fitted to a sample of their voxels "
        "by online EM (Cappé and Moulines 2009; Oudoumanessah et al. 2023) gave the prior for the variances.",
        f"The mean, and the spread of the score, were regressed on {covariates}." * bool(covariates),
        "Each voxel was compared with the mean at its location"
        + (f", after a smooth gain was removed from {', '.join(gain)}." if gain else "."),
        "Clipped residuals were averaged with precision weights over a Gaussian neighbourhood "
        f"(σ = {options['pooling']:g} mm). The score was their Mahalanobis distance under the controls' "
        "local covariance, plus the length of the voxel's own standardised residual.",
        f"Voxels were flagged at a false-positive rate of {options['alpha']:g}. Cluster masses (Bullmore et "
        "al. 1999) were ranked among the largest of each control, left out in turn, which corrects p over "
        "the brain."
        if controls > 1
        else "With one control, the false-positive rate is unknown and there are no p-values against it.",
    ]


def _focal(controls: int, anatomy: bool) -> list[str]:
    return [
        f"For focal findings, residuals were pooled at two scales (σ = {FINE_MM:g} and {COARSE_MM:g} mm), "
        "and divided by their spread among the controls and then over the subject's own brain.",
        "The coarse scale also used the warp's expansion and the loss of fine detail." * anatomy,
        (
            "A cluster was a finding if its mass, against the controls' largest over both scales, had a "
            f"corrected p < {LEVEL:g}. A diffuse difference was tested by comparing the log of the subject's "
            "median score with the controls' (one-sided t)."
        )
        * (controls > 1),
        f"For findings heavier than any control's, p below 1/{controls + 1} was extrapolated from the tail "
        "of the controls' masses." * (controls >= MIN_FOR_TAIL),
    ]


def reference_methods(
    options: Mapping[str, Any], controls: int, *, focal: bool = True, anatomy: bool = False
) -> str:
    """`options` are those of `fit-reference`, as they took effect."""
    normalized = ", ".join(options["normalize"] or ())
    sentences = [f"Each subject's {normalized} was divided by its median." * bool(normalized)]
    if options["spatial"]:
        sentences += _spatial(options, controls) + _focal(controls, anatomy) * focal
    else:
        sentences += _global_mixture(options, controls)
    return " ".join(filter(None, sentences))


def methods_of(reference: Reference, alpha: float) -> str:
    spatial, distant = reference.spatial, reference.provenance.adapted_from
    options = {
        "features": reference.features,
        "normalize": reference.normalize,
        "model": reference.mixture.family,
        "components": reference.mixture.components,
        "score": reference.score,
        "alpha": alpha,
        "spatial": spatial is not None,
        "pooling": spatial and spatial.variances.pooling_mm,
        "gain": reference.gain_features,
        "covariates": spatial and spatial.covariates and [one.name for one in spatial.covariates.covariates],
    }
    sentences = [
        reference_methods(
            options,
            len(reference.controls) - (0 if spatial else len(reference.held_out)),
            focal=bool(spatial and spatial.focal),
            anatomy=bool(spatial and spatial.through_transforms),
        ),
        "Scans were compared in the ICBM 2009a template (Fonov et al. 2011), through each subject's warp."
        * bool(spatial and spatial.through_transforms),
        f"A reference of {counted(distant, 'control')} from another scanner was the prior for these controls."
        * bool(distant),
        f"The threshold came from {reference.calibration.source}.",
    ]
    return " ".join(filter(None, sentences))


def detect_methods(
    reference: Reference,
    alpha: float,
    min_cluster: float,
    *,
    contrasts: Sequence[str],
    located: bool,
    atlases: Sequence[str],
) -> str:
    sentences = [
        methods_of(reference, alpha),
        (
            f"Bright lesions were also sought in {', '.join(contrasts)}, which the controls lack: each voxel "
            "was compared with the subject's other voxels of the same tissue, and each cluster with the "
            "subject's own lesser clusters. The tests shared the significance level equally (Bonferroni)."
        )
        * bool(contrasts),
        f"Clusters under {min_cluster:g} mm³ were dropped." * bool(min_cluster),
        "Sides, tissues and MNI coordinates are those of the ICBM 2009a template (Fonov et al. 2011)."
        * located,
        f"Peaks were named from {', '.join(atlases)}.".replace("cit168", "CIT168 (Pauli et al. 2018)")
        * (located and bool(atlases)),
    ]
    return " ".join(filter(None, sentences))
