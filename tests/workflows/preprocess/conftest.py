"""Scans of a simulated head, shared by the tests of `frugal preprocess`."""

from types import SimpleNamespace

import numpy as np
import pytest

from frugal_cli.io.formats.images import write_image
from frugal_cli.io.study.atlases import read_template
from frugal_cli.workflows.preprocess import subject as _preprocess_subject
from tests.phantoms.heads import (
    scan_dwi,
    scan_t1w,
    scanner_grid,
    simulate_head,
)
from tests.workflows.preprocess.simulated import (
    BETWEEN_SCANS,
    DWI_MM,
    FIBRE,
    GRADIENTS,
    GRID,
    MOVEMENT,
    POSE,
    add_dwi,
    add_t1w,
)

_REGISTERED = {}


@pytest.fixture(scope="module")
def register_each_scan_once():
    """Most tests give the same T1w, and its registration is most of their time."""
    normalise = _preprocess_subject.normalise

    def remembered(template, scan):
        key = (scan.data.tobytes(), scan.grid.affine.round(3).astype(int).tobytes())
        if key not in _REGISTERED:
            _REGISTERED[key] = normalise(template, scan)
        return _REGISTERED[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_preprocess_subject, "normalise", remembered)
        yield


@pytest.fixture(scope="session")
def head():
    return simulate_head(read_template(), np.random.default_rng(0))


@pytest.fixture(scope="session")
def t1w(head):
    return np.rint(500 * scan_t1w(head, POSE, GRID, np.random.default_rng(1), bias=0.5))


@pytest.fixture(scope="session")
def still(head):
    grid = scanner_grid(DWI_MM, leftward=True)
    return scan_dwi(head, [POSE] * 10, grid, GRADIENTS, np.random.default_rng(2), fibre=FIBRE), grid


@pytest.fixture(scope="session")
def moved(frugal, head, t1w, tmp_path_factory):
    """A whole run: the head moves between the scans and again before the last four volumes."""
    root = add_t1w(tmp_path_factory.mktemp("bids"), t1w)
    grid, poses = scanner_grid(DWI_MM), [BETWEEN_SCANS @ POSE] * 6 + [MOVEMENT @ BETWEEN_SCANS @ POSE] * 4
    add_dwi(root, scan_dwi(head, poses, grid, GRADIENTS, np.random.default_rng(3), fibre=FIBRE), grid)
    (root / "participants.tsv").write_text("participant_id\tgroup\tfa\n01\t=<b>\t3\n")
    write_image(root / "atlas.nii", head.labels.data, head.labels.grid)
    (root / "atlas.tsv").write_text("index\tname\n1\tPu_L\n2\tPu_R\n")
    arguments = (
        "preprocess",
        root,
        "--atlas",
        root / "atlas.nii",
        "--template-space",
        "-o",
        root / "derivatives" / "é x",
    )
    return SimpleNamespace(result=frugal(*arguments, html=True), arguments=arguments)
