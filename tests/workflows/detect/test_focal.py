"""Focal findings, diffuse differences, covariates and other scanners, on phantoms with a known truth."""

import json

import numpy as np
import pytest
from scipy import ndimage

from tests.cohorts import load, read, save, write
from tests.workflows.detect.phantoms import (
    AFFINE,
    BRAIN,
    Z,
    ball,
    brain,
    cohort,
    dice,
)


@pytest.fixture(scope="module")
def fit(frugal):
    def run(table, out, *options, **checks):
        return frugal("fit-reference", table, "--features", "t1w", *options, "-o", out, **checks)

    return run


@pytest.fixture(scope="module")
def model(fit, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("controls"), np.random.default_rng(1)
    return fit(cohort(folder, "c", [brain(rng) for _ in range(24)]), folder / "model", "--spatial").out


@pytest.mark.parametrize(
    ("truth", "change"),
    [(ball(25, 7), -0.2), (ball(25, 7), 0.2), (ball(30, 24), -0.15), (ball(25, 9) | ball(-25, 9), -0.15)],
    ids=["small dark", "small bright", "large", "bilateral"],
)
def test_each_kind_of_lesion_is_found_and_outlined(frugal, model, tmp_path, truth, change):
    table = cohort(tmp_path, "p", [brain(np.random.default_rng(3)) * (1 + change * truth)])
    maps = frugal("detect", model, table, "-o", tmp_path / "maps").out
    assert dice(load(maps / "p0/p0_focal.nii.gz") > 0, truth) > 0.7
    assert np.sign(change) * load(maps / "p0/p0_z_t1w.nii.gz")[truth].mean() > 3
    findings = read(maps / "findings.tsv")
    assert len(findings) == ndimage.label(truth)[1]
    assert set(findings.deviation) == {"t1w high" if change > 0 else "t1w low"}
    assert findings.p_corrected.max() < 0.05


def test_another_scanner_is_a_diffuse_difference_until_the_reference_is_adapted(frugal, fit, model, tmp_path):
    rng = np.random.default_rng(30)
    local, tested = (
        cohort(tmp_path, name, [brain(rng, other_scanner=True) for _ in range(10)]) for name in "lt"
    )
    before = frugal("detect", model, tested, "-o", tmp_path / "before")
    assert "--adapt" in before.stderr and len(before.metrics["diffuse"]) == 10
    assert read(before.out / "subjects.tsv").percent_abnormal.min() > 20
    assert sum(before.metrics["findings"].values()) <= 1
    adapted = fit(local, tmp_path / "adapted", "--adapt", model)
    after = read(frugal("detect", adapted.out, tested, "-o", tmp_path / "after").out / "subjects.tsv")
    assert 1.2 < after.percent_abnormal.mean() < 3
    assert (after.diffuse_p < 0.05).sum() <= 2 and after.findings.sum() <= 1
    assert fit(tested, tmp_path / "larger", "--update", adapted.out).metrics["adapted_from"] == 24
    assert (
        "--adapt cannot change"
        in fit(local, tmp_path / "no", "--adapt", model, "--pooling", 5, code=2).stderr
    )


def test_covariates_even_out_the_ages_also_through_an_update(frugal, fit, tmp_path):
    rng = np.random.default_rng(4)

    def people(name, ages):
        sexes = [*"FM" * len(ages)][: len(ages)]
        return cohort(tmp_path, name, [brain(rng, age) for age in ages], age=ages, sex=sexes)

    first, second = people("a", np.linspace(20, 80, 24)), people("b", np.linspace(22, 78, 12))
    tested = people("t", [25] * 4 + [75] * 4)

    def young_and_old(model):
        flagged = read(frugal("detect", model, tested, "-o", tmp_path / "maps").out / "subjects.tsv")
        return flagged.percent_abnormal.to_numpy().reshape(2, 4).mean(axis=1)

    young, old = young_and_old(fit(first, tmp_path / "plain", "--spatial").out)
    assert old > 8 * young
    model = fit(first, tmp_path / "model", "--spatial", "--covariates", "age,sex").out
    for each in (model, fit(second, tmp_path / "updated", "--update", model).out):
        assert all(0.8 < percent < 4 for percent in young_and_old(each))
    odd = write(tmp_path / "odd.tsv", read(tested)[:2].assign(age=[95, None], sex=["f", "X"]))
    result = frugal("detect", model, odd, "-o", tmp_path / "odd")
    assert "t0: age is 95, outside the controls' 20 to 80" in result.stderr
    assert result.report["warning_codes"].count("covariate-missing") == 2 and result.metrics["subjects"] == 2
    coded = write(tmp_path / "coded.tsv", read(first).assign(scanner=[11, 15, 32] * 8))
    result = fit(coded, tmp_path / "coded", "--spatial", "--covariates", "scanner")
    assert "numeric-codes" in result.report["warning_codes"]
    slip = write(tmp_path / "slip.tsv", read(first).assign(age=["4o", *range(23)]))
    assert "'4o'" in fit(slip, tmp_path / "no", "--spatial", "--covariates", "age", code=2).stderr


def test_a_contrast_that_the_controls_lack_finds_what_the_t1w_cannot(frugal, model, tmp_path):
    rng, truth = np.random.default_rng(5), ball(25, 10)
    flair = save(tmp_path / "flair.nii", (2 - brain(rng) + 0.4 * truth) * BRAIN, AFFINE)
    table = cohort(tmp_path, "p", [brain(rng), brain(rng) * (1 - 0.2 * truth)], FLAIR=[flair, None])
    result = frugal("detect", model, table, "--within-subject", "flair", "-o", tmp_path / "maps")
    assert dice(load(result.out / "p0/p0_focal.nii.gz") > 0, truth) > 0.8
    assert "mapped without it: p1" in result.stderr
    findings = read(result.out / "findings.tsv")
    assert list(findings.deviation) == ["flair high", "t1w low"]
    assert list(findings.test) == ["within-subject", "controls"]
    assert list(findings.z_flair.isna()) == [False, True]
    frugal("detect", model, table, "--within-subject", "t1w", "-o", tmp_path / "no", code=2)


def test_a_slab_is_reported_as_not_examined(frugal, model, tmp_path):
    slab = save(tmp_path / "slab.nii", BRAIN & (Z > 0), AFFINE)
    table = cohort(tmp_path, "p", [brain(np.random.default_rng(6))], mask=slab)
    result = frugal("detect", model, table, "-o", tmp_path / "maps")
    assert "not-examined" in result.report["warning_codes"]
    assert read(result.out / "subjects.tsv").percent_examined[0] == 50


def test_an_outlying_control_is_named_and_can_be_left_out(fit, tmp_path):
    rng = np.random.default_rng(7)
    table = cohort(tmp_path, "c", [brain(rng, other_scanner=number == 3) for number in range(12)])
    assert "--exclude c3" in fit(table, tmp_path / "all", "--spatial").stderr
    rest = fit(table, tmp_path / "rest", "--spatial", "--exclude", "c3").metrics
    assert (rest["controls"], rest["outlying_controls"]) == (11, [])


def test_other_preprocessing_than_the_controls_is_named(frugal, fit, tmp_path):
    rng = np.random.default_rng(8)
    controls, patient = (
        cohort(tmp_path, "c", [brain(rng) for _ in range(3)]),
        cohort(tmp_path, "p", [brain(rng)]),
    )
    for name in ("c0", "c1", "c2", "p0"):
        (tmp_path / f"{name}.json").write_text(json.dumps({"Preprocessing": {"denoise_t1w": name != "p0"}}))
    model = fit(controls, tmp_path / "model", "--components", 2)
    assert "preprocessing-differs" not in model.report["warning_codes"]
    assert (
        "denoise_t1w is False, not True"
        in frugal("detect", model.out, patient, "-o", tmp_path / "maps").stderr
    )


def test_an_update_keeps_to_the_saved_group(fit, tmp_path):
    rng = np.random.default_rng(9)
    first, more = (
        cohort(tmp_path, name, [brain(rng) for _ in range(3)], arm=["hc", "hc", "ill"]) for name in "ab"
    )
    model = fit(first, tmp_path / "model", "--components", 2, "--group", "hc", "--group-by", "arm").out
    assert fit(more, tmp_path / "updated", "--update", model).metrics["controls"] == 4
    fit(more, tmp_path / "no", "--update", model, "--group", "ill", code=2)


def test_lesions_are_found_on_a_grid_too_coarse_for_the_rule(frugal, sample_data, tmp_path):
    model = frugal(
        "fit-reference", sample_data / "cohort/controls.tsv", "--spatial", "-o", tmp_path / "model"
    )
    maps = frugal("detect", model.out, sample_data / "cohort/patients.tsv", "-o", tmp_path / "maps")
    for name, findings in read(maps.out / "subjects.tsv")[["participant_id", "findings"]].to_numpy():
        truth = load(sample_data / f"cohort/{name}_truth.nii.gz") > 0
        assert findings == ndimage.label(truth, np.ones((3, 3, 3)))[1]
        assert dice(load(maps.out / name / f"{name}_focal.nii.gz") > 0, truth) > 0.8


def test_an_artery_under_the_brain_is_no_lesion_though_as_bright_a_spot_inside_is(frugal, model, tmp_path):
    artery, inside = ndimage.distance_transform_edt(Z[BRAIN].min() < Z) <= 2, ball(25, 5)
    scans = [np.where(spot & BRAIN, 2.2, 1) * brain(np.random.default_rng(3)) for spot in (artery, inside)]
    maps = frugal("detect", model, cohort(tmp_path, "p", scans), "-o", tmp_path / "maps").out
    assert list(read(maps / "subjects.tsv").findings) == [0, 1]
