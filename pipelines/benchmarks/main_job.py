"""fit-reference, detect and --spatial beside scikit-learn, nibabel and another release."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import (
    KEPT,
    ROOT,
    TINY,
    accuracy,
    best_seconds,
    cost,
    fastest,
    has_baseline,
    main,
    peak_mb,
    real_data,
    run_frugal,
    side_by_side,
    size,
    time_share,
)
from isal import igzip
from sklearn.mixture import GaussianMixture

import frugal_cli

FEATURES = ("t1w", "fa", "md")
IMAGES = (*FEATURES, "mask")
# 64 subjects at this voxel size have the paper's 70 million voxels.
PAPER_MM = 1.195
QUIET = frugal_cli.Settings(html=False)


def read_cohort(path):
    """The IDs, and the absolute paths of the images."""
    table = pd.read_table(path, dtype=str)
    images = {name: [str(path.parent / cell) for cell in table[name]] for name in IMAGES if name in table}
    return table[["participant_id"]].assign(**images)


def saved(table, path):
    table.to_csv(path, sep="\t", index=False)
    return path


def cohort(resolution, distinct, rows=None):
    """A table of `rows` controls, from `distinct` brains.

    A control listed twice counts once, so further rows take each feature from another of the brains.
    """
    rows = rows or distinct
    resolution, distinct, rows = size((resolution, distinct, rows), (8.0, 4, min(rows, 5)))
    folder = KEPT / f"{resolution}mm-{distinct}"
    frugal_cli.simulate(folder, controls=distinct, patients=0, resolution=resolution, settings=QUIET)
    brains = read_cohort(folder / "controls.tsv")
    columns = {
        name: [brains[name][(row + row // distinct * shift) % distinct] for row in range(rows)]
        for shift, name in enumerate(IMAGES)
    }
    table = pd.DataFrame({"participant_id": [f"s{row}" for row in range(rows)]} | columns)
    return saved(table, folder / f"{rows}.tsv")


def nibabel_subjects(path):
    """For each subject, its features and then its mask."""
    for _, *files in read_cohort(path).itertuples(index=False):
        yield [np.asanyarray(nib.load(file).dataobj) for file in files]


def masked_voxels(path):
    return np.hstack([[volume[mask > 0] for volume in maps] for *maps, mask in nibabel_subjects(path)])


@cache
def warm_up():
    """Kernels are compiled once for an installation, so that is not timed."""
    small, out = cohort(6.0, 3), KEPT / "warm-up"
    for flags in size((["--model", "gmm"], [], ["--spatial"]), ()):
        run_frugal("fit-reference", small, *flags, out=out / "model")
        run_frugal("detect", out / "model", small, out=out / "maps")


def decompress(path):
    with igzip.open(path) as file:
        while file.read(2**18):
            pass


def stream(out):
    table = cohort(1.0, 12, 48)
    files = [file for feature in FEATURES for file in read_cohort(table)[feature]]
    started = time.process_time()
    with ThreadPoolExecutor(2) as pool:
        floor = best_seconds(lambda: list(pool.map(decompress, files)), 1)
    floor_cpu = time.process_time() - started

    def compare(name, seconds, cpu_seconds, at_most):
        cpu_ratio = report["process_cpu_s"] / cpu_seconds
        cost(name, ours / seconds, at_most=at_most, seconds=ours, other_s=seconds, cpu_ratio=cpu_ratio)

    fit = partial(run_frugal, "fit-reference", table, "-j", 2, out=out)
    (ours, report), before = side_by_side(fit, 5)
    compare("fit-reference, 48 subjects at 1 mm, over one pass of the decompressor", floor, floor_cpu, 4)
    cost("  peak memory, MB", peak_mb(report), at_most=350)
    if has_baseline("  over the other release"):
        theirs, other = before
        compare("  over the other release", theirs, other["process_cpu_s"], time_share(0.6))


def studies(out):
    """For each data set: a name, the table of controls, and a table of healthy voxels that are not in it."""
    sample = ROOT / "sample_data/cohort"
    yield "sample_data", sample / "controls.tsv", sample / "new_controls.tsv"
    if os.environ.get("FRUGAL_TEST_DATA") and not TINY:
        glioma, ixi = real_data() / "glioma", read_cohort(real_data() / "ixi-mni/cohort.tsv")
        *maps, brain, fitted_half, tumour = (
            glioma / f"{name}.nii.gz" for name in (*IMAGES, "healthy_half", "tumour")
        )
        brain, fitted_half, tumour = map(nib.load, (brain, fitted_half, tumour))
        rest = (brain.get_fdata() > 0) & (fitted_half.get_fdata() == 0) & (tumour.get_fdata() == 0)
        nib.save(nib.Nifti1Image(rest.astype(np.uint8), brain.affine), out / "rest.nii")
        patient = pd.DataFrame([["rest", *maps, out / "rest.nii"]], columns=["participant_id", *IMAGES])
        yield "ixi-mni", saved(ixi[:36], out / "ixi.tsv"), saved(ixi[36:], out / "others.tsv")
        yield "glioma", glioma / "controls.tsv", saved(patient, out / "rest.tsv")


def stability(out):
    """Other IDs change the sample of voxels and who is held out, and so lead to an equally good fit."""

    def flagged(controls, others, score, seed=0):
        settings = frugal_cli.Settings(seed=seed, html=False, force=True)
        model = frugal_cli.fit_reference(controls, out / "model", score=score, settings=settings)
        maps = frugal_cli.detect(model, others, out / "maps", settings=settings)
        kind, subjects = "anomaly" if score == "proximity" else "score", read_cohort(others)
        values = np.hstack(
            [
                maps.load(f"{name}_{kind}").get_fdata()[nib.load(mask).get_fdata() > 0]
                for name, mask in zip(subjects.participant_id, subjects["mask"], strict=True)
            ]
        )
        return values > (0 if score == "proximity" else np.quantile(values, 0.98))

    def dice(first, second):
        return 2 * (first & second).sum() / (first.sum() + second.sum())

    for name, controls, others in studies(out):
        usual = {score: flagged(controls, others, score) for score in ("proximity", "density")}
        reseeded = flagged(controls, others, "proximity", seed=1)
        accuracy(f"Dice of two seeds' maps, {name}", dice(usual["proximity"], reseeded), at_least=1)
        renamed = read_cohort(controls).assign(participant_id=lambda rows: "x" + rows.participant_id)
        renamed = saved(renamed, out / "renamed.tsv")
        for score, target in (("proximity", None), ("density", 0.9)):
            overlap = dice(usual[score], flagged(renamed, others, score))
            accuracy(f"  of two equally good fits' maps, {score}", overlap, at_least=target)


def small(out):
    warm_up()
    table = cohort(PAPER_MM, 64, 2)
    voxels = masked_voxels(table).T.astype(float)
    standard = (voxels - voxels.mean(axis=0)) / voxels.std(axis=0)
    peer = GaussianMixture(14, random_state=0)
    theirs = best_seconds(lambda: peer.fit(standard), 1)
    their_fit = peer.score(standard) - np.log(voxels.std(axis=0)).sum()
    for model in ("gmm", "mst"):
        ours, report = fastest(partial(run_frugal, "fit-reference", table, "--model", model, out=out / model))
        name = f"fit-reference --model {model}, {len(voxels):,} voxels, speed-up"
        cost(name, theirs / ours, at_least=10, seconds=ours, peer_s=theirs)
        gain = report["metrics"]["log_likelihood"] - their_fit
        accuracy("  log-likelihood per voxel, minus scikit-learn's", gain, at_least=-0.05, peer=their_fit)


def paper(out):
    warm_up()
    table = cohort(PAPER_MM, 64)
    reading = best_seconds(lambda: sum(1 for _ in nibabel_subjects(table)), 1)
    for model in ("gmm", "mst"):
        ours, report = run_frugal("fit-reference", table, "--model", model, out=out / model)
        name = f"fit-reference --model {model}, 64 subjects, over nibabel's reading"
        cost(name, ours / reading, at_most=1.5, seconds=ours, peer_s=reading)
        cost("  peak memory, MB", peak_mb(report), at_most=490)


def memory_growth(name, tables, *flags, out):
    few, many = (peak_mb(run_frugal("fit-reference", table, *flags, out=out)[1]) for table in tables)
    cost(name, many / few, at_most=1.1, many_mb=many, few_mb=few)


def memory(out):
    warm_up()
    tables = [cohort(PAPER_MM, 64, rows) for rows in (64, 640)]
    memory_growth("fit-reference, memory for 640 subjects over 64", tables, out=out)


def detect(out):
    warm_up()
    table = cohort(PAPER_MM, 64, 24)
    run_frugal("fit-reference", cohort(PAPER_MM, 64, 4), out=out / "model")
    ours, report = run_frugal("detect", out / "model", table, out=out / "maps")
    theirs = best_seconds(lambda: sum(1 for _ in nibabel_subjects(table)), 1)
    for name in report["outputs"]:
        if name.endswith(".nii.gz"):
            image = nib.load(out / "maps" / name)
            copy = nib.Nifti1Image(np.asanyarray(image.dataobj), image.affine)
            theirs += best_seconds(partial(nib.save, copy, out / "copy.nii.gz"), 1)
    name = "detect, 24 subjects, over nibabel's reading and writing"
    cost(name, ours / theirs, at_most=0.7, seconds=ours, peer_s=theirs, peak_mb=peak_mb(report))


def spatial(out):
    def both(controls, patients, *flags):
        fitting, fit = run_frugal("fit-reference", controls, *flags, out=out / "model")
        mapping, maps = run_frugal("detect", out / "model", patients, out=out / "maps")
        return fitting + mapping, max(peak_mb(fit), peak_mb(maps))

    warm_up()
    for resolution in size((2.0, 1.0), (1.0,)):
        controls, patients = cohort(resolution, 32), cohort(resolution, 32, 12)
        (plain, _), (ours, peak) = both(controls, patients), both(controls, patients, "--spatial")
        name = f"--spatial over plain, 32 controls and 12 patients at {resolution:g} mm"
        cost(name, ours / plain, at_most=3, seconds=ours, plain_s=plain)
    cost("  peak memory at 1 mm, MB", peak, at_most=1000)
    tables = [cohort(1.0, 32, rows) for rows in (32, 128)]
    memory_growth("  memory for 128 controls over 32", tables, "--spatial", out=out / "model")


def startup(out):
    def seconds(*command):
        return best_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 15)

    ours = seconds(Path(sys.executable).with_name("frugal"), "--help")
    theirs = seconds(sys.executable, "-c", "import typer")
    cost("frugal --help over importing typer", ours / theirs, at_most=2.25, seconds=ours, peer_s=theirs)


if __name__ == "__main__":
    main(stream, stability, small, paper, memory, detect, spatial, startup)
