"""A subject's main maps on the template's grid, each interpolated once from its source."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from frugal_cli.io.study.derivatives import Derivatives, MaskedWriter
from frugal_cli.mri.anat.brain import Brain
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class TemplateSpace:
    """The template's voxels that lie in the subject's brain: their `points` there, and their `t1w` values."""

    writer: MaskedWriter
    points: Array
    t1w: Array
    mm: float

    @classmethod
    def of(cls, files: Derivatives, brain: Brain, from_template: CoordinateMap) -> "TemplateSpace":
        grid, points = from_template.grid, from_template.coordinates.reshape(-1, 3)
        mm = float(grid.spacing.min())
        share = brain.t1w.with_data(brain.mask).blurred(mm).at(points)
        inside = share > 0.5
        writer = MaskedWriter(files, grid, grid, inside.reshape(grid.shape))
        return cls(writer, points[inside], brain.t1w.blurred(mm).at(points[inside]) / share[inside], mm)

    def write(self, column: str, values: Array, covered: Array | None = None, **fields: Any) -> None:
        """`values` belong to the points that are `covered`, by default to all. The others are NaN."""
        if covered is not None:
            values, given = np.full(len(covered), np.nan, np.float32), values
            values[covered] = given
        self.writer.write(
            f"template_{column}", values, f"The cohort's {column}, in the template's space.", **fields
        )
