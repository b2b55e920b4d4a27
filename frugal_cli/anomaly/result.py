"""What a reference finds in one scan."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frugal_cli.anomaly.findings import FocalTest
from frugal_cli.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Result:
    """Each evidence model adds its part. The workflow writes it by name, and the page draws it."""

    # At the scan's voxels. Each becomes ID_NAME.nii.gz.
    maps: dict[str, Array] = field(default_factory=dict)
    # Each is a table's columns. It becomes ID_NAME.tsv, and is joined over subjects into NAME.tsv.
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The subject's row in subjects.tsv.
    summary: dict[str, Any] = field(default_factory=dict)
    # By channel, the voxels that were examined with it, and their share of the brain.
    examined: dict[str, Array] = field(default_factory=dict)
    coverage: dict[str, float] = field(default_factory=dict)
    # The tests for lesions, from which the findings are outlined.
    tests: list[FocalTest] = field(default_factory=list)
    # By table of clusters, the voxel at each row's peak.
    peaks: dict[str, Array] = field(default_factory=dict)

    @property
    def scored(self) -> Array:
        """The voxels that were examined with any channel."""
        return np.asarray(np.logical_or.reduce(list(self.examined.values())))
