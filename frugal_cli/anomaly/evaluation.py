"""How well scores tell patients from controls, and lesions from healthy voxels."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.anomaly.clusters import label_clusters
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid

# Chance alone flags 2% of any lesion, so touching one is not finding it.
FOUND_SHARE = 0.1
# Scores that agree in their first 13 bits of mantissa, about 1 part in 10,000, share a bin.
_DROPPED_BITS = 10


def _best_cutoff(controls: Array, patients: Array) -> float:
    """The cut-off with the highest g-mean, midway between two values. Of equals, the middle one."""
    values = np.unique(np.r_[controls, patients])
    cutoffs = (values[:-1] + values[1:]) / 2 if len(values) > 1 else values
    below = np.searchsorted(np.sort(controls), cutoffs, "right")
    products = below * (len(patients) - np.searchsorted(np.sort(patients), cutoffs, "right"))
    best = np.flatnonzero(products == products.max())
    return float(cutoffs[best[len(best) // 2]])


def classify_subjects(controls: Array, patients: Array) -> dict[str, float]:
    """Each subject is classified at the cut-off that is best for all the others; that takes two of each."""
    auc = float(np.mean(np.sign(patients[:, None] - controls)) + 1) / 2
    sensitivity = specificity = np.nan
    if min(len(controls), len(patients)) > 1:
        hits = [value > _best_cutoff(controls, np.delete(patients, i)) for i, value in enumerate(patients)]
        passes = [value <= _best_cutoff(np.delete(controls, i), patients) for i, value in enumerate(controls)]
        sensitivity, specificity = float(np.mean(hits)), float(np.mean(passes))
    gmean = float(np.sqrt(sensitivity * specificity))
    return {"gmean": gmean, "sensitivity": sensitivity, "specificity": specificity, "auc": auc}


@dataclass(frozen=True, eq=False)
class LesionCounts:
    """Adds up over subjects in bounded memory. `counts` (2, bins) are healthy and lesion voxels by score."""

    bins: Array
    counts: Array
    dice: tuple[float, ...]
    lesions: int
    found: int
    false_positives: int

    @classmethod
    def of(cls, scores: Array, flagged: Array, truth: Array, indices: Array, grid: Grid) -> "LesionCounts":
        # The bits of positive floats rise with their values.
        codes = np.maximum(scores, 0, dtype=np.float32).view(np.int32) >> _DROPPED_BITS
        lowest = int(codes.min())
        codes -= lowest
        every = np.bincount(codes)
        lesion, used = np.bincount(codes[truth], minlength=len(every)), np.flatnonzero(every)
        labels, hits = label_clusters(indices[truth], grid), flagged[truth]
        found = np.bincount(labels, hits) >= FOUND_SHARE * np.bincount(labels)
        dice = (2 * float(hits.sum() / (flagged.sum() + truth.sum())),) if truth.any() else ()
        counts = np.array([every - lesion, lesion])[:, used]
        return cls(used + lowest, counts, dice, len(found), int(found.sum()), int(flagged.sum() - hits.sum()))

    def __add__(self, other: "LesionCounts") -> "LesionCounts":
        bins, places = np.unique(np.r_[self.bins, other.bins], return_inverse=True)
        counts = np.array([np.bincount(places, row) for row in np.hstack([self.counts, other.counts])])
        totals = (
            self.lesions + other.lesions,
            self.found + other.found,
            self.false_positives + other.false_positives,
        )
        return LesionCounts(bins, counts, self.dice + other.dice, *totals)

    def metrics(self) -> dict[str, float]:
        """Voxels are pooled over subjects; Dice is the mean over those with a lesion."""
        healthy, lesion = self.counts[:, ::-1].astype(float)
        if not lesion.any() or not healthy.any():
            return {}
        false, true = np.cumsum(healthy), np.cumsum(lesion)
        return {
            "voxel_auroc": float(healthy @ (true - lesion / 2) / (false[-1] * true[-1])),
            "average_precision": float(lesion @ (true / (true + false)) / true[-1]),
            "dice": float(np.mean(self.dice)),
            "lesion_recall": self.found / self.lesions,
            "voxel_fpr": float(self.false_positives / false[-1]),
        }
