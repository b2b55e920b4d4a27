"""sample_data/cohort: 22 controls and 4 patients on a coarse grid, for the main job."""

from pathlib import Path

import numpy as np

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.tables import as_columns, write_table
from frugal_cli.io.study.atlases import read_template
from frugal_cli.phantoms.brains import FEATURES, STRUCTURES, Anatomy, Lesions, simulate_brain

RESOLUTION_MM = 7.0
# Rounded values compress to a fraction of the size.
STEPS = {"t1w": 2.0**-6, "fa": 2.0**-6, "md": 2.0**-16}


def write(folder: Path) -> None:
    folder = folder / "cohort"
    anatomy = Anatomy.of(read_template(), RESOLUTION_MM)
    rng = np.random.default_rng(0)
    rows = []
    for group, count, lesions in (("control", 22, None), ("patient", 4, Lesions(3, 16, 0.2))):
        for number in range(1, count + 1):
            name = f"{group}-{number:02d}"
            brain = simulate_brain(anatomy, lesions, rng)
            maps = {
                key: np.round(row / STEPS[key]) * STEPS[key]
                for key, row in zip(FEATURES, brain.features, strict=True)
            }
            maps |= {"truth": brain.lesion} if lesions else {}
            for key, values in maps.items():
                write_image(folder / f"{name}_{key}.nii.gz", anatomy.volume(values), anatomy.grid)
            shared = {"mask": "mask.nii.gz", "labels": "labels.nii.gz"}
            rows.append(
                {"participant_id": name, "group": group}
                | shared
                | {key: f"{name}_{key}.nii.gz" for key in maps}
            )
    write_image(folder / "mask.nii.gz", anatomy.mask, anatomy.grid)
    write_image(folder / "labels.nii.gz", anatomy.volume(brain.labels), anatomy.grid)
    write_table(folder / "labels.tsv", {"index": list(STRUCTURES), "name": list(STRUCTURES.values())})
    tables = {"cohort": rows, "controls": rows[:20], "new_controls": rows[20:22], "patients": rows[22:]}
    for name, members in tables.items():
        write_table(folder / f"{name}.tsv", as_columns(members))


if __name__ == "__main__":
    write(Path(__file__).resolve().parents[2] / "sample_data")
