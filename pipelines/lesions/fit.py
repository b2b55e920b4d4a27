"""Fit the lesion rule to healthy T1w scans with simulated lesions: `make -C pipelines lesions WORK=folder`.

It learns from four in five of the IXI scans, and from the first ten of a second scanner. The others are left
for testing. Each lesioned scan is registered and bias-corrected afresh, as a patient's would be, and is then
compared with a random set of other IXI scans. WORK keeps the scans between runs.
"""

import argparse
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from perceptron import fit_perceptron
from scanners import from_another_scanner
from simulation import CSF, with_lesions

import frugal_cli as frugal
from frugal_cli.anomaly.lesions.descriptors import Description, UsualImage
from frugal_cli.anomaly.lesions.neighbourhoods import Neighbourhoods
from frugal_cli.anomaly.lesions.rule import Candidates, LesionRule, sigmoid, size_weights
from frugal_cli.anomaly.scan import Channels, Participant, Scan
from frugal_cli.anomaly.spatial.baseline import zero_filled
from frugal_cli.anomaly.spatial.residuals import learn_variances
from frugal_cli.anomaly.spatial.sampling import standardise
from frugal_cli.io.formats.images import open_image
from frugal_cli.io.state.references import load_reference
from frugal_cli.io.study.atlases import read_template
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.io.study.lesion_rule import SHIPPED, write_lesion_rule
from frugal_cli.mri.anat.brain import extract_brain
from frugal_cli.mri.registration.template import normalise
from frugal_cli.runtime.grid import bounding_box
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.preprocess.scans import read_upright
from frugal_cli.workflows.shared.reference_options import subject_files

# How many lesioned copies each person gives, and in how many guises each is shown without lesions.
COPIES, HEALTHY_COPIES = 5, 2
CONTROLS = (12, 80)
OTHER_SCANNER_SHARE, NO_WARP_SHARE = 0.6, 0.2
# Of each scan, about this many voxels are drawn from the lesions and from the rest.
LESION_VOXELS, OTHER_VOXELS = 1500, 2200
SETTINGS = frugal.Settings(html=False)


@cache
def reference_in(work):
    reference = load_reference(work / "reference")[0]
    return reference, Neighbourhoods(reference.baseline.means.domain)


def sampled(work, scan):
    reference = reference_in(work)[0]
    return standardise(reference.baseline.sampler(scan), reference.mixture.scaling)


def simulate(work, t1w, segmentation, seed):
    """A lesioned scan's values on the reference's domain, and each lesion's voxels there."""
    scan = read_upright(open_image(t1w))
    labels = open_image(segmentation).read_labels(onto=scan.grid)
    labels = np.where((labels == 0) & (scan.data > 0), CSF, labels)
    scan, labels = scan.cropped(box := bounding_box(labels > 0, 6)), labels[box]
    image, lesions = with_lesions(scan.data, labels, scan.grid.spacing, np.random.default_rng(seed))
    scan, template = scan.with_data(image), read_template()
    warps = normalise(template, scan)
    brain = extract_brain(scan, template, warps, None, denoise=False)
    indices = np.flatnonzero(brain.mask.ravel(order="F"))
    values = brain.t1w.data.ravel(order="F")[None, indices]
    nobody, grid = Participant("", "", ""), brain.t1w.grid
    placed = Scan(
        nobody, Channels(("t1w",)), grid, indices, values, None, warps.to_template, warps.from_template
    )
    points = warps.from_template.at(reference_in(work)[1].domain.positions)
    return {
        "values": sampled(work, placed),
        "num": scan.with_data(lesions).at(points, order=0).astype(np.uint8),
    }


