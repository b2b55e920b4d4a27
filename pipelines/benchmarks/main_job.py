"""fit-reference, detect and --spatial beside scikit-learn, nibabel and another release.

    python pipelines/benchmarks/main_job.py [PART ...]

The parts are stream, likelihood, stability, estep, small, paper, memory, detect, spatial and startup.
FRUGAL_BENCHMARK_DATA names a folder in which to keep the simulated cohorts (3 GB) between runs.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import best_seconds, has_baseline, run_frugal, show, side_by_side
from isal import igzip
from sklearn.mixture import GaussianMixture

from frugal_cli.anomaly.scores import mixture_scores
from frugal_cli.io.formats.tables import read_table, write_table
from frugal_cli.io.state.references import load_reference
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.io.study.scans import scan_files
from frugal_cli.mixture.expectation import expect
from frugal_cli.mixture.online_em import fit_sample
from frugal_cli.mixture.scaling import Scaling
from frugal_cli.runtime.workers import Workers
from frugal_cli.workflows import Settings
from frugal_cli.workflows.simulate import simulate

FEATURES = ("t1w", "fa", "md")
# 64 subjects at this voxel size have the paper's 70 million voxels.
PAPER_MM = 1.195
SEEDS = 6


def cohort(data, resolution, distinct, rows=None):
    """A table of `rows` controls, from `distinct` brains.

    A control listed twice counts once, so further rows take each feature from another of the brains.
    """
    folder = data / f"{resolution}mm-{distinct}"
    simulate(folder, controls=distinct, patients=0, resolution=resolution, settings=Settings(html=False))
    table, rows = read_table(folder / "controls.tsv"), rows or distinct
    columns = {
        name: [table.cells(name)[(row + row // distinct * shift) % distinct] for row in range(rows)]
        for shift, name in enumerate((*FEATURES, "mask"))
    }
    write_table(folder / f"{rows}.tsv", {"participant_id": [f"s{row}" for row in range(rows)]} | columns)
    return folder / f"{rows}.tsv"


def nibabel_subjects(path):
    table = read_table(path)
    for names in zip(*map(table.cells, (*FEATURES, "mask")), strict=True):
        yield [np.asanyarray(nib.load(path.parent / name).dataobj) for name in names]


def masked_voxels(path):
    return np.hstack([[volume[mask > 0] for volume in maps] for *maps, mask in nibabel_subjects(path)])


def warm_up(data, out):
    """Kernels are compiled once for an installation, so that is not timed."""
    small = cohort(data, 6.0, 3)
    for options in (["--model", "gmm"], [], ["--spatial"]):
        run_frugal("fit-reference", small, *options, out=out / "model")
        run_frugal("detect", out / "model", small, out=out / "maps")


def decompress(path):
    with igzip.open(path) as file:
        while file.read(2**18):
            pass


def stream(data, out):
    table = cohort(data, 1.0, 12, 48)
    files = [table.parent / name for feature in FEATURES for name in read_table(table).cells(feature)]
    workers, started = Workers(2), time.process_time()
    floor = best_seconds(lambda: list(workers.map(decompress, files)), 1)
    floor_cpu = time.process_time() - started
    workers.close()

    def compare(name, seconds, cpu_seconds, **target):
        cpu_ratio = report["process_cpu_s"] / cpu_seconds
        detail = f"{ours:.1f} against {seconds:.1f} s; {cpu_ratio:.2f} of the CPU time"
        show(name, ours / seconds, detail=detail, **target)

    fit = partial(run_frugal, "fit-reference", table, "-j", 2, out=out / "stream")
    (ours, report), before = side_by_side(fit, 5)
    compare("fit-reference, 48 subjects at 1 mm, over one pass of the decompressor", floor, floor_cpu)
    show("  peak memory, MB", report["resources"]["peak_rss_mb"], at_most=350)
    if has_baseline("  over the other release"):
        theirs, other = before
        compare("  over the other release", theirs, other["process_cpu_s"], at_most=0.6)


def voxels_of(table, features, chosen=lambda name: True):
    return np.hstack(
        [one.read().values for one in scan_files(read_cohort(table), features) if chosen(one.id)]
    )


def studies(out):
    """For each data set: a name, the table of controls, and healthy voxels that are not in it."""
    sample = Path(__file__).resolve().parents[2] / "sample_data/cohort"
    yield "sample_data", sample / "controls.tsv", voxels_of(sample / "new_controls.tsv", FEATURES)
    if real := os.environ.get("FRUGAL_TEST_DATA"):
        glioma, ixi = Path(real).resolve() / "glioma", Path(real).resolve() / "ixi-mni/cohort.tsv"
        others = voxels_of(with_rows(ixi, out / "others.tsv", slice(36, None)), ["t1w"])
        yield "ixi-mni", with_rows(ixi, out / "ixi.tsv", slice(36)), others
        *maps, brain, fitted_half, tumour = (
            nib.load(glioma / f"{name}.nii.gz").get_fdata(dtype=np.float32)
            for name in (*FEATURES, "mask", "healthy_half", "tumour")
        )
        rest = (brain > 0) & (fitted_half == 0) & (tumour == 0)
        yield "glioma", glioma / "controls.tsv", np.array([one[rest] for one in maps])


def with_rows(source, path, rows=slice(None), prefix=""):
    """A copy of a table, with some of its rows, under IDs that start with `prefix`."""
    table = read_table(source)
    images = [name for name in (*FEATURES, "mask") if table.find(name)]
    columns = {name: [str(source.parent / cell) for cell in table.cells(name)[rows]] for name in images}
    write_table(
        path, {"participant_id": [prefix + one for one in table.cells("participant_id")[rows]]} | columns
    )
    return path


def fitted(table, out, *options, baseline=False):
    run_frugal("fit-reference", table, *options, "-j", 1, out=out / "fitted", baseline=baseline)
    return load_reference(out / "fitted")[0]


def likelihood(data, out):
    """The other release's fit depends on its seed, so it is fitted with several."""

    def mean(reference, voxels):
        standard = reference.mixture.log_density(reference.scaling.apply(voxels))
        return standard.mean(dtype=float) + reference.scaling.log_jacobian

    for name, table, voxels in studies(out) if has_baseline("Log-likelihood of new voxels") else ():
        for model in ("mst", "gmm"):
            fit = partial(fitted, table, out, "--model", model)
            ours, *theirs = (
                mean(reference, voxels)
                for reference in (fit(), *(fit("--seed", seed, baseline=True) for seed in range(SEEDS)))
            )
            title = f"Log-likelihood of new voxels over the other release's mean, {name}, {model}"
            detail = f"{ours:.4f} against {min(theirs):.4f} to {max(theirs):.4f}; its seed 0, {theirs[0]:.4f}"
            show(title, round(ours - np.mean(theirs), 4), at_least=0, detail=detail)


