import numpy as np
import pytest

from tests.cohorts import load, read


def test_simulated_lesions_are_where_the_truth_says(frugal, tmp_path):
    options = ("--controls", 1, "--patients", 1, "--resolution", 5, "--radius", 14)
    frugal("simulate", *options, "--contrast", 0.3, "-o", tmp_path / "ill", html=True)
    frugal("simulate", *options, "--contrast", 0, "-o", tmp_path / "well")
    patient = read(tmp_path / "ill" / "patients.tsv").iloc[0]
    truth = load(tmp_path / "ill" / patient["truth"]) > 0
    ill, well = (load(tmp_path / name / patient["t1w"]) for name in ("ill", "well"))
    np.testing.assert_array_equal(ill != well, truth)
    assert ill[truth].mean() / well[truth].mean() == pytest.approx(0.7, abs=0.01)


def test_demo_shows_the_spatial_reference_ahead(frugal, tmp_path):
    result = frugal("demo", "-o", tmp_path)
    published, spatial = result.metrics["published"], result.metrics["spatial"]
    assert spatial["voxel_auroc"] > 0.9 > published["voxel_auroc"]
    assert 0.01 < published["voxel_fpr"] < 0.03
    assert 0.01 < spatial["voxel_fpr"] < 0.035
    assert result.metrics["focal"]["dice"] > 1.5 * spatial["dice"]
    assert result.metrics["focal"]["voxel_fpr"] < 0.005
    assert all((tmp_path / name).exists() for name in result.report["outputs"])
