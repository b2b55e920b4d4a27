"""What the lesion rule knows of a voxel. A saved rule expects just these rows, so they must never change.

Every feature is first turned and scaled to look like a T1w, with CSF near 0 and white matter near 1.
So one rule serves them all. A name such as `residual_3` has the σ of its smoothing, in mm.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frugal_cli.anomaly.lesions.neighbourhoods import Neighbourhoods
from frugal_cli.anomaly.spatial.baseline import zero_filled
from frugal_cli.anomaly.spatial.sampling import robust_z, subsample
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.spare_cores import soon

VOXEL_DESCRIPTORS, SHELL_DESCRIPTORS = 48, 47
_MIRRORED = (
    *("residual_1.5", "residual_3", "weighted_3", "weighted_7", "z_3", "z_7", "size_7", "detail_2"),
    *("lost_detail_7", "likeness_7", "white_gained_7", "fluid_gained_7", "expansion_z", "flatness_z"),
)


def _arcsinh(x: Array) -> Array:
    """Several times quicker than NumPy's, which is not vectorised on most processors."""
    size = np.minimum(np.abs(x), 1e15, dtype=np.float32)
    return np.asarray(np.copysign(np.log(size + np.sqrt(size * size + 1)), x, dtype=np.float32))


def _compressed(z: Array) -> Array:
    """A far outlier is no more of a lesion than a clear one."""
    return _arcsinh(z / 2)


def _white(values: Array) -> Array:
    return np.asarray(np.clip(4 * (values - 0.7), 0, 1))


def _fluid(values: Array) -> Array:
    return np.asarray(np.clip((0.35 - values) / 0.3, 0, 1))


@dataclass(frozen=True, eq=False)
class UsualImage:
    """The controls' `mean` of one feature, where it `covers` the domain."""

    around: Neighbourhoods
    mean: Array
    covers: Array

    @cached_property
    def _range(self) -> tuple[float, float]:
        """The values of CSF and of white matter. MD and FLAIR are darker in the depth than in the cortex."""
        mean, depth = (subsample(values[self.covers]) for values in (self.mean, self.around.depth))
        outer, inner = np.quantile(depth, [0.5, 0.75])
        rises = np.median(mean[depth >= inner]) >= np.median(mean[depth <= outer])
        fluid, white = np.quantile(mean, [0.02, 0.9] if rises else [0.98, 0.1])
        # An image without anatomy is scaled by its spread among the controls, which is 1.
        return float(fluid), float(fluid + max(abs(white - fluid), 1) * (1 if rises else -1))

    @property
    def gain(self) -> np.float32:
        return np.float32(1 / (self._range[1] - self._range[0]))

    @cached_property
    def values(self) -> Array:
        return np.asarray((self.mean - np.float32(self._range[0])) * self.gain)

    @cached_property
    def rows(self) -> dict[str, Array]:
        smooth, around = self.around.domain.smooth, self.around
        usual_3 = smooth(self.values, 3)
        return {
            "usual": self.values,
            "usual_3": usual_3,
            "usual_7": smooth(self.values, 7),
            "usual_detail_3": np.log(smooth((self.values - usual_3) ** 2, 3) + 3e-4),
            "depth": around.depth,
            "near_midline": around.near_midline,
            "near_underside": around.near_underside,
        }


