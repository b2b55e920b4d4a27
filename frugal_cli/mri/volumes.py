"""An image with its grid."""

from dataclasses import dataclass, replace

import numpy as np

from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.registration.coordinate_maps import sample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Box, Grid, subgrid, voxel_positions

FWHM_PER_SIGMA = 2.355


@dataclass(frozen=True, eq=False)
class Volume:
    data: Array
    grid: Grid

    def with_data(self, data: Array) -> "Volume":
        return replace(self, data=data)

    def pulled_back(self, matrix: Array) -> "Volume":
        """The same voxels in the frame from which a (4, 4) matrix leads to ours."""
        return Volume(self.data, Grid(self.grid.shape, np.linalg.solve(matrix, self.grid.affine)))

    def cropped(self, box: Box) -> "Volume":
        return Volume(np.ascontiguousarray(self.data[box]), subgrid(self.grid, box))

    def _blur_sigma(self, mm: float) -> Array:
        spacing = self.grid.spacing
        return np.asarray(np.sqrt(np.maximum(mm**2 - spacing**2, 0)) / FWHM_PER_SIGMA / spacing)

    def blurred(self, mm: float) -> "Volume":
        """Smoothed to the resolution of voxels of this size, along the axes where it is finer."""
        return self.with_data(gaussian(self.data, self._blur_sigma(mm)))

    def downsampled(self, mm: float, *, blur: float | None = None) -> "Volume":
        """Blurred, then subsampled to voxels of at most about this size."""
        steps = np.maximum(mm / self.grid.spacing + 0.2, 1).astype(int).tolist()
        grid = subgrid(self.grid, tuple(slice(None, None, step) for step in steps))
        return Volume(gaussian(self.data, self._blur_sigma(blur or mm), steps=steps), grid)

    def at(self, points: Array, *, order: int = 1) -> Array:
        return sample(self.data, self.grid, points, order=order)

    def onto(self, grid: Grid) -> "Volume":
        """Trilinear resampling, with an anti-aliasing blur."""
        values = self.blurred(grid.spacing.min()).at(voxel_positions(grid))
        return Volume(values.reshape(grid.shape), grid)

    def dilated(self, mm: float) -> Array:
        """A mask dilated by about this distance, or eroded if it is negative."""
        # A straight edge smoothed by σ falls to 0.16 at a distance of σ.
        share = gaussian(self.data, abs(mm) / self.grid.spacing)
        return np.asarray(share > (0.16 if mm > 0 else 0.84))
