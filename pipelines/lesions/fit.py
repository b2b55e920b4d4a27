"""Fit the lesion rule to healthy scans with simulated lesions: `make -C pipelines lesions WORK=folder`."""

import argparse
from pathlib import Path

import numpy as np
from examples import in_parallel, phantoms, real_scans
from perceptron import fit_perceptron
from training_voxels import Example

from frugal_cli.anomaly.lesions.rule import LesionRule
from frugal_cli.io.study.lesion_rule import SHIPPED, write_lesion_rule


def examples_from(data, work, split):
    scans = [(*scan, 0) for scan in real_scans(data, work / f"real-{split}", split)]
    scans += [(*scan, feature) for scan in phantoms(work / "phantoms") for feature in range(3)]
    return [Example(*scan, seed) for seed, scan in enumerate(scans)]


def fit_rule(examples):
    def gathered(function, some, description):
        return map(np.concatenate, zip(*in_parallel(function, some, description), strict=True))

    proposer = fit_perceptron(
        *gathered(Example.for_proposer, examples, "Describing voxels"), units=32, epochs=6
    )
    halves = ([example for example in examples if example.person % 2 != half] for half in (0, 1))
    candidates = (
        gathered(lambda one: one.for_judge(proposer), half, "Describing candidates") for half in halves
    )
    return LesionRule(proposer, np.array([fit_perceptron(*own, units=80, epochs=10) for own in candidates]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("-o", "--out", type=Path, default=SHIPPED)
    parser.add_argument("--split", type=int, default=0, choices=range(3), help="which people it learns from")
    arguments = parser.parse_args()
    examples = examples_from(arguments.data, arguments.work.resolve(), arguments.split)
    write_lesion_rule(arguments.out, fit_rule(examples))
