"""The main job from raw scans: real and added lesions, other scanners, and age. Needs FRUGAL_TEST_DATA.

About 170 scans are preprocessed first. --work keeps them for the next run.
"""

import functools
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import KEPT, accuracy, main, options, parser, real_data, size
from matplotlib.figure import Figure
from nibabel.processing import resample_from_to
from scipy import ndimage
from sklearn.metrics import average_precision_score

import frugal_cli
from frugal_cli.anomaly.scan import Measured
from frugal_cli.anomaly.structures.curves import centile_curves
from frugal_cli.io.state.references import load_reference

QUIET = frugal_cli.Settings(html=False)
SPATIAL = {"features": "t1w", "spatial": True, "settings": QUIET}
LOCAL_CONTROLS = size(10, 3)
AGE_BANDS = [0, 35, 60, 120]
TINY_ROWS = {"ixi-ages": 13, "patients": 1, "second-scanner": 4, "oasis": 1}
# The defaults were chosen on both sets. The manual's figures are those of tuning/outlines.py.
PATIENTS = size(("patients", "more-patients"), ("patients",))
# The lowest Dice and share of lesions found, and the most false pieces. A tiny run has one glioma.
LESION_TARGETS = size(
    {
        ("T1w", "glioma"): (0.65, None, None),
        ("T1w and FLAIR", "glioma"): (0.85, None, 2),
        ("T1w", "ms"): (0.2, 0.15, None),
        ("T1w and FLAIR", "ms"): (0.55, 0.5, 8),
    },
    {("T1w", "glioma"): (0.4, None, None), ("T1w and FLAIR", "glioma"): (0.6, None, None)},
)
DIAMETERS_MM, CHANGES = size(((4, 6, 10, 16), (-0.05, -0.1, -0.2, -0.3, 0.2)), ((16,), (-0.3,)))
TOUCHING = np.ones((3, 3, 3))
# The lowest average precision on faint lesions, by reference.
FAINT_TARGETS = {"source": 0.45, "local": 0.53, "adapted": 0.61}


def table(path):
    """With each image's path made absolute."""
    rows = pd.read_table(path, dtype={"participant_id": str}).dropna(axis=1, how="all")
    return rows.map(lambda cell: str(path.parent / cell) if str(cell).endswith(".nii.gz") else cell)


def kept(name):
    """Scripts that import this one have no --work."""
    return getattr(options, "work", KEPT).resolve() / name


def preprocessed(name):
    raw = table(real_data() / name / "cohort.tsv")[: size(None, TINY_ROWS.get(name))]
    scans, quick = raw.drop(columns="truth", errors="ignore"), size({}, {"denoise_t1w": False})
    frugal_cli.preprocess(scans, kept(name), no_atlas=True, settings=QUIET, **quick)
    done = table(kept(name) / "cohort.tsv")
    return done.merge(raw[["participant_id", "truth"]]) if "truth" in raw else done


