"""landmark-average on outlines of 500 landmarks, beside another release, as whole commands on one core.

The outlines are simulated, with noise as large as the gap between landmarks, which makes shooting hard.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from harness import has_baseline, run_frugal, show

from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.landmarks.collection import read_landmarks


def write_outlines(path, subjects, landmarks):
    angles = np.arange(landmarks) * 2 * np.pi / landmarks
    radii = 70 + np.random.default_rng(0).normal(size=(subjects, landmarks))
    columns = {
        "participant_id": np.repeat([f"sub-{row:02}" for row in range(subjects)], landmarks),
        "landmark": np.tile(np.arange(1, landmarks + 1), subjects),
        "x": (radii * np.cos(angles)).ravel(),
        "y": (radii * np.sin(angles)).ravel(),
    }
    write_table(path, columns)


def average(folder, subjects, baseline):
    """CPU seconds, and the momenta. A small run first fills the kernel cache."""
    out = folder / ("baseline" if baseline else "ours")
    for size in ((3, 10), (subjects, 500)):
        write_outlines(folder / "outlines.tsv", *size)
        _, report = run_frugal(
            "landmark-average", folder / "outlines.tsv", "-j", 1, out=out, baseline=baseline
        )
    assert report["metrics"]["converged"]
    return report["process_cpu_s"], read_landmarks(out / "momenta.tsv").shapes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="68 outlines in place of 12")
    subjects = 68 if parser.parse_args().full else 12
    name = f"landmark-average, {subjects} outlines of 500"
    with tempfile.TemporaryDirectory() as scratch:
        seconds, momenta = average(Path(scratch), subjects, baseline=False)
        show(f"{name}, CPU s", seconds)
        if has_baseline(name):
            before, expected = average(Path(scratch), subjects, baseline=True)
            show(
                f"{name}: share of the baseline's time",
                seconds / before,
                at_most=0.25,
                detail=f"{before:.0f} s",
            )
            gap = np.abs(momenta - expected).max() / np.abs(expected).max()
            show("  largest difference in momenta, over the largest momentum", gap, at_most=1e-4)
