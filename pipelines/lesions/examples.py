"""The scans that the lesion rule learns from, as values on a reference's domain. A folder keeps them."""

from functools import cache

import numpy as np
from joblib import Parallel, delayed
from simulation import CSF, with_lesions, with_spots

import frugal_cli as frugal
from frugal_cli.anomaly.lesions.neighbourhoods import Neighbourhoods
from frugal_cli.anomaly.scan import Channels, Participant, Scan
from frugal_cli.anomaly.spatial.baseline import zero_filled
from frugal_cli.anomaly.spatial.sampling import standardise
from frugal_cli.io.formats.images import open_image
from frugal_cli.io.state.references import load_reference
from frugal_cli.io.study.atlases import read_template
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.mri.anat.brain import extract_brain
from frugal_cli.mri.registration.template import normalise
from frugal_cli.runtime.grid import bounding_box, to_volume
from frugal_cli.runtime.progress import track
from frugal_cli.workflows.preprocess.scans import read_upright
from frugal_cli.workflows.shared.reference_options import subject_files

HEALTHY, PHANTOMS = "healthy", 40
SETTINGS = frugal.Settings(html=False)


def in_parallel(function, items, description):
    results = Parallel(-1, return_as="generator")(map(delayed(function), items))
    return list(track(results, description, len(items)))


@cache
def reference_in(folder):
    reference = load_reference(folder / "reference")[0]
    return reference, Neighbourhoods(reference.baseline.means.domain)


def _sampled(folder, scan):
    reference = reference_in(folder)[0]
    return standardise(reference.baseline.sampler(scan), reference.mixture.scaling)


def _lesioned_scan(folder, subject, rng):
    """It is registered and bias-corrected afresh, as a patient's would be."""
    scan = read_upright(open_image(subject.images["t1w"]))
    labels = open_image(subject.structures.images["segmentation"]).read_labels(onto=scan.grid)
    labels = np.where((labels == 0) & (scan.data > 0), CSF, labels)
    scan, labels = scan.cropped(box := bounding_box(labels > 0, 6)), labels[box]
    image, lesions = with_lesions(scan.data, labels, scan.grid.spacing, rng)
    scan, template = scan.with_data(image), read_template()
    fit = normalise(template, scan)
    brain = extract_brain(scan, template, fit, None, denoise=False)
    indices = np.flatnonzero(brain.mask.ravel(order="F"))
    voxels = brain.t1w.grid, indices, brain.t1w.data.ravel(order="F")[None, indices]
    placed = Scan(
        Participant("", "", ""), Channels(("t1w",)), *voxels, None, fit.to_template, fit.from_template
    )
    points = fit.from_template.at(reference_in(folder)[1].domain.positions)
    return _sampled(folder, placed), scan.with_data(lesions).at(points, order=0).astype(np.uint8)


def _lesioned_phantom(folder, subject, rng):
    values, domain = _sampled(folder, subject.read()), reference_in(folder)[1].domain
    images = np.array([to_volume(row, domain.indices, domain.grid) for row in zero_filled(values)])
    images, lesions = with_spots(images, domain.grid.spacing, rng)
    on_domain = np.array([image.ravel(order="F")[domain.indices] for image in (*images, lesions)])
    return np.where(np.isnan(values), values, on_domain[:-1]), on_domain[-1].astype(np.uint8)


def _files(folder, controls, others, lesioned, copies):
    """Each file, with its person's row among the `controls` and then the `others`."""
    if not (folder / "reference").exists():
        frugal.fit_reference(controls.path, folder / "reference", spatial=True, settings=SETTINGS)
    reference = reference_in(folder)[0]
    subjects = [
        one for own in (controls, *others) for one in subject_files(reference.options, own, "structures")
    ]
    (folder / "examples").mkdir(exist_ok=True)

    def file(copy, row):
        return folder / "examples" / f"{subjects[row].id}_{copy}.npz"

    def make(task):
        copy, row = task
        if copy == HEALTHY:
            np.savez(file(*task), values=_sampled(folder, subjects[row].read()))
        else:
            values, lesions = lesioned(folder, subjects[row], np.random.default_rng(task))
            np.savez(file(*task), values=values, lesions=lesions)

    tasks = [(copy, row) for copy in copies for row in range(len(subjects))]
    in_parallel(make, [task for task in dict.fromkeys(tasks) if not file(*task).exists()], "Simulating")
    healthy = (np.load(file(HEALTHY, row))["values"] for row in range(len(controls)))
    np.save(folder / "residuals.npy", [reference.baseline.means.residual(values) for values in healthy])
    return [(file(copy, row), row) for copy, row in tasks]


def real_scans(data, folder, split):
    """Four in five of the IXI scans, and ten of a second scanner. `split`, from 0 to 2, says which."""
    ixi, second = (read_cohort(data / name / "cohort.tsv") for name in ("ixi-ages", "second-scanner"))
    chosen = [name for row, name in enumerate(ixi.ids) if row % 5 != split], second.ids[10 * split :][:10]
    people = []
    for name, cohort, ids in zip(("controls", "second"), (ixi, second), chosen, strict=True):
        frugal.preprocess(cohort.path, folder / name, participant_label=ids, no_atlas=True, settings=SETTINGS)
        people.append(read_cohort(folder / name).with_labels(ids))
    return _files(folder, people[0], people[1:], _lesioned_scan, [*range(5), HEALTHY, HEALTHY])


def phantoms(folder):
    """No real cohort has FA and MD, so those of `frugal simulate` show the rule their contrast and noise."""
    if not (folder / "cohort").exists():
        settings = frugal.Settings(html=False, seed=1000)
        frugal.simulate(folder / "cohort", controls=PHANTOMS, patients=1, settings=settings)
    return _files(
        folder, read_cohort(folder / "cohort" / "controls.tsv"), [], _lesioned_phantom, [0, HEALTHY]
    )
