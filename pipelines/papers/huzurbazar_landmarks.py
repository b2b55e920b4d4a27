"""Huzurbazar, Kuang and Lee: the example of section 3.1, and Tables 1 to 5, beside the paper's values.

The tables need Bookstein's public landmarks, in the folder `bookstein` of FRUGAL_TEST_DATA.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from frugal_cli.geometry.landmarks.average import average_shapes
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.io.formats.tables import read_table
from frugal_cli.io.landmarks.collection import read_landmarks
from frugal_cli.workflows import Settings
from frugal_cli.workflows.landmark_detect import landmark_detect
from tests.phantoms.shapes import ellipses_and_hearts, heart

# fmt: off
TABLE_2 = [.2231, .0338, .0533, .0995, .0932, .1391, .0432, .0722, .0635, .0270, .0826, .0873, .2182]
TABLE_3 = [.4535, .4286, .6906, .6542, .5561, .4972, .7187, .6825, .5348, .6155, .5470, .5554, .4538]
TABLE_4 = [.7900, .6636, .5480, .6249, .5559, .6045, .5528, .5887, .5022, .6171, .5560, .6066, .6063]
# fmt: on


def ellipse_example():
    print("Section 3.1 (simulated data; the paper has figures only). How far the average is drawn from the")
    print("ellipses' own mean, as a share of the way to the heart; the mean of 10 groups of 20 shapes.")
    print("outliers   equal  robust  an ellipse's own RMS distance")
    for share in (0.1, 0.2, 0.3, 0.4):
        drawn = []
        for seed in range(10):
            shapes = ellipses_and_hearts(share, np.random.default_rng(seed))
            ellipses = shapes[: round(20 * (1 - share))]
            usual = ellipses.mean(axis=0)
            averages = [average_shapes(shapes, Kernel(1.0), robust=robust) for robust in (False, True)]
            assert all(average.converged for average in averages)
            offsets = [np.linalg.norm(average.template.shape - usual) for average in averages]
            offsets.append(np.sqrt(ellipses.var(axis=0, ddof=1).sum()))
            drawn.append(offsets / np.linalg.norm(heart() - usual))
        print(f"{share:8.0%}", *(f"{value:7.3f}" for value in np.mean(drawn, axis=0)))


def analyse(landmarks, out, representation):
    options = {
        "groups": ["con", "scz"],
        "align": "none",
        "kernel_width": 1.0,
        "settings": Settings(html=False),
    }
    landmark_detect(landmarks, out, representation=representation, **options)
    return read_table(out / "landmarks.tsv")


def bookstein_tables(folder, scratch):
    momentum = analyse(folder / "landmarks.csv", scratch / "momentum", "momentum")
    position = analyse(folder / "landmarks.csv", scratch / "position", "position")
    ours = [momentum.numbers("mean_momentum"), momentum.numbers("overlap"), position.numbers("overlap")]
    pairs = list(zip(ours, (TABLE_2, TABLE_3, TABLE_4), strict=True))
    print("\nBookstein's 14 controls and 14 patients (public data). The paper has no p-values.")
    print("          Table 2: momentum  Table 3: overlap  Table 4: on positions")
    print("landmark" + "      ours   paper" * 3 + "       p   p_fwe")
    for i, (p, p_fwe) in enumerate(zip(momentum.numbers("p"), momentum.numbers("p_fwe"), strict=True)):
        print(
            f"{i + 1:8}",
            *(f"{mine[i]:9.4f} {theirs[i]:7.4f}" for mine, theirs in pairs),
            f"{p:7.3f} {p_fwe:7.3f}",
        )
    print("largest gap", *(f"{np.abs(mine - theirs).max():.4f}".rjust(14) + "   " for mine, theirs in pairs))
    controls = momentum.numbers("control_mean_momentum").max()
    print(f"Table 1, the controls' largest mean momentum: ours {controls:.1e}, paper 1e-04")
    lowest = sorted((np.argsort(ours[1])[:4] + 1).tolist())
    print(f"The four lowest overlaps: ours {lowest}, paper [1, 2, 6, 13]")
    found, published = (
        read_landmarks(path) for path in (scratch / "momentum/momenta.tsv", folder / "published_momenta.csv")
    )
    assert found.ids == published.ids
    print(f"Largest gap to the authors' own momenta: {np.abs(found.shapes - published.shapes).max():.4f}")


def predictors(folder, scratch):
    """Table 5, and the paper's options changed to the defaults one at a time."""
    raw, aligned = folder / "landmarks.csv", scratch / "defaults" / "aligned.tsv"
    groups = {"participants": scratch / "defaults" / "subjects.tsv"}
    trials = {
        "defaults": (raw, 0, {}),
        "defaults, another seed": (raw, 1, {}),
        "aligned, boxes on the x and y axes": (aligned, 0, {"align": "none", **groups}),
        "aligned, the paper's width": (raw, 0, {"kernel_width": 1.0}),
        "not aligned, the default width": (raw, 0, {"align": "none"}),
        "the paper's options": (raw, 0, {"align": "none", "kernel_width": 1.0}),
    }
    print(f"\n{'Table 5':<36} {'mean momentum':<14} {'overlap < 0.5':<16} overlap of 6, of 10")
    print(f"{'the paper':<36} {'1 6 13':<14} {'1 2 6 13':<16} {TABLE_3[5]:.3f} {TABLE_3[9]:.3f}")
    for name, (source, seed, options) in trials.items():
        settings, out = Settings(html=False, seed=seed), scratch / name
        found = landmark_detect(source, out, groups=["con", "scz"], settings=settings, **options).metrics
        overlap = read_table(out / "landmarks.tsv").numbers("overlap")
        large, low = (" ".join(found[key]) for key in ("momentum_predictor", "predictor"))
        print(f"{name:<36} {large:<14} {low:<16} {overlap[5]:.3f} {overlap[9]:.3f}")


if __name__ == "__main__":
    ellipse_example()
    if data := os.environ.get("FRUGAL_TEST_DATA"):
        with tempfile.TemporaryDirectory() as scratch:
            bookstein_tables(Path(data) / "bookstein", Path(scratch))
            predictors(Path(data) / "bookstein", Path(scratch))
    else:
        print("\nTables 1 to 5 are skipped: FRUGAL_TEST_DATA is not set.")
