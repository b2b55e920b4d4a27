"""A subject's main maps on the template's grid, each interpolated once from its source."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frugal_cli.io.study.derivatives import Derivatives, MaskedWriter
from frugal_cli.mri.anat.brain import Brain
from frugal_cli.mri.anat.tissues import GREY_MATTER
from frugal_cli.mri.registration.carrying import carried, volume_ratios
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.runtime.arrays import Array

# Where a warp folds or collapses, the volume is taken as this share of the template's.
_MIN_RATIO = 0.05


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
        t1w = carried(brain.t1w, points, mm, brain.mask)
        inside = ~np.isnan(t1w)
        writer = MaskedWriter(files, grid, grid, inside.reshape(grid.shape))
        return cls(writer, points[inside], t1w[inside], mm)

    def write_morphometry(self, brain: Brain, from_template: CoordinateMap) -> None:
        """Both include the affine scaling, so they follow head size. Modulation keeps the tissue's volume."""
        ratios, whole = (
            volume_ratios(from_template),
            replace(self.writer, mask=np.ones_like(self.writer.mask)),
        )
        grey = brain.t1w.with_data(brain.tissues == GREY_MATTER).blurred(self.mm)
        modulated = grey.at(from_template.coordinates.reshape(-1, 3)) * ratios.ravel()
        whole.write("template_gm", modulated, "The share of grey matter, times the Jacobian determinant.")
        logs = np.log(np.maximum(ratios[self.writer.mask], _MIN_RATIO))
        self.writer.write("template_jacobian", logs, "The log of the subject's volume over the template's.")

    def write(self, column: str, values: Array, covered: Array | None = None, **fields: Any) -> None:
        """`values` belong to the points that are `covered`, by default to all. The others are NaN."""
        if covered is not None:
            values, given = np.full(len(covered), np.nan, np.float32), values
            values[covered] = given
        self.writer.write(
            f"template_{column}", values, f"The cohort's {column}, in the template's space.", **fields
        )
