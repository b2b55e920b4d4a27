"""Simulated landmarks and a simulated surface, for landmark-average, landmark-detect and spharm."""

from pathlib import Path

import numpy as np

from frugal_cli.io.formats.surfaces import write_surface
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.formats.vertex_data import write_vertex_data
from frugal_cli.io.landmarks.markups import write_markups
from tests.phantoms import shapes


def write_sections(folder, rng):
    """2-D: 20 controls and 20 patients with 12 landmarks. In patients, landmark 7 is 4 mm further along x."""
    points = shapes.landmark_cohort(shapes.spread_landmarks(12, 2, rng), 40, rng)
    points[20:, 6, 0] += 4
    columns = {
        "participant_id": np.repeat([f"sub-{i + 1:02}" for i in range(40)], 12),
        "group": np.repeat(["control", "patient"], 20 * 12),
        "landmark": np.tile(np.arange(12) + 1, 40),
    }
    write_table(
        folder / "sections.tsv", columns | dict(zip("xy", points.reshape(-1, 2).round(2).T, strict=True))
    )


def write_fiducials(folder, rng):
    """3-D: a Slicer file for each of 16 subjects. sub-05 has landmark L3 misplaced by 30 mm."""
    points = shapes.landmark_cohort(shapes.spread_landmarks(10, 3, rng), 16, rng)
    points[4, 2, 2] += 30
    ids = [f"sub-{i + 1:02}" for i in range(16)]
    for name, own in zip(ids, points.round(2), strict=True):
        write_markups(folder / "slicer" / f"{name}_fiducials.mrk.json", own, [f"L{i + 1}" for i in range(10)])
    write_table(folder / "participants.tsv", {"participant_id": ids, "group": ["control", "patient"] * 8})


def write_surfaces(folder, rng):
    points = shapes.sphere_points(3000)
    triangles = shapes.sphere_triangles(points)
    vertices, thickness = shapes.folded_surface(points, rng)
    write_surface(folder / "folded.surf.gii", vertices, triangles)
    write_surface(folder / "sphere.surf.gii", 100 * points, triangles)
    write_vertex_data(folder / "thickness.shape.gii", thickness)


def write(folder: Path):
    write_sections(folder / "landmarks", np.random.default_rng(0))
    write_fiducials(folder / "landmarks", np.random.default_rng(1))
    write_surfaces(folder / "surfaces", np.random.default_rng(2))


if __name__ == "__main__":
    write(Path(__file__).resolve().parents[2] / "sample_data")
