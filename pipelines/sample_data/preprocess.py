"""Write sample_data/bids, two simulated subjects with raw T1w and diffusion scans, and sample_data/atlas."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from frugal_cli.io.formats.gradients import write_gradients
from frugal_cli.io.formats.images import write_image
from frugal_cli.io.formats.tables import write_table
from frugal_cli.io.study.atlases import read_template
from frugal_cli.phantoms.brains import STRUCTURES
from frugal_cli.runtime.files import write_json
from tests.phantoms.heads import scan_dwi, scan_t1w, scanner_grid, simulate_head, spiral_gradients

CREDIT = (
    "Simulated by frugal; no person was scanned. The anatomy follows the tissue maps of the ICBM 2009a "
    "template (Fonov et al. 2011), Copyright (C) 1993-2004 Louis Collins, McConnell Brain Imaging Centre, "
    "Montreal Neurological Institute, McGill University."
)


def random_pose(rng, degrees, mm):
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(rng.uniform(-degrees, degrees, 3), degrees=True).as_matrix()
    pose[:3, 3] = rng.uniform(-mm, mm, 3)
    return pose


def as_bytes(data):
    return np.rint(data * (200 / data.max())).astype(np.uint8)


def write_subject(folder, head, rng, *, t1w_mm=3, dwi_mm=4, directions=12):
    pose, gradients = random_pose(rng, 6, 4), spiral_gradients(directions)
    grid = scanner_grid(t1w_mm)
    write_image(
        folder / "anat" / f"{folder.name}_T1w.nii.gz", as_bytes(scan_t1w(head, pose, grid, rng)), grid
    )
    poses = np.array([random_pose(rng, 3, 3) @ pose] * len(gradients))
    poses[-len(gradients) // 3 :] = random_pose(rng, 2, 2) @ poses[0]
    grid, stem = scanner_grid(dwi_mm, leftward=True), folder / "dwi" / f"{folder.name}_dwi"
    write_image(stem.with_suffix(".nii.gz"), as_bytes(scan_dwi(head, poses, grid, gradients, rng)), grid)
    write_gradients(stem.with_suffix(".bval"), stem.with_suffix(".bvec"), gradients, grid)


def write(folder: Path):
    rng, bids = np.random.default_rng(0), folder / "bids"
    for name in ("sub-01", "sub-02"):
        head = simulate_head(read_template(), rng)
        write_subject(bids / name, head, rng)
    people = {"participant_id": ["sub-01", "sub-02"], "group": ["control", "patient"], "age": [61, 64]}
    write_table(bids / "participants.tsv", people)
    write_json(
        bids / "dataset_description.json",
        {"Name": "Two simulated heads", "BIDSVersion": "1.10.0", "Acknowledgements": CREDIT},
    )
    write_image(folder / "atlas" / "nuclei.nii.gz", head.labels.data, head.labels.grid)
    write_table(
        folder / "atlas" / "nuclei.tsv", {"index": list(STRUCTURES), "name": list(STRUCTURES.values())}
    )


if __name__ == "__main__":
    write(Path(__file__).parents[2] / "sample_data")
