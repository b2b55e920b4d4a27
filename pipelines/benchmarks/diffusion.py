"""The diffusion corrections of `frugal preprocess`, on the real scans in FRUGAL_TEST_DATA/bids-dwi.

`both_directions` gives time, memory and agreement for a subject with both phase directions. `known_field`
adds a field of up to 8 mm to the other subject's scan and measures how much of the error in FA is removed.
"""

import numpy as np
from harness import TINY, accuracy, cost, main, peak_mb, real_data, run_frugal, size

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.formats.tables import read_table, write_table
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.runtime.grid import voxel_positions
from tests.phantoms.heads import distort, sinus_field

QUICK = ("--no-denoise-t1w", "--resolution", size(2, 3))


def metric(out, name):
    return float(read_table(out / "quality.tsv").numbers(name)[0])


def both_directions(work):
    options = ("preprocess", real_data() / "bids-dwi", "--participant-label", "xa30", "--no-atlas", "-j", 1)
    if TINY:
        options += QUICK
    # This run also compiles the kernels.
    run_frugal(*options, "--susceptibility", "none", out=work / "uncorrected")
    seconds, report = run_frugal(*options, out=work / "pair", html=True)
    cost(
        "sub-xa30 with every correction, one core, seconds",
        seconds,
        at_most=90,
        cpu_s=report["process_cpu_s"],
    )
    cost("  peak memory, MB", peak_mb(report), at_most=700)
    before, after = (metric(work / "pair", f"b0_difference_{when}") for when in ("before", "after"))
    accuracy("  difference of the two b0s, after over before", after / before, at_most=0.5)
    before, after = (metric(work / name, "dwi_correlation") for name in ("uncorrected", "pair"))
    accuracy("  correlation with the T1w", after, at_least=before)


def known_field(work):
    bids = real_data() / "bids-dwi"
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
        quick = ("--no-atlas", *QUICK, "-j", 1)
        run_frugal("preprocess", work / "scans.tsv", *quick, *options, out=work / name)
        return open_image(read_cohort(work / name).files("fa")[0]).read()

    truth = fa("truth", image.path)
    uncorrected, corrected = (
        fa("one", work / "up.nii"),
        fa("both", work / "up.nii", reverse=work / "down.nii"),
    )
    before, after = (np.abs(one - truth)[truth > 0].mean() for one in (uncorrected, corrected))
    name = "sub-philips with a known field: error of FA, over one direction's"
    accuracy(name, after / before, at_most=0.5, corrected=after, uncorrected=before)


if __name__ == "__main__":
    main(both_directions, known_field)