def voxels(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def detected(model, subjects, out, within_subject=None):
    frugal_cli.detect(model, subjects, out, within_subject=within_subject, settings=QUIET)
    return pd.read_table(out / "subjects.tsv", dtype={"participant_id": str})


def map_of(out, subject, kind):
    return voxels(out / subject.participant_id / f"{subject.participant_id}_{kind}.nii.gz")


def dice(found, lesion):
    return 2 * np.sum(found & lesion) / (found.sum() + lesion.sum())


def brightest(patient, share):
    """The plain baseline: that share of the FLAIR's voxels, smoothed."""
    flair, brain = np.nan_to_num(voxels(patient.flair)), voxels(patient.mask) > 0
    bright, mm = (
        brain & (flair > np.quantile(flair[brain], 1 - share)),
        nib.load(patient.flair).header.get_zooms(),
    )
    return ndimage.gaussian_filter(bright.astype(np.float32), 1 / np.array(mm)) > 0.5


class RatersMask:
    """A lesion of 30 mm³ or more is found if a tenth of it is. A false piece is over 5 mm from any lesion."""

    def __init__(self, patient):
        image = nib.load(patient.t1w)
        mm = np.array(image.header.get_zooms())
        self.lesion = resample_from_to(nib.load(patient.truth), image, 0, "nearest").get_fdata() > 0.5
        self.pieces = ndimage.label(self.lesion, TOUCHING)[0][self.lesion]
        self.sizes = np.bincount(self.pieces)
        self.counted = self.sizes * mm.prod() >= 30
        self.near = ndimage.distance_transform_edt(~self.lesion, mm) <= 5

    def agreement(self, numbers):
        """With a map of the findings' numbers."""
        found = numbers > 0
        hits = np.bincount(self.pieces, found[self.lesion])
        return {
            "dice": dice(found, self.lesion),
            "volume_error": abs(found.sum() / self.sizes.sum() - 1),
            "lesions_found": np.mean((hits >= self.sizes / 10)[self.counted]),
            "false_pieces": numbers.max() - len(np.unique(numbers[found & self.near])),
        }


def against_truth(out, patient):
    truth, plain = RatersMask(patient), brightest(patient, 0.02 if patient.group == "ms" else 0.05)
    return truth.agreement(map_of(out, patient, "findings")) | {"threshold_dice": dice(plain, truth.lesion)}


@functools.cache
def model(name="model"):
    """From the four in five IXI scans that the lesion rule learnt from."""
    controls = preprocessed("ixi-ages")
    return frugal_cli.fit_reference(controls.drop(controls.index[::5]), kept(name), **SPATIAL)


def record_lesions(model, source, work):
    patients = preprocessed(source)
    for name, contrasts in (("T1w", None), ("T1w and FLAIR", "flair")):
        detected(model, patients, work / "lesions", within_subject=contrasts)
        scored = pd.DataFrame([against_truth(work / "lesions", one) for one in patients.itertuples()])
        for group, rows in scored.groupby(patients.group):
            (least_dice, least_found, most_false), means = LESION_TARGETS[name, group], rows.mean()
            title = f"{source}, {len(rows)} with {group}, {name}: Dice"
            accuracy(title, means.dice, at_least=least_dice, flair_threshold=means.threshold_dice)
            accuracy("  median volume error", rows.volume_error.median())
            accuracy("  lesions found", means.lesions_found, at_least=least_found)
            accuracy("  false pieces", means.false_pieces, at_most=most_false)


def lesions(work):
    for source in PATIENTS:
        record_lesions(model(), source, work)


def healthy(work):
    """The lesion rule has not seen these people, but constants were chosen on the first two groups."""
    groups = {
        "ixi-ages": slice(None, None, 5),
        "second-scanner": slice(LOCAL_CONTROLS, None),
        "oasis": slice(None),
    }
    found = {name: detected(model(), preprocessed(name)[rows], work / name) for name, rows in groups.items()}
    for name, rows in found.items():
        accuracy(f"{name}: scans with a finding, of {len(rows)}", int((rows.findings > 0).sum()))
    accuracy("Share of them all", (pd.concat(found.values()).findings > 0).mean(), at_most=size(0.1, None))


def with_spheres(raw, subject, rng):
    """A raw scan with a sphere of each diameter and change in its white matter, and their voxels."""
    image = nib.load(raw.t1w)
    t1w, mm = image.get_fdata(dtype=np.float32), image.header.get_zooms()
    depth, spheres = (
        ndimage.distance_transform_edt(voxels(subject.tissues) == 2, mm),
        np.zeros(t1w.shape, int),
    )
    places = np.moveaxis(np.indices(t1w.shape, np.float32), 0, -1) * np.float32(mm)
    for number, (diameter, change) in reversed(list(enumerate(product(DIAMETERS_MM, CHANGES), 1))):
        room = np.flatnonzero(depth > min(0.3 * diameter + 1, 4.5, 0.8 * depth.max()))
        distance = np.linalg.norm(places - places.reshape(-1, 3)[rng.choice(room)], axis=-1)
        t1w *= 1 + change * np.clip(0.5 + (diameter / 2 - distance) / 1.5, 0, 1)
        spheres[distance < diameter / 2], depth[distance < diameter + 8] = number, 0
    return nib.Nifti1Image(t1w, image.affine), spheres


def curve(work):
    """The share of spheres found by size and contrast. Each must pass family-wise, as if it were alone."""
    people, found, rng = preprocessed("oasis"), [], np.random.default_rng(0)
    people = people.loc[people.index.repeat(size(2, 1))]
    marked, truths = table(real_data() / "oasis/cohort.tsv").loc[people.index].drop(columns="truth"), []
    marked = marked.reset_index(drop=True).assign(participant_id=[f"draw{n}" for n in range(len(people))])
    for person, subject in zip(marked.itertuples(), people.itertuples(), strict=True):
        image, spheres = with_spheres(person, subject, rng)
        marked.loc[person.Index, "t1w"] = path = str(work / f"{person.participant_id}.nii")
        nib.save(image, path)
        truths.append((np.flatnonzero(spheres), spheres[spheres > 0]))
    frugal_cli.preprocess(marked, work / "marked", no_atlas=True, settings=QUIET)
    findings = frugal_cli.detect(model(), work / "marked", work / "maps", settings=QUIET).load("findings")
    for person, (inside, numbers) in zip(marked.itertuples(), truths, strict=True):
        alone = findings.finding[(findings.participant_id == person.participant_id) & (findings.p_fwe < 0.05)]
        hits = np.isin(map_of(work / "maps", person, "findings").ravel()[inside], alone)
        found.append(np.bincount(numbers, hits)[1:] >= 0.2 * np.bincount(numbers)[1:])
    shares = np.mean(found, axis=0).reshape(len(DIAMETERS_MM), -1)
    for diameter, row in zip(DIAMETERS_MM, shares, strict=True):
        for change, share in zip(CHANGES, row, strict=True):
            accuracy(f"Spheres of {diameter} mm, {change:+.0%}: share found", share)
    if options.figure:
        draw_curve(shares, options.figure)


def draw_curve(shares, path):
    figure = Figure(figsize=(5.6, 3.2), layout="constrained")
    axes = figure.subplots()
    for change, column in zip(CHANGES, shares.T, strict=True):
        style, words = ("o-", "darker") if change < 0 else ("s--", "brighter")
        axes.plot(DIAMETERS_MM, 100 * column, style, label=f"{abs(change):.0%} {words}", clip_on=False)
    axes.set(xlabel="Diameter (mm)", ylabel="Lesions found (%)", xticks=DIAMETERS_MM, ylim=(0, 100))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=130)


