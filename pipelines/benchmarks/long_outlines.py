"""landmark-average on outlines of 500 landmarks, beside another release, as whole commands on one core.

The outlines are simulated, with noise as large as the gap between landmarks, which makes shooting hard.
"""

import numpy as np
from harness import accuracy, cost, has_baseline, main, options, parser, run_frugal, size, time_share

from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.landmarks.collection import read_landmarks

LANDMARKS = size(500, 40)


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
    for counts in ((3, 10), (subjects, LANDMARKS)):
        write_outlines(folder / "outlines.tsv", *counts)
        _, report = run_frugal(
            "landmark-average", folder / "outlines.tsv", "-j", 1, out=out, baseline=baseline
        )
    accuracy(f"{out.name}: converged", report["metrics"]["converged"], at_least=1)
    return report["process_cpu_s"], read_landmarks(out / "momenta.tsv").shapes


def outlines(folder):
    subjects = size(68 if options.full else 12, 4)
    name = f"landmark-average, {subjects} outlines of {LANDMARKS}"
    seconds, momenta = average(folder, subjects, baseline=False)
    cost(f"{name}, CPU s", seconds)
    if has_baseline(name):
        before, expected = average(folder, subjects, baseline=True)
        cost(
            f"{name}: share of the baseline's time",
            seconds / before,
            at_most=time_share(0.25),
            baseline_cpu_s=before,
        )
        gap = np.abs(momenta - expected).max() / np.abs(expected).max()
        accuracy("  largest difference in momenta, over the largest momentum", gap, at_most=1e-4)


if __name__ == "__main__":
    parser.add_argument("--full", action="store_true", help="68 outlines in place of 12")
    main(outlines)
