"""Speed and memory of the landmark commands and spharm, on one core. long_outlines.py has 500 landmarks."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from frugal_cli.runtime.workers import ONE_THREAD

os.environ.update(ONE_THREAD)
sys.path.append(str(Path(__file__).resolve().parents[2]))

import numpy as np
from harness import best_seconds, run_frugal, show

from frugal_cli.geometry.harmonics.fit import fit_harmonics
from frugal_cli.geometry.landmarks.average import average_shapes
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.geometry.landmarks.procrustes import radius
from frugal_cli.io.formats.surfaces import write_surface
from tests.geometry.harmonics import twin as harmonic_twin
from tests.geometry.landmarks import twin as landmark_twin
from tests.phantoms import shapes

ROOT = Path(__file__).resolve().parents[2]


def both_commands(folder):
    """Whole processes with their pages, first with an empty kernel cache."""
    data = os.environ.get("FRUGAL_TEST_DATA")
    table = Path(data) / "bookstein/landmarks.csv" if data else ROOT / "sample_data/landmarks/sections.tsv"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}

    def run():
        for name in ("landmark-average", "landmark-detect"):
            command = [sys.executable, "-m", "frugal_cli", name, table, "-o", folder / name, "-q", "-j", "1"]
            subprocess.run(command, check=True, env=environment)

    first = best_seconds(run, 1)
    name = f"both landmark commands on {'the Bookstein' if data else 'the sample'} data, with pages, s"
    show(name, best_seconds(run, 2), at_most=10, detail=f"{first:.1f} s when the kernel is first compiled")


def average_against_twin():
    """The same iteration with the compiled integrator and with NumPy's."""
    rng = np.random.default_rng(0)
    cohort = shapes.landmark_cohort(shapes.spread_landmarks(100, 3, rng), 200, rng)
    kernel, found = Kernel(float(np.median(radius(cohort)))), []

    def average():
        found.append(average_shapes(cohort, kernel))

    def numpy_flow(start, momenta, steps, spline):
        return landmark_twin.flow(start, momenta, steps)

    ours = best_seconds(average)
    with mock.patch("frugal_cli.geometry.landmarks.geodesics.flow", numpy_flow):
        twin = best_seconds(average, 1)
    assert found[0].converged and np.allclose(found[0].template.shape, found[-1].template.shape, atol=1e-5)
    name = "average of 200 × 100 3-D landmarks: times faster than the NumPy twin"
    show(name, twin / ours, at_least=10, detail=f"{ours:.2f} s against {twin:.1f} s")


def large_surface(folder):
    rng = np.random.default_rng(0)
    even = shapes.sphere_points(480_000)
    uneven = even[(even[:, 2] > 0) | (np.arange(len(even)) % 4 == 0)]
    for name, points in (("even", shapes.sphere_points(300_000)), ("half thinned", uneven)):
        triangles = shapes.sphere_triangles(points)
        write_surface(folder / "surface.gii", shapes.folded_surface(points, rng)[0], triangles)
        write_surface(folder / "sphere.gii", points, triangles)
        options = ("--sphere", folder / "sphere.gii", "--degree", 80, "-j", 1)
        seconds, report = run_frugal("spharm", folder / "surface.gii", *options, out=folder / "spharm")
        assert report["metrics"]["converged"] and report["metrics"]["vertices"] == 300_000
        peak = report["resources"]["peak_rss_mb"]
        show(
            f"spharm, degree 80 on 300,000 vertices ({name}), MB",
            peak,
            at_most=1000,
            detail=f"{seconds:.1f} s",
        )


def harmonics_against_scipy():
    points = shapes.sphere_points(10_242)
    vertices = shapes.folded_surface(points, np.random.default_rng(0))[0]
    ours = best_seconds(lambda: fit_harmonics(points, vertices, 40))
    peer = best_seconds(lambda: np.linalg.lstsq(harmonic_twin.design_matrix(points, 40), vertices), 1)
    name = "degree 40 on 10,242 vertices: times faster than SciPy's Y and lstsq"
    show(name, peer / ours, detail=f"{ours:.2f} s against {peer:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        both_commands(Path(scratch))
        large_surface(Path(scratch))
    average_against_twin()
    harmonics_against_scipy()
