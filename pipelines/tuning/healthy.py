"""Healthy people that no constant of the findings or of the voxel-wise maps was chosen on."""

import subprocess
import sys
from unittest.mock import patch

from harness import KEPT, ROOT, accuracy, main, real_data
from real_patients import LOCAL_CONTROLS, SPATIAL, detected, preprocessed, record_scanner

import frugal_cli

SPLIT = 1


def findings(folder):
    """The shipped lesion rule learnt from these people, so another is fitted without them."""
    if not (rule := KEPT / f"lesion_rule-{SPLIT}.npz").exists():
        fit = [sys.executable, ROOT / "pipelines/lesions/fit.py", real_data(), folder / "examples"]
        subprocess.run([*fit, "--split", str(SPLIT), "-o", rule], check=True)
    ixi = preprocessed("ixi-ages")
    groups = {"IXI": ixi[SPLIT::5], "ds002748": preprocessed("second-scanner")[:LOCAL_CONTROLS]}
    with patch("frugal_cli.io.study.lesion_rule.SHIPPED", rule):
        model = frugal_cli.fit_reference(ixi.drop(groups["IXI"].index), folder / "model", **SPATIAL)
    for name, people in groups.items():
        found = detected(model, people, folder / name)
        accuracy(f"{name}: people with a finding, of {len(found)}", (found.findings > 0).sum())


def scanner(folder):
    """Read the voxel-wise figures alone: the findings here are the shipped rule's."""
    people = preprocessed("second-scanner")
    record_scanner(people[-LOCAL_CONTROLS:], people[:LOCAL_CONTROLS], folder)


if __name__ == "__main__":
    main(findings, scanner)
