"""From the scores of healthy voxels to the threshold for any false-positive rate α."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import SD_PER_MAD, Array

MIN_ALPHA, MAX_ALPHA = 1e-5, 0.5
_RUNGS = 220
# A control stands out at this many times α, and this many robust SDs of the log rate above the median.
_OUTLYING_RATE, _OUTLYING_SD = 5.0, 3.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """The scores that a share `alphas` of `voxels` healthy voxels exceed. `source` says whose they were."""

    alphas: Array
    thresholds: Array
    voxels: int
    source: str

    @classmethod
    def of(cls, scores: Array, source: str) -> "Calibration":
        alphas = np.geomspace(MIN_ALPHA, MAX_ALPHA, _RUNGS)
        return cls(alphas, np.quantile(np.sort(scores).astype(float), 1 - alphas), len(scores), source)

    def threshold(self, alpha: float) -> float:
        """Rounded to float32, so that it cuts a saved score map exactly as it cut the scores."""
        return float(np.float32(np.interp(np.log(alpha), np.log(self.alphas), self.thresholds)))


def left_out_rates(scores: Array, owners: Array, alpha: float) -> dict[int, float]:
    """Each subject's share of flagged voxels at the threshold that the other subjects set."""
    subjects, sizes = np.unique(owners, return_counts=True)
    if len(subjects) < 2:
        return {}
    order = np.argsort(-scores, kind="stable")[: int(alpha * len(scores)) + sizes.max() + 1]
    top, top_owners = scores[order], owners[order]
    rates = {}
    for subject, size in zip(subjects, sizes, strict=True):
        own = top_owners == subject
        threshold = top[~own][int(alpha * (len(scores) - size))]
        rates[int(subject)] = float((top[own] > threshold).sum() / size)
    return rates


def outlying_controls(rates: Mapping[str, float], alpha: float) -> list[str]:
    """Those of whom far more is flagged than of the rest."""
    logs = np.log(np.array(list(rates.values())) + alpha / 10)
    if len(logs) < 3:
        return []
    bound = np.median(logs) + _OUTLYING_SD * SD_PER_MAD * np.median(np.abs(logs - np.median(logs)))
    pairs = zip(rates.items(), logs, strict=True)
    return [name for (name, rate), log in pairs if log > bound and rate > _OUTLYING_RATE * alpha]
