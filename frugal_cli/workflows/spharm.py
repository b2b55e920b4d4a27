"""A surface, or values on it, as a series of spherical harmonics or Laplace–Beltrami eigenfunctions."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from frugal_cli.geometry.harmonics.fit import Expansion, degrees_and_orders, fit_harmonics, sphere_directions
from frugal_cli.io.formats.surfaces import Surface, read_surface, write_surface
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.formats.vertex_data import read_vertex_file, write_vertex_data
from frugal_cli.options.spharm import SpharmOptions
from frugal_cli.reports.report import Report
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.files import absolute
from frugal_cli.runtime.messages import log, warn
from frugal_cli.workflows.shared.run import Run
from frugal_cli.workflows.shared.workflow import workflow

_DEFAULT_DEGREES = {"harmonic": 40, "laplace-beltrami": 15}
# The coefficient of variation of the radii, up to which a mesh counts as a sphere.
_MAX_RADIUS_VARIATION = 0.02
# Past this many passes the vertices barely determine some of the coefficients.
_MANY_PASSES = 500


def _require_same_vertices(path: Path, count: int, surface: Surface) -> None:
    if count != len(surface.vertices):
        raise InputError(
            f"{path} has {count:,} vertices and {surface.path} has {len(surface.vertices):,}. "
            "Give files of the same subject and hemisphere."
        )


def _read_values(surface: Surface, path: Path | None) -> tuple[Array, dict[str, str]]:
    """The values to fit, and their GIFTI anatomical structure."""
    if path is None:
        return surface.vertices, surface.structure
    file = read_vertex_file(path)
    values = file.values
    _require_same_vertices(path, len(values), surface)
    values = values.reshape(len(values), -1)
    if missing := int((~np.isfinite(values)).any(axis=1).sum()):
        warn("missing-values", f"{missing:,} vertices of {path.name} have no finite value.")
    return values, file.structure or surface.structure


def _directions(surface: Surface, path: Path | None) -> Array:
    """Each vertex's position on the unit sphere."""
    sphere = surface if path is None else read_surface(path)
    _require_same_vertices(sphere.path, len(sphere.vertices), surface)
    directions, variation = sphere_directions(sphere.vertices)
    if variation <= _MAX_RADIUS_VARIATION and np.isfinite(directions).all():
        ours, theirs = np.sort(sphere.triangles), np.sort(surface.triangles)
        if len(ours) and len(theirs) and not np.array_equal(ours, theirs):
            warn(
                "triangles-differ",
                f"{sphere.path.name} has other triangles than {surface.path.name}. Check that they match.",
            )
        return directions
    if path is not None:
        raise InputError(
            f"{path} is not a sphere: its radii vary by {variation:.0%}. Give the surface's spherical map, "
            "such as FreeSurfer's lh.sphere."
        )
    directions = surface.vertices - surface.vertices.mean(axis=0)
    facing = np.linalg.det(directions[surface.triangles])
    if not len(facing) or not ((facing > 0).all() or (facing < 0).all()) or not directions.any(axis=1).all():
        raise InputError(
            f"{surface.path} is not a sphere, and cannot be projected onto one without folding. Give its "
            "spherical map with --sphere, or use --basis laplace-beltrami, which needs none."
        )
    warn(
        "sphere-assumed",
        f"No --sphere: {surface.path.name} is projected onto one from the mean of its vertices.",
    )
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def _choose_degree(options: SpharmOptions, values: Array, source: Path) -> int:
    degree, known = options.degree, int(np.isfinite(values).all(axis=1).sum())
    if degree is None:
        degree = max(0, min(_DEFAULT_DEGREES[options.basis], math.isqrt(known // 4) - 1))
    if (degree + 1) ** 2 > known:
        remedy = f"Use --degree {math.isqrt(known) - 1} at most." if known else "Give a file with values."
        raise InputError(
            f"--degree {degree} has {(degree + 1) ** 2:,} coefficients, but {source} has only {known:,} "
            f"vertices with values. {remedy}"
        )
    return degree


def _harmonic_fit(run: Run, points: Array, values: Array, degree: int, *, bandwidth: float) -> Expansion:
    missing, bridged = ~np.isfinite(values).all(axis=1), None
    if missing.any():
        from frugal_cli.geometry.harmonics.holes import bridge_holes

        bridged = bridge_holes(points, values, degree)
    run.metrics["bridged_vertices"] = 0 if bridged is None else int(missing.sum())
    if bridged is not None:
        warn(
            "hole-filled",
            f"The data has a hole too wide for least squares at degree {degree}. It is filled from its rim "
            "for the fit, and stays NaN in fitted.gii.",
        )
    fit = fit_harmonics(
        points, values if bridged is None else bridged, degree, bandwidth=bandwidth, workers=run.workers
    )
    fit.fitted[missing] = np.nan
    return fit


def _mesh_fit(surface: Surface, values: Array) -> Callable[..., Expansion]:
    from frugal_cli.geometry.harmonics.mesh import fit_eigenfunctions, mesh_laplacian

    if not np.isfinite(values).all():
        raise InputError(
            "--basis laplace-beltrami needs --data at every vertex. Fill the gaps, or use --basis harmonic."
        )
    if not len(surface.triangles):
        raise InputError(
            f"{surface.path} has no triangles, which --basis laplace-beltrami needs. Give a mesh."
        )
    stiffness, areas = mesh_laplacian(surface.vertices, surface.triangles)
    if not areas.all():
        raise InputError(
            f"{surface.path}: {(areas == 0).sum():,} vertices are in no triangle with an area. Remove them."
        )
    return partial(fit_eigenfunctions, stiffness, areas)


def _save(run: Run, surface: Surface, fit: Expansion, basis: str, names: list[str] | None) -> None:
    """`names` are those of the data's columns; None stands for the coordinates."""
    degrees, orders = degrees_and_orders(len(fit.errors) - 1)
    keys: dict[str, Array] = {"degree": degrees, "order": orders}
    if basis != "harmonic":
        keys = {"index": np.arange(len(orders)), "degree": degrees}
    table = keys | dict(zip(names or "xyz", fit.coefficients.T, strict=True))
    write_table(
        run.output("coefficients.tsv"), table | {"eigenvalue": fit.eigenvalues, "weight": fit.weights}
    )
    write_table(run.output("errors.tsv"), {"degree": range(len(fit.errors)), "rmse": fit.errors})
    # Connectome Workbench tells a file's kind by the second name.
    for name in ("fitted.gii", "fitted.func.gii" if names else "fitted.surf.gii"):
        if names:
            write_vertex_data(run.output(name), fit.fitted, surface.structure)
        else:
            write_surface(run.output(name), fit.fitted, surface.triangles, like=surface)


@workflow(SpharmOptions)
def spharm(run: Run, options: SpharmOptions) -> Report:
    run.add_inputs([options.surface, options.sphere, options.data])
    sphere, data = (absolute(path) if path else None for path in (options.sphere, options.data))
    mesh = read_surface(absolute(options.surface))
    values, structure = _read_values(mesh, data)
    degree = _choose_degree(options, values, data or mesh.path)
    fitter: Callable[..., Expansion]
    if options.basis == "harmonic":
        fitter = partial(_harmonic_fit, run, _directions(mesh, sphere))
    else:
        fitter = _mesh_fit(mesh, values)
        if sphere:
            warn("option-ignored", "--sphere is not used: these eigenfunctions are the surface's own.")
    run.start("coefficients.tsv", "errors.tsv", "fitted.gii")

    log.info("Fitting %d functions to %d vertices", (degree + 1) ** 2, len(values))
    fit = fitter(values, degree, bandwidth=options.bandwidth)
    if fit.passes > _MANY_PASSES:
        state = "barely determine the coefficients" if fit.converged else "keep the fit from converging"
        warn(
            "sparse-vertices", f"Gaps between the vertices {state} at degree {degree}. Use a lower --degree."
        )
    names = ["value"] if values.shape[1] == 1 else [f"value_{i + 1}" for i in range(values.shape[1])]
    _save(run, replace(mesh, structure=structure), fit, options.basis, names if data else None)
    errors = np.linalg.norm(fit.fitted - values, axis=1)
    run.metrics |= {
        "vertices": int(np.isfinite(errors).sum()),
        "degree": degree,
        "functions": len(fit.coefficients),
        "rmse": np.sqrt(np.nanmean(errors**2)),
        "largest_error": np.nanmax(errors),
        "passes": fit.passes,
        "converged": fit.converged,
    }
    if not run.settings.html:
        return run.finish()
    from frugal_cli.reports.pages.spharm import spharm_page

    return run.finish(spharm_page(run.parameters, run.metrics, mesh, values, fit))
