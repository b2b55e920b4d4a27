"""Speed and memory of shrink-fm, ifme and ipga, on simulated data and one core."""

import os
import tempfile
from pathlib import Path

from frugal_cli.runtime.workers import ONE_THREAD

os.environ.update(ONE_THREAD)

import numpy as np
from harness import best_seconds, run_frugal, show
from pyriemann.geometry.mean import mean_logeuclid, mean_riemann

from frugal_cli.geometry import spd, sphere
from frugal_cli.geometry.spd.means import LogMoments, affine_mean
from frugal_cli.geometry.sphere.means import RunningMean, mean_of
from frugal_cli.geometry.sphere.pga import SPARE_COMPONENTS, IncrementalPGA, batch_pga
from frugal_cli.io.formats.images import SYMMETRIC_MATRIX_INTENT, write_image
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.stacks.layouts import VolumeLayout
from frugal_cli.runtime.grid import Grid
from tests.phantoms.spheres import varying_groups, wrapped_normal
from tests.phantoms.tensors import log_normal, ring_logs

SUBJECTS = 10


def brain():
    """An ellipsoid with as many voxels as a brain has at 2 mm, and each subject's packed tensors in it."""
    grid = Grid((91, 109, 91), np.diag([2.0, 2, 2, 1]))
    positions = np.moveaxis(np.indices(grid.shape), 0, -1) - (np.array(grid.shape) - 1) / 2
    layout = VolumeLayout(grid, ((positions / [36, 44, 34]) ** 2).sum(axis=-1) < 1)
    logs = log_normal(np.random.default_rng(0), ring_logs(layout.from_volume(positions), 20), 0.03, SUBJECTS)
    return layout, np.stack([spd.exp(subject) for subject in logs])


def log_euclidean(matrices):
    moments = LogMoments(matrices.shape[1], 6)
    for subject in matrices:
        moments.add(spd.checked_log(spd.pack(subject))[0])
    return spd.unpack(moments.to_matrices(moments.mean))


def tensor_means(tensors):
    matrices, found = spd.unpack(tensors), {}
    by_voxel = np.ascontiguousarray(matrices.swapaxes(0, 1))
    ours = best_seconds(lambda: found.update(ours=log_euclidean(matrices)))
    theirs = best_seconds(lambda: found.update(theirs=mean_logeuclid(by_voxel)), 1)
    assert np.abs(found["ours"] - found["theirs"]).max() < 1e-8 * np.abs(found["theirs"]).max()
    detail = f"{ours:.2f} s against {theirs:.2f} s; {SUBJECTS} subjects, {tensors.shape[1]:,} voxels"
    show("Log-Euclidean mean: times pyRiemann's speed", theirs / ours, at_least=10, detail=detail)
    few = np.ascontiguousarray(tensors[:, ::200])
    ours = best_seconds(lambda: affine_mean(lambda: few, spd.pack(log_euclidean(spd.unpack(few)))))
    theirs = best_seconds(lambda: mean_riemann(by_voxel[::200]), 1)
    detail = f"{ours:.3f} s against {theirs:.2f} s; {few.shape[1]:,} voxels"
    show("Affine-invariant mean: times pyRiemann's speed", theirs / ours, detail=detail)


def tensor_memory(layout, tensors, folder):
    write_image(folder / "mask.nii.gz", layout.mask, layout.grid)
    for number, subject in enumerate(tensors):
        volume = layout.to_volume(subject[:, None])
        write_image(folder / f"{number}.nii.gz", volume, layout.grid, intent=SYMMETRIC_MATRIX_INTENT)
    peaks = []
    for count in (2, SUBJECTS, 8 * SUBJECTS):
        files = [f"{row % SUBJECTS}.nii.gz" for row in range(count)]
        write_table(folder / "cohort.tsv", {"participant_id": range(count), "tensor": files})
        seconds, report = run_frugal(
            "shrink-fm", folder, "--mask", folder / "mask.nii.gz", "-j", 1, out=folder / "out"
        )
        # The first run only fills the kernel cache.
        if count > 2:
            peaks.append(report["resources"]["peak_rss_mb"])
            show(f"shrink-fm from files, {count} subjects: seconds", seconds, detail=f"{peaks[-1]:.0f} MB")
    show("shrink-fm: peak memory at 80 subjects over that at 10", peaks[1] / peaks[0], at_most=1.1)


def arriving_samples(dimension):
    generator = np.random.default_rng(0)
    centre = sphere.normalize(np.ones((1, dimension)))
    points = wrapped_normal(generator, centre, 0.55 / np.sqrt(dimension), 1_000)

    def incremental():
        running = RunningMean.empty(1, dimension)
        for point in points:
            running.add(point)

    def recomputed():
        # The kindest way to recompute: compiled, and from the previous mean.
        mean = points[0]
        for count in range(1, len(points) + 1):
            mean = mean_of(points[:count], start=mean).fit.mean

    ours, theirs = best_seconds(incremental, 5), best_seconds(recomputed, 2)
    name = f"iFME over 1,000 arrivals in {dimension} dimensions: times the batch mean's speed"
    show(name, theirs / ours, at_least=50, detail=f"{1000 * ours:.1f} ms against {1000 * theirs:.0f} ms")


def arriving_shapes(count):
    """Both have 10 components ready after every arrival."""
    points = varying_groups(np.random.default_rng(0), (count // 2, count // 2), (1, 11_760), 2)

    def incremental():
        model = IncrementalPGA.empty(1, 11_760, 10 + SPARE_COMPONENTS)
        for point in points:
            model.add(point)
            model.analysis(10)

    ours = best_seconds(incremental)
    theirs = best_seconds(lambda: [batch_pga(points[:n], 10).variances for n in range(1, count + 1)], 2)
    name = f"iPGA over {count} arrivals in 11,760 dimensions: times PGA's speed"
    show(name, theirs / ours, at_least=4, detail=f"{ours:.2f} s against {theirs:.2f} s")


if __name__ == "__main__":
    layout, tensors = brain()
    tensor_means(tensors)
    with tempfile.TemporaryDirectory() as folder:
        tensor_memory(layout, tensors, Path(folder))
    arriving_samples(3)
    arriving_samples(100)
    arriving_shapes(64)
    arriving_shapes(200)
