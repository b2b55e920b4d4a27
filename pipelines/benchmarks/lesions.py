"""How well --spatial finds faint lesions added to real healthy T1w scans, beside a smoothed |z| map.

Needs ixi-mni in FRUGAL_TEST_DATA. The first 32 scans are controls; the other 12 get four spheres each.
"""

import nibabel as nib
import numpy as np
import pandas as pd
from harness import accuracy, main, real_data, size
from scipy import ndimage
from sklearn.metrics import average_precision_score, roc_auc_score

import frugal_cli

CONTROLS, PATIENTS = size((32, 12), (12, 3))
# Relative change of intensity, and radius in mm.
LESIONS = size([(-0.12, 8), (0.12, 8), (-0.06, 8), (-0.12, 4), (-0.12, 16)], [(-0.12, 8)])
QUIET = frugal_cli.Settings(html=False)


def faint_lesions(folder):
    source = real_data() / "ixi-mni"
    cohort = pd.read_table(source / "cohort.tsv")[: CONTROLS + PATIENTS]
    cohort = cohort.assign(t1w=[str(source / name) for name in cohort.t1w], mask=str(source / "mask.nii.gz"))
    controls, patients = cohort[:CONTROLS], cohort[CONTROLS:]
    mask = nib.load(source / "mask.nii.gz")
    # The voxels of the mask, in the order of the file.
    inside = np.nonzero(mask.get_fdata().T)[::-1]
    values = np.array([nib.load(path).get_fdata(dtype=np.float32)[inside] for path in cohort.t1w])
    points = nib.affines.apply_affine(mask.affine, np.transpose(inside))
    mean, sd = values[:CONTROLS].mean(axis=0), values[:CONTROLS].std(axis=0, ddof=1)

    def volume(row):
        data = np.zeros(mask.shape, np.float32)
        data[inside] = row
        return data

    def smoothed(row):
        return ndimage.gaussian_filter(volume(row), 1.5)[inside] / weight

    def detected(model, rows):
        scans = patients.assign(t1w=[nib.Nifti1Image(volume(row), mask.affine) for row in rows])
        maps = frugal_cli.detect(model, scans, folder / "maps", settings=QUIET)
        return [maps.load(f"{name}_score").get_fdata()[inside] for name in patients.participant_id]

    weight = ndimage.gaussian_filter(volume(1), 1.5)[inside]
    depth = ndimage.distance_transform_edt(volume(1), mask.header.get_zooms())[inside]
    deep = points[(depth > 10) & (mean > 0.6)]
    models = {
        name: frugal_cli.fit_reference(
            controls, folder / name, features="t1w", spatial=name == "spatial", settings=QUIET
        )
        for name in ("mixture", "spatial")
    }
    for contrast, radius in LESIONS:
        centres = np.random.default_rng(1).choice(deep, (PATIENTS, 4))
        truth = np.array(
            [(np.linalg.norm(points - own[:, None], axis=2) <= radius).any(axis=0) for own in centres]
        )
        marked = (values[CONTROLS:] * (1 + contrast * truth)).astype(np.float32)
        scores = {"z": [smoothed(np.abs(row - mean) / sd) for row in marked]}
        scores |= {name: detected(model, marked) for name, model in models.items()}
        metrics = {
            f"{name}_{label}": metric(truth.ravel(), np.ravel(score))
            for name, score in scores.items()
            for label, metric in (("auroc", roc_auc_score), ("ap", average_precision_score))
        }
        name = f"{contrast:+.0%}, radius {radius} mm: average precision over that of |z|"
        accuracy(name, metrics["spatial_ap"] / metrics["z_ap"], at_least=1.25, **metrics)


if __name__ == "__main__":
    main(faint_lesions)
