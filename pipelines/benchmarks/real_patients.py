"""The main job from raw scans: real lesions, another scanner, and age. Needs FRUGAL_TEST_DATA.

About 150 scans are preprocessed first. --work keeps them for the next run.
"""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import accuracy, main, options, parser, real_data, size
from scipy import ndimage
from sklearn.metrics import average_precision_score

import frugal_cli

QUIET = frugal_cli.Settings(html=False)
SPATIAL = {"features": "t1w", "spatial": True, "settings": QUIET}
LOCAL_CONTROLS = size(10, 3)
AGE_BANDS = [0, 35, 60, 120]
TINY_ROWS = {"ixi-ages": 13, "patients": 1, "second-scanner": 4}
# The lowest mean average precision and Dice. A tiny run has one glioma, and ten controls.
LESION_TARGETS = size(
    {
        ("T1w", "glioma"): (0.62, 0.66),
        ("T1w and FLAIR", "glioma"): (0.9, 0.8),
        ("T1w", "ms"): (0.35, 0.25),
        ("T1w and FLAIR", "ms"): (0.6, 0.54),
    },
    {("T1w", "glioma"): (0.4, 0.4), ("T1w and FLAIR", "glioma"): (0.7, 0.6)},
)
# The lowest average precision on faint lesions, by reference.
FAINT_TARGETS = {"source": 0.45, "local": 0.53, "adapted": 0.61}


def table(path):
    """With each image's path made absolute."""
    rows = pd.read_table(path, dtype={"participant_id": str}).dropna(axis=1, how="all")
    return rows.map(lambda cell: str(path.parent / cell) if str(cell).endswith(".nii.gz") else cell)


def preprocessed(name):
    raw, work = (
        table(real_data() / name / "cohort.tsv")[: size(None, TINY_ROWS[name])],
        options.work.resolve(),
    )
    work.mkdir(parents=True, exist_ok=True)
    (work / f"{name}.tsv").write_text(
        raw.drop(columns="truth", errors="ignore").to_csv(sep="\t", index=False)
    )
    quick = size({}, {"denoise_t1w": False})
    frugal_cli.preprocess(work / f"{name}.tsv", work / name, no_atlas=True, settings=QUIET, **quick)
    done = table(work / name / "cohort.tsv")
    return done.merge(raw[["participant_id", "truth"]]) if "truth" in raw else done


def voxels(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def detected(model, subjects, out, within_subject=None):
    frugal_cli.detect(model, subjects, out, within_subject=within_subject, settings=QUIET)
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
        "precision": average_precision_score(lesion[brain | lesion][::3], scores[brain | lesion][::3]),
        "dice": 2 * np.sum(found & lesion) / (found.sum() + lesion.sum()),
        "elsewhere": found[elsewhere].mean(),
    }


def lesions(work):
    controls, patients = preprocessed("ixi-ages"), preprocessed("patients")
    healthy = controls[::5]
    frugal_cli.fit_reference(controls.drop(healthy.index), work / "model", **SPATIAL)
    found = detected(work / "model", healthy, work / "healthy")
    accuracy("Healthy people with a finding", (found.findings > 0).mean(), at_most=size(0.1, None))
    for name, contrasts in (("T1w", None), ("T1w and FLAIR", "flair")):
        detected(work / "model", patients, work / "lesions", within_subject=contrasts)
        scored = pd.DataFrame([against_truth(work / "lesions", one) for one in patients.itertuples()])
        for group, means in scored.groupby(patients.group).mean().iterrows():
            precision, dice = LESION_TARGETS[name, group]
            accuracy(f"{name}, {group}: average precision", means.precision, at_least=precision)
            accuracy("  Dice", means.dice, at_least=dice)
            accuracy("  share flagged elsewhere", means.elsewhere, at_most=size(0.01, 0.05))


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
    controls, others = preprocessed("ixi-ages"), preprocessed("second-scanner")
    local, tested, rng = others[:LOCAL_CONTROLS], others[LOCAL_CONTROLS:], np.random.default_rng(0)
    marked, truth = tested.copy(), []
    for subject in tested.itertuples():
        image, balls = with_faint_lesions(subject, rng)
        marked.loc[subject.Index, "t1w"] = path = str(work / f"{subject.participant_id}_marked.nii")
        nib.save(image, path)
        truth.append(balls)
    frugal_cli.fit_reference(controls, work / "source", **SPATIAL)
    frugal_cli.fit_reference(local, work / "local", **SPATIAL)
    frugal_cli.fit_reference(local, work / "adapted", adapt=work / "source", settings=QUIET)
    for name, target in FAINT_TARGETS.items():
        found = detected(work / name, tested, work / "unmarked")
        flagged, limit = found.percent_abnormal.median(), None if name == "source" else size(3, None)
        accuracy(f"Another scanner, {name} reference: median percent flagged", flagged, at_most=limit)
        accuracy("  share with a finding", (found.findings > 0).mean(), at_most=size(0.15, None))
        accuracy("  share with a diffuse difference", (found.diffuse_p < 0.05).mean())
        detected(work / name, marked, work / "marked")
        scores = [map_of(work / "marked", one, "score")[voxels(one.mask) > 0] for one in tested.itertuples()]
        precision = average_precision_score(np.concatenate(truth)[::7], np.concatenate(scores)[::7])
        accuracy("  average precision on faint lesions", precision, at_least=size(target, 0.1))


def age(work):
    people, folds = preprocessed("ixi-ages").sort_values("age"), []
    for fold in size(range(4), [1]):
        tested = people[fold::4]
        frugal_cli.fit_reference(people.drop(tested.index), work / "aged", covariates="age,sex", **SPATIAL)
        folds.append(detected(work / "aged", tested, work / f"age-{fold}"))
    found = pd.concat(folds).merge(people[["participant_id", "age"]])
    for band, rows in found.groupby(pd.cut(found.age, AGE_BANDS, right=False), observed=True):
        flagged = rows.percent_abnormal.mean()
        accuracy(f"Ages {band}: percent flagged", flagged, at_most=size(3, None), people=len(rows))
    for column in ("p_corrected", "focal_p", "diffuse_p"):
        share = (found[column] < 0.05).mean()
        accuracy(f"All ages: share with {column} under 0.05", share, at_most=size(0.08, None))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=scratch, help="a folder for the preprocessed scans")
        main(lesions, scanner, age)
