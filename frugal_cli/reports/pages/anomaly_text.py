"""What the pages of the main job share: the methods paragraph and its citations."""

from frugal_cli.anomaly.reference import Reference

REFERENCES = (
    "Oudoumanessah G, Lartizien C, Dojat M, Forbes F (2023). Towards frugal unsupervised detection of subtle "
    "abnormalities in medical imaging. MICCAI, LNCS 14222. doi:10.1007/978-3-031-43898-1_40.",
    "Cappé O, Moulines E (2009). On-line expectation–maximization algorithm for latent data models. "
    "Journal of the Royal Statistical Society B 71, 593–613.",
)
SHOWN_CLUSTERS = 5
FAMILY_NAMES = {"mst": "multiple-scale t", "gmm": "Gaussian"}
_SCORES = {
    "proximity": "the inverse of their proximity to the mixture",
    "density": "their log density under it, negated",
}


def reference_methods(
    features: list[str],
    family: str,
    components: int | str,
    score: str,
    pooling_mm: float | None,
    alpha: float,
    gain: list[str] | None,
    controls: int,
) -> str:
    """`pooling_mm` is None for the published method."""
    size = "a number of" if components == "auto" else components
    mixture = (
        f"A mixture of {size} {FAMILY_NAMES[family]} components was fitted to the controls' voxels "
        f"({', '.join(features)}) by online EM [1, 2]."
    )
    if pooling_mm is None:
        return (
            f"{mixture} Voxels were scored by {_SCORES[score]}, and flagged at a false-positive rate of "
            f"{alpha:g}."
        )
    removal = f", after a smooth gain was removed from {', '.join(gain)}" if gain else ""
    calibration = (
        f"Voxels were flagged at a false-positive rate of {alpha:g}. Cluster masses were ranked among the "
        "largest clusters of controls left out in turn, which corrects p over the brain."
        if controls > 1
        else "With one control, the false-positive rate is unknown and there are no p-values."
    )
    return (
        f"{mixture} Each voxel was compared with the controls' mean at its location{removal}. Clipped "
        f"residuals were averaged with precision weights over a Gaussian neighbourhood (σ = {pooling_mm:g} "
        "mm). The score was their Mahalanobis distance under the controls' local covariance, plus the "
        f"length of the voxel's own standardised residual. {calibration}"
    )


def methods_of(reference: Reference, alpha: float) -> str:
    mixture, spatial = reference.mixture, reference.spatial
    pooling_mm = spatial.variances.pooling_mm if spatial else None
    return reference_methods(
        reference.features,
        mixture.family,
        mixture.components,
        reference.score,
        pooling_mm,
        alpha,
        reference.gain_features,
        len(reference.controls),
    )
