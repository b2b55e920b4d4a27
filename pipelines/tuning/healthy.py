"""Healthy people that no constant of the findings, the voxel-wise maps or the registration was chosen on."""

import subprocess
import sys
from unittest.mock import patch

import numpy as np
from harness import KEPT, ROOT, accuracy, main, real_data
from real_patients import LOCAL_CONTROLS, SPATIAL, detected, preprocessed, record_scanner, table
from studies import record_morphometry

import frugal_cli
from frugal_cli.anomaly.lesions.rule import LesionRule
from frugal_cli.workflows.shared import reference_options

SPLIT = 1


def findings(folder):
    """The shipped lesion rule learnt from these people, so another is fitted without them."""
    if not (rule := KEPT / f"lesion_rule-{SPLIT}.npz").exists():
        fit = [sys.executable, ROOT / "pipelines/lesions/fit.py", real_data(), folder / "examples"]
        subprocess.run([*fit, "--split", str(SPLIT), "-o", rule], check=True)
    ixi = preprocessed("ixi-ages")
    groups = {"IXI": ixi[SPLIT::5], "ds002748": preprocessed("second-scanner")[:LOCAL_CONTROLS]}
    with (
        np.load(rule) as saved,
        patch.object(reference_options, "read_lesion_rule", lambda: LesionRule(**saved)),
    ):
        model = frugal_cli.fit_reference(ixi.drop(groups["IXI"].index), folder / "model", **SPATIAL)
    for name, people in groups.items():
        found = detected(model, people, folder / name)
        accuracy(f"{name}: people with a finding, of {len(found)}", (found.findings > 0).sum())


def scanner(folder):
    """Read the voxel-wise figures alone: the findings here are the shipped rule's."""
    people = preprocessed("second-scanner")
    record_scanner(people[-LOCAL_CONTROLS:], people[:LOCAL_CONTROLS], folder)


def morphometry(folder):
    people = table(real_data() / "ixi-ages/cohort.tsv")
    people[~people.t1w.str.contains("/ixi-raw/")].to_csv(folder / "raw.tsv", sep="\t", index=False)
    record_morphometry(folder / "raw.tsv", folder)


if __name__ == "__main__":
    main(findings, scanner, morphometry)
