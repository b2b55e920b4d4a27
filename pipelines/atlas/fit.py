"""Fit the segmentation's atlas to labelled T1w scans: `make -C pipelines atlas`.

TABLE, of a dozen people or more, has the columns `t1w` and `truth`, with labels in DLMUSE's numbers on the
T1w's grid. The first atlas averages them through the warps to the template. Each later round warps every scan
to the last atlas, just as `frugal preprocess` will, so the probabilities allow for that warp's errors.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dlmuse import CLASS_OF, GYRUS_OF, LOBE_OF, NONE
from joblib import Parallel, delayed
from scipy import ndimage, optimize, sparse, special

from frugal_cli.io.formats.images import open_image
from frugal_cli.io.study.atlases import read_template
from frugal_cli.io.study.brain_atlas import SHIPPED, write_brain_atlas
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.mri.anat import segmentation
from frugal_cli.mri.anat.atlas_priors import priors_at
from frugal_cli.mri.anat.brain import extract_brain
from frugal_cli.mri.anat.brain_atlas import INTENSITY_STEP, PROBABILITY_STEP, BrainAtlas, mirrored
from frugal_cli.mri.anat.nomenclature import CLASSES, CSF, GYRI, LOBES
from frugal_cli.mri.filters import gaussian
from frugal_cli.mri.registration.template import normalise
from frugal_cli.runtime.grid import Grid, transformed, voxel_positions
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.preprocess.scans import read_upright

GRID = Grid((54, 130, 113), np.array([[1.5, 0, 0, 0], [0, 1.5, 0, -112], [0, 0, 1.5, -78], [0, 0, 0, 1]]))
CANDIDATES, ROUNDS, BATCH, RIM_MM = 4, 2, 10, 4.0
# A class is listed only where this many voxels had it. That is several people's, since each adds about 0.8.
MIN_VOXELS = 2.0
# A class's intensity at a location is shrunk towards its overall one, as if by this many voxels.
PRIOR_VOXELS = 0.3
PARCEL_SIGMA_VOXELS = 1.0


class LabelledScan:
    """A preprocessed `brain`, its standardised `image`, and its `truth` on the scan's whole grid."""

    def __init__(self, t1w, truth):
        scan, template = read_upright(open_image(t1w)), read_template()
        normalisation = normalise(template, scan)
        self.to_template = normalisation.to_template
        self.brain = extract_brain(scan, template, normalisation, None, denoise=True)
        self.truth = open_image(truth).read_labels(onto=scan.grid).astype(np.uint8)
        levels = segmentation.TissueLevels.of(self.brain, self.to_template)
        self.image = self.brain.t1w.with_data(levels.standardise(self.brain.t1w.data))

    def labelled_voxels(self, atlas):
        """In and around the brain. Without an atlas, their positions are those in the template."""
        mask = self.brain.mask
        near = self.image.with_data(mask).dilated(RIM_MM) | mask
        points = voxel_positions(self.image.grid, near)
        if atlas:
            positions = segmentation.atlas_positions(self.image, mask, self.to_template, atlas, points)
        else:
            positions = self.to_template.at(points)
        return LabelledVoxels(positions, self.image.data[near], self.truth[self.brain.box][near], mask[near])


class LabelledVoxels(NamedTuple):
    positions: np.ndarray
    values: np.ndarray
    truth: np.ndarray
    in_mask: np.ndarray


def splatting(positions):
    """The matrix that shares each point among the eight voxels around it: the adjoint of interpolation."""
    voxels = transformed(np.linalg.inv(GRID.affine), mirrored(positions))
    voxels = np.clip(voxels, 0, np.array(GRID.shape, np.float32) - 1.001)
    first, corners = voxels.astype(int), np.array(list(np.ndindex(2, 2, 2)))
    x, y, z = np.stack([first + 1 - voxels, voxels - first], -1).transpose(1, 0, 2)
    weights = x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
    rows = np.add.outer(*(np.ravel_multi_index(one.T, GRID.shape) for one in (first, corners)))
    return sparse.csc_array(
        (weights.ravel(), rows.ravel(), 8 * np.arange(len(voxels) + 1)), (GRID.size, len(voxels))
    )


def sums_by_place(matrix, places, count, values=1.0):
    """The splatted values (x, y, z, count) of the points that have each place in a list of structures."""
    listed = np.flatnonzero(places != NONE)
    values = np.broadcast_to(values, len(places))[listed]
    columns = sparse.csc_array((values, (listed, places[listed])), (len(places), count))
    return (matrix @ columns).toarray().reshape(*GRID.shape, count)