def with_faint_lesions(subject, rng):
    """Four balls of 8 mm radius in deep tissue, 12% darker; and which voxels of the mask they hold."""
    image, brain = nib.load(subject.t1w), voxels(subject.mask) > 0
    values, mm = voxels(subject.t1w), image.header.get_zooms()
    deep = np.flatnonzero((values > 0.8) & (ndimage.distance_transform_edt(brain, mm) > 12))
    elsewhere = np.ones(brain.shape, bool)
    elsewhere.flat[rng.choice(deep, 4)] = False
    balls = ndimage.distance_transform_edt(elsewhere, mm) <= 8
    return nib.Nifti1Image(values * (1 - np.float32(0.12) * balls), image.affine), balls[brain]


def record_scanner(local, tested, work):
    controls, rng = preprocessed("ixi-ages"), np.random.default_rng(0)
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


def scanner(work):
    people = preprocessed("second-scanner")
    record_scanner(people[:LOCAL_CONTROLS], people[LOCAL_CONTROLS:], work)


def band_width(model, rows):
    """Half the width of the median volume's central 95%, in percent, for the person of these `rows`."""
    reference = load_reference(model)[0]
    values = dict(zip(zip(rows.structure, rows.measure, strict=True), rows.value, strict=True))
    keys = [(name, "volume_mm3") for name in rows.query("measure == 'volume_mm3'").dropna().structure]
    person, allowance = Measured(values, np.zeros(2)), reference.calibration.allowance
    curves = centile_curves(reference.norms, person, keys, np.array([2.5, 50, 97.5]), allowance)[1]
    low, middle, high = np.median(curves, axis=2).T
    return np.median(50 * (high - low) / middle)


def adapting(work):
    """What local controls add to `builtin`."""
    people = preprocessed("second-scanner")
    local, tested = people[:LOCAL_CONTROLS], people[LOCAL_CONTROLS:]
    frugal_cli.fit_reference(local, work / "adapted", adapt="builtin", settings=QUIET)
    for name, model in (("builtin", "builtin"), ("adapted", work / "adapted")):
        subjects, rows = detected(model, tested, work / "maps"), pd.read_table(work / "maps/structures.tsv")
        z = rows.query("measure == 'volume_mm3'").z.dropna()
        accuracy(f"{name}: volumes outside the central 95%, %", 100 * (z.abs() > 1.96).mean())
        accuracy("  that band, ± %", band_width(model, rows[rows.participant_id == rows.participant_id[0]]))
        accuracy("  measures with a centile", rows.centile.notna().sum() / len(tested))
        accuracy("  people with a significant one", (subjects.abnormal_measures > 0).sum())


def unseen(work):
    """A glioma that no constant of the findings was chosen on."""
    t1w, flair, tumour = (real_data() / f"glioma/{name}.nii.gz" for name in ("t1w", "flair", "tumour"))
    for name, contrast in size((("T1w", None), ("T1w and FLAIR", flair)), (("T1w", None),)):
        maps = frugal_cli.examine(t1w, work / name, flair=contrast, no_atlas=True, settings=QUIET)
        accuracy(
            f"UCSF-PDGM-0004, {name}: Dice", dice(voxels(maps.path("t1w_focal")) > 0, voxels(tumour) > 0)
        )
        if contrast:
            (patient,) = table(work / name / "preprocessed/cohort.tsv").itertuples()
            accuracy("  of a plain threshold", dice(brightest(patient, 0.05), voxels(tumour) > 0))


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
    parser.add_argument("--work", type=Path, default=KEPT, help="a folder for the preprocessed scans")
    parser.add_argument("--figure", type=Path, help="where to draw the curve")
    main(lesions, unseen, healthy, curve, scanner, adapting, age)
