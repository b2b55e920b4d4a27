"""Speed and memory of shrink-fm, ifme and ipga, on simulated data and one core."""

import os

from frugal_cli.runtime.workers import ONE_THREAD

os.environ.update(ONE_THREAD)

import numpy as np
from harness import accuracy, best_seconds, cost, main, peak_mb, run_frugal, size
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

SUBJECTS = size(10, 4)


def brain():
    """An ellipsoid with as many voxels as a brain has at 2 mm, and each subject's packed tensors in it."""
    grid = Grid(size((91, 109, 91), (9, 11, 9)), np.diag([2.0, 2, 2, 1]))
    positions = np.moveaxis(np.indices(grid.shape), 0, -1) - (np.array(grid.shape) - 1) / 2
    layout = VolumeLayout(grid, ((positions / [36, 44, 34]) ** 2).sum(axis=-1) < 1)
    logs = log_normal(np.random.default_rng(0), ring_logs(layout.from_volume(positions), 20), 0.03, SUBJECTS)
    return layout, np.stack([spd.exp(subject) for subject in logs])


def log_euclidean(matrices):
    moments = LogMoments(matrices.shape[1], 6)
    for subject in matrices:
        moments.add(spd.checked_log(spd.pack(subject))[0])
    return spd.unpack(moments.to_matrices(moments.mean))


def relative_error(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def tensor_means(folder):
    _, tensors = brain()
    matrices, found = spd.unpack(tensors), {}
    by_voxel = np.ascontiguousarray(matrices.swapaxes(0, 1))
    ours = best_seconds(lambda: found.update(ours=log_euclidean(matrices)))
    theirs = best_seconds(lambda: found.update(theirs=mean_logeuclid(by_voxel)), 1)
    name = f"Log-Euclidean mean, {SUBJECTS} subjects of {tensors.shape[1]:,} voxels: times pyRiemann's speed"
    cost(name, theirs / ours, at_least=20, seconds=ours, peer_s=theirs)
    accuracy("  relative difference from it", relative_error(found["ours"], found["theirs"]), at_most=1e-8)
    few = np.ascontiguousarray(tensors[:, ::200])
    ours = best_seconds(
        lambda: found.update(ours=affine_mean(lambda: few, spd.pack(log_euclidean(spd.unpack(few)))))
    )
    theirs = best_seconds(lambda: found.update(theirs=mean_riemann(by_voxel[::200])), 1)
    name = f"Affine-invariant mean, {few.shape[1]:,} voxels: times pyRiemann's speed"
    cost(name, theirs / ours, at_least=75, seconds=ours, peer_s=theirs)
    error = relative_error(spd.unpack(found["ours"].mean), found["theirs"])
    accuracy("  relative difference from it", error, at_most=1e-6)


def tensor_memory(folder):
    layout, tensors = brain()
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
            peaks.append(peak_mb(report))
            cost(f"shrink-fm from files, {count} subjects: seconds", seconds, peak_mb=peaks[-1])
    cost("shrink-fm: peak memory with 8 times the subjects, as a ratio", peaks[1] / peaks[0], at_most=1.1)


def time_ifme(dimension, target):
    generator = np.random.default_rng(0)
    centre = sphere.normalize(np.ones((1, dimension)))
    points = wrapped_normal(generator, centre, 0.55 / np.sqrt(dimension), size(1_000, 100))

    def incremental():
        running = RunningMean.empty(1, dimension)
        for point in points:
            running.add(point)
        return running.mean

    def recomputed():
        # The kindest way to recompute: compiled, and from the previous mean.
        mean = points[0]
        for count in range(1, len(points) + 1):
            mean = mean_of(points[:count], start=mean).fit.mean
        return mean

    ours, theirs = best_seconds(incremental, 5), best_seconds(recomputed, 2)
    name = f"iFME over {len(points):,} arrivals in {dimension} dimensions: times the batch mean's speed"
    cost(name, theirs / ours, at_least=target, seconds=ours, batch_s=theirs)
    # The two means should be closer to each other than the batch mean is to the truth.
    batch = recomputed()
    gap = np.linalg.norm(incremental() - batch) / np.linalg.norm(batch - centre)
    accuracy("  distance from the batch mean, over that mean's error", gap, at_most=0.5)


def ifme(folder):
    time_ifme(3, 300)
    time_ifme(100, 50)


def time_ipga(count, target):
    """Both have 10 components ready after every arrival."""
    dimension = size(11_760, 300)
    points = varying_groups(np.random.default_rng(0), (count // 2, count // 2), (1, dimension), 2)

    def incremental():
        model = IncrementalPGA.empty(1, dimension, 10 + SPARE_COMPONENTS)
        for point in points:
            model.add(point)
            analysis = model.analysis(10)
        return analysis

    ours = best_seconds(incremental)
    theirs = best_seconds(lambda: [batch_pga(points[:n], 10).variances for n in range(1, count + 1)], 2)
    name = f"iPGA over {count} arrivals in {dimension:,} dimensions: times PGA's speed"
    cost(name, theirs / ours, at_least=target, seconds=ours, batch_s=theirs)
    error = relative_error(incremental().variances, batch_pga(points, 10).variances)
    accuracy("  relative difference from PGA's variances", error, at_most=0.05)


def ipga(folder):
    time_ipga(size(64, 24), 4)
    time_ipga(size(200, 40), 7)


if __name__ == "__main__":
    main(tensor_means, tensor_memory, ifme, ipga)
