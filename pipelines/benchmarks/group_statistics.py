"""permtest against nilearn, tfce, MRtrix3 and SciPy, and its memory and online-stats'. The data is simulated.

Give the names of some parts (voxels, missing, tfce, tfce_peers, single, memory) to run only those.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import best_seconds, has_baseline, run_frugal, show, side_by_side, skip
from scipy import stats

from frugal_cli.inference.permutation.neighbours import lattice
from frugal_cli.inference.permutation.tfce import Tfce
from frugal_cli.io.formats.tables import write_table
from tests.phantoms.groups import smooth_noise

SUBJECTS, SHAPE, PERMUTATIONS, JOBS = 100, (50, 50, 40), 5000, 2
# The peers' TFCE would take up to an hour; their time per permutation is measured on these few.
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


def nilearn_seconds(values, permutations, tested=None, **options):
    from nilearn.mass_univariate import permuted_ols

    tested = (np.arange(SUBJECTS) < SUBJECTS // 2 if tested is None else tested).astype(float)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return best_seconds(
            lambda: permuted_ols(tested, values, n_perm=permutations, n_jobs=JOBS, random_state=0, **options),
            1,
        )


def voxels(folder):
    values, command = image_study(folder)
    age, sex, score = np.random.default_rng(1).normal(size=(3, SUBJECTS))
    covariates = np.column_stack([age, sex > 0])
    peer = nilearn_seconds(values, PERMUTATIONS, score, confounding_vars=covariates)
    for name, first, options, target in (
        ("a slope with two covariates", 50, ("--test", "score", "--covariates", "age,sex"), 20),
        ("50 against 50", 50, (), 20),
        ("Welch, 40 against 60", 40, (), None),
        ("Welch with a covariate", 50, ("--covariates", "age"), None),
    ):
        groups = save_groups(folder, first, SUBJECTS, age=age, sex=covariates[:, 1], score=score)
        seconds, report = ours(
            folder, *command, "--participants", groups, "--permutations", PERMUTATIONS, *options
        )
        detail = f"{seconds:.2f} s, {report['resources']['peak_rss_mb']:.0f} MB; nilearn's slope {peer:.1f} s"
        show(
            f"permtest, 100,000 voxels, {name}: times nilearn", peer / seconds, at_least=target, detail=detail
        )


def missing(folder):
    random = np.random.default_rng(0)
    values = random.standard_normal((SUBJECTS, np.prod(SHAPE)), np.float32)
    groups = save_groups(folder, 40, SUBJECTS, age=random.normal(size=SUBJECTS))
    options = ("--participants", groups, "--covariates", "age", "--permutations", PERMUTATIONS)

    def seconds(share):
        np.save(folder / "stack.npy", np.where(random.random(values.shape) < share, np.nan, values))
        return ours(folder, "permtest", folder / "stack.npy", *options, repeats=2)[0]

    complete = seconds(0)
    for share in (0.001, 0.05):
        name, taken = f"permtest, a covariate, {share:.1%} of values missing: times complete", seconds(share)
        show(name, taken / complete, at_most=3, detail=f"{taken:.1f} s against {complete:.1f} s")


def tfce_study(folder):
    """The values, and the command up to its number of permutations."""
    values, command = image_study(folder)
    return values, (*command, "--participants", save_groups(folder, 50, SUBJECTS), "--tfce", "--permutations")


def tfce(folder):
    if has_baseline(name := "permtest --tfce, 100,000 voxels: share of the baseline's time"):
        test = partial(run_frugal, *tfce_study(folder)[1], PERMUTATIONS, "-j", JOBS, out=folder / "tfce")
        (seconds, report), (before, _) = side_by_side(test)
        detail = f"{seconds:.1f} s, {report['resources']['peak_rss_mb']:.0f} MB, against {before:.1f} s"
        show(name, seconds / before, at_most=0.5, detail=detail)


def extrapolated(seconds_for, counts=TFCE_PEER_PERMUTATIONS):
    """A peer's seconds for the whole test, and for one permutation."""
    few, more = counts
    seconds_for(few)
    short, long = seconds_for(few), seconds_for(more)
    each = (long - short) / (more - few)
    return short + each * (PERMUTATIONS - few), each


def mrtrix_seconds(folder, permutations):
    arguments = [folder / name for name in ("files.txt", "design.txt", "contrast.txt", "mask.nii", "mrtrix_")]
    command = [
        "mrclusterstats",
        *arguments,
        "-nshuffles",
        permutations,
        "-nthreads",
        JOBS,
        "-force",
        "-quiet",
    ]
    return best_seconds(lambda: subprocess.run(list(map(str, command)), check=True, capture_output=True), 1)


def tfce_peers(folder):
    from nilearn.maskers import NiftiMasker

    values, command = tfce_study(folder)
    seconds, report = ours(folder, *command, PERMUTATIONS, repeats=2)
    own = f"{seconds:.1f} s, {report['resources']['peak_rss_mb']:.0f} MB"

    def compare(name, peer, target=None):
        detail = f"{own}; the peer about {peer:.0f} s"
        show(f"permtest --tfce, 100,000 voxels: times {name}", peer / seconds, at_least=target, detail=detail)

    options = {"tfce": True, "masker": NiftiMasker(folder / "mask.nii").fit()}
    compare("nilearn", extrapolated(lambda count: nilearn_seconds(values, count, **options))[0], 10)
    maps, transform = values[:20] / values.std(), Tfce(lattice(np.argwhere(np.ones(SHAPE))))
    alone = best_seconds(lambda: transform(maps.copy(), "two-sided")) / len(maps)
    try:
        from tfce import tfce as peer_transform
    except ImportError:
        skip("TFCE: times the tfce package", "pip install tfce")
    else:
        volumes = np.ascontiguousarray(np.moveaxis(maps.reshape(-1, *SHAPE), 0, -1))
        peer = best_seconds(lambda: peer_transform(volumes, connectivity=6)) / len(maps)
        detail = f"{alone * 1e3:.1f} ms per map against {peer * 1e3:.1f} ms, on one core"
        show("TFCE, the transform alone: times the tfce package", peer / alone, at_least=3, detail=detail)
        # The package has no command. This is the least that a test from its parts would cost.
        signs = np.random.default_rng(0).choice([-1, 1], (20, SUBJECTS)).astype(np.float32)
        batch = best_seconds(
            lambda: peer_transform((values.T @ signs.T).reshape(*SHAPE, -1), connectivity=6, n_jobs=JOBS)
        )
        compare("the tfce package", batch / len(signs) * PERMUTATIONS)
    if not shutil.which("mrclusterstats"):
        skip("TFCE: times MRtrix3", "apt-get install mrtrix3")
        return
    paths = [save_image(folder / f"{row}.nii", one.reshape(SHAPE)) for row, one in enumerate(values)]
    (folder / "files.txt").write_text("".join(f"{path.name}\n" for path in paths))
    np.savetxt(folder / "design.txt", np.repeat(np.eye(2), SUBJECTS // 2, axis=0))
    np.savetxt(folder / "contrast.txt", [[1, -1]])
    whole, each = extrapolated(lambda count: mrtrix_seconds(folder, count), (4, 44))
    compare("MRtrix3, one-sided", whole)
    # MRtrix3 has no command for the transform alone, so its fit is in this too.
    show("TFCE, the transform alone: times one of MRtrix3's permutations", each * JOBS / alone)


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
    for part in (voxels, missing, tfce, tfce_peers, single, memory):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