@dataclass(frozen=True, eq=False)
class Description:
    """One feature of one scan: its `residual` from the controls' mean, and their `precision`.

    `anatomy` has the standardised log-Jacobian and flatness, or no rows.
    """

    usual: UsualImage
    residual: Array
    precision: Array
    anatomy: Array

    @cached_property
    def _change(self) -> Array:
        return np.asarray(zero_filled(self.residual) * self.usual.gain)

    @cached_property
    def _image(self) -> Array:
        return np.asarray(self.usual.values + self._change)

    @cached_property
    def _image_smoothed(self) -> Array:
        return self.usual.around.domain.smooth(self._image, 1.5)

    @cached_property
    def _sample(self) -> Array:
        """Voxels that have the feature. They give this brain's own background."""
        return subsample(np.flatnonzero(~np.isnan(self.residual)))

    def _centred(self, values: Array) -> Array:
        return np.asarray(values - np.median(values[self._sample]))

    def _z(self, values: Array) -> Array:
        return _compressed(robust_z(values, values[self._sample]))

    def _departure(self) -> dict[str, Array]:
        """How far it lies from the controls at each scale, plainly and in units of their variability."""
        domain, change = self.usual.around.domain, self._change
        weights = self.precision / self.usual.gain**2
        rows = {"residual": change, "log_weight": np.log(weights)}
        totals = {}
        for mm in (1.5, 3, 7):
            pooled, totals[mm] = domain.pool(np.array([change * weights, weights]), mm)
            rows |= {f"residual_{mm}": domain.smooth(change, mm), f"weighted_{mm}": pooled / totals[mm]}
        for mm, total in totals.items():
            local = rows[f"weighted_{mm}"] - (rows["weighted_7"] if mm < 7 else 0)
            rows[f"z_{mm}"] = self._z(local * np.sqrt(total))
        size = domain.smooth(np.minimum(np.abs(change) * np.sqrt(weights), 4), 3)
        size /= max(np.median(size[self._sample]), 1e-6)
        size = np.minimum(size, 6)
        return rows | {"log_weight_3": np.log(totals[3]), "size_3": size, "size_7": domain.smooth(size, 7)}

    def _texture(self, residual_3: Array) -> dict[str, Array]:
        """A mass has lost the folds and borders of the tissue that it replaced."""
        smooth, image, usual = self.usual.around.domain.smooth, self._image, self.usual.rows
        usual_detail = usual["usual"] - usual["usual_3"]
        detail = usual_detail + self._change - residual_3
        variance, covariance = smooth(np.array([detail**2, detail * usual_detail]), 3)
        likeness = covariance / np.sqrt((variance + 1e-3) * (np.exp(usual["usual_detail_3"]) + 7e-4))
        detail_3 = np.log(variance + 3e-4)
        return {
            "detail_2": self._centred(np.log(smooth((image - self._image_smoothed) ** 2, 2) + 1e-4)),
            "detail_3": detail_3,
            "lost_detail_7": self._centred(smooth(usual["usual_detail_3"] - detail_3, 7)),
            "likeness_3": likeness,
            "likeness_7": self._centred(smooth(likeness, 7)),
            "white_3": smooth(_white(image), 3),
            "fluid_3": smooth(_fluid(image), 3),
            "white_gained_7": smooth(_white(image) - _white(usual["usual"]), 7),
            "fluid_gained_7": smooth(_fluid(image) - _fluid(usual["usual"]), 7),
        }

    def _mass_effect(self) -> dict[str, Array]:
        """Registration squeezes a mass until it looks like the template, and the warp remembers that."""
        names, zeros = ("expansion", "expansion_z", "flatness_z", "has_warp"), np.zeros_like(self._change)
        if not len(self.anatomy):
            return dict.fromkeys(names, zeros)
        anatomy = zero_filled(self.anatomy)
        coarse = map(self._z, self.usual.around.domain.pool(anatomy, 7))
        return dict(zip(names, (_compressed(anatomy[0]), *coarse, zeros + 1), strict=True))

    @cached_property
    def voxels(self) -> Array:
        """(`VOXEL_DESCRIPTORS`, domain). The other hemisphere is a control from the same scanner."""
        mass_effect = soon(self._mass_effect)
        rows = self._departure()
        rows = self.usual.rows | rows | self._texture(rows["residual_3"]) | mass_effect()
        mirrored = (rows[name].take(self.usual.around.mirror) for name in _MIRRORED)
        return np.array([*rows.values(), *mirrored], np.float32)

    def shells(self, voxels: Array) -> Array:
        """(voxels, `SHELL_DESCRIPTORS`): order statistics of the image around each, less its own value.

        A lesion is darker, or brighter, than its surroundings in every direction. A sulcus is not.
        """
        centre = (self._image[voxels] + self._image_smoothed[voxels]) / 2
        shells = self.usual.around.shells(self._image, voxels) - centre[:, None]
        walls = (shells[:3].max(axis=0), shells.max(axis=0), -shells[:3].min(axis=0), -shells.min(axis=0))
        across = ((shell[:, :13] + shell[:, :12:-1]) / 2 for shell in shells[1::2])
        columns = [np.sort(shell)[:, [0, 3, 8, 13, 22]] for shell in shells]
        columns += [np.sort(wall)[:, [0, 2, 6, 13]] for wall in walls]
        columns += [np.sort(pairs)[:, [0, 2, 12]] for pairs in across]
        return _arcsinh(8 * np.hstack(columns))