def stability(data, out):
    """Other IDs change the sample of voxels and who is held out, and so lead to an equally good fit."""

    def dice(references, voxels, score):
        first, second = (mixture_scores(one.mixture, one.scaling.apply(voxels), score) for one in references)
        if score == "proximity":
            cuts = [one.calibration.threshold(one.alpha) for one in references]
        else:
            cuts = [np.quantile(scores, 1 - references[0].alpha) for scores in (first, second)]
        first, second = first > cuts[0], second > cuts[1]
        return 2 * (first & second).sum() / (first.sum() + second.sum())

    for name, table, voxels in studies(out):
        usual, reseeded = fitted(table, out), fitted(table, out, "--seed", 1)
        show(f"Dice of two seeds' maps, {name}", dice((usual, reseeded), voxels, "proximity"), at_least=0.9)
        renamed = fitted(with_rows(table, out / "renamed.tsv", prefix="x"), out)
        for score in ("proximity", "density"):
            show(f"  of two equally good fits' maps, {score}", dice((usual, renamed), voxels, score))


def estep(data, out):
    voxels = masked_voxels(cohort(data, PAPER_MM, 64, 2))
    voxels = Scaling.of(voxels).apply(voxels[:, np.random.default_rng(0).permutation(voxels.shape[1])])
    pieces = [np.ascontiguousarray(piece) for piece in np.array_split(voxels, 2, axis=1)] * 8
    workers, rates = Workers(2), {}
    for family, components in (("gmm", 14), ("mst", 8)):
        step = partial(expect, fit_sample(pieces[0][:, :100_000], components, family).mixture)
        rates[family] = (
            8 * voxels.shape[1] / best_seconds(lambda step=step: list(workers.map(step, pieces)), 7)
        )
    workers.close()
    rows = voxels.T[:500_000].astype(float)

    def iterations(count):
        peer = GaussianMixture(14, tol=0, max_iter=count, init_params="random_from_data", random_state=0)
        return best_seconds(lambda: peer.fit(rows), 2)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer_rate = 6 * len(rows) / (iterations(7) - iterations(1))
    detail = f"{rates['gmm'] / 1e6:.0f} against {peer_rate / 1e6:.2f} M voxels/s"
    show(
        "E-step, 14 Gaussians, over scikit-learn's iteration",
        rates["gmm"] / peer_rate,
        at_least=100,
        detail=detail,
    )
    show(
        "E-step, 8 MSTs, over 14 Gaussians",
        rates["mst"] / rates["gmm"],
        at_least=0.5,
        detail=f"{rates['mst'] / 1e6:.0f} M voxels/s",
    )


