"""sample_data/groups: 12 patients and 12 controls, simulated, in each kind of stack."""

from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.npy import write_npy
from frugal_cli.io.formats.tables import write_table
from frugal_cli.runtime.grid import Grid
from tests.phantoms import groups

SUBJECTS = 24
SHAPE = (18, 20, 16)
TRACTS = ("Right Corticospinal", "Left Corticospinal", "Right Arcuate", "Left Arcuate")
NODES = 20


def write(folder: Path) -> None:
    folder = folder / "groups"
    random = np.random.default_rng(1)
    ids = np.array([f"sub-{number + 1:02}" for number in range(SUBJECTS)])
    patient = np.arange(SUBJECTS) % 2 == 0
    age = random.normal(60 + 3 * patient, 7).round()
    people = {"participant_id": ids, "group": np.where(patient, "patient", "control"), "age": age.astype(int)}
    write_table(folder / "participants.tsv", people)

    affine = np.diag([4.0, 4.0, 4.0, 1.0])
    affine[:3, 3] = -2 * (np.array(SHAPE) - 1)
    grid = Grid(SHAPE, affine)
    images, mask, ball = groups.images(random, patient, age, SHAPE)
    write_image(folder / "mask.nii.gz", mask, grid)
    write_image(folder / "truth.nii.gz", ball, grid)
    for name, image in zip(ids, images, strict=True):
        # Few distinct values compress well.
        write_image(folder / "fa" / f"{name}.nii.gz", np.round(image * 1024) / 1024, grid)
    cohort = people | {"fa": [f"fa/{name}.nii.gz" for name in ids], "mask": ["mask.nii.gz"] * SUBJECTS}
    for name, rows in (("cohort", slice(None)), ("first", slice(16)), ("later", slice(16, None))):
        write_table(folder / f"{name}.tsv", {column: cells[rows] for column, cells in cohort.items()})

    profiles = groups.tract_profiles(random, patient, len(TRACTS), NODES)
    subject, tract, node = np.indices(profiles.shape).reshape(3, -1)
    long = {"subjectID": ids[subject], "tractID": np.array(TRACTS)[tract], "nodeID": node}
    write_table(folder / "tracts.tsv", long | {"fa": profiles.ravel().round(4)})

    write_npy(
        folder / "networks.npy", groups.networks(random, np.where(patient, 3, 2), 18).astype(np.float32)
    )
    volume, score = groups.correlated_pairs(random, np.where(patient, 0.85, -0.2)).T
    measures = {"volume": (4200 + 300 * volume).round(), "score": (50 + 10 * score).round(1)}
    thickness = (random.normal(2.5, 0.1, SUBJECTS) - 0.12 * patient).round(3)
    write_table(folder / "measures.tsv", people | measures | {"thickness": thickness})


if __name__ == "__main__":
    write(Path(__file__).parents[2] / "sample_data")
