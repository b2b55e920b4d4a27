"""Simulated inputs for shrink-fm, ifme, ipga and embed."""

from pathlib import Path

import numpy as np

from frugal_cli.geometry import spd, sphere
from frugal_cli.io.formats.gradients import write_gradients
from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.npy import write_npy
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.stacks.tensors import TENSOR_ORDERS
from frugal_cli.mri.dwi.gradients import Gradients, fsl_frame
from frugal_cli.mri.dwi.odf_harmonics import hemisphere
from frugal_cli.runtime.grid import Grid, voxel_positions
from tests.phantoms import spheres, tensors


def centred_grid(shape, mm):
    affine = np.diag([mm, mm, mm, 1.0])
    affine[:3, 3] = -mm * (np.array(shape) - 1) / 2
    return Grid(shape, affine)


def people(count):
    ids = [f"sub-{number + 1:02d}" for number in range(count)]
    return {"participant_id": ids, "group": ["control", "patient"] * (count // 2)}


def write_tensors(folder, generator):
    grid = centred_grid((18, 18, 5), 2)
    positions = voxel_positions(grid).astype(float)
    inside = np.hypot(*positions.T[:2]) < 17
    cohort, order = people(6), [TENSOR_ORDERS["dipy"].index(entry) for entry in TENSOR_ORDERS["fsl"]]
    cohort["tensor"] = [f"{name}_tensor.nii.gz" for name in cohort["participant_id"]]
    draws = tensors.log_normal(generator, tensors.ring_logs(positions, 10), 0.04, 6)
    for name, logs in zip(cohort["tensor"], draws, strict=True):
        stored = spd.rotate(spd.exp(logs), fsl_frame(grid.affine).T)[:, order] * inside[:, None]
        write_image(folder / name, stored.reshape(*grid.shape, 6), grid)
    write_image(folder / "mask.nii.gz", inside.reshape(grid.shape), grid)
    write_table(folder / "cohort.tsv", cohort)
    variances = generator.uniform(0.02, 0.1, 33)
    tracts = [
        tensors.log_normal(generator, tensors.tract_logs(33, damage=0.4 * (row % 2)), variances, 1)[0]
        for row in range(24)
    ]
    write_npy(
        folder / "tracts.npy", spd.unpack(np.array([spd.exp(logs) for logs in tracts])).astype(np.float32)
    )
    write_table(folder / "tract_subjects.tsv", people(24))


def write_spheres(folder, generator):
    spokes = spheres.varying_groups(generator, (20, 20), (24, 3), 3)
    write_npy(
        folder / "spokes.npy",
        spokes.reshape(2, 20, 24, 3).swapaxes(0, 1).reshape(40, 24, 3).astype(np.float32),
    )
    write_table(folder / "spoke_subjects.tsv", people(40))
    quaternions = spheres.wrapped_normal(generator, sphere.normalize(np.array([4.0, 1, -1, 2])), 0.1, 30)
    quaternions = np.round(quaternions * generator.choice([-1, 1], (30, 1)), 6)
    for name, rows in (("first", slice(20)), ("later", slice(20, None))):
        columns = dict(zip("wxyz", quaternions[rows].T, strict=True))
        write_table(
            folder / f"rotations_{name}.tsv",
            {"participant_id": people(30)["participant_id"][rows], **columns},
        )


def write_midbrain(folder, generator):
    """Aligned subjects with a nucleus, thinner in the patients, beside a bundle that is less anisotropic."""
    coarse, fine, cohort = centred_grid((12, 10, 4), 2.5), centred_grid((30, 24, 14), 1), people(12)
    gradients = Gradients(np.r_[0, np.full(25, 1000.0)], np.r_[[[0, 0, 0]], hemisphere(50)[::2]])
    write_gradients(folder / "dwi.bval", folder / "dwi.bvec", gradients, coarse)
    healthy = tensors.ring_logs(voxel_positions(coarse).astype(float) + np.array([0, 12, 0]), 12)
    isotropic = spd.trace(healthy)[:, None] / 3 * spd.pack(np.eye(3))
    for name, group in zip(cohort["participant_id"], cohort["group"], strict=True):
        loss = 0.25 * (group == "patient")
        logs = tensors.log_normal(generator, healthy + loss * (isotropic - healthy), 0.005, 1)[0]
        signal = tensors.diffusion_signal(spd.exp(logs), gradients.bvals, gradients.directions)
        noisy = np.rint(tensors.with_rician_noise(generator, 400 * signal, 8)).astype(np.int16)
        write_image(folder / f"{name}_dwi.nii.gz", noisy.reshape(*coarse.shape, -1), coarse)
        nucleus = spheres.bent_nucleus(generator, voxel_positions(fine), thinning=loss)
        write_image(folder / f"{name}_labels.nii.gz", nucleus.reshape(fine.shape), fine)
    for column in ("dwi", "labels"):
        cohort[column] = [f"{name}_{column}.nii.gz" for name in cohort["participant_id"]]
    write_table(folder / "cohort.tsv", cohort | {"bval": ["dwi.bval"] * 12, "bvec": ["dwi.bvec"] * 12})
    write_table(folder / "labels.tsv", {"index": [1], "name": ["SNr_L"]})


def write(folder: Path):
    for seed, (name, writer) in enumerate(
        {"tensors": write_tensors, "spheres": write_spheres, "midbrain": write_midbrain}.items()
    ):
        writer(folder / name, np.random.default_rng(seed))


if __name__ == "__main__":
    write(Path(__file__).parents[2] / "sample_data")
