"""`fit-reference --publishable`, on phantoms with ages and structures."""

import json

import numpy as np
import pytest

from tests.cohorts import load, read, save, write
from tests.workflows.detect.phantoms import AFFINE, BRAIN, X, ball, brain, cohort, dice

AGES = np.random.default_rng(0).uniform(31, 69, 24).round(3)
FIT = ("--features", "t1w", "--spatial", "--covariates", "age", "--publishable")
LESION = ball(25, 12)


def with_structure(folder, name, images, radii, **columns):
    labels = [
        save(folder / f"{name}-{number}-labels.nii", ball(-20, radius) + 2 * (BRAIN & (X > 40)), AFFINE)
        for number, radius in enumerate(radii)
    ]
    return cohort(folder, name, images, labels=labels, **columns)


@pytest.fixture(scope="module")
def controls(tmp_path_factory):
    rng = np.random.default_rng(1)
    images, radii = [brain(rng, age) for age in AGES], rng.normal(18, 0.5, len(AGES))
    return with_structure(tmp_path_factory.mktemp("controls"), "secret", images, radii, age=AGES)


@pytest.fixture(scope="module")
def model(frugal, controls):
    return frugal("fit-reference", controls, *FIT, "-o", controls.parent / "model").out


def test_it_holds_no_id_age_or_order(model):
    files = sorted((model / "publishable").iterdir())
    assert [path.suffix for path in files] == [".npz", ".json"]
    for encoding in ("utf-8", "utf-32-le"):
        assert not any("secret".encode(encoding) in path.read_bytes() for path in files)
    content, arrays = json.loads(files[1].read_text()), np.load(files[0])
    (age,) = content["spatial"]["covariates"]["columns"]
    for bounds in (content["spatial"]["covariates"]["bounds"], arrays["norms_bounds"]):
        np.testing.assert_allclose(age["centre"] + age["scale"] * np.ravel(bounds), [30, 70])
    assert list(arrays["null_lesion_ageing"][2:]) == [30, 70]
    by_person = {name: arrays[name] for name in arrays if len(arrays[name]) == len(AGES)}
    del by_person["null_lesion_masses"]
    assert len(by_person) == 4
    assert all((np.diff(rows.reshape(len(AGES), -1)[:, 0]) >= 0).all() for rows in by_person.values())


def test_it_is_calm_on_another_scanner_and_still_finds_what_is_there(frugal, model, tmp_path):
    rng = np.random.default_rng(2)
    healthy, patient = brain(rng) + 0.5 * (brain(rng, other_scanner=True) - brain(rng)) / 2, brain(rng)
    table = with_structure(tmp_path, "p", [healthy, patient * (1 - 0.25 * LESION)], [19, 11], age=50)
    own, stranger = (
        frugal("detect", source, table, "-o", tmp_path / source.name).out
        for source in (model, model / "publishable")
    )
    before, after = (read(maps / "subjects.tsv").iloc[0] for maps in (own, stranger))
    assert before.diffuse_p < 0.01 and before.percent_abnormal > 8
    assert after.diffuse_p > 0.05 and after.percent_abnormal < 4 and np.isnan(after.p_corrected)
    assert dice(load(stranger / "p1/p1_focal.nii.gz") > 0, LESION) > 0.85
    before, after = (read(maps / "structures.tsv") for maps in (own, stranger))
    volumes = (after.structure == "1") & (after.measure == "volume_mm3")
    assert 0.5 < after.z[volumes].iloc[0] / before.z[volumes].iloc[0] < 0.9
    assert after.p_corrected[volumes].iloc[1] < 0.05
    assert before.z[before.measure == "t1w"].notna().any() and after.z[after.measure == "t1w"].isna().all()


def test_it_can_be_adapted_but_not_updated(frugal, model, tmp_path):
    rng = np.random.default_rng(3)
    images = [brain(rng, other_scanner=True) for _ in range(6)]
    local = with_structure(tmp_path, "local", images, rng.normal(19, 0.5, 6), age=50)
    refused = frugal("fit-reference", local, "--update", model / "publishable", "-o", tmp_path / "a", code=2)
    assert "Use --adapt" in refused.stderr
    adapted = frugal("fit-reference", local, "--adapt", model / "publishable", "-o", tmp_path / "b")
    assert adapted.metrics["adapted_from"] == len(AGES)
    assert json.loads((adapted.out / "model.json").read_text())["allowance"] is None


def test_too_few_people_are_refused_in_all_or_in_a_category(frugal, controls, tmp_path):
    table = read(controls)
    few = write(controls.with_name("few.tsv"), table[:19])
    assert "needs 20 controls" in frugal("fit-reference", few, *FIT, "-o", tmp_path / "a", code=2).stderr
    rare = write(controls.with_name("rare.tsv"), table.assign(sex=["F"] * 2 + ["M"] * 22))
    assert "each category of sex" in frugal("fit-reference", rare, *FIT, "-o", tmp_path / "b", code=2).stderr


def test_a_later_fit_without_it_leaves_no_outdated_copy(frugal, controls, tmp_path):
    for flags, files in ((["--publishable"], 2), ([], 0)):
        frugal("fit-reference", controls, "--components", 2, *flags, "-o", tmp_path)
        assert len(list(tmp_path.glob("publishable/*"))) == files
