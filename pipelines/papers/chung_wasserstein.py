"""The Wasserstein ratio test of Chung's lecture "Online Computation", on public and simulated networks.

The lecture prints no figure for it. Beside ours stands the ratio worked out from its definition,
with SciPy's spanning tree and every pairwise distance.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist, pdist

from frugal_cli.io.formats.tables import read_table, write_table
from frugal_cli.workflows import Settings
from frugal_cli.workflows.permtest import permtest
from tests.phantoms.groups import networks


def by_definition(matrices, first):
    births, deaths, upper = [], [], np.triu(np.ones(matrices.shape[1:], bool), 1)
    for matrix in matrices:
        tree = minimum_spanning_tree((matrix.max() + 1 - matrix) * upper).toarray() > 0
        births.append(np.sort(matrix[tree]))
        deaths.append(np.sort(matrix[upper & ~tree]))
    ratios = {}
    for name, values in (("births", births), ("deaths", deaths), ("both", np.hstack([births, deaths]))):
        a, b = np.array(values)[first], np.array(values)[~first]
        within = pdist(a, "sqeuclidean").sum() + pdist(b, "sqeuclidean").sum()
        ratios[name] = cdist(a, b, "sqeuclidean").sum() / within
    return ratios


def compare(title, stack, participants, out):
    options = {"participants": participants, "statistic": "wasserstein", "settings": Settings(html=False)}
    walked, shuffled = (
        permtest(stack, out, method=method, permutations=100_000, **options).metrics
        for method in ("transposition", "permutation")
    )
    groups = np.array(read_table(participants).cells("group"))
    print(f"{title}\n  distance on     ours  definition  p, transposition  p, permutation")
    for name, ratio in by_definition(np.load(stack), groups == groups[0]).items():
        walked_p, shuffled_p = (metrics["ratio_p_values"][name] for metrics in (walked, shuffled))
        print(f"  {name:<11} {walked['ratios'][name]:8.4f} {ratio:11.4f} {walked_p:17.5f} {shuffled_p:15.5f}")


def main(folder):
    if data := os.environ.get("FRUGAL_TEST_DATA"):
        real = Path(data) / "networks"
        title = "Public data: 54 children's structural networks (Chung et al. 2024)"
        compare(title, real / "matrices.npy", real / "subjects.csv", folder / "out")
    else:
        print("FRUGAL_TEST_DATA is not set, so the public networks are left out.")
    write_table(folder / "groups.tsv", {"group": ["a"] * 10 + ["b"] * 10})
    for modules in ((2, 2), (2, 3)):
        np.save(folder / "networks.npy", networks(np.random.default_rng(0), np.repeat(modules, 10), 24))
        title = f"Simulated: 10 networks of {modules[0]} modules against 10 of {modules[1]}"
        compare(title, folder / "networks.npy", folder / "groups.tsv", folder / "out")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
