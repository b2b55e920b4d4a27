"""Table 1 of Oudoumanessah et al. (2023) on real T1w scans: mixtures, --spatial and four networks.

    python pipelines/papers/oudoumanessah2023_table1 WORK [--redo METHOD ...]

FRUGAL_TEST_DATA names the folder with `ixi-ages` and `more-patients`. WORK keeps the preprocessed scans and
each method's results, and only what is missing is computed. The networks need the [networks] extra.
"""

import argparse
import csv
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import nibabel as nib
import numpy as np
from sklearn.metrics import average_precision_score, roc_auc_score

from frugal_cli.anomaly.evaluation import classify_subjects

SPATIAL_PARAMETERS = ("mean", "residual_squares", "sums_distance", "rule_proposer", "rule_judges")
FIT_OPTIONS = {"gmm": ["--model", "gmm"], "mst": ["--model", "mst"], "spatial": ["--spatial"]}
TITLES = {
    "gmm": "Gaussian mixture",
    "mst": "MST mixture",
    "spatial": "`--spatial`",
    "light-error": "Light autoencoder, error",
    "light-flow": "Light autoencoder, FastFlow",
    "resnet-error": "ResNet-18, error",
    "resnet-flow": "ResNet-18, FastFlow",
}
# What a method's score map and map of findings are called, by the words added to its title.
MAPS = {"": ("score", "anomaly"), ", focal": ("focal_score", "focal")}


def read_subjects(path):
    with path.open(newline="") as file:
        return [
            {key: str(path.parent / cell) if cell.endswith(".nii.gz") else cell for key, cell in row.items()}
            for row in csv.DictReader(file, delimiter="\t")
        ]


def write_subjects(path, subjects, columns=("t1w", "mask", "to_template", "from_template")):
    with path.open("w", newline="") as file:
        table = csv.DictWriter(file, ["participant_id", *columns], delimiter="\t", extrasaction="ignore")
        table.writeheader()
        table.writerows(subjects)
    return path


def frugal(*arguments, out):
    command = [sys.executable, "-m", "frugal_cli", *map(str, arguments), "-o", str(out)]
    subprocess.run([*command, "--quiet", "--no-html"], check=True, stdout=subprocess.DEVNULL)
    return json.loads((out / "report.json").read_text())


def preprocessed(raw, out):
    if not (out / "cohort.tsv").exists():
        frugal("preprocess", write_subjects(out.with_suffix(".tsv"), raw, ["t1w"]), "--no-atlas", out=out)
    return read_subjects(out / "cohort.tsv")


def cached(path, compute):
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(compute(), indent=1))
    return json.loads(path.read_text())


def in_own_process(function, *arguments):
    """So that each peak of memory is that step's own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def fit(method, work, controls, effort):
    if method not in FIT_OPTIONS:
        import training

        return in_own_process(training.train, method, work, controls, effort)
    table, model = write_subjects(work / "reference.tsv", controls), work / method / "model"
    report = frugal(
        "fit-reference", table, "--features=t1w", *FIT_OPTIONS[method], "-j1", "--force", out=model
    )
    parameters = report["metrics"]["parameters"]
    if method == "spatial":
        with np.load(model / json.loads((model / "model.json").read_text())["arrays"]) as arrays:
            parameters = sum(arrays[name].size for name in SPATIAL_PARAMETERS)
    return report["resources"] | {"parameters": parameters}


def detect(method, work, subjects):
    if method not in FIT_OPTIONS:
        import training

        return in_own_process(training.detect, method, work, subjects)
    table, folder = write_subjects(work / "tested.tsv", subjects), work / method
    return frugal("detect", folder / "model", table, "-j", 1, "--force", out=folder / "maps")["resources"]


def volume(path):
    return np.asanyarray(nib.load(path).dataobj).ravel(order="F")


def subject_metrics(subject, score_path, flagged_path):
    """Lesion voxels that the brain mask lost count as missed."""
    brain, flagged = volume(subject["mask"]) > 0, volume(flagged_path) > 0
    metrics = {"percent": 100 * flagged[brain].mean()}
    if "truth" in subject:
        lesion = volume(subject["truth"]) > 0
        voxels = np.flatnonzero(brain | lesion)[::3]
        pair = lesion[voxels], volume(score_path)[voxels]
        metrics |= {"auroc": roc_auc_score(*pair), "precision": average_precision_score(*pair)}
        metrics["dice"] = 2 * (flagged & lesion).sum() / (flagged.sum() + lesion.sum())
    return metrics


def accuracy(folder, subjects):
    """For each kind of map that the method wrote: each group's means, and the g-mean."""
    results = {}
    for kind, suffixes in MAPS.items():
        groups = {}
        for subject in subjects:
            person = subject["participant_id"]
            paths = [folder / person / f"{person}_{suffix}.nii.gz" for suffix in suffixes]
            if paths[0].exists():
                groups.setdefault(subject.get("group", "healthy"), []).append(
                    subject_metrics(subject, *paths)
                )
        if groups:
            percents = {name: [one["percent"] for one in rows] for name, rows in groups.items()}
            healthy = np.array(percents.pop("healthy"))
            results[kind] = {
                name: {key: np.mean([one[key] for one in rows]) for key in rows[0]}
                for name, rows in groups.items()
            } | classify_subjects(healthy, np.concatenate(list(percents.values())))
    return results


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cells) + " |")
    print()


