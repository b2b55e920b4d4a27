"""A whole map at a glance: through a glass brain, or on a surface."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from frugal_cli.io.formats.surfaces import Surface
from frugal_cli.reports.figures.style import SIDES, new_figure
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import Grid, bounding_box, upright

_COLOURS = "coolwarm"


def _scale(values: Array) -> Normalize:
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    return Normalize(-largest, largest)


def glass_brain(volume: Array, mask: Array, grid: Grid, label: str) -> Figure:
    """A maximum intensity projection of |`volume`|, signed, inside the outline of the `mask`.

    The outline is of the data's own mask, so it suits any space or species.
    """
    facing = upright(grid)
    inside = grid.reorient(mask, facing)
    box = bounding_box(inside, 0)
    values, inside = np.pad(grid.reorient(volume, facing)[box], 1), np.pad(inside[box], 1)
    sizes = np.multiply(values.shape, facing.spacing)
    figure, axes = new_figure(1, 3, height=3.2, width_ratios=[sizes[1], sizes[0], sizes[0]])
    for along, axis in enumerate(axes):
        peaks = np.take_along_axis(values, np.abs(values).argmax(along, keepdims=True), along).squeeze(along)
        across, up = np.delete(facing.spacing, along)
        view = {"origin": "lower", "aspect": up / across, "interpolation": "nearest"}
        depth = inside.sum(axis=along).T
        axis.imshow(depth, cmap="Greys", vmin=0, vmax=6 * depth.max(), **view)
        axis.contour(depth > 0, [0.5], colors="grey", linewidths=0.8)
        image = axis.imshow(np.ma.masked_equal(peaks.T, 0), cmap=_COLOURS, norm=_scale(values), **view)
        for side, x in zip(SIDES[along], (0.0, 0.96), strict=True):
            axis.text(x, 0.96, side, fontsize=9, transform=axis.transAxes)
        axis.set_axis_off()
    figure.colorbar(image, ax=axes, label=label, shrink=0.8)
    return figure


def surface_views(values: Array, meshes: Sequence[Surface], label: str) -> Figure:
    """Each mesh from the left and from the right. `values` run through the meshes; 0 is left grey."""
    figure, axes = new_figure(len(meshes), 2, height=3.0)
    scale, ends = _scale(values), np.cumsum([len(mesh.vertices) for mesh in meshes])[:-1]
    for row, (mesh, own) in enumerate(zip(meshes, np.split(values, ends), strict=True)):
        corners, at_corners = mesh.vertices[mesh.triangles], own[mesh.triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = 0.55 + 0.45 * np.abs(normals[:, 0]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-30)
        extreme = np.take_along_axis(at_corners, np.abs(at_corners).argmax(1, keepdims=True), 1)
        colours = (
            np.where(extreme == 0, 0.92, colormaps[_COLOURS](scale(extreme[:, 0]))[:, :3]) * light[:, None]
        )
        for axis, side, title in zip(
            axes[2 * row :], (-1, 1), ("From the left", "From the right"), strict=False
        ):
            # The farthest triangles are painted first.
            order = np.argsort(side * corners[..., 0].sum(axis=1))
            flat = corners[order][..., 1:] * [side, 1]
            axis.add_collection(
                PolyCollection(list(flat), facecolors=colours[order], linewidths=0, antialiased=False)
            )
            axis.autoscale_view()
            axis.set_aspect("equal")
            axis.set_title(title, fontsize=9)
            axis.set_axis_off()
    figure.colorbar(ScalarMappable(scale, _COLOURS), ax=axes, label=label, shrink=0.8)
    return figure
