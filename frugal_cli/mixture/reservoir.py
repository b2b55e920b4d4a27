"""Reservoir (bottom-k) sampling: a uniform sample of a cohort's voxels in bounded memory.

Every voxel has a key between 0 and 1, and the smallest keys are kept. That does not depend on the order
of the subjects, two samples merge into a sample of both, and sorting by key shuffles them.
"""

import math
from dataclasses import dataclass

import numpy as np

from frugal_cli.runtime.arrays import Array

CAPACITY = 2**18
_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Reservoir:
    """`values` (features, n) by rising `keys`, the subject number of each, and how many were `seen`."""

    values: Array
    keys: Array
    owners: Array
    seen: int

    @classmethod
    def empty(cls, features: int) -> "Reservoir":
        return cls(np.empty((features, 0), np.float32), np.empty(0), np.empty(0, np.int32), 0)

    @classmethod
    def draw(cls, voxels: Array, rng: np.random.Generator, ceiling: float = 1.0) -> "Reservoir":
        """A subject's voxels with keys under `ceiling`, the largest key in the reservoir to be joined.

        Keys rise evenly along a walk that visits every voxel once, in strides of the golden section. So
        the first few cover the brain evenly, and the others need never be visited.
        """
        count = int(voxels.shape[1])
        if not count:
            return cls.empty(len(voxels))
        first, phase, stride = rng.integers(count), rng.random(), round(count * _GOLDEN_SECTION)
        while math.gcd(stride, count) > 1:
            stride += 1
        ranks = np.arange(min(CAPACITY, count, math.ceil(count * ceiling)))
        values = voxels.take((first + ranks * stride) % count, axis=1)
        return cls(values, (ranks + phase) / count, np.zeros(len(ranks), np.int32), count)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def ceiling(self) -> float:
        return float(self.keys[-1]) if len(self) >= CAPACITY else 1.0

    def merged(self, other: "Reservoir", owner: int) -> "Reservoir":
        """With the voxels drawn from one more subject."""
        owners = np.concatenate([self.owners, np.full(len(other), owner, np.int32)])
        keys = np.concatenate([self.keys, other.keys])
        kept = np.argsort(keys, kind="stable")[:CAPACITY]
        values = np.concatenate([self.values, other.values], axis=1).take(kept, axis=1)
        return Reservoir(values, keys[kept], owners[kept], self.seen + other.seen)
