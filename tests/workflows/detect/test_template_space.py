"""`detect --template-space`, on phantoms whose warps are known shifts."""

import nibabel as nib
import numpy as np
import pytest

from tests.cohorts import load, read, save, write
from tests.workflows.detect.phantoms import AFFINE, BRAIN, X, ball, brain, cohort, dice

LEFT, RIGHT = ball(-25, 11), ball(25, 11)
POSITIONS = 3.0 * np.moveaxis(np.indices(BRAIN.shape), 0, -1)


def shifted(folder, name, images, rng, truths=None, **columns):
    """Each subject's images lie elsewhere in the world, by a shift that its warps undo."""
    rows = []
    for number, image in enumerate(images):
        shift, affine = rng.uniform(-30, 30, 3), AFFINE.copy()
        affine[:3, 3] = shift
        files = {"t1w": image, "mask": BRAIN, "to_template": POSITIONS}
        files |= {"truth": 7 * truths[number], "pet": 100 + X} if truths else {}
        row = {key: save(folder / f"{name}{number}_{key}.nii", data, affine) for key, data in files.items()}
        row["from_template"] = save(folder / f"{name}{number}_from.nii", POSITIONS + shift, AFFINE)
        rows.append({"participant_id": f"{name}{number}"} | row)
    return write(folder / f"{name}.tsv", {key: [row[key] for row in rows] for key in rows[0]} | columns)


@pytest.fixture(scope="module")
def model(frugal, tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("controls")
    controls = shifted(folder, "c", [brain(rng) for _ in range(20)], rng)
    return frugal("fit-reference", controls, "--features", "t1w", "--spatial", "-o", folder / "model").out


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    rng, truths = np.random.default_rng(1), [LEFT, LEFT, LEFT | RIGHT, RIGHT]
    images = [brain(rng) * (1 - 0.3 * truth) for truth in truths]
    columns = {"group": ["a", "A", "b", "b"], "score": [1.5, 2, 3, 4], "findings": "many"}
    return shifted(tmp_path_factory.mktemp("patients"), "p", images, rng, truths, **columns)


def test_maps_and_further_images_come_to_the_template(frugal, model, patients, tmp_path):
    frugal("detect", model, patients, "--template-space", "-o", tmp_path)
    table = read(tmp_path / "cohort_template.tsv")
    assert list(table.score) == [1.5, 2, 3, 4] and list(table.findings) == [1, 1, 2, 1]
    assert set(table.source_findings) == {"many"} and "to_template" not in table
    first = {name: nib.load(tmp_path / table[name][0]) for name in ("focal", "z_t1w", "truth", "pet")}
    assert all(np.allclose(image.affine, AFFINE) for image in first.values())
    assert dice(first["focal"].get_fdata() > 0, LEFT) > 0.85
    np.testing.assert_array_equal(first["truth"].dataobj, 7 * LEFT)
    np.testing.assert_allclose(first["pet"].get_fdata()[BRAIN], (100 + X)[BRAIN], atol=1e-3)
    z = load(tmp_path / "p0/p0_z_t1w.nii.gz")
    np.testing.assert_allclose(first["z_t1w"].get_fdata()[BRAIN], z[BRAIN], rtol=0.01, atol=1e-3)
    found = np.array([load(tmp_path / name) for name in table.focal])
    for name, rows in {"frequency": found, "frequency_a": found[:2], "frequency_b": found[2:]}.items():
        np.testing.assert_array_equal(load(tmp_path / f"{name}.nii.gz"), rows.mean(axis=0))
    means = frugal(
        "online-stats", tmp_path / "cohort_template.tsv", "--feature", "z_t1w", "-o", tmp_path / "s"
    )
    expected = np.mean([load(tmp_path / name)[LEFT] for name in table.z_t1w], axis=0)
    np.testing.assert_allclose(load(means.out / "mean.nii.gz")[LEFT], expected, rtol=1e-5)


def test_one_group_is_mapped_alone_and_the_files_go_with_the_option(frugal, model, patients, tmp_path):
    frugal("detect", model, patients, "--group", "b", "--template-space", "-o", tmp_path)
    assert list(read(tmp_path / "cohort_template.tsv").participant_id) == ["p2", "p3"]
    frugal("detect", model, patients, "--group", "b", "-o", tmp_path)
    assert not [*tmp_path.glob("frequency*"), *tmp_path.glob("cohort_*"), *tmp_path.glob("*/*_space-*")]


def test_subjects_without_warps_need_one_grid(frugal, tmp_path):
    rng = np.random.default_rng(2)
    table = cohort(tmp_path, "c", [brain(rng) for _ in range(2)])
    model = frugal("fit-reference", table, "--components", 2, "-o", tmp_path / "model").out
    maps = frugal("detect", model, table, "--template-space", "-o", tmp_path / "maps").out
    listed = load(maps / read(maps / "cohort_template.tsv").anomaly[0])
    np.testing.assert_array_equal(listed, load(maps / "c0/c0_anomaly.nii.gz"))
    apart = read(shifted(tmp_path, "p", [brain(rng)] * 2, rng)).drop(columns=["to_template", "from_template"])
    refused = frugal("detect", model, write(table, apart), "--template-space", "-o", tmp_path / "no", code=2)
    assert "frugal preprocess" in refused.stderr
