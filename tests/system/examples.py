"""A quick run of each command on sample_data/."""

from tests.system.processes import ROOT

DATA = ROOT / "sample_data"
_SPATIAL = ("--spatial", "--components", 2)
EXAMPLES = {
    "examine": [DATA / "bids" / "sub-01" / "anat" / "sub-01_T1w.nii.gz", "--age", 61, "--no-atlas"],
    "preprocess": [DATA / "bids", "--atlas", DATA / "atlas" / "nuclei.nii.gz"],
    "fit-reference": [DATA / "cohort" / "controls.tsv", *_SPATIAL],
    "detect": ["MODEL", DATA / "cohort" / "patients.tsv"],
    "evaluate": [DATA / "cohort", *_SPATIAL, "--folds", 2],
    "permtest": [
        DATA / "groups" / "cohort.tsv",
        "--feature",
        "fa",
        "--covariates",
        "age",
        "--tfce",
        "--permutations",
        300,
    ],
    "online-stats": [DATA / "groups" / "cohort.tsv", "--feature", "fa", "--groups", "patient,control"],
    "shrink-fm": [DATA / "tensors" / "cohort.tsv", "--tensor-format", "fsl"],
    "ifme": [DATA / "spheres" / "spokes.npy"],
    "ipga": [DATA / "spheres" / "spokes.npy", "--components", 2],
    "embed": ["shape", DATA / "midbrain", "--region", "SNr"],
    "landmark-average": [DATA / "landmarks" / "slicer"],
    "landmark-detect": [DATA / "landmarks" / "sections.tsv", "--draws", 400, "--permutations", 200],
    "spharm": [
        DATA / "surfaces" / "folded.surf.gii",
        "--sphere",
        DATA / "surfaces" / "sphere.surf.gii",
        "--degree",
        8,
    ],
}
