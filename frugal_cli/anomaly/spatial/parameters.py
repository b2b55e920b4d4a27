"""The constants of the baseline. A model saves them, since its null distribution holds only for these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BaselineParameters:
    # Sampling. Pooling leaves nothing finer to find than voxels of this size.
    working_mm: float = 2.0
    # Whether finer voxels are averaged, or only read at the centres of the domain's voxels.
    block_averaging: bool = True
    # Where a warp folds or collapses, the volume is taken as this share of the usual one.
    min_jacobian: float = 0.05
    # Detail is what a Gaussian of this σ removes. Its variance has a floor, as a share of the median.
    detail_mm: float = 3.0
    min_detail: float = 0.05

    # Gain. The field may bend once in this distance: more slowly than any lesion that we look for.
    gain_mm: float = 40.0
    gain_degree: int = 3
    # The fit uses this many voxels and reweighting steps. A z² of `gain_outlier` quarters a weight.
    gain_voxels: int = 16_000
    gain_steps: int = 3
    gain_outlier: float = 8.0
    # Whether all scans use the same voxels. If not, one more at the mask's edge changes the whole sample.
    gain_fixed_sample: bool = True
    # Whether large lesions are filled in before the fit, and the largest relative change that counts there.
    gain_spares_lesions: bool = True
    max_gain_change: float = 0.5

    # Variances. A sulcus out of place differs far more than a subtle lesion does, so residuals are clipped.
    clip: float = 0.9
    # The prior is worth this many controls. It is the variance of the mean over a neighbourhood, plus a
    # share of the variance within a tissue.
    prior_controls: float = 1.0
    neighbourhood_mm: float = 2.0
    tissue_share: float = 0.1

    # Covariates. Slopes at single voxels are noisy, so they are smoothed, and shrunk (ridge regression) as
    # if by this many controls with no slope.
    slope_mm: float = 2.0
    slope_shrinkage: float = 8.0
