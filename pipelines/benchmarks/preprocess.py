"""`frugal preprocess` as a whole command on one core, beside another release (FRUGAL_BASELINE).

Real scans are used where FRUGAL_TEST_DATA is set, and simulated ones otherwise. --dipy adds DIPY's
registration alone, which takes minutes; registration.py has the faster peers.
"""

import os
import tempfile

import numpy as np
from harness import (
    ROOT,
    TINY,
    best_seconds,
    cost,
    has_baseline,
    main,
    options,
    parser,
    peak_mb,
    real_data,
    run_frugal,
    side_by_side,
    size,
    time_share,
)
from scipy import ndimage
from threadpoolctl import threadpool_limits

from frugal_cli.io.formats.gradients import write_gradients
from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.study.atlases import read_template
from frugal_cli.mri.anat.foreground import foreground
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import voxel_positions
from tests.phantoms.heads import scan_dwi, scan_t1w, scanner_grid, simulate_head, spiral_gradients


def dipy_recipe(path):
    """Rigid and affine by mutual information in the template's dilated mask, then SyN."""
    from dipy.align import imaffine, imwarp, metrics, transforms

    image, template = open_image(path), read_template()
    scan, fixed = Volume(image.read(), image.grid), template.t1w
    head = voxel_positions(scan.grid, foreground(scan).data)
    matrix = np.eye(4)
    matrix[:3, 3] = head[head[:, 2] > head[:, 2].max() - 130].mean(axis=0)
    matrix[:3, 3] -= voxel_positions(fixed.grid, template.brain.data > 0.5).mean(axis=0)
    mask = ndimage.binary_dilation(template.brain.data > 0.5, iterations=2).astype(np.int32)
    frames = {"static_grid2world": fixed.grid.affine, "moving_grid2world": scan.grid.affine}
    linear = imaffine.AffineRegistration(
        metric=imaffine.MutualInformationMetric(),
        level_iters=size([100, 30], [1, 1]),
        sigmas=[2, 1],
        factors=size([4, 2], [8, 6]),
        verbosity=0,
    )
    for transform in (transforms.RigidTransform3D(), transforms.AffineTransform3D()):
        matrix = linear.optimize(
            fixed.data, scan.data, transform, None, starting_affine=matrix, static_mask=mask, **frames
        ).affine
    syn = imwarp.SymmetricDiffeomorphicRegistration(
        metrics.CCMetric(3, radius=2), level_iters=size([30, 20, 5], [1, 0, 0])
    )
    syn.verbosity = 0
    syn.optimize(fixed.data, scan.data, prealign=matrix, **frames)


def simulate(folder):
    rng = np.random.default_rng(0)
    head, gradients, grid = simulate_head(read_template(), rng), spiral_gradients(16), scanner_grid(2)
    for mm in (1, 2):
        write_image(
            folder / f"{mm}mm.nii.gz", scan_t1w(head, np.eye(4), scanner_grid(mm), rng), scanner_grid(mm)
        )
    write_image(folder / "dwi.nii.gz", scan_dwi(head, [np.eye(4)] * 17, grid, gradients, rng), grid)
    write_gradients(folder / "dwi.bval", folder / "dwi.bvec", gradients, grid)
    return folder / "2mm.nii.gz", folder / "1mm.nii.gz", folder / "dwi.nii.gz"


def whole_command(folder):
    sample = ROOT / "sample_data"
    if real := os.environ.get("FRUGAL_TEST_DATA"):
        real, atlas = real_data(), ()
        os.environ["NILEARN_DATA"] = str(real / "nilearn-cache")
        coarse, philips = real / "ixi-raw/IXI012_T1w.nii.gz", real / "bids-dwi/sub-philips"
        fine, dwi = philips / "anat/sub-philips_T1w.nii.gz", philips / "dwi/sub-philips_dwi.nii.gz"
    else:
        (coarse, fine, dwi), atlas = simulate(folder), ("--atlas", sample / "atlas/nuclei.nii.gz")
    print("Real scans." if real else "Simulated scans.")

    def compare(name, t1w, diffusion="", *, repeats, at_most, html=False):
        (folder / "scans.tsv").write_text(f"participant_id\tt1w\tdwi\none\t{t1w}\t{diffusion}\n")

        def run(baseline):
            arguments = ("preprocess", folder / "scans.tsv", *atlas, "-j", 1)
            if TINY:
                arguments += ("--resolution", 3, "--no-denoise-t1w")
            return run_frugal(*arguments, out=tempfile.mkdtemp(dir=folder), baseline=baseline, html=html)

        (seconds, report), other = side_by_side(run, repeats)
        cost(f"preprocess, {name}: seconds", seconds, cpu_s=report["process_cpu_s"], peak_mb=peak_mb(report))
        if has_baseline(label := "  fraction of the baseline's time"):
            before, old = other
            details = {"baseline_s": before, "cpu_s": old["process_cpu_s"], "peak_mb": peak_mb(old)}
            cost(label, seconds / before, at_most=time_share(at_most), **details)
        return seconds, report

    # The first run fills the kernel cache, and the fastest is kept.
    seconds, _ = compare("2 mm T1w, no report page", coarse, at_most=0.7, repeats=4)
    compare("2 mm T1w, with the report page", coarse, at_most=0.7, repeats=2, html=True)
    if options.dipy or TINY:
        with threadpool_limits(1):
            peer = best_seconds(lambda: dipy_recipe(coarse), 1)
        cost("  times faster than DIPY's registration", peer / seconds, at_least=2, peer_s=peer)
    _, report = compare("1 mm T1w with 17 diffusion volumes", fine, dwi, at_most=1.3, repeats=2)
    cost("  peak MB", peak_mb(report), at_most=1200)
    for stage, spent in report["metrics"]["stage_cpu_s"].items():
        cost(f"  {stage.replace('_', ' ')}: CPU seconds", spent)


if __name__ == "__main__":
    parser.add_argument("--dipy", action="store_true", help="also time DIPY's registration")
    main(whole_command)
