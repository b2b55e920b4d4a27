"""Speed and memory of the landmark commands and spharm, on one core. long_outlines.py has 500 landmarks."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

from frugal_cli.runtime.workers import ONE_THREAD

os.environ.update(ONE_THREAD)
sys.path.append(str(Path(__file__).resolve().parents[2]))

import numpy as np
from harness import ROOT, accuracy, best_seconds, cost, main, peak_mb, run_frugal, size

from frugal_cli.geometry.harmonics.fit import fit_harmonics
from frugal_cli.geometry.landmarks.average import average_shapes
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.geometry.landmarks.procrustes import radius
from frugal_cli.io.formats.surfaces import write_surface
from tests.geometry.harmonics import twin as harmonic_twin
from tests.geometry.landmarks import twin as landmark_twin
from tests.phantoms import shapes


def both_commands(folder):
    """Whole processes with their pages, first with an empty kernel cache."""
    data = os.environ.get("FRUGAL_TEST_DATA")
    table = Path(data) / "bookstein/landmarks.csv" if data else ROOT / "sample_data/landmarks/sections.tsv"
    environment = os.environ | size({"NUMBA_CACHE_DIR": str(folder / "kernels")}, {})

    def run():
        for name in ("landmark-average", "landmark-detect"):
            command = [sys.executable, "-m", "frugal_cli", name, table, "-o", folder / name, "-q", "-j", "1"]
            subprocess.run(command, check=True, env=environment)

    first = best_seconds(run, 1)
    name = f"both landmark commands on {'the Bookstein' if data else 'the sample'} data, with pages, s"
    cost(name, best_seconds(run, 2), at_most=10, first_run_s=first)


def average_against_twin(folder):
    """The same iteration with the compiled integrator and with NumPy's."""
    rng = np.random.default_rng(0)
    subjects, landmarks = size((200, 100), (10, 12))
    cohort = shapes.landmark_cohort(shapes.spread_landmarks(landmarks, 3, rng), subjects, rng)
    kernel, found = Kernel(float(np.median(radius(cohort)))), []

    def average():
        found.append(average_shapes(cohort, kernel))

    def numpy_flow(start, momenta, steps, spline):
        return landmark_twin.flow(start, momenta, steps)

    ours = best_seconds(average)
    with mock.patch("frugal_cli.geometry.landmarks.geodesics.flow", numpy_flow):
        twin = best_seconds(average, 1)
    name = f"average of {subjects} × {landmarks} 3-D landmarks: times faster than the NumPy twin"
    cost(name, twin / ours, at_least=18, seconds=ours, twin_s=twin)
    accuracy("  converged", found[0].converged, at_least=1)
    gap = np.abs(found[0].template.shape - found[-1].template.shape).max()
    accuracy("  largest difference from the twin's template", gap, at_most=1e-5)


def large_surface(folder):
    rng = np.random.default_rng(0)
    vertices, degree = size((300_000, 80), (3_000, 10))
    even = shapes.sphere_points(vertices * 8 // 5)
    uneven = even[(even[:, 2] > 0) | (np.arange(len(even)) % 4 == 0)]
    for name, points in (("even", shapes.sphere_points(vertices)), ("half thinned", uneven)):
        triangles = shapes.sphere_triangles(points)
        write_surface(folder / "surface.gii", shapes.folded_surface(points, rng)[0], triangles)
        write_surface(folder / "sphere.gii", points, triangles)
        options = ("--sphere", folder / "sphere.gii", "--degree", degree, "-j", 1)
        seconds, report = run_frugal("spharm", folder / "surface.gii", *options, out=folder / "spharm")
        title = f"spharm, degree {degree} on {report['metrics']['vertices']:,} vertices ({name}), MB"
        cost(title, peak_mb(report), at_most=1000, seconds=seconds)
        accuracy("  converged", report["metrics"]["converged"], at_least=1)
        accuracy(
            "  share of the vertices fitted", report["metrics"]["vertices"] / vertices, at_least=1, at_most=1
        )


def harmonics_against_scipy(folder):
    count, degree = size((10_242, 40), (642, 8))
    points, found = shapes.sphere_points(count), {}
    vertices = shapes.folded_surface(points, np.random.default_rng(0))[0]

    def least_squares():
        found["peer"] = np.linalg.lstsq(harmonic_twin.design_matrix(points, degree), vertices)[0]

    ours = best_seconds(lambda: found.update(ours=fit_harmonics(points, vertices, degree).coefficients))
    peer = best_seconds(least_squares, 1)
    name = f"degree {degree} on {count:,} vertices: times faster than SciPy's Y and lstsq"
    cost(name, peer / ours, at_least=55, seconds=ours, peer_s=peer)
    gap = np.abs(found["ours"] - found["peer"]).max() / np.abs(found["peer"]).max()
    accuracy("  relative difference from its coefficients", gap, at_most=1e-6)


if __name__ == "__main__":
    main(both_commands, large_surface, average_against_twin, harmonics_against_scipy)