def print_tables(results):
    def lesions(means):
        return ", ".join(f"{means[key]:.2f}" for key in ("auroc", "precision", "dice"))

    def cost(used):
        return f"{used['cpu_s']:.0f} s, {used['energy_j'] / 1000:.2g} kJ, {used['peak_rss_mb']:.0f} MB"

    rows = [
        [
            TITLES[method] + kind,
            *(lesions(one[group]) for group in ("glioma", "ms")),
            f"{one['healthy']['percent']:.1f}%",
            f"{one['gmean']:.2f}",
        ]
        for method, (_, _, kinds) in results.items()
        for kind, one in kinds.items()
    ]
    print_table(
        ["Method", "Glioma: AUROC, AP, Dice", "MS: the same", "Flagged in the healthy", "G-mean"], rows
    )
    rows = [
        [TITLES[method], cost(fitting), cost(mapping), f"{fitting['parameters']:,}"]
        for method, (fitting, mapping, _) in results.items()
    ]
    print_table(["Method", "Training: CPU time, energy, memory", "Inference: the same", "Parameters"], rows)
    print("Energy:", ", ".join({fitting["energy_source"] for fitting, _, _ in results.values()}))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--methods", nargs="+", choices=TITLES, default=TITLES, help="run only these")
    parser.add_argument("--redo", nargs="+", choices=TITLES, default=[], help="discard these results first")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the networks' training steps")
    options = parser.parse_args()
    if "FRUGAL_TEST_DATA" not in os.environ:
        parser.error("set FRUGAL_TEST_DATA to the folder of public data")
    work, data = options.work.resolve(), Path(os.environ["FRUGAL_TEST_DATA"]).resolve()
    work.mkdir(parents=True, exist_ok=True)
    controls = preprocessed(read_subjects(data / "ixi-ages/cohort.tsv"), work / "controls")
    raw = {one["participant_id"]: one for one in read_subjects(data / "more-patients/cohort.tsv")}
    patients = [raw[one["participant_id"]] | one for one in preprocessed(raw.values(), work / "patients")]
    # Constants were chosen on the first fifth. The lesion rule, which the score does not use, saw this one.
    tested = controls[1::5] + patients
    reference = [one for one in controls if one not in tested]
    for method in options.redo:
        shutil.rmtree(work / method, ignore_errors=True)
    results = {
        method: (
            cached(work / method / "training.json", partial(fit, method, work, reference, options.effort)),
            cached(work / method / "inference.json", partial(detect, method, work, tested)),
            cached(work / method / "accuracy.json", partial(accuracy, work / method / "maps", tested)),
        )
        for method in options.methods
    }
    print_tables(results)


if __name__ == "__main__":
    main()
