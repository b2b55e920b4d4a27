"""Registration of real 2 mm heads to the template, beside greedy's and ANTs', in CPU time and Dice.

Every program gets one thread and the same template, and is timed from images to both transforms, without
its imports. The peers also get the template's dilated brain as a mask, and a start from the true centre of
the brain; frugal searches for its own. Dice is against DLMUSE's automatic labels, with the template's mask
and the CIT168 atlas carried to the scan by the same code for all.

The template has no skull, and ANTs expects a scan without one too. --stripped gives every program the brain
alone, cut out by the labels: compare the structures then, since the mask is given away.

It needs FRUGAL_TEST_DATA, and `pip install antspyx picsl-greedy` here or for the interpreter --peer-python.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from harness import TINY, accuracy, cost, main, options, parser, real_data, size, skip
from threadpoolctl import threadpool_limits

from frugal_cli.io.formats.images import open_image, write_image
from frugal_cli.io.study.atlases import read_atlas, read_template
from frugal_cli.io.study.cohorts import read_cohort
from frugal_cli.mri.anat.brain import template_mask
from frugal_cli.mri.registration.coordinate_maps import CoordinateMap
from frugal_cli.mri.registration.template import normalise
from frugal_cli.mri.volumes import Volume
from frugal_cli.runtime.grid import Grid, voxel_positions
from frugal_cli.workflows.preprocess.scans import read_upright

# Each peer's title and module.
PEERS = {
    "greedy": ("greedy", "picsl_greedy"),
    "ants": ("ANTs SyN, defaults", "ants"),
    "ants-cc": ("ANTs SyN, cross-correlation", "ants"),
}
USUAL_PEERS = ["greedy", "ants"]
# CIT168's names and DLMUSE's labels.
STRUCTURES = {
    "putamen": (("Pu",), (57, 58)),
    "caudate": (("Ca",), (36, 37)),
    "pallidum": (("GPe", "GPi"), (55, 56)),
}
# frugal's lowest mean Dice. One scan may fall further below the mean of twelve.
DICE_TARGETS = size((0.965, 0.845, 0.767, 0.744), (0.96, 0.8, 0.7, 0.65))


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def overlaps(mask, labels, names, truth):
    """Dice of the brain mask, then of each structure."""
    return [dice(mask, truth > 0)] + [
        dice(np.isin(labels, [k for k, name in names.items() if name[:-2] in ours]), np.isin(truth, theirs))
        for ours, theirs in STRUCTURES.values()
    ]


def score(to_template, atlas, truth):
    mask = template_mask(read_template(), SimpleNamespace(to_template=to_template), truth.grid)
    labels = np.zeros(mask.shape, int)
    labels[mask] = atlas.at(to_template.at(voxel_positions(truth.grid, mask)))
    return overlaps(mask, labels, atlas.names, truth.data)


def run_ours(scan):
    template, started = read_template(), time.process_time()
    found = normalise(template, scan)
    return time.process_time() - started, found.to_template


def run_peer(python, peer, scan, truth):
    """CPU seconds, and the map to the template that results from carrying its coordinates to the scan."""
    template, affine = read_template(), scan.grid.affine.copy()
    grid = template.t1w.grid
    affine[:3, 3] += voxel_positions(grid, template.brain.data > 0.5).mean(axis=0)
    affine[:3, 3] -= voxel_positions(truth.grid, truth.data > 0).mean(axis=0)
    values = [*voxel_positions(grid).T.reshape(3, *grid.shape), np.ones(grid.shape, np.float32)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_image(folder / "template.nii", template.t1w.data, grid)
        write_image(folder / "mask.nii", template.brain.dilated(3.0), grid)
        write_image(folder / "scan.nii", scan.data, Grid(scan.grid.shape, affine))
        for index, value in enumerate(values):
            write_image(folder / f"value_{index}.nii", value, grid)
        script = Path(__file__).parent / "peers/register.py"
        done = subprocess.run([python, script, peer, folder], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        *moved, inside = (open_image(folder / f"moved_{index}.nii").read() for index in range(4))
    # What lies beyond the template's grid is sent far from its brain.
    positions = np.where(inside[..., None] > 0.999, np.stack(moved, axis=-1), np.float32(1000))
    return float(done.stdout.split()[-1]), CoordinateMap(scan.grid, positions)


def installed(python, peer):
    title, module = PEERS[peer]
    probe = f"import importlib.util, sys; sys.exit(not importlib.util.find_spec({module!r}))"
    if missing := subprocess.run([python, "-c", probe]).returncode:
        skip(title, f"{module} is not installed; see --peer-python")
    return not missing


@threadpool_limits.wrap(1)
def heads(folder):
    data, python, peers = real_data(), options.peer_python, options.peers
    if peers is None:
        peers = size(USUAL_PEERS, [])
        for peer in USUAL_PEERS if TINY else []:
            skip(PEERS[peer][0], "too slow for --tiny, unless --peers names it")
    os.environ["NILEARN_DATA"] = str(data / "nilearn-cache")
    atlas, _ = read_atlas(None)
    results = {name: [] for name in ["frugal", *(peer for peer in peers if installed(python, peer))]}
    cohort = read_cohort(data / "ixi-labels")
    # The settings were chosen on the scans of ixi-raw.
    unseen = [
        pair
        for pair in zip(cohort.files("t1w"), cohort.files("truth"), strict=True)
        if pair[0].parent.name != "ixi-raw"
    ]
    for path, labels_path in unseen[: options.subjects]:
        scan, labels = read_upright(open_image(path)), open_image(labels_path)
        truth = Volume(labels.read_labels(onto=scan.grid), scan.grid)
        if options.stripped:
            scan = scan.with_data(scan.data * (truth.data > 0))
        if not results["frugal"]:
            run_ours(scan)  # Loads or compiles the kernels.
        for name, rows in results.items():
            seconds, to_template = run_ours(scan) if name == "frugal" else run_peer(python, name, scan, truth)
            rows.append([seconds, *score(to_template, atlas, truth)])
    ours = np.mean(results["frugal"], axis=0)
    for name, rows in results.items():
        means, title = np.mean(rows, axis=0), PEERS.get(name, [name])[0]
        cost(f"{title}: CPU seconds per scan, mean of {len(rows)}", means[0])
        if name != "frugal":
            cost("  times frugal's", means[0] / ours[0], at_least=5)
        for column, structure in enumerate(["brain mask", *STRUCTURES], 1):
            target = DICE_TARGETS[column - 1] if name == "frugal" else None
            accuracy(
                f"  Dice, {structure}", means[column], at_least=target, lowest=np.min(rows, axis=0)[column]
            )


if __name__ == "__main__":
    parser.add_argument("--peer-python", default=sys.executable, help="the interpreter that has the peers")
    parser.add_argument("--peers", nargs="*", choices=PEERS, help=f"default: {' '.join(USUAL_PEERS)}")
    parser.add_argument("--subjects", type=int, default=size(12, 1), help="how many scans, up to 88")
    parser.add_argument("--stripped", action="store_true", help="remove the skull first, for all programs")
    main(heads)
