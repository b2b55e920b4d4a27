"""A tiny clean study for each command, for tests that spoil one thing in it and compare."""

import json
from contextlib import contextmanager
from unittest import mock

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from frugal_cli.io.formats.surfaces import write_surface
from frugal_cli.workflows.preprocess import subject as _preprocess_subject
from tests.cohorts import make_cohort, read, save, write
from tests.geometry.spd.test_spd import random_spd
from tests.io.landmarks.landmark_files import fcsv
from tests.workflows import test_spharm as surface
from tests.workflows.embed.test_embed import grid, save_subject
from tests.workflows.mean_studies import save_cohort, six
from tests.workflows.test_landmark_commands import SHAPES

MAIN_JOB = ["fit-reference", "detect", "evaluate"]
MEANS = ["shrink-fm", "ifme", "ipga"]
STACKS = ["permtest", "online-stats", *MEANS]
LANDMARKS = ["landmark-average", "landmark-detect"]
DIFFUSION = ["preprocess", "embed"]
COMMANDS = [*MAIN_JOB, *STACKS, *LANDMARKS, *DIFFUSION, "spharm"]

_MIXTURE = ("--model", "gmm", "--components", 2)
_GROUPS = ("--groups", "contrôle,patient")
_VECTORS = ("--feature", "tensor", "--frame", "world")
OPTIONS = {
    "fit-reference": _MIXTURE,
    "evaluate": (*_MIXTURE, "--folds", 1, "--train-size", 3, "--control", "contrôle"),
    "permtest": ("--feature", "fa", *_GROUPS),
    "online-stats": ("--feature", "fa", *_GROUPS),
    "shrink-fm": (*_VECTORS, "--tensor-format", "mrtrix", "--estimator", "log-euclidean", *_GROUPS),
    "ifme": (*_VECTORS, "--group", "contrôle"),
    "ipga": (*_VECTORS, "--components", 2, "--repeats", 2, *_GROUPS),
    "landmark-average": ("--group", "contrôle"),
    "landmark-detect": ("--draws", 200, "--permutations", 19, *_GROUPS),
    "preprocess": ("--no-motion-correction", "--no-coregister"),
    "spharm": ("--degree", 4),
}
BRAIN = np.pad(np.ones((8, 8, 8), bool), 2)
_registrations, _clean_results = {}, {}


def cases(*commands):
    """Parametrise the `study` fixture. Each kind of input by each command adds up, so these are slow."""
    marked = [pytest.param(name, marks=pytest.mark.slow) for name in commands]
    return pytest.mark.parametrize("study", marked, indirect=True)


@contextmanager
def registering_each_scan_once():
    normalise = _preprocess_subject.normalise

    def remembered(template, scan):
        key = (scan.data.tobytes(), scan.grid.affine.round(2).tobytes())
        if key not in _registrations:
            _registrations[key] = normalise(template, scan)
        return _registrations[key]

    with mock.patch.object(_preprocess_subject, "normalise", remembered):
        yield


def rewrite(path, change):
    """Replace an image's values."""
    image = nib.load(path, mmap=False)
    values = change(image.get_fdata()).astype(np.float32)
    nib.save(nib.Nifti1Image(values, image.affine, image.header), path)


def phantom(folder, name, axes=None, **gradients):
    """The raw scans of a cube that holds one fibre."""
    row, affine = save_subject(folder, name, axes=axes, **gradients), grid(12, 4, axes)[0]
    rewrite(folder / row["dwi"], lambda signal: signal * BRAIN[..., None])
    return {key: row[key] for key in ("participant_id", "dwi", "bval", "bvec")} | {
        "t1w": save(folder / f"{name}_t1w.nii", 100.0 * BRAIN, affine),
        "mask": save(folder / f"{name}_mask.nii", BRAIN, affine),
    }


