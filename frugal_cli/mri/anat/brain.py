"""From a registered T1w scan to its brain: masked, denoised, bias-corrected, scaled and segmented."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.mri.anat.denoising import noise_level, non_local_means
from frugal_cli.mri.anat.foreground import fill_holes_by_slice
from frugal_cli.mri.anat.tissues import TISSUES, segment
from frugal_cli.mri.quality import qc_flags
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.registration.template import MniTemplate, Normalisation
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import RunError
from frugal_cli.runtime.grid import Box, Grid, bounding_box, subgrid, transformed, voxel_positions
from frugal_cli.runtime.spare_cores import each, soon, spans

# Below a half, so that a small error of registration adds CSF and does not cut cortex.
_MIN_FRACTION = 0.3


@dataclass(frozen=True, eq=False)
class Brain:
    """On a box around the brain. `t1w` has white matter at 1 and is 0 outside `mask`."""

    t1w: Volume
    mask: Array
    tissues: Array
    metrics: dict[str, float]
    box: Box

    def uncropped(self, grid: Grid) -> tuple[Array, Array, Array]:
        """The mask on the scan's own grid, and the T1w values and tissues of its voxels."""
        mask = np.zeros(grid.shape, bool)
        mask[self.box] = self.mask
        return mask, self.t1w.data[self.mask], self.tissues[self.mask]

    def resampled(self, grid: Grid) -> tuple[Array, Array, Array]:
        """As `uncropped`, on a grid of other voxels. The zeros outside do not darken the brain's edge."""
        fraction = self.t1w.with_data(self.mask).onto(grid).data
        mask = fraction > 0.5
        points, mm = voxel_positions(grid, mask), grid.spacing.min()
        votes = [self.t1w.with_data(self.tissues == index).blurred(mm).at(points) for index in TISSUES]
        t1w = self.t1w.blurred(mm).at(points) / fraction[mask]
        return mask, t1w, np.argmax(votes, axis=0).astype(np.uint8) + 1


def template_mask(template: MniTemplate, normalisation: Normalisation, grid: Grid) -> Array:
    """The template's brain on a grid of the subject."""
    to_template = normalisation.to_template
    fraction = template.brain.at(to_template.coordinates.reshape(-1, 3)).reshape(to_template.grid.shape)
    warped, mask = Volume(fraction, to_template.grid), np.zeros(grid.shape, bool)
    if not (fraction > _MIN_FRACTION).any():
        return mask
    # Most of a scan is far from the brain. Interpolation reaches one voxel of the map beyond it.
    voxels = transformed(np.linalg.inv(grid.affine), voxel_positions(warped.grid, fraction > _MIN_FRACTION))
    reach = np.linalg.norm(warped.grid.spacing) / grid.spacing + 1
    low, high = np.clip([voxels.min(0) - reach, voxels.max(0) + reach + 1], 0, grid.shape).astype(int)

    def fill(start: int) -> None:
        box = (slice(start, min(start + 8, high[0])), *map(slice, low[1:], high[1:]))
        mask[box] = warped.at(voxel_positions(subgrid(grid, box))).reshape(mask[box].shape) > _MIN_FRACTION

    each(fill, range(low[0], high[0], 8))
    return mask


def _priors(template: MniTemplate, to_template: CoordinateMap, grid: Grid, mask: Array) -> Array:
    def in_slab(planes: slice) -> Array:
        inside = np.zeros_like(mask)
        inside[planes] = mask[planes]
        positions = to_template.at(voxel_positions(grid, inside))
        grey, white = template.grey.at(positions), template.white.at(positions)
        return np.array([grey, white, np.maximum(1 - grey - white, 0)])

    return np.hstack(each(in_slab, spans(len(mask), len(mask) // 2 + 1)))


def _priors_by_intensity(values: Array) -> Array:
    """Priors from intensity quantiles, for when the registration to the template has failed."""
    csf, white = np.quantile(values, [0.15, 0.65])
    return np.array([(values >= csf) & (values < white), values >= white, values < csf], np.float32)


def extract_brain(
    scan: Volume, template: MniTemplate, normalisation: Normalisation, given: Array | None, *, denoise: bool
) -> Brain:
    """`given` is the user's mask. It sets the output's voxels; only the brain within it is fitted."""
    # Zeros at the edge are padding, or were removed by an earlier skull stripping.
    scanned = soon(lambda: fill_holes_by_slice(scan.data != 0, 2) if given is None else given)
    found = template_mask(template, normalisation, scan.grid)
    mask = scanned() & (found | (given is not None))
    if not (scan.data[mask] > 0).any():
        raise RunError("no brain was found in the scan or its mask. Check that it is a T1w scan of a head.")
    box = bounding_box(mask, 3)
    image, mask, found = scan.cropped(box), mask[box], found[box]
    priors, trusted = _priors(template, normalisation.to_template, image.grid, mask), found[mask]
    if qc_flags({"template_correlation": normalisation.correlation}) or not (priors[1] > 0.5).any():
        priors, trusted = _priors_by_intensity(image.data[mask]), mask[mask]
    white = mask.copy()
    white[mask] = priors[1] > 0.9
    sigma = noise_level(image.data, white)
    tissues = segment(non_local_means(image.data, sigma) if denoise else image.data, mask, priors, trusted)
    t1w, classes = np.zeros(mask.shape, np.float32), np.zeros(mask.shape, np.uint8)
    t1w[mask], classes[mask] = tissues.corrected, tissues.classes
    millilitres = np.bincount(tissues.classes, minlength=4) * image.grid.voxel_mm3 / 1000
    low, middle, high = np.quantile(tissues.bias[::7], [0.02, 0.5, 0.98])
    metrics = {
        "brain_ml": millilitres.sum(),
        **dict(zip(("grey_ml", "white_ml", "fluid_ml"), millilitres[1:], strict=True)),
        "grey_to_white": tissues.means[0] / tissues.means[1],
        "noise": sigma / middle,
        "bias_ratio": high / low,
    }
    return Brain(
        image.with_data(t1w), mask, classes, {name: float(value) for name, value in metrics.items()}, box
    )
