"""The experiment of Oudoumanessah et al. (2023), on SIMULATED data: PPMI is not open to redistribute.

Patients at stage 1 and 2 have their nuclei's FA lowered and MD raised, by more at stage 2. So the
protocol and the costs compare with the paper's; the g-means and percents only illustrate them.
"""

import tempfile
from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.tables import as_columns, read_table, write_table
from frugal_cli.io.study.atlases import read_template
from frugal_cli.phantoms.brains import FEATURES, STRUCTURES, Anatomy, simulate_brain
from frugal_cli.workflows import Settings
from frugal_cli.workflows.evaluate import evaluate

GROUPS = {"control": (36, 0.0), "stage 1": (12, 0.06), "stage 2": (12, 0.12)}
REFERENCES = {"Gaussian": {"model": "gmm"}, "MST": {"model": "mst"}, "spatial": {"spatial": True}}
PAPER = {
    "Gaussian": "0.59, 0.63; 50 s, 494 MB",
    "MST": "0.63, 0.65; 80 s, 958 MB",
    "spatial": "not in the paper",
}


def write_cohort(folder):
    anatomy, rng, rows = Anatomy.of(read_template(), 3.0), np.random.default_rng(0), []
    for group, (count, change) in GROUPS.items():
        for _ in range(count):
            brain, name = simulate_brain(anatomy, None, rng), f"s{len(rows)}"
            brain.features[1:, brain.labels > 0] *= np.array([[1 - 2 * change], [1 + change]], np.float32)
            maps = dict(zip(FEATURES, brain.features, strict=True)) | {"labels": brain.labels}
            for key, values in maps.items():
                write_image(folder / f"{name}_{key}.nii.gz", anatomy.volume(values), anatomy.grid)
            rows.append(
                {"participant_id": name, "group": group, "mask": "mask.nii.gz"}
                | {key: f"{name}_{key}.nii.gz" for key in maps}
            )
    write_image(folder / "mask.nii.gz", anatomy.mask, anatomy.grid)
    write_table(folder / "labels.tsv", {"index": list(STRUCTURES), "name": list(STRUCTURES.values())})
    write_table(folder / "cohort.tsv", as_columns(rows))


def main():
    print(__doc__)
    print(
        f"{'':<9} {'g-mean, stages 1, 2':<21} {'subcortical % by group':<24} {'fit':<16} paper (70 M "
        "voxels, 20 cores)"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_cohort(folder)
        for reference, options in REFERENCES.items():
            groups = evaluate(folder, folder / reference, **options, settings=Settings(html=False)).metrics[
                "groups"
            ]
            regions = read_table(folder / reference / "regions.tsv")
            percents = regions.numbers("percent_abnormal")[
                np.array(regions.cells("region")) == "all structures"
            ]
            first, second = groups["stage 1"], groups["stage 2"]
            gmeans = f"{first['gmean']:.2f}, {second['gmean']:.2f}"
            cost = f"{first['fit_wall_s']:.1f} s, {first['peak_rss_mb']:.0f} MB"
            by_group = ", ".join(f"{percent:.1f}" for percent in percents)
            print(f"{reference:<9} {gmeans:<21} {by_group:<24} {cost:<16} {PAPER[reference]}")


if __name__ == "__main__":
    main()
