"""How a cohort's controls reach the global mixture: once each, and whatever the seed."""

import json
import os
import shutil
from collections import Counter

import numpy as np
import pytest

from frugal_cli.io.formats.images import ImageFile
from tests.cohorts import FEATURES, MASK, load, make_cohort, read, save, write


@pytest.fixture
def controls(tmp_path):
    return make_cohort(tmp_path / "in", "c", 10, drift=0.3)


@pytest.fixture
def fit(frugal, tmp_path):
    def run(table, *options, out="model", components=2):
        result = frugal("fit-reference", table, "--components", components, *options, "-o", tmp_path / out)
        return result, json.loads((result.out / "model.json").read_text())

    return run


def test_each_file_is_decompressed_once(fit, controls, monkeypatch):
    monkeypatch.setattr("frugal_cli.mixture.reservoir.CAPACITY", 6000)
    opened, stream = [], ImageFile._stream
    monkeypatch.setattr(ImageFile, "_stream", lambda image: opened.append(image.path) or stream(image))
    fit(controls, "-j", 2)
    assert Counter(opened) == dict.fromkeys(controls.parent.glob("*.nii.gz"), 1)


def test_the_seed_changes_nothing(fit, controls):
    assert fit(controls)[1] == fit(controls, "--seed", 7, out="other")[1]


def test_a_cohort_larger_than_the_buffer_forgets_nobody(fit, controls, monkeypatch):
    monkeypatch.setattr("frugal_cli.mixture.streaming.MAX_SUBJECTS", 2)
    result, model = fit(controls, "--model", "gmm", components=1)
    fitted = set(result.metrics["control_ids"]) - set(result.metrics["held_out"])
    means = [
        np.mean([load(controls.with_name(f"{one}_{key}.nii.gz"))[MASK] for one in fitted]) for key in FEATURES
    ]
    found = np.multiply(model["mixture"]["means"][0], model["scaling"]["spread"]) + model["scaling"]["centre"]
    np.testing.assert_allclose(found, means, rtol=1e-5)


def test_files_listed_twice_give_the_clean_tables_model(fit, controls):
    table = read(controls)
    again = table.assign(participant_id=table.participant_id + "b")
    twice = write(controls.with_name("twice.tsv"), [*again.to_dict("records"), *table.to_dict("records")])
    result, model = fit(twice, out="twice")
    assert "c3b has the same files as c3" in result.stderr
    assert model == fit(controls)[1]


@pytest.mark.parametrize("options", [[], ["--spatial"]])
def test_a_copy_counts_once_and_a_near_copy_is_another_control(fit, controls, options):
    rows = read(controls)[:3].to_dict("records")
    for name in ("copy", "near"):
        rows.append(rows[0] | {"participant_id": name, "fa": f"{name}_fa.nii.gz"})
        shutil.copy(controls.with_name("c0_fa.nii.gz"), controls.with_name(rows[-1]["fa"]))
    changed = load(controls.with_name("near_fa.nii.gz"))
    changed[5, 5, 5] += 0.01
    save(controls.with_name("near_fa.nii.gz"), changed)
    result, _ = fit(write(controls, rows), *options)
    assert "copy has the same voxel values as c0" in result.stderr
    assert result.metrics["control_ids"] == ["c0", "c1", "c2", "near"]


def test_a_global_fit_loads_none_of_scipys_slow_parts(frugal, controls, tmp_path):
    command = ("fit-reference", controls, "--components", 2, "-o", tmp_path / "model")
    frugal(*command)  # Compiling does load them.
    result = frugal(*command, "--force", process=True, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "numba" in imported and not [name for name in imported if name.startswith("scipy.special")]
