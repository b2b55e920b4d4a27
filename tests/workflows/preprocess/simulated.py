"""A simulated head's known pose, movement and fibres; writing its scans, and reading the results."""

import numpy as np

from frugal_cli.io.formats.gradients import write_gradients
from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.runtime.grid import transformed, voxel_positions
from tests.mri.perturbations import rigid
from tests.phantoms.heads import (
    scanner_grid,
    spiral_gradients,
)

POSE = rigid((14, -4, 9), (2, 3, -2), (0, -18, 10))
BETWEEN_SCANS = rigid((-8, 5, 10), (3, -4, 2), (0, -18, 10))
MOVEMENT = rigid((5, -4, 6), (4, -3, 3), (0, -18, 10))
FIBRE = np.array([2, 1, 2]) / 3
GRID, DWI_MM = scanner_grid(3), 5
GRADIENTS = spiral_gradients(9)
QUICK = ("--no-atlas", "--no-motion-correction", "--no-coregister")


def add_t1w(root, t1w, name="sub-01"):
    write_image(root / name / "anat" / f"{name}_T1w.nii.gz", t1w, GRID)
    return root


def add_dwi(root, data, grid, gradients=GRADIENTS, entities=""):
    stem = root / "sub-01" / "dwi" / f"sub-01{entities}_dwi"
    write_image(stem.with_suffix(".nii.gz"), data, grid)
    write_gradients(stem.with_suffix(".bval"), stem.with_suffix(".bvec"), gradients, grid)
    return stem


def output(result, column, row=0):
    return read_cohort(result.out).files(column)[row]


def values(result, column, row=0):
    return open_image(output(result, column, row)).read()


def native(result, ending):
    return open_image(next(result.out.glob(f"sub-01/dwi/*res-dwi*{ending}.nii.gz"))).read()


def on_grid(volume, order):
    return volume.at(transformed(np.linalg.inv(POSE), voxel_positions(GRID)), order=order).reshape(GRID.shape)


def degrees_off_the_fibre(result):
    tensors = values(result, "tensor")[(values(result, "tissues") == 2) & (values(result, "mask") > 0)]
    mean = tensors.mean(axis=0)[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    return np.degrees(np.arccos(min(1, abs(np.linalg.eigh(mean)[1][:, 2] @ POSE[:3, :3] @ FIBRE))))