@dataclass(frozen=True)
class Example:
    """One scan to learn from. `person` is its row among the controls, if it has one."""

    work: Path
    file: Path
    person: int | None
    seed: int

    def _among_others(self, rng):
        """The means and variances of a random set of the other controls."""
        means = reference_in(self.work)[0].baseline.means
        everyone = np.load(self.work / "residuals.npy", mmap_mode="r")
        others = [row for row in range(len(everyone)) if row != self.person]
        size = int(np.exp(rng.uniform(*np.log(CONTROLS))) * 1.5)
        residuals = everyone[np.sort(rng.permutation(others)[:size])]
        counts = np.maximum(np.sum(~np.isnan(residuals), axis=0, dtype=np.float32), 1)
        shift = zero_filled(residuals).sum(axis=0) / counts
        means = replace(means, mean=means.mean + shift, counts=counts)
        from_others = ((one - shift)[None] * counts / np.maximum(counts - 1, 1) for one in residuals)
        return means, learn_variances(means, from_others)

    def described(self):
        """Its description, which of its voxels are in a lesion, and each voxel's weight."""
        rng, saved, around = np.random.default_rng(self.seed), np.load(self.file), reference_in(self.work)[1]
        (means, variances), values = self._among_others(rng), saved["values"]
        if rng.random() < OTHER_SCANNER_SHARE:
            white = np.nanquantile(values[0], 0.85)
            values[0] = white * from_another_scanner(values[0] / white, around, rng)
        residual, precision = means.residual(values), variances.precision
        anatomy = (residual * np.sqrt(precision))[1 : 1 if rng.random() < NO_WARP_SHARE else None]
        usual = UsualImage(around, means.mean[0], means.covered[0])
        lesions = saved["num"] if "num" in saved else np.zeros(len(around.domain), int)
        sizes_mm3 = np.bincount(lesions)[lesions] * around.domain.grid.voxel_mm3
        weights = np.where(lesions > 0, size_weights(sizes_mm3), 1)
        return Description(usual, residual[0], precision[0], anatomy), lesions > 0, weights

    def _draw(self, labels, weights, interest):
        """Importance sampling: the chosen voxels, their labels, and weights that undo the choice."""
        odds = np.where(labels, weights**2, interest)
        wanted = np.array([OTHER_VOXELS, LESION_VOXELS]) / (np.bincount(labels, odds, 2) + 1e-9)
        chance = np.minimum(odds * wanted[labels.view(np.uint8)], 1)
        chosen = np.flatnonzero(np.random.default_rng(self.seed).random(len(chance)) < chance)
        return chosen, labels[chosen], weights[chosen] / chance[chosen]

    def for_proposer(self):
        description, labels, weights = self.described()
        unusual = np.minimum(np.abs(description.residual) * np.sqrt(description.precision), 4)
        smooth = description.usual.around.domain.smooth
        interest = (0.1 + smooth(zero_filled(unusual), 2) ** 3 + 4 * smooth(labels, 3)) * ~np.isnan(unusual)
        chosen, *rest = self._draw(labels & ~np.isnan(unusual), weights, interest)
        return description.voxels[:, chosen].T, *rest

    def for_judge(self, proposer):
        description, labels, weights = self.described()
        found = Candidates.proposed(proposer, description)
        interest = 0.03 + sigmoid(found.support[:, 0]) ** 1.5
        chosen, *rest = self._draw(labels[found.voxels], weights[found.voxels], interest)
        return found.inputs(description, chosen), *rest


def in_parallel(function, items, description):
    results = Parallel(-1, return_as="generator")(map(delayed(function), items))
    return list(track(results, description, len(items)))


def prepare(data, work):
    """Preprocess the people, fit the reference whose domain they share, and simulate what is missing."""
    ixi, second = (read_cohort(data / name / "cohort.tsv") for name in ("ixi-ages", "second-scanner"))
    controls, people = [name for row, name in enumerate(ixi.ids) if row % 5], []
    for name, cohort, ids in (("controls", ixi, controls), ("second", second, second.ids[:10])):
        frugal.preprocess(cohort.path, work / name, participant_label=ids, no_atlas=True, settings=SETTINGS)
        people.append(read_cohort(work / name).with_labels(ids))
    if not (work / "reference").exists():
        frugal.fit_reference(work / "controls", work / "reference", spatial=True, settings=SETTINGS)
    reference, folder = reference_in(work)[0], work / "examples"
    subjects = [one for cohort in people for one in subject_files(reference.options, cohort)]
    segmentations = [path for cohort in people for path in cohort.files("segmentation")]
    folder.mkdir(exist_ok=True)

    def make(task):
        copy, row = task
        if (file := folder / f"{subjects[row].id}_{copy}.npz").exists():
            return
        if copy == "healthy":
            np.savez(file, values=sampled(work, subjects[row].read()))
        else:
            np.savez(file, **simulate(work, subjects[row].images["t1w"], segmentations[row], (copy, row)))

    copies = [*range(COPIES), *["healthy"] * HEALTHY_COPIES]
    in_parallel(
        make, [(copy, row) for copy in dict.fromkeys(copies) for row in range(len(subjects))], "Simulating"
    )
    healthy = (np.load(folder / f"{one.id}_healthy.npz")["values"] for one in subjects[: len(controls)])
    np.save(work / "residuals.npy", [reference.baseline.means.residual(values) for values in healthy])
    files = [(folder / f"{one.id}_{copy}.npz", row) for copy in copies for row, one in enumerate(subjects)]
    return [Example(work, file, row, seed) for seed, (file, row) in enumerate(files)]


def fit_rule(examples):
    def gathered(function, description):
        return map(np.concatenate, zip(*in_parallel(function, examples, description), strict=True))

    proposer = fit_perceptron(*gathered(Example.for_proposer, "Describing voxels"), units=24, epochs=6)
    candidates = gathered(lambda example: example.for_judge(proposer), "Describing candidates")
    return LesionRule(proposer, fit_perceptron(*candidates, units=64, epochs=10))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("-o", "--out", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    write_lesion_rule(arguments.out, fit_rule(prepare(arguments.data, arguments.work.resolve())))
