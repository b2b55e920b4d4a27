"""The segmentation against labels that its atlas has not seen, its norms, and its cost beside SAMSEG.

For SAMSEG, which needs NumPy 1, make an environment of its own with `pip install samseg "numpy<2"`, and set
FRUGAL_SAMSEG to its `run_samseg`. The labels' protocol is the one that our atlas follows, and not SAMSEG's,
which favours us.
"""

import os
import resource
import subprocess
import sys
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd
from harness import ROOT, TINY, accuracy, cost, main, peak_mb, real_data, run_frugal, size, skip
from real_patients import QUIET, preprocessed

import frugal_cli
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.mri.anat.nomenclature import CLASSES, CORTEX, GYRI
from frugal_cli.mri.anat.segmentation import segment_structures
from frugal_cli.runtime.grid import voxel_positions

# The workers that fit an atlas must find its modules too.
sys.path.append(str(ROOT / "pipelines/atlas"))
from dlmuse import CLASS_OF
from fit import fit_atlas, in_parallel, read_scans

# The ventricle, thalamus, caudate, putamen, pallidum, hippocampus and amygdala, as places in CLASSES.
DEEP = [place for place, one in enumerate(CLASSES) if one.left in (4, 10, 11, 12, 13, 17, 18)]
AGE_BANDS = {"under 35": (0, 35), "35 to 60": (35, 60), "over 60": (60, 200)}


def classes_of(labels):
    """FreeSurfer's numbers as places in CLASSES."""
    places = np.zeros(max(labels.max(), 3000) + 1, np.uint8)
    for place, one in [*enumerate(CLASSES), *((CLASSES.index(CORTEX), one) for one in GYRI)]:
        places[[one.left, one.right]] = place
    return places[labels]


def agreement(labels, truth):
    """By class, with both sides as one: the Dice overlap, our voxels, and the truth's."""
    ours, theirs = classes_of(labels), CLASS_OF[truth]
    both, *sizes = (
        np.bincount(one.ravel(), minlength=len(CLASSES)) for one in (ours[ours == theirs], ours, theirs)
    )
    return np.array([2 * both / np.maximum(sum(sizes), 1), *sizes])


def labels_in(path):
    return np.asarray(nib.load(path).dataobj).astype(np.int32)


def record(name, scores, *, dice, cortex, correlation):
    """`scores` are each scan's `agreement`. A few scans say nothing of a correlation."""
    overlaps, ours, theirs = np.moveaxis(scores, 1, 0)

    def by_name(values):
        return {
            CLASSES[place].words.replace(" ", "_"): value for place, value in zip(DEEP, values, strict=True)
        }

    accuracy(
        f"{name}: mean Dice", overlaps[:, DEEP].mean(), at_least=dice, **by_name(overlaps[:, DEEP].mean(0))
    )
    accuracy("  Dice of the cortex", overlaps[:, CLASSES.index(CORTEX)].mean(), at_least=cortex)
    if not TINY:
        r = [np.corrcoef(ours[:, place], theirs[:, place])[0, 1] for place in DEEP]
        accuracy("  mean correlation of volumes", np.mean(r), at_least=correlation, **by_name(r))
        accuracy("  lowest correlation", min(r), at_least=0.6)


def record_manual(scans, scores):
    record("OASIS, manual labels", scores, dice=0.85, cortex=0.88, correlation=0.85)
    volumes = dict(zip(scans, scores[:, 1:, DEEP], strict=True))
    if changes := [
        abs(own / volumes[name[:-6]] - 1) for name, own in volumes.items() if name.endswith("rescan")
    ]:
        ours, theirs = 100 * np.mean(changes, axis=(0, 2))
        accuracy("  change in a rescan, %", ours, at_most=1.5, manual_labels=theirs)


def manual_labels(_):
    cohort = preprocessed("oasis")
    scores = [agreement(labels_in(one.segmentation), labels_in(one.truth)) for one in cohort.itertuples()]
    record_manual(cohort.participant_id, np.array(scores))


def agreement_with(atlas, scan):
    brain, labels = scan.brain, np.zeros(scan.truth.shape, int)
    voxels = voxel_positions(brain.t1w.grid, brain.mask), brain.t1w.data[brain.mask]
    labels[brain.box][brain.mask] = segment_structures(
        brain, scan.to_template, atlas, brain.t1w.grid, *voxels
    ).labels
    return agreement(labels, scan.truth)


