"""permtest against nilearn and SciPy, and the memory of permtest and online-stats. The data is simulated.

Give the names of some parts (voxels, tfce, single, memory) to run only those.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import best_seconds, run_frugal, show
from scipy import stats

from frugal_cli.io.formats.tables import write_table
from frugal_cli.phantoms.groups import smooth_noise

SUBJECTS, SHAPE, PERMUTATIONS, JOBS = 100, (50, 50, 40), 5000, 2
# nilearn's TFCE would take over an hour; its time for a permutation is measured on these few.
TFCE_PEER_PERMUTATIONS = (2, 18)


def save_image(path, data):
    nib.Nifti1Image(data, np.diag([2.0, 2, 2, 1])).to_filename(path)
    return path


def save_groups(folder, first, total, **columns):
    groups = np.where(np.arange(total) < first, "a", "b")
    write_table(path := folder / f"{first}-of-{total}.tsv", {"group": groups, **columns})
    return path


def ours(folder, *arguments, repeats=3):
    """The best of some runs of the whole command, and a report. The first may have kernels to compile."""
    runs = [run_frugal(*arguments, "-j", JOBS, out=folder / arguments[0]) for _ in range(repeats)]
    return min(seconds for seconds, _ in runs), runs[-1][1]


def image_study(folder):
    values = smooth_noise(np.random.default_rng(0), SUBJECTS, SHAPE, 1.5).astype(np.float32)
    stack = save_image(folder / "stack.nii", np.moveaxis(values, 0, -1))
    mask = save_image(folder / "mask.nii", np.ones(SHAPE, np.uint8))
    return values.reshape(SUBJECTS, -1), ("permtest", stack, "--mask", mask)


def nilearn_seconds(values, permutations, **options):
    from nilearn.mass_univariate import permuted_ols

    tested = (np.arange(SUBJECTS) < SUBJECTS // 2).astype(float)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return best_seconds(
            lambda: permuted_ols(tested, values, n_perm=permutations, n_jobs=JOBS, random_state=0, **options),
            1,
        )


def voxels(folder):
    values, command = image_study(folder)
    peer, age = nilearn_seconds(values, PERMUTATIONS), np.random.default_rng(1).normal(size=SUBJECTS)
    for name, first, options, target in (
        ("50 against 50", 50, (), 20),
        ("Welch, 40 against 60", 40, (), None),
        ("with a covariate", 50, ("--covariates", "age"), None),
    ):
        groups = save_groups(folder, first, SUBJECTS, age=age)
        seconds, report = ours(
            folder, *command, "--participants", groups, "--permutations", PERMUTATIONS, *options
        )
        detail = (
            f"{seconds:.2f} s, {report['resources']['peak_rss_mb']:.0f} MB; nilearn's plain test {peer:.1f} s"
        )
        show(
            f"permtest, 100,000 voxels, {name}: times nilearn", peer / seconds, at_least=target, detail=detail
        )


def tfce(folder):
    from nilearn.maskers import NiftiMasker

    values, command = image_study(folder)
    command += ("--participants", save_groups(folder, 50, SUBJECTS), "--tfce", "--permutations")
    ours(folder, *command, 20, repeats=1)
    seconds, report = ours(folder, *command, PERMUTATIONS, repeats=1)
    options = {"tfce": True, "masker": NiftiMasker(folder / "mask.nii").fit()}
    few, more = TFCE_PEER_PERMUTATIONS
    nilearn_seconds(values, few, **options)
    short, long = (nilearn_seconds(values, count, **options) for count in (few, more))
    peer = short + (long - short) / (more - few) * (PERMUTATIONS - few)
    detail = f"{seconds:.1f} s, {report['resources']['peak_rss_mb']:.0f} MB; nilearn about {peer:.0f} s"
    show("permtest --tfce, 100,000 voxels: times nilearn", peer / seconds, at_least=10, detail=detail)


def single(folder):
    values, draws = np.random.default_rng(0).normal(size=200), 100_000
    np.save(folder / "single.npy", values)

    def welch(a, b, axis):
        # Several times quicker than scipy.stats.ttest_ind, which would flatter us.
        error = a.var(axis, ddof=1) / a.shape[axis] + b.var(axis, ddof=1) / b.shape[axis]
        return (a.mean(axis) - b.mean(axis)) / np.sqrt(error)

    samples = (values[:100], values[100:])
    peer = draws / best_seconds(
        lambda: stats.permutation_test(samples, welch, n_resamples=draws, batch=1000, rng=0)
    )
    command = ("permtest", folder / "single.npy", "--participants", save_groups(folder, 100, 200))
    for method, target in (("auto", 20), ("transposition", None)):
        seconds, report = ours(folder, *command, "--method", method, "--permutations", 10**7, repeats=2)
        rate = report["metrics"]["effective_draws"] / seconds
        detail = f"{rate / 1e6:.2f} M effective draws/s, start-up included; SciPy {peer / 1e6:.3f} M"
        show(
            f"permtest, one measure, 100 against 100, {method}: times SciPy",
            rate / peer,
            at_least=target,
            detail=detail,
        )


def memory(folder):
    random, names = np.random.default_rng(0), [f"{number}.nii" for number in range(400)]
    for name in names:
        save_image(folder / name, random.standard_normal((80, 80, 80), np.float32))
    mask = save_image(folder / "whole.nii", np.ones((80, 80, 80), np.uint8))

    def peak(count, command, *options):
        cohort = save_groups(folder, count // 2, count, participant_id=range(count), fa=names[:count])
        arguments = (command, cohort, "--feature", "fa", "--groups", "a,b", "--mask", mask, *options)
        seconds, report = ours(folder, *arguments, repeats=1)
        return report["resources"]["peak_rss_mb"], seconds

    (few, _), (many, seconds) = peak(20, "online-stats"), peak(200, "online-stats")
    detail = f"{many:.0f} MB ({seconds:.1f} s) against {few:.0f} MB, 512,000 voxels"
    show("online-stats: peak memory for 200 images over that for 20", many / few, at_most=1.05, detail=detail)
    large, seconds = peak(400, "permtest", "--permutations", 500)
    show("permtest: peak MB for a stack of 819 MB", large, detail=f"{seconds:.1f} s for 500 permutations")


if __name__ == "__main__":
    for part in (voxels, tfce, single, memory):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
