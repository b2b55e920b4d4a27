"""Harder copies of a real scan and its labels, as other scanners and other heads would give them."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import Grid, bounding_box, subgrid, voxel_positions


def rigid(degrees, shift, centre=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = np.add(shift, centre) - matrix[:3, :3] @ centre
    return matrix


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def tilted(scan, labels, degrees=(28, -12, 15)):
    """The head turned within the voxel grid, far from the origin."""
    centre = voxel_positions(labels.grid, labels.data > 0).mean(axis=0)
    turned = Grid(scan.grid.shape, rigid(degrees, (0, 0, 0), centre) @ scan.grid.affine)
    points = voxel_positions(turned)
    far = Grid(scan.grid.shape, rigid((0, 0, 0), (90, -140, 200)) @ scan.grid.affine)
    return tuple(
        Volume(one.at(points, order=order).reshape(far.shape), far) for one, order in ((scan, 1), (labels, 0))
    )


def tilted_back(scan, labels):
    return tilted(scan, labels, (-30, 20, -20))


def thick(scan, labels):
    """Axial slices of 6 mm. The labels stay at 2 mm: only two such slices cross the pallidum."""
    box = (slice(None), slice(None), slice(1, None, 3))
    return scan.with_data(ndimage.uniform_filter1d(scan.data, 3, axis=2)).cropped(box), labels


def biased(scan, labels):
    """A field that changes fourfold across the brain, and Rician noise."""
    offsets = voxel_positions(scan.grid) - voxel_positions(labels.grid, labels.data > 0).mean(axis=0)
    field = np.exp(np.clip(offsets @ [0.003, -0.007, 0.004] + (offsets**2).sum(axis=1) / 130**2, -2, 1.5))
    noise = np.random.default_rng(0).normal(
        0, 0.04 * np.median(scan.data[labels.data > 0]), (2, *scan.grid.shape)
    )
    data = np.hypot(scan.data * field.reshape(scan.grid.shape) + noise[0], noise[1])
    return scan.with_data(data.astype(np.float32)), labels


def long_neck(scan, labels):
    """120 mm more below the head, filled with its own lower part."""
    start = bounding_box(scan.data > np.quantile(scan.data, 0.8))[2].start + 5
    data = np.pad(scan.data[..., start : start + 25], ((0, 0), (0, 0), (60, 0)), "reflect")
    data = np.concatenate([data, scan.data[..., start + 25 :]], axis=2)
    shift = np.eye(4)
    shift[2, 3] = start - 60
    grid = Grid(data.shape, scan.grid.affine @ shift)
    return Volume(data, grid), Volume(np.pad(labels.data[..., start:], ((0, 0), (0, 0), (60, 0))), grid)


def cut_short(scan, labels):
    """Without the lowest 30 mm of the brain and the highest 14."""
    span = bounding_box(labels.data > 0)[2]
    box = (slice(None), slice(None), slice(span.start + 15, span.stop - 7))
    grid = subgrid(scan.grid, box)
    return Volume(scan.data[box], grid), Volume(labels.data[box], grid)


def stripped(scan, labels):
    return scan.with_data(scan.data * (labels.data > 0)), labels


def faint(scan, labels):
    """A third of the contrast within the brain, as in a spin-echo T1w."""
    brain = labels.data > 0
    white = np.quantile(scan.data[brain], 0.8)
    return scan.with_data(
        np.where(brain, white + (scan.data - white) / 3, scan.data).astype(np.float32)
    ), labels


def faint_and_stripped(scan, labels):
    return stripped(*faint(scan, labels))


PERTURBATIONS = (tilted, tilted_back, thick, biased, long_neck, cut_short, stripped, faint_and_stripped)