def left_out(_):
    """An atlas of each half of the scans labels the other half."""
    cohort = read_cohort(real_data() / "ixi-labels")
    scans, scores = read_scans(cohort.take(range(size(len(cohort), 14)))), []
    for fitted, tested in size(
        [(scans[::2], scans[1::2]), (scans[1::2], scans[::2])], [(scans[1:], scans[:1])]
    ):
        scores += in_parallel(
            partial(agreement_with, fit_atlas(fitted, rounds=size(2, 1))), tested, "Segmenting"
        )
    record("IXI, left out", np.array(scores), dice=size(0.89, 0.8), cortex=size(0.88, 0.7), correlation=0.92)


def structures_against(controls, subjects, folder):
    options = {"features": "t1w", "spatial": True, "settings": frugal_cli.Settings(html=False, force=True)}
    model = frugal_cli.fit_reference(controls, folder / "model", **options).folder
    maps = frugal_cli.detect(model, subjects, folder / "maps", settings=QUIET).folder
    return (
        pd.read_table(maps / "structures.tsv").dropna(subset="z").merge(subjects[["participant_id", "age"]])
    )


def norms(folder):
    """Each fifth of the healthy people against the others. --tiny has too few of them for a target."""
    people, folds = preprocessed("ixi-ages")[: size(None, 5)], size(5, 1)
    tables = [people[fold::5] for fold in range(folds)]
    found = pd.concat(structures_against(people.drop(one.index), one, folder) for one in tables)
    outside = ~found.centile.between(2.5, 97.5)
    for name, ages in size(AGE_BANDS, {"of any age": (0, 200)}).items():
        share = 100 * outside[found.age.between(*ages, "left")].mean()
        accuracy(
            f"Healthy, {name}: % outside the central 95%", share, **size({"at_least": 4, "at_most": 7}, {})
        )
    significant = found.groupby("participant_id").p_corrected.min() < 0.05
    accuracy("Healthy: % with a significant structure", 100 * significant.mean(), at_most=8)
    if not TINY:
        others = preprocessed("oasis")
        found = structures_against(people, others[others.participant_id.str.startswith("OAS10117")], folder)
        ventricles = found[
            found.structure.str.endswith("Lateral-Ventricle") & (found.measure == "volume_mm3")
        ]
        accuracy("60 ml of ventricles at 25: largest corrected p", ventricles.p_corrected.max(), at_most=0.05)


def beside_samseg(folder):
    if not (samseg := os.environ.get("FRUGAL_SAMSEG")):
        return skip("SAMSEG", "set FRUGAL_SAMSEG to the run_samseg of an environment that has it")
    scan, truth = (real_data() / f"oasis/OAS10080_{kind}.nii.gz" for kind in ("T1w", "dseg"))
    (folder / "scan.tsv").write_text(f"participant_id\tt1w\none\t{scan}\n")
    # The first run fills the kernel cache.
    for _ in range(2):
        report = run_frugal("preprocess", folder / "scan.tsv", "--no-atlas", "-j", 1, out=folder / "ours")[1]
        whole = run_frugal("examine", scan, "--no-atlas", "-j", 1, out=folder / "examined", html=True)[1]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [samseg, "-i", scan, "-o", folder / "samseg", "--threads", "1"], check=True, capture_output=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    ours, theirs = (
        report["process_cpu_s"],
        after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime,
    )
    cost("A 1 mm T1w: times less CPU than SAMSEG", theirs / ours, at_least=50, cpu_s=ours, peer_s=theirs)
    cost("  peak memory, MB", peak_mb(report), at_most=1000, peer_mb=after.ru_maxrss / 1000)
    cost("  the same for all of examine", theirs / whole["process_cpu_s"], cpu_s=whole["process_cpu_s"])
    files = read_cohort(folder / "ours").files("segmentation")[0], folder / "samseg/seg.mgz"
    ours, theirs = (agreement(labels_in(path), labels_in(truth))[0, DEEP].mean() for path in files)
    return accuracy("  mean Dice against the manual labels", ours, at_least=theirs, peer=theirs)


if __name__ == "__main__":
    main(manual_labels, left_out, norms, beside_samseg)