def nearest_parcels(counts):
    """The commonest parcel at each voxel, or that of the nearest voxel that has any."""
    smooth = gaussian(np.moveaxis(counts, 3, 0), PARCEL_SIGMA_VOXELS)
    unseen = counts.sum(axis=3) < MIN_VOXELS
    nearest = ndimage.distance_transform_edt(unseen, return_distances=False, return_indices=True)
    return smooth.argmax(axis=0)[tuple(nearest)].astype(np.uint8)


def average(people):
    counts = totals = gyri = lobes = 0
    for start in range(0, len(people), BATCH):
        positions, values, truth, _ = map(np.concatenate, zip(*people[start : start + BATCH], strict=True))
        matrix = splatting(positions)
        counts += sums_by_place(matrix, CLASS_OF[truth], len(CLASSES))
        totals += sums_by_place(matrix, CLASS_OF[truth], len(CLASSES), values)
        gyri += sums_by_place(matrix, GYRUS_OF[truth], len(GYRI))
        lobes += sums_by_place(matrix, LOBE_OF[truth], len(LOBES))
    overall = totals.sum(axis=(0, 1, 2)) / counts.sum(axis=(0, 1, 2))
    overall[CLASSES.index(CSF)] = 0
    intensities = (totals + PRIOR_VOXELS * overall) / (counts + PRIOR_VOXELS)
    counts[counts < MIN_VOXELS] = 0
    counts[..., CLASSES.index(CSF)] += ~counts.any(axis=3)
    classes = np.argsort(-counts, axis=3, kind="stable")[..., :CANDIDATES]
    shares = np.take_along_axis(counts / counts.sum(axis=3, keepdims=True), classes, 3) / PROBABILITY_STEP
    entries = np.stack([classes, shares, np.take_along_axis(intensities, classes, 3) / INTENSITY_STEP], -1)
    entries = np.rint(entries).astype(np.uint8)
    entries[entries[..., 1] == 0] = 0
    return BrainAtlas(GRID, entries, nearest_parcels(gyri), nearest_parcels(lobes), np.zeros(len(CLASSES)))


def ventricle_slopes(atlas, people):
    """Multinomial regression of the true classes on the ventricles' size, beside the log posteriors.

    Each class also gets an intercept, which is not kept: it would hold only at the scans' resolution.
    """
    parts = []
    for person in people:
        values, priors = person.values[person.in_mask], priors_at(atlas, person.positions[person.in_mask])
        model = segmentation.IntensityModel.fit(values, priors, segmentation.ATLAS_SCAN_MM)
        posteriors = model.posteriors(values, priors)
        true = (priors.classes == CLASS_OF[person.truth[person.in_mask]]) & (posteriors > 0)
        kept = np.flatnonzero(true.any(axis=0) & (priors.probabilities[1] > 0))[::11]
        size = np.full((1, len(kept)), model.ventricles)
        parts.append((priors.classes[:, kept], np.log(posteriors[:, kept] + 1e-20), true[:, kept], size))
    classes, logs, true, sizes = (np.hstack(rows) for rows in zip(*parts, strict=True))

    def loss(weights):
        intercepts, slopes = weights.reshape(2, -1)
        fitted = special.log_softmax(logs + intercepts[classes] + slopes[classes] * sizes, axis=0)
        errors = np.exp(fitted) - true
        gradient = [np.bincount(classes.ravel(), (errors * x).ravel(), len(CLASSES)) for x in (1, sizes)]
        # The penalty settles the constant that could be added to every class.
        return weights @ weights - fitted[true].sum(), np.concatenate(gradient) + 2 * weights

    fit = optimize.minimize(
        loss, np.zeros(2 * len(CLASSES)), jac=True, options={"maxiter": 80}, method="L-BFGS-B"
    )
    return fit.x[len(CLASSES) :].round(3)


def in_parallel(function, items, description):
    results = Parallel(-1, return_as="generator")(map(delayed(function), items))
    return list(track(results, description, len(items)))


def read_scans(cohort):
    pairs = list(zip(cohort.files("t1w"), cohort.files("truth"), strict=True))
    return in_parallel(lambda pair: LabelledScan(*pair), pairs, "Preprocessing")


def fit_atlas(scans, rounds=ROUNDS):
    atlas = None
    for number in range(rounds + 1):
        people = in_parallel(partial(LabelledScan.labelled_voxels, atlas=atlas), scans, f"Round {number}")
        atlas = average(people)
    return replace(atlas, ventricle_slopes=ventricle_slopes(atlas, people))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("-o", "--out", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    write_brain_atlas(arguments.out, fit_atlas(read_scans(read_cohort(arguments.table))))
