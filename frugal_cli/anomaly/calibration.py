"""One calibration for all of a reference's evidence: what healthy people score when they are left out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.runtime.arrays import SD_PER_MAD, Array

MIN_ALPHA, MAX_ALPHA = 1e-5, 0.5
_ALPHAS = 220
# A control stands out at this many times α, and this many robust SDs of the log rate above the median.
_OUTLYING_RATE, _OUTLYING_SD = 5.0, 3.0


@dataclass(frozen=True, eq=False)
class NullDistribution:
    """Named statistics, such as the largest cluster mass. Each has a row for every left-out person."""

    statistics: Mapping[str, Array]

    @classmethod
    def empty(cls) -> "NullDistribution":
        return cls({})

    def __getitem__(self, name: str) -> Array:
        return self.statistics.get(name, np.empty(0))

    def with_person(self, own: Mapping[str, Array]) -> "NullDistribution":
        longer = {name: np.array([*self[name], row]) for name, row in own.items()}
        return NullDistribution({**self.statistics, **longer})


@dataclass(frozen=True, eq=False)
class Calibration:
    """`thresholds` are the scores that a share `alphas` of `voxels` healthy voxels exceed.

    `source` says whose voxels those were. Corrected p-values are ranks in the `null`. A published
    reference has an `allowance` for other scanners.
    """

    alphas: Array
    thresholds: Array
    voxels: int
    source: str
    null: NullDistribution
    allowance: ScannerAllowance | None = None

    @classmethod
    def of(cls, scores: Array, source: str) -> "Calibration":
        alphas = np.geomspace(MIN_ALPHA, MAX_ALPHA, _ALPHAS)
        thresholds = np.quantile(np.sort(scores).astype(float), 1 - alphas)
        return cls(alphas, thresholds, len(scores), source, NullDistribution.empty())

    def threshold(self, alpha: float) -> float:
        """Rounded to float32, so that it cuts a saved score map exactly as it cut the scores."""
        return float(np.float32(np.interp(np.log(alpha), np.log(self.alphas), self.thresholds)))


def left_out_rates(scores: Array, owners: Array, alpha: float) -> dict[int, float]:
    """Each person's share of flagged voxels at the threshold that the other people set."""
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
    """The controls whose false-positive rate is far above the others'."""
    logs = np.log(np.array(list(rates.values())) + alpha / 10)
    if len(logs) < 3:
        return []
    bound = np.median(logs) + _OUTLYING_SD * SD_PER_MAD * np.median(np.abs(logs - np.median(logs)))
    pairs = zip(rates.items(), logs, strict=True)
    return [name for (name, rate), log in pairs if log > bound and rate > _OUTLYING_RATE * alpha]
