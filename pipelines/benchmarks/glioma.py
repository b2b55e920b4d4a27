"""How well each score finds one real glioma, in its own hemisphere. Needs FRUGAL_TEST_DATA."""

import nibabel as nib
from harness import accuracy, main, real_data, run_frugal, size
from sklearn.metrics import roc_auc_score

FLAIR = ("--features", "t1w,fa,md,flair")
DENSITY = ("--model", "gmm", "--score", "density")
# The tumour's side of each data set, along the first axis.
SIDES = {"glioma": slice(122, None), "glioma-mni": slice(49)}
# The data set, the options, and the lowest AUROC.
CASES = [
    ("glioma", (), 0.63),
    ("glioma", ("--model", "gmm"), 0.51),
    ("glioma", DENSITY, 0.67),
    ("glioma", FLAIR, 0.52),
    ("glioma", FLAIR + DENSITY, 0.81),
    ("glioma-mni", ("--spatial",), None),
]


def scores(out):
    data = real_data()
    for name, options, target in size(CASES, CASES[-2:]):
        run_frugal("fit-reference", data / name / "controls.tsv", *options, out=out / "model")
        run_frugal("detect", out / "model", data / name / "patients.tsv", out=out / "maps")
        files = [data / name / "mask.nii.gz", data / name / "tumour.nii.gz"]
        files += [out / "maps" / "patient" / f"patient_{kind}.nii.gz" for kind in ("score", "anomaly")]
        mask, *volumes = (nib.load(path).get_fdata()[SIDES[name]] for path in files)
        tumour, score, anomaly = (volume[mask > 0] for volume in volumes)
        accuracy(
            " ".join(["AUROC,", name, *options]),
            roc_auc_score(tumour > 0, score),
            at_least=target,
            tumour_flagged=anomaly[tumour > 0].mean(),
            rest_flagged=anomaly[tumour == 0].mean(),
        )


if __name__ == "__main__":
    main(scores)
