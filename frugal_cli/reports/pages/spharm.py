"""The page of spharm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from frugal_cli.geometry.harmonics.fit import Expansion, degrees_and_orders
from frugal_cli.io.formats.surfaces import Surface
from frugal_cli.reports.figures.style import new_figure
from frugal_cli.reports.page import Page
from frugal_cli.runtime.arrays import Array

_PIXELS = 320
_TRIANGLES_PER_BLOCK = 2048
_REFERENCE = "Chung 2007"


def _side_view(vertices: Array, triangles: Array, colours: Array, bounds: Array) -> Array:
    """(pixels, pixels, 3): the lit mesh from the left. A depth buffer is far quicker than polygons."""
    triangles = triangles if len(triangles) else np.repeat(np.arange(len(vertices)), 3).reshape(-1, 3)
    scaled = (vertices - bounds.mean(axis=0)) / (
        np.ptp(bounds, axis=0).max() or 1
    ) * 0.94 * _PIXELS + _PIXELS / 2
    picture, depth = np.ones((_PIXELS**2, 3)), np.full(_PIXELS**2, np.inf)
    for first in range(0, len(triangles), _TRIANGLES_PER_BLOCK):
        block = triangles[first : first + _TRIANGLES_PER_BLOCK]
        corners = scaled[block]
        sides = corners[:, 1:] - corners[:, :1]
        normals = np.cross(sides[:, 0], sides[:, 1])
        light = 0.3 + 0.7 * (np.abs(normals[:, 0]) + 1e-12) / (np.linalg.norm(normals, axis=1) + 1e-12)
        cuts = int(np.clip(2 * np.abs(sides[..., 1:]).max(), 1, np.sqrt(1e6 / len(block))))
        shares = np.array([(i, j - i, cuts - j) for j in range(cuts + 1) for i in range(j + 1)]) / cuts
        x, y, z = (shares @ corners).reshape(-1, 3).T
        column, row = (np.clip(_PIXELS - axis, 0, _PIXELS - 1).astype(int) for axis in (y, z))
        pixel = row * _PIXELS + column
        np.minimum.at(depth, pixel, x)
        front = np.flatnonzero(x <= depth[pixel])
        picture[pixel[front]] = (colours[block].mean(axis=1) * light[:, None])[front // len(shares)]
    return picture.reshape(_PIXELS, _PIXELS, 3)


def _surfaces_figure(surface: Surface, values: Array, fitted: Array, *, is_data: bool) -> Figure:
    figure, panels = new_figure(1, 3, height=4.2)
    bounds = np.array([surface.vertices.min(axis=0), surface.vertices.max(axis=0)])
    error = np.abs(fitted - values)[:, 0] if is_data else np.linalg.norm(fitted - values, axis=1)
    shown = [np.where(np.isfinite(error), part, np.nan) for part in (values[:, 0], fitted[:, 0], error)]
    for panel, title, part in zip(panels, ("input", "fitted", "error"), shown, strict=True):
        colours = np.full((len(part), 3), 0.9)
        if is_data or title == "error":
            scale = Normalize(*np.nanquantile(error if title == "error" else shown[0], [0.01, 0.99]))
            palette = colormaps["YlOrRd" if title == "error" else "viridis"].with_extremes(bad="grey")
            colours = palette(np.ma.masked_invalid(scale(part)))[:, :3]
            figure.colorbar(ScalarMappable(scale, palette), ax=panel, location="bottom", shrink=0.7)
        vertices = fitted if title == "fitted" and not is_data else surface.vertices
        panel.imshow(_side_view(vertices, surface.triangles, colours, bounds))
        panel.set_title(title)
        panel.set_axis_off()
        panel.set_anchor("C")
    return figure


def _degrees_figure(fit: Expansion) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    degrees = degrees_and_orders(len(fit.errors) - 1)[0]
    power = (fit.coefficients**2).sum(axis=1)
    for panel in (left, right):
        panel.locator_params(axis="x", integer=True)
    left.plot(fit.errors, ".-")
    left.set(xlabel="degree", ylabel="RMS error", yscale="log" if fit.errors.all() else "linear")
    right.plot(np.bincount(degrees, power), ".-", label="least squares")
    if (fit.weights < 1).any():
        right.plot(
            np.maximum(np.bincount(degrees, power * fit.weights**2), power.max() * 1e-16),
            ".-",
            label="with the heat kernel",
        )
        right.legend(frameon=False)
    right.set(
        xlabel="degree", ylabel="sum of squared coefficients", yscale="log" if power.any() else "linear"
    )
    return figure


def spharm_page(
    options: Mapping[str, Any], metrics: Mapping[str, Any], surface: Surface, values: Array, fit: Expansion
) -> Page:
    is_data = options["data"] is not None
    basis = (
        f"real spherical harmonics up to degree {metrics['degree']}, by iterative residual fitting repeated "
        f"{'until it reached' if fit.converged else 'without quite reaching'} the least-squares solution"
        if options["basis"] == "harmonic"
        else f"the first {metrics['functions']:,} eigenfunctions of the mesh's cotangent Laplacian, by "
        "iterative residual fitting weighted by vertex area"
    )
    basis += ", with missing values first interpolated from the rim of their hole" * bool(
        metrics.get("bridged_vertices")
    )
    smoothing = f" Terms were weighted by the heat kernel with bandwidth {options['bandwidth']:g}." * bool(
        options["bandwidth"]
    )
    page = Page(
        "Surface expansion",
        methods=f"The {'values' if is_data else 'coordinates'} at {metrics['vertices']:,} vertices were "
        f"expanded in {basis}.{smoothing}",
        references=[_REFERENCE],
    )
    ending = "." if fit.converged else ", but the fit did not converge."
    page.answer = [
        f"Harmonics up to degree {metrics['degree']} follow the {'values' if is_data else 'surface'} "
        f"with an RMS error of {metrics['rmse']:.3g}{ending}"
    ]
    page.facts(
        {
            "Vertices": metrics["vertices"],
            "Degree": metrics["degree"],
            "RMS error": metrics["rmse"],
            "Largest error": metrics["largest_error"],
            "Converged": fit.converged,
        }
    )
    columns = " The first column of the data." if is_data and values.shape[1] > 1 else ""
    page.figure(
        _surfaces_figure(surface, values, fit.fitted, is_data=is_data),
        f"Seen from the left (from −x).{columns}",
    )
    page.figure(
        _degrees_figure(fit),
        "The error of a fit that stops at each degree, before any smoothing, and the spectrum.",
    )
    return page
