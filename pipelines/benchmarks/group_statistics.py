"""permtest beside nilearn, tfce, MRtrix3 and SciPy, and its memory and online-stats', on simulated data."""

import shutil
import subprocess
import time
import warnings
from functools import partial

import nibabel as nib
import numpy as np
from harness import (
    accuracy,
    best_seconds,
    cost,
    fastest,
    has_baseline,
    main,
    peak_mb,
    run_frugal,
    side_by_side,
    size,
    skip,
    time_share,
)
from scipy import stats

from frugal_cli.inference.permutation.neighbours import lattice
from frugal_cli.inference.permutation.tfce import Tfce
from frugal_cli.io.formats.tables import write_table
from tests.phantoms.groups import smooth_noise

SUBJECTS, SHAPE, PERMUTATIONS, JOBS = 100, size((50, 50, 40), (10, 10, 8)), size(5000, 100), size(2, 1)
VOXELS = f"{np.prod(SHAPE):,} voxels"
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
    """The fastest run of the whole command. The first may have kernels to compile."""
    return fastest(partial(run_frugal, *arguments, "-j", JOBS, out=folder / arguments[0]), repeats)


def relative_error(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def image_study(folder):
    values = smooth_noise(np.random.default_rng(0), SUBJECTS, SHAPE, 1.5).astype(np.float32)
    stack = save_image(folder / "stack.nii", np.moveaxis(values, 0, -1))
    mask = save_image(folder / "mask.nii", np.ones(SHAPE, np.uint8))
    return values.reshape(SUBJECTS, -1), ("permtest", stack, "--mask", mask)


def run_nilearn(values, permutations, tested=None, **options):
    """The seconds that `permuted_ols` takes, and its t map."""
    from nilearn.mass_univariate import permuted_ols

    tested = (np.arange(SUBJECTS) < SUBJECTS // 2 if tested is None else tested).astype(float)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        started = time.perf_counter()
        found = permuted_ols(
            tested, values, n_perm=permutations, n_jobs=JOBS, random_state=0, output_type="dict", **options
        )
    return time.perf_counter() - started, found["t"][0]


def voxels(folder):
    values, command = image_study(folder)
    age, sex, score = np.random.default_rng(1).normal(size=(3, SUBJECTS))
    covariates = np.column_stack([age, sex > 0])
    peer, peer_t = run_nilearn(values, PERMUTATIONS, score, confounding_vars=covariates)
    for name, first, options, target in (
        ("a slope with two covariates", 50, ("--test", "score", "--covariates", "age,sex"), 20),
        ("50 against 50", 50, (), 20),
        ("Welch, 40 against 60", 40, (), 15),
        ("Welch with a covariate", 50, ("--covariates", "age"), 9),
    ):
        groups = save_groups(folder, first, SUBJECTS, age=age, sex=covariates[:, 1], score=score)
        seconds, report = ours(
            folder, *command, "--participants", groups, "--permutations", PERMUTATIONS, *options
        )
        details = {"seconds": seconds, "peak_mb": peak_mb(report), "nilearn_slope_s": peer}
        cost(f"permtest, {VOXELS}, {name}: times nilearn", peer / seconds, at_least=target, **details)
        if "score" in options:
            t = nib.load(folder / "permtest/stat.nii.gz").get_fdata().ravel()
            accuracy("  relative difference from nilearn's t", relative_error(t, peer_t), at_most=1e-4)


def smoothing(folder):
    """A ball of voxels in a wider field of view. The peer reads the file, smooths, masks and tests."""
    from nilearn.image import smooth_img
    from nilearn.masking import apply_mask

    shape, random = size((72, 72, 72), (12, 12, 12)), np.random.default_rng(0)
    radii = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) / shape[0] - 0.5, axis=-1)
    stack = save_image(folder / "stack.nii", random.standard_normal((*shape, SUBJECTS), np.float32))
    mask = save_image(folder / "mask.nii", (inside := radii < 0.4).astype(np.uint8))
    age, sex, score = random.normal(size=(3, SUBJECTS))
    fwhm, started = size(8, 3), time.perf_counter()
    values = apply_mask(smooth_img(stack, fwhm), mask)
    smoothed = time.perf_counter() - started
    tested, peer_t = run_nilearn(
        values, PERMUTATIONS, score, confounding_vars=np.column_stack([age, sex > 0])
    )
    people = save_groups(folder, 50, SUBJECTS, age=age, sex=1.0 * (sex > 0), score=score)
    design = ("--participants", people, "--test", "score", "--covariates", "age,sex", "--smooth", fwhm)
    seconds, report = ours(folder, "permtest", stack, "--mask", mask, *design, "--permutations", PERMUTATIONS)
    details = {"seconds": seconds, "cpu_s": report["process_cpu_s"], "peak_mb": peak_mb(report)}
    name = f"permtest --smooth {fwhm}, {inside.sum():,} voxels: times nilearn"
    cost(name, (smoothed + tested) / seconds, at_least=15, nilearn_s=smoothed + tested, **details)
    # nilearn smooths across the mask's edge, so the two agree only far from it.
    deep, t = radii[inside] < 0.2, nib.load(folder / "permtest/stat.nii.gz").get_fdata()[inside]
    accuracy("  relative difference from nilearn's t", relative_error(t[deep], peer_t[deep]), at_most=1e-3)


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
        cost(name, taken / complete, at_most=3, seconds=taken, complete_s=complete)


