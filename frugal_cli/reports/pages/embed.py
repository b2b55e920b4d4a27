"""The page of `frugal embed`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from frugal_cli.geometry import spd
from frugal_cli.mri.volumes import Volume
from frugal_cli.reports.figures.named_maps import SPHERE_REFERENCE
from frugal_cli.reports.figures.style import literal, new_figure
from frugal_cli.reports.page import Page
from frugal_cli.reports.pages.words import counted
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.grid import bounding_box, upright

_METHODS = {
    "odf": "Constant-solid-angle ODFs of order {order} were fitted with DIPY, and their square roots taken.",
    "eap": "Propagators were fitted with DIPY's 3D-SHORE basis to angular order {order}, and their square "
    "roots taken.",
    "shape": "Each structure's boundary was centred, and its Schrödinger distance transform taken with τ "
    "= {tau:g} mm.",
    "tensor": "Tensors were interpolated entry by entry.",
}
_FRAMES = {
    "transforms": "Subjects were brought to the MNI template by their preprocessing transforms.",
    "registration": "Raw scans were registered to the MNI template, uncorrected for motion and distortion.",
    "none": "Subjects were taken to be aligned already.",
}
_SHAPE_REFERENCE = "Deng 2014"
_COLUMNS = 4


def _picture(representation: str, slabs: list[Array]) -> Array:
    """One slice as values, or as red, green and blue for the x, y and z of the main direction."""
    if representation == "shape":
        return slabs[0].T
    if representation == "tensor":
        values, vectors = np.linalg.eigh(spd.unpack(slabs[0]))
        slabs = [vectors[..., -1], np.ptp(values, axis=-1) / np.maximum(values[..., -1], 1e-30)]
    peaks, strength = slabs
    brightness = strength / (np.quantile(strength[strength > 0], 0.98) if (strength > 0).any() else 1)
    return np.asarray(np.clip(np.abs(peaks) * brightness[..., None], 0, 1).swapaxes(0, 1))


def _subjects_figure(representation: str, region: Volume, images: Mapping[str, list[Array]]) -> Figure:
    grid = upright(region.grid)
    inside = region.grid.reorient(region.data, grid)
    across, along, _ = bounding_box(inside)
    areas = inside.sum(axis=(0, 1))
    fullest = np.flatnonzero(areas == areas.max())
    cut = (across, along, fullest[len(fullest) // 2])
    columns = min(max(len(images), 2), _COLUMNS)
    figure, axes = new_figure(-(-len(images) // columns), columns, height=8.4 / columns)
    for axis in axes:
        axis.set_axis_off()
    for axis, (name, volumes) in zip(axes, images.items(), strict=False):
        picture = _picture(representation, [region.grid.reorient(volume, grid)[cut] for volume in volumes])
        axis.imshow(
            picture, origin="lower", interpolation="nearest", aspect=grid.spacing[1] / grid.spacing[0]
        )
        axis.set_title(literal(name), fontsize=9)
    return figure


def embed_page(
    metrics: Mapping[str, Any],
    region: Volume,
    images: Mapping[str, list[Array]],
    subject_metrics: Mapping[str, Sequence[Any]],
) -> Page:
    """`images` has a few subjects' shape, tensors, or peaks and generalised FA."""
    representation = metrics["representation"]
    methods = f"{_FRAMES[metrics['alignment']]} {_METHODS[representation].format(**metrics)}"
    if metrics["alignment"] != "none":
        methods += (
            " Only the head's rotation was applied."
            if representation == "shape"
            else " Directions were rotated by the warp's local rotation."
        )
    references = [SPHERE_REFERENCE, *[_SHAPE_REFERENCE] * (representation == "shape")]
    page = Page("Subjects in a common frame", methods=methods, references=references)
    what = {"odf": "ODFs", "eap": "propagators"}.get(representation, f"{representation}s")
    page.answer = [
        f"The {what} of {counted(metrics['subjects'], 'subject')} are on one grid of "
        f"{metrics['voxels']:,} voxels."
    ]
    page.facts({key.title(): metrics[key] for key in ("representation", "subjects", "voxels", "alignment")})
    if images:
        colours = (
            "" if representation == "shape" else " Red is left–right, green front–back and blue up–down."
        )
        page.figure(
            _subjects_figure(representation, region, images),
            "The same axial slice of the first subjects, with their left on the left. They should line "
            f"up.{colours}",
        )
        page.table(subject_metrics)
    return page
