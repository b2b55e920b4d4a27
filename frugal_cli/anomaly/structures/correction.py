"""Correcting the structures' p-values over all of a person's tests."""

from collections.abc import Sequence

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.anomaly.clusters import p_with_tail
from frugal_cli.anomaly.structures.joint import JOINT
from frugal_cli.mri.anat.measures import VOLUME, Key
from frugal_cli.runtime.arrays import Array

# Large ventricles and small hippocampi are what volumetry is most often asked about, so they are planned,
# one-sided tests. Among hundreds of others, ventricles of four times the usual size would not stand out.
_PLANNED = {
    (f"{side}-{structure}", VOLUME): sign
    for structure, sign in (("Lateral-Ventricle", 1), ("Hippocampus", -1))
    for side in ("Left", "Right")
}


def has_planned_tests(keys: Sequence[Key]) -> bool:
    return not _PLANNED.keys().isdisjoint(keys)


def deviations(keys: Sequence[Key], z: Array) -> Array:
    """One over each test's Bonferroni p. A joint deviation counts only if it is large."""
    one_sided = np.array([measure == JOINT for _, measure in keys], bool)
    p = np.where(one_sided, scipy.special.ndtr(-z), 2 * scipy.special.ndtr(-np.abs(z)))
    return np.asarray(1 / (len(keys) * np.maximum(p, 1e-290)))


def corrected_p(keys: Sequence[Key], z: Array, null: Array, planned_share: float) -> Array:
    """`null` has each left-out control's largest deviation. The planned tests take a share of the level."""
    own = deviations(keys, z)
    # Ranks allow for heavy tails, but a few controls are too alike when left out. Bonferroni bounds that.
    p = np.maximum(p_with_tail(np.nan_to_num(own), null), -np.expm1(-1 / own))
    if not has_planned_tests(keys):
        return np.asarray(p)
    signs = np.array([_PLANNED.get(key, 0) for key in keys])
    planned = np.where(signs, scipy.special.ndtr(-signs * z), 1) * np.count_nonzero(signs) / planned_share
    return np.asarray(np.minimum(np.minimum(planned, p / (1 - planned_share)), 1))