def _subjects(command, folder):
    """The table's rows, and its main column of files."""
    if command in MAIN_JOB:
        return read(make_cohort(folder, "s", 6)), "fa"
    if command in DIFFUSION:
        return pd.DataFrame([phantom(folder, "s0")]), "dwi"
    if command in LANDMARKS:
        names = [f"s{row}" for row in range(10)]
        for name, shape in zip(names, SHAPES, strict=True):
            (folder / f"{name}.fcsv").write_text(fcsv(shape))
        return pd.DataFrame({"participant_id": names, "points": [f"{one}.fcsv" for one in names]}), "points"
    values = six(random_spd(0, 10, 4, 3, 2) + 2 * np.eye(3), "mrtrix")
    values[:, 0, 0, 0] = 0
    values, column = (values, "tensor") if command in MEANS else (values[..., 0] / values.max(), "fa")
    return read(save_cohort(folder, values.astype(np.float32), column)), column


class Study:
    """`rows` is the table that `run` writes and gives to the command; the first five are controls."""

    def __init__(self, frugal, command, folder):
        self.frugal, self.command, self.folder, self.runs = frugal, command, folder / "in", 0
        self.folder.mkdir(parents=True)
        self.before = ["odf"] if command == "embed" else []
        if command == "spharm":
            write_surface(self.folder / "surface.gii", surface.VERTICES, surface.TRIANGLES)
            return
        self.rows, self.column = _subjects(command, self.folder)
        self.rows["group"] = np.where(self.rows.index < 5, "contrôle", "patient")
        if command == "detect":
            controls = make_cohort(self.folder, "c", 3)
            self.before = [frugal("fit-reference", controls, *_MIXTURE, "-o", self.folder / "model").out]

    def at_least_two(self):
        """A study of diffusion scans starts with one subject, to save time."""
        if len(self.rows) == 1:
            self.rows.loc[1] = phantom(self.folder, "s1") | {"group": "contrôle"}

    def file(self, row, column=None):
        return self.folder / self.rows[column or self.column][row]

    def words(self, *options, source=None):
        if self.command == "spharm":
            source = source or self.folder / "surface.gii"
        elif source is None or isinstance(source, pd.DataFrame):
            source = write(self.folder / "study.tsv", self.rows if source is None else source)
        atlas = ["--no-atlas"] * (self.command == "preprocess" and "--atlas" not in options)
        return [self.command, *self.before, source, *OPTIONS.get(self.command, ()), *atlas, *options]

    def run(self, *options, source=None, jobs=("-j", 1), again=False, **checks):
        """`source` is other rows, or a path. Each run has a folder of its own, unless `again`."""
        self.runs += not again
        out = self.folder.with_name(f"out{self.runs}")
        with registering_each_scan_once():
            return self.frugal(*self.words(*options, source=source), *jobs, "-o", out, **checks)


@pytest.fixture
def study(request, frugal, tmp_path):
    return Study(frugal, request.param, tmp_path)


@pytest.fixture
def clean(study, frugal, tmp_path_factory):
    """The result of the study with nothing spoilt."""
    if study.command not in _clean_results:
        _clean_results[study.command] = Study(frugal, study.command, tmp_path_factory.mktemp("clean")).run()
    return _clean_results[study.command]


def images(result):
    return {name: nib.load(result.out / name) for name in result.report["outputs"] if ".nii" in name}


def numbers(result):
    """The values of each result, in the report's order and without IDs or timings."""
    found = []
    for path in (result.out / name for name in result.report["outputs"]):
        if path.name.endswith(".nii.gz"):
            found.append(nib.load(path).get_fdata())
        elif path.suffix == ".tsv" and path.name != "folds.tsv":
            found.append(read(path).select_dtypes("number").to_numpy(float))
        elif path.name == "model.json":
            model = json.loads(path.read_text())
            found += [np.array(model["mixture"]["means"]), np.array(model["calibration"]["thresholds"])]
    return found


def assert_same(result, expected, tolerance=0):
    ours, theirs = numbers(result), numbers(expected)
    assert any(values.size for values in theirs)
    for first, second in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance)
