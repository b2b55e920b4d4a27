"""Stacks with a tensor, a vector or harmonics at each element: their frames, and results per element.

Reorienting an image moves its voxels and leaves the components alone, so images stored in different
axis orders agree only once their components are rotated too.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from frugal_cli.io.stacks.layouts import Layout, TableLayout
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.mri.dwi.gradients import fsl_frame, voxel_frame
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing


def frame_changes(stack: Stack, frame: str | None) -> dict[int, Array]:
    """For each row stored in another axis order, the (3, 3) matrix into the frame of the stack's grid."""
    grid, images = stack.layout.grid, stack.source.images
    if frame == "world" or grid is None or len(stack.shape) == 1:
        return {}
    odd = {
        position * len(stack) // len(images): image
        for position, image in enumerate(images)
        if image.grid.axes_onto(grid) != ([0, 1, 2], [False] * 3)
    }
    if odd and frame is None:
        raise InputError(
            f"{listing(image.path for image in odd.values())}: stored in another axis order than the rest, "
            "and a header does not say which axes the components follow. Say so with --frame: world "
            "(MRtrix3, frugal), fsl (FSL, and DIPY given FSL's bvecs) or voxel."
        )
    to_world = fsl_frame if frame == "fsl" else voxel_frame
    return {row: np.rint(to_world(grid.affine).T @ to_world(image.grid.affine)) for row, image in odd.items()}


def describe_location(stack: Stack, row: int, element: int, element_shape: tuple[int, ...]) -> str:
    """A subject and element as the user knows them."""
    subject = f"subject {stack.ids[row]}" if stack.has_ids else f"subject {row + 1} (index {row})"
    return f"{subject} at {stack.layout.name(element, element_shape)}" if element_shape else subject


def write_element_values(
    output: Callable[[str], Path],
    name: str,
    values: Array,
    layout: Layout,
    element_shape: tuple[int, ...],
    fill: float = 0,
) -> None:
    """Write (elements,) in the stack's kind of file; an image stack with no elements gets a one-row table."""
    if not element_shape and layout.lists_elements:
        TableLayout({}).write(output, name, values)
    else:
        layout.write(output, name, values.reshape(element_shape), fill=fill)