def tfce_study(folder):
    """The values, and the command up to its number of permutations."""
    values, command = image_study(folder)
    return values, (*command, "--participants", save_groups(folder, 50, SUBJECTS), "--tfce", "--permutations")


def tfce(folder):
    if has_baseline(name := f"permtest --tfce, {VOXELS}: share of the baseline's time"):
        test = partial(run_frugal, *tfce_study(folder)[1], PERMUTATIONS, "-j", JOBS, out=folder / "tfce")
        (seconds, report), (before, _) = side_by_side(test)
        cost(
            name,
            seconds / before,
            at_most=time_share(0.5),
            seconds=seconds,
            peak_mb=peak_mb(report),
            baseline_s=before,
        )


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

    def compare(name, peer, target):
        details = {"seconds": seconds, "peak_mb": peak_mb(report), "peer_s": peer}
        cost(f"permtest --tfce, {VOXELS}: times {name}", peer / seconds, at_least=target, **details)

    options = {"tfce": True, "masker": NiftiMasker(folder / "mask.nii").fit()}
    compare("nilearn", extrapolated(lambda count: run_nilearn(values, count, **options)[0])[0], 70)
    maps, transform = values[:20] / values.std(), Tfce(lattice(np.argwhere(np.ones(SHAPE))))
    alone = best_seconds(lambda: transform(maps.copy(), "two-sided")) / len(maps)
    try:
        from tfce import tfce as peer_transform
    except ImportError:
        skip("TFCE: times the tfce package", "pip install tfce")
    else:
        volumes = np.ascontiguousarray(np.moveaxis(maps.reshape(-1, *SHAPE), 0, -1))
        peer = best_seconds(lambda: peer_transform(volumes, connectivity=6)) / len(maps)
        name = "TFCE, the transform alone on one core: times the tfce package"
        cost(name, peer / alone, at_least=6, ms_per_map=alone * 1e3, peer_ms_per_map=peer * 1e3)
        expected = peer_transform(volumes, connectivity=6).reshape(-1, len(maps)).T
        error = relative_error(transform(maps.copy(), "two-sided"), expected)
        accuracy("  relative difference from its scores", error, at_most=1e-5)
        # The package has no command. This is the least that a test from its parts would cost.
        signs = np.random.default_rng(0).choice([-1, 1], (20, SUBJECTS)).astype(np.float32)
        batch = best_seconds(
            lambda: peer_transform((values.T @ signs.T).reshape(*SHAPE, -1), connectivity=6, n_jobs=JOBS)
        )
        compare("the tfce package", batch / len(signs) * PERMUTATIONS, 4)
    if not shutil.which("mrclusterstats"):
        skip("TFCE: times MRtrix3", "apt-get install mrtrix3")
        return
    paths = [save_image(folder / f"{row}.nii", one.reshape(SHAPE)) for row, one in enumerate(values)]
    (folder / "files.txt").write_text("".join(f"{path.name}\n" for path in paths))
    np.savetxt(folder / "design.txt", np.repeat(np.eye(2), SUBJECTS // 2, axis=0))
    np.savetxt(folder / "contrast.txt", [[1, -1]])
    whole, each = extrapolated(lambda count: mrtrix_seconds(folder, count), (4, 44))
    compare("MRtrix3, one-sided", whole, 95)
    # MRtrix3 has no command for the transform alone, so its fit is in this too.
    cost("TFCE, the transform alone: times one of MRtrix3's permutations", each * JOBS / alone)


def single(folder):
    values, draws = np.random.default_rng(0).normal(size=200), size(100_000, 2_000)
    np.save(folder / "single.npy", values)

    def welch(a, b, axis):
        # Several times quicker than scipy.stats.ttest_ind, which would flatter us.
        error = a.var(axis, ddof=1) / a.shape[axis] + b.var(axis, ddof=1) / b.shape[axis]
        return (a.mean(axis) - b.mean(axis)) / np.sqrt(error)

    samples = (values[:100], values[100:])
    test = partial(stats.permutation_test, samples, welch, n_resamples=draws, batch=1000, rng=0)
    peer, peer_p = draws / best_seconds(test), test().pvalue
    command = ("permtest", folder / "single.npy", "--participants", save_groups(folder, 100, 200))
    for method, target in (("auto", 20), ("transposition", None)):
        options = ("--method", method, "--permutations", size(10**7, 10**6))
        seconds, report = ours(folder, *command, *options, repeats=2)
        rate, p = report["metrics"]["effective_draws"] / seconds, report["metrics"]["p_value"]
        name = f"permtest, one measure, 100 against 100, {method}: times SciPy"
        cost(name, rate / peer, at_least=target, effective_draws_per_s=rate, scipy_draws_per_s=peer)
        # SciPy doubles a one-sided p, whose standard error is at most 0.5 / √draws.
        accuracy("  difference from SciPy's p", abs(p - peer_p), at_most=4 / np.sqrt(draws), p=p)


def memory(folder):
    shape, (few, many, most) = size((80, 80, 80), SHAPE), size((20, 200, 400), (8, 12, 16))
    random, names = np.random.default_rng(0), [f"{number}.nii" for number in range(most)]
    for name in names:
        save_image(folder / name, random.standard_normal(shape, np.float32))
    mask = save_image(folder / "whole.nii", np.ones(shape, np.uint8))

    def peak(count, command, *options):
        cohort = save_groups(folder, count // 2, count, participant_id=range(count), fa=names[:count])
        arguments = (command, cohort, "--feature", "fa", "--groups", "a,b", "--mask", mask, *options)
        seconds, report = ours(folder, *arguments, repeats=1)
        return peak_mb(report), seconds

    (few_mb, _), (many_mb, seconds) = peak(few, "online-stats"), peak(many, "online-stats")
    name = f"online-stats: peak memory for {many} images over that for {few}"
    cost(name, many_mb / few_mb, at_most=1.05, many_mb=many_mb, few_mb=few_mb, seconds=seconds)
    large, seconds = peak(most, "permtest", "--permutations", 500)
    cost(f"permtest: peak MB for a stack of {4e-6 * most * np.prod(shape):.0f} MB", large, seconds=seconds)


if __name__ == "__main__":
    main(voxels, smoothing, missing, tfce, tfce_peers, single, memory)
