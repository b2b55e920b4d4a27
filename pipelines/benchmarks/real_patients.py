"""The main job from raw scans: real lesions, another scanner, and age. Needs FRUGAL_TEST_DATA.

    real_patients.py [--work FOLDER] [lesions] [scanner] [age]

About 150 scans are preprocessed first. --work keeps them for the next run.
"""

import argparse
import os
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import show, skip
from scipy import ndimage
from sklearn.metrics import average_precision_score

import frugal_cli

QUIET = frugal_cli.Settings(html=False)
SPATIAL = {"features": "t1w", "spatial": True, "settings": QUIET}
LOCAL_CONTROLS = 10
AGE_BANDS = [0, 35, 60, 120]


def table(path):
    """With each image's path made absolute."""
    rows = pd.read_table(path, dtype={"participant_id": str}).dropna(axis=1, how="all")
    return rows.map(lambda cell: str(path.parent / cell) if str(cell).endswith(".nii.gz") else cell)


def preprocessed(name, work):
    raw = table(Path(os.environ["FRUGAL_TEST_DATA"]).resolve() / name / "cohort.tsv")
    (work / f"{name}.tsv").write_text(
        raw.drop(columns="truth", errors="ignore").to_csv(sep="\t", index=False)
    )
    frugal_cli.preprocess(work / f"{name}.tsv", work / name, no_atlas=True, settings=QUIET)
    done = table(work / name / "cohort.tsv")
    return done.merge(raw[["participant_id", "truth"]]) if "truth" in raw else done


def voxels(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def detected(model, subjects, out, **options):
    frugal_cli.detect(model, subjects, out, settings=QUIET, **options)
    return pd.read_table(out / "subjects.tsv", dtype={"participant_id": str})


def map_of(out, subject, kind):
    return voxels(out / subject.participant_id / f"{subject.participant_id}_{kind}.nii.gz")


def against_truth(out, patient):
    """A lesion's voxels outside the brain mask count as missed. "Elsewhere" is over 5 mm from it."""
    lesion, brain = voxels(patient.truth) > 0, voxels(patient.mask) > 0
    scores, found = map_of(out, patient, "focal_score"), map_of(out, patient, "focal") > 0
    elsewhere = brain & (
        ndimage.distance_transform_edt(~lesion, nib.load(patient.truth).header.get_zooms()) > 5
    )
    return {
        "average precision": average_precision_score(
            lesion[brain | lesion][::3], scores[brain | lesion][::3]
        ),
        "Dice": 2 * np.sum(found & lesion) / (found.sum() + lesion.sum()),
        "share flagged elsewhere": found[elsewhere].mean(),
    }


def lesions(work):
    controls, patients = preprocessed("ixi-ages", work), preprocessed("patients", work)
    healthy = controls[::5]
    frugal_cli.fit_reference(controls.drop(healthy.index), work / "model", **SPATIAL)
    found = detected(work / "model", healthy, work / "healthy")
    show("Healthy people with a finding", (found.findings > 0).mean(), at_most=0.1)
    for name, contrasts in (("T1w", None), ("T1w and FLAIR", "flair")):
        detected(work / "model", patients, work / "lesions", within_subject=contrasts)
        scored = pd.DataFrame([against_truth(work / "lesions", one) for one in patients.itertuples()])
        for group, means in scored.groupby(patients.group).mean().iterrows():
            for metric, value in means.items():
                show(f"{name}, {group}: {metric}", value)


def with_faint_lesions(subject, rng):
    """Four balls of 8 mm radius in deep tissue, 12% darker; and which voxels of the mask they hold."""
    image, brain = nib.load(subject.t1w), voxels(subject.mask) > 0
    values, mm = voxels(subject.t1w), image.header.get_zooms()
    deep = np.flatnonzero((values > 0.8) & (ndimage.distance_transform_edt(brain, mm) > 12))
    elsewhere = np.ones(brain.shape, bool)
    elsewhere.flat[rng.choice(deep, 4)] = False
    balls = ndimage.distance_transform_edt(elsewhere, mm) <= 8
    return nib.Nifti1Image(values * (1 - np.float32(0.12) * balls), image.affine), balls[brain]


def scanner(work):
    controls, others = preprocessed("ixi-ages", work), preprocessed("second-scanner", work)
    local, tested, rng = others[:LOCAL_CONTROLS], others[LOCAL_CONTROLS:], np.random.default_rng(0)
    marked, truth = tested.copy(), []
    for subject in tested.itertuples():
        image, balls = with_faint_lesions(subject, rng)
        marked.loc[subject.Index, "t1w"] = path = str(work / f"{subject.participant_id}_marked.nii")
        nib.save(image, path)
        truth.append(balls)
    frugal_cli.fit_reference(controls, work / "distant", **SPATIAL)
    frugal_cli.fit_reference(local, work / "local", **SPATIAL)
    frugal_cli.fit_reference(local, work / "adapted", adapt=work / "distant", settings=QUIET)
    for name in ("distant", "local", "adapted"):
        found = detected(work / name, tested, work / "unmarked")
        show(f"Another scanner, {name} reference: median percent flagged", found.percent_abnormal.median())
        show("  share with a finding", (found.findings > 0).mean(), at_most=0.15)
        show("  share with a diffuse difference", (found.diffuse_p < 0.05).mean())
        detected(work / name, marked, work / "marked")
        scores = [map_of(work / "marked", one, "score")[voxels(one.mask) > 0] for one in tested.itertuples()]
        precision = average_precision_score(np.concatenate(truth)[::7], np.concatenate(scores)[::7])
        show("  average precision on faint lesions", precision)


def age(work):
    people, folds = preprocessed("ixi-ages", work).sort_values("age"), []
    for fold in range(4):
        tested = people[fold::4]
        frugal_cli.fit_reference(people.drop(tested.index), work / "aged", covariates="age,sex", **SPATIAL)
        folds.append(detected(work / "aged", tested, work / f"age-{fold}"))
    found = pd.concat(folds).merge(people[["participant_id", "age"]])
    for band, rows in found.groupby(pd.cut(found.age, AGE_BANDS, right=False), observed=True):
        show(f"Ages {band}: percent flagged", rows.percent_abnormal.mean(), detail=f"{len(rows)} people")
    for column in ("p_corrected", "focal_p", "diffuse_p"):
        show(f"All ages: share with {column} under 0.05", (found[column] < 0.05).mean(), at_most=0.08)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path)
    parser.add_argument("trials", nargs="*")
    args, trials = parser.parse_args(), {"lesions": lesions, "scanner": scanner, "age": age}
    if "FRUGAL_TEST_DATA" not in os.environ:
        return skip("Real patients", "FRUGAL_TEST_DATA is not set")
    with tempfile.TemporaryDirectory() as scratch:
        work = (args.work or Path(scratch)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        for name in args.trials or trials:
            trials[name](work)
    return None


if __name__ == "__main__":
    main()
