"""Whole studies from raw scans: morphometry of age, and the mapping of lesions. Needs FRUGAL_TEST_DATA."""

import numpy as np
import pandas as pd
from harness import accuracy, cost, main, peak_mb, real_data, run_frugal, size
from real_patients import QUIET, table, voxels

import frugal_cli
from frugal_cli.io.study.atlases import read_template
from frugal_cli.runtime.grid import voxel_positions

AGE_TEST = {"feature": "gm", "test": "age", "covariates": "sex,head_size_mm3", "smooth": 8}
PERMUTATIONS, SHUFFLES = size((1000, 40), (100, 1))
REGION_MM = 15


def raw(folder, *names, rows):
    people = pd.concat(table(real_data() / name / "cohort.tsv") for name in names)
    people = people[people.group == "glioma"] if "group" in people else people
    people[:rows].to_csv(folder / "raw.tsv", sep="\t", index=False)
    return folder / "raw.tsv"


def record_morphometry(scans, folder):
    steps = [run_frugal("preprocess", scans, "--no-atlas", "--template-space", out=folder / "cohort")[1]]
    listed, flags = (
        folder / "cohort/cohort_template.tsv",
        [f"--{key}={value}" for key, value in AGE_TEST.items()],
    )
    steps.append(run_frugal("permtest", listed, *flags, "--tfce", out=folder / "age")[1])
    people, minutes = table(listed), sum(step["resources"]["cpu_s"] for step in steps) / 60
    cost(f"Morphometry of {len(people)} raw scans: CPU minutes", minutes, test_s=steps[1]["process_cpu_s"])
    cost("  peak memory of all processes, MB", max(map(peak_mb, steps)))
    t, p = (voxels(folder / "age" / f"{name}.nii.gz") for name in ("stat", "p_fwe"))
    falling = np.sum((p < 0.05) & (t < 0)) / steps[1]["metrics"]["sites"]
    accuracy("  share of the mask where grey matter falls with age", falling, at_least=size(0.2, None))
    totals = np.array([voxels(path).sum() * 8 / 1000 for path in people.gm])
    errors = totals / table(folder / "cohort/quality.tsv").grey_ml - 1
    accuracy("  largest error of a subject's grey matter, %", 100 * errors.abs().max(), at_most=2)

    def finds_anything(seed):
        shuffled = people.assign(age=np.random.default_rng(seed).permutation(people.age))
        report = frugal_cli.permtest(
            shuffled, folder / "null", **AGE_TEST, permutations=PERMUTATIONS, settings=QUIET
        )
        return report.metrics["significant_fwe"] > 0

    found = sum(map(finds_anything, range(SHUFFLES)))
    accuracy(f"  runs that find anything, of {SHUFFLES} with ages shuffled", found, at_most=4)


def morphometry(folder):
    record_morphometry(raw(folder, "ixi-ages", rows=size(None, 6)), folder)


def record_frequency(folder, *sources, settings=QUIET):
    """It returns the gliomas of these `sources` on the template, and their raters' masks there."""
    scans = raw(folder, *sources, rows=size(None, 1))
    maps = frugal_cli.examine(scans, folder / "maps", no_atlas=True, template_space=True, settings=settings)
    people, brain = table(maps.path("cohort_template.tsv")), read_template().brain
    truths, inside = np.array([voxels(path) > 0 for path in people.truth]), brain.data > 0.5
    agreement = np.corrcoef(voxels(maps.path("frequency.nii.gz"))[inside], truths.mean(axis=0)[inside])[0, 1]
    accuracy(
        f"Frequency of lesions in {len(people)} gliomas: r with the raters'",
        agreement,
        at_least=size(0.9, 0.6),
    )
    return people, truths


def lesion_mapping(folder):
    (people, truths), brain = record_frequency(folder, "patients", "more-patients"), read_template().brain
    if len(people) == 1:
        return
    # The score follows the raters' share of a ball, at the place where most patients have a lesion.
    positions = voxel_positions(brain.grid).reshape(*brain.grid.shape, 3)
    overlap = brain.with_data(truths.sum(axis=0)).blurred(REGION_MM).data
    centre = positions.reshape(-1, 3)[overlap.argmax()]
    distances = np.linalg.norm(positions - centre, axis=-1)
    damage = truths[:, distances < REGION_MM].mean(axis=1)
    people["score"] = damage + np.random.default_rng(0).normal(0, 0.25 * damage.std(), len(people))
    options = {"feature": "focal", "test": "score", "covariates": "lesion_volume", "min_overlap": 3}
    test = frugal_cli.permtest(people, folder / "symptom", **options, settings=QUIET)
    peak, significant = test.load("peaks").iloc[0], voxels(test.path("p_fwe.nii.gz")) < 0.05
    apart = np.linalg.norm(peak[["x_mm", "y_mm", "z_mm"]].to_numpy(float) - centre)
    accuracy("  peak of a score's map: mm from its region's centre", apart, at_most=REGION_MM)
    accuracy("  its family-wise p", peak.p_fwe, at_most=0.05, significant_voxels=significant.sum())
    accuracy("  share of the region that is significant", significant[distances < REGION_MM].mean())


if __name__ == "__main__":
    main(morphometry, lesion_mapping)
