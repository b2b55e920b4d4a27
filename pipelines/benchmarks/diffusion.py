"""The diffusion corrections of `frugal preprocess`, on the real scans in FRUGAL_TEST_DATA/bids-dwi.

By default: time, memory and agreement for a subject with both phase directions. `--known-field` adds a
field of up to 8 mm to the other subject's scan and measures how much of the error in FA is removed.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import run_frugal, show

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.tables import read_table, write_table
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.runtime.grid import voxel_positions
from tests.phantoms.heads import distort, sinus_field


def metric(out, name):
    return float(read_table(out / "quality.tsv").numbers(name)[0])


def both_directions(bids, work):
    options = ("preprocess", bids, "--participant-label", "xa30", "--no-atlas", "-j", 1)
    # This run also compiles the kernels.
    run_frugal(*options, "--susceptibility", "none", out=work / "uncorrected")
    seconds, report = run_frugal(*options, out=work / "pair", html=True)
    cpu = f"{report['process_cpu_s']:.1f} CPU s"
    show("sub-xa30 with every correction, one core, seconds", seconds, at_most=90, detail=cpu)
    show("  peak memory, MB", report["resources"]["peak_rss_mb"], at_most=1200)
    before, after = (metric(work / "pair", f"b0_difference_{when}") for when in ("before", "after"))
    show("  difference of the two b0s, after over before", after / before, at_most=0.5)
    before, after = (metric(work / name, "dwi_correlation") for name in ("uncorrected", "pair"))
    show("  correlation with the T1w", after, at_least=before)


def known_field(bids, work):
    stem = bids / "sub-philips/dwi/sub-philips_dwi"
    image = open_image(stem.with_suffix(".nii.gz"))
    data, grid = image.read(), image.grid
    mean = data.mean(axis=3)
    shift = sinus_field(grid, voxel_positions(grid, mean > mean.mean()).mean(axis=0), 8) / grid.spacing[1]
    for name, sign in (("up", 1), ("down", -1)):
        volumes = [distort(data[..., index], sign * shift) for index in range(data.shape[3])]
        write_image(work / f"{name}.nii", np.stack(volumes, axis=3), grid)

    def fa(name, dwi, *options, reverse=None):
        row = {"participant_id": "a", "t1w": bids / "sub-philips/anat/sub-philips_T1w.nii.gz", "dwi": dwi}
        row |= {"dwi_reverse": reverse, "phase_encoding_direction": "j"}
        row |= {
            f"{end}{way}": stem.with_suffix(f".{end}") for end in ("bval", "bvec") for way in ("", "_reverse")
        }
        write_table(work / "scans.tsv", {column: [cell and str(cell)] for column, cell in row.items()})
        quick = ("--no-atlas", "--no-denoise-t1w", "--resolution", 2, "-j", 1)
        run_frugal("preprocess", work / "scans.tsv", *quick, *options, out=work / name)
        return open_image(read_cohort(work / name).files("fa")[0]).read()

    truth = fa("truth", image.path)
    uncorrected, corrected = (
        fa("one", work / "up.nii"),
        fa("both", work / "up.nii", reverse=work / "down.nii"),
    )
    before, after = (np.abs(one - truth)[truth > 0].mean() for one in (uncorrected, corrected))
    detail = f"{after:.4f} against {before:.4f}"
    show(
        "sub-philips with a known field: error of FA, over one direction's",
        after / before,
        at_most=0.5,
        detail=detail,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--known-field", action="store_true")
    trial = known_field if parser.parse_args().known_field else both_directions
    if "FRUGAL_TEST_DATA" not in os.environ:
        sys.exit("Set FRUGAL_TEST_DATA to the folder that holds bids-dwi.")
    with tempfile.TemporaryDirectory() as work:
        trial(Path(os.environ["FRUGAL_TEST_DATA"]).resolve() / "bids-dwi", Path(work))


if __name__ == "__main__":
    main()