def small(data, out):
    table = cohort(data, PAPER_MM, 64, 2)
    voxels = masked_voxels(table).T.astype(float)
    standard = (voxels - voxels.mean(axis=0)) / voxels.std(axis=0)
    peer = GaussianMixture(14, random_state=0)
    theirs = best_seconds(lambda: peer.fit(standard), 1)
    their_fit = peer.score(standard) - np.log(voxels.std(axis=0)).sum()
    for model in ("gmm", "mst"):
        ours, report = min(
            (run_frugal("fit-reference", table, "--model", model, out=out / model) for _ in range(3)),
            key=lambda run: run[0],
        )
        detail = (
            f"{ours:.2f} against {theirs:.1f} s; log-likelihood {report['metrics']['log_likelihood']:.3f} "
            f"against {their_fit:.3f}"
        )
        show(
            f"fit-reference --model {model}, {len(voxels) / 1e6:.1f} M voxels, speed-up",
            theirs / ours,
            at_least=10,
            detail=detail,
        )


def paper(data, out):
    table = cohort(data, PAPER_MM, 64)
    reading = best_seconds(lambda: sum(1 for _ in nibabel_subjects(table)), 1)
    for model in ("gmm", "mst"):
        ours, report = run_frugal("fit-reference", table, "--model", model, out=out / model)
        detail = f"{ours:.1f} against {reading:.1f} s"
        show(
            f"fit-reference --model {model}, 64 subjects, over nibabel's reading",
            ours / reading,
            at_most=1.5,
            detail=detail,
        )
        show("  peak memory, MB", report["resources"]["peak_rss_mb"], at_most=490)


def memory(data, out):
    few, many = (
        run_frugal("fit-reference", cohort(data, PAPER_MM, 64, rows), out=out / "memory")[1]
        for rows in (64, 640)
    )
    few, many = few["resources"]["peak_rss_mb"], many["resources"]["peak_rss_mb"]
    show(
        "fit-reference, memory for 640 subjects over 64",
        many / few,
        at_most=1.1,
        detail=f"{many:.0f} against {few:.0f} MB",
    )


def detect(data, out):
    table = cohort(data, PAPER_MM, 64, 24)
    run_frugal("fit-reference", cohort(data, PAPER_MM, 64, 4), out=out / "model")
    ours, report = run_frugal("detect", out / "model", table, out=out / "maps")
    theirs = best_seconds(lambda: sum(1 for _ in nibabel_subjects(table)), 1)
    for name in report["outputs"]:
        if name.endswith(".nii.gz"):
            image = nib.load(out / "maps" / name)
            copy = nib.Nifti1Image(np.asanyarray(image.dataobj), image.affine)
            theirs += best_seconds(partial(nib.save, copy, out / "copy.nii.gz"), 1)
    detail = f"{ours:.1f} against {theirs:.1f} s, {report['resources']['peak_rss_mb']:.0f} MB"
    show("detect, 24 subjects, over nibabel's reading and writing", ours / theirs, at_most=0.7, detail=detail)


def spatial(data, out):
    def both(controls, patients, *options):
        fitting, fit = run_frugal("fit-reference", controls, *options, out=out / "model")
        mapping, maps = run_frugal("detect", out / "model", patients, out=out / "maps")
        return fitting + mapping, max(fit["resources"]["peak_rss_mb"], maps["resources"]["peak_rss_mb"])

    for resolution in (2.0, 1.0):
        controls, patients = cohort(data, resolution, 32), cohort(data, resolution, 32, 12)
        (plain, _), (ours, peak) = both(controls, patients), both(controls, patients, "--spatial")
        detail = f"{ours:.1f} against {plain:.1f} s"
        show(
            f"--spatial over plain, 32 controls and 12 patients at {resolution:g} mm",
            ours / plain,
            at_most=3,
            detail=detail,
        )
    show("  peak memory at 1 mm, MB", peak, at_most=1000)
    few, many = (
        run_frugal("fit-reference", cohort(data, 1.0, 32, rows), "--spatial", out=out / "model")[1][
            "resources"
        ]["peak_rss_mb"]
        for rows in (32, 128)
    )
    show(
        "  memory for 128 controls over 32",
        many / few,
        at_most=1.1,
        detail=f"{many:.0f} against {few:.0f} MB",
    )


def startup(data, out):
    def seconds(*command):
        return best_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 15)

    ours, theirs = (
        seconds(Path(sys.executable).with_name("frugal"), "--help"),
        seconds(sys.executable, "-c", "import typer"),
    )
    show(
        "frugal --help over importing typer",
        ours / theirs,
        at_most=3,
        detail=f"{ours:.3f} against {theirs:.3f} s",
    )


def main():
    parts = {
        part.__name__: part
        for part in (stream, likelihood, stability, estep, small, paper, memory, detect, spatial, startup)
    }
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(os.environ.get("FRUGAL_BENCHMARK_DATA", folder)), Path(folder) / "out"
        out.mkdir()
        names = sys.argv[1:] or parts
        if set(names) - {"stream", "likelihood", "stability"}:
            warm_up(data, out)
        for name in names:
            parts[name](data, out)


if __name__ == "__main__":
    main()
