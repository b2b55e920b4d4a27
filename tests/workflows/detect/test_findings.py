"""Each lesion's number, outline and p-value, on phantoms with a known truth."""

import numpy as np
import pytest

from tests.cohorts import load, read, save
from tests.workflows.detect.phantoms import AFFINE, BRAIN, X, ball, brain, cohort, dice

LARGER, SMALLER = ball(25, 12), ball(-25, 8)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("findings")


@pytest.fixture(scope="module")
def fit(frugal, folder):
    def run(name, images, *options, **columns):
        table = cohort(folder, name, images, **columns)
        return frugal(
            "fit-reference", table, "--features", "t1w", "--spatial", *options, "-o", folder / name
        ).out

    return run


@pytest.fixture(scope="module")
def model(fit):
    rng = np.random.default_rng(10)
    return fit("c", [brain(rng) for _ in range(24)])


@pytest.fixture
def detect(frugal, tmp_path):
    def run(model, images, *options, **columns):
        return frugal(
            "detect", model, cohort(tmp_path, "p", images, **columns), *options, "-o", tmp_path / "maps"
        )

    return run


def patient(change):
    return brain(np.random.default_rng(11)) * (1 + change)


def test_each_lesion_has_a_row_a_number_and_a_region(detect, model, tmp_path):
    sides = save(tmp_path / "sides.nii", BRAIN * (1 + (X > 0)), AFFINE)
    maps = detect(model, [patient(-0.25 * LARGER + 0.25 * SMALLER)], labels=sides).out
    numbers, probability, union = (
        load(maps / f"p0/p0_{name}.nii.gz") for name in ("findings", "probability", "focal")
    )
    assert dice(numbers == 1, LARGER) > 0.85 and dice(numbers == 2, SMALLER) > 0.85
    np.testing.assert_array_equal(probability > 0.5, numbers > 0)
    np.testing.assert_array_equal(union > 0, numbers > 0)
    findings, regions = read(maps / "findings.tsv"), read(maps / "findings_by_region.tsv")
    assert list(findings.volume_mm3) == [27 * np.sum(numbers == number) for number in (1, 2)]
    assert list(findings.test) == ["controls"] * 2 and (findings.p_corrected <= findings.p_fwe).all()
    assert regions[["region", "findings", "volume_mm3"]].values.tolist() == [
        [2, 1, findings.volume_mm3[0]],
        [1, 1, findings.volume_mm3[1]],
    ]


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_stronger_lesion_keeps_its_outline(detect, model, sign):
    maps = detect(model, [patient(sign * change * LARGER) for change in (0.15, 0.3, 0.6, 0.9)]).out
    assert all(dice(load(maps / f"p{n}/p{n}_focal.nii.gz") > 0, LARGER) > 0.8 for n in range(4))


def test_a_contrast_of_pure_noise_makes_no_p_smaller(detect, model, tmp_path):
    noise = save(
        tmp_path / "noise.nii", BRAIN * np.random.default_rng(12).normal(1, 0.05, BRAIN.shape), AFFINE
    )
    maps = detect(model, [patient(-0.2 * LARGER)] * 2, "--within-subject", "flair", flair=[None, noise]).out
    findings = read(maps / "findings.tsv")
    assert list(findings.test) == ["controls"] * 2
    assert findings.p_corrected[1] == pytest.approx(2 * findings.p_corrected[0], abs=2e-6)


@pytest.mark.parametrize("options", [(), ("--covariates", "age")], ids=["plain", "covariates"])
def test_the_references_own_control_is_scored_as_by_a_reference_without_it(fit, detect, options):
    rng, ages = np.random.default_rng(13), np.linspace(30, 70, 13)[np.r_[6, :6, 7:13]]
    images = [brain(rng, age) for age in ages]
    images[0] *= 1 - 0.05 * LARGER
    own, refitted = (
        [load(maps / f"p0/p0_{name}.nii.gz")[BRAIN] for name in ("score", "z_t1w")]
        for first in (0, 1)
        for model in [fit(f"from{first}-{len(options)}", images[first:], *options, age=ages[first:])]
        for maps in [detect(model, images[:1], age=50).out]
    )
    for values, expected in zip(own, refitted, strict=True):
        assert np.corrcoef(values, expected)[0, 1] > 0.98
        assert np.abs(values[LARGER[BRAIN]]).mean() == pytest.approx(
            np.abs(expected[LARGER[BRAIN]]).mean(), rel=0.1
        )


def test_a_spot_that_is_usual_in_old_age_is_a_finding_in_youth(fit, detect):
    rng, ages = np.random.default_rng(14), np.linspace(20, 80, 30)

    def with_spot(age):
        spot = np.roll(ball(rng.uniform(-30, 30), 8), rng.integers(-8, 4), axis=1)
        return brain(rng) * (1 - 0.25 * (age - 20) / 60 * spot)

    model, scan = fit("aged", [with_spot(age) for age in ages], age=ages), with_spot(65)
    young, unknown, old = read(detect(model, [scan] * 3, age=[25, None, 75]).out / "subjects.tsv").focal_p
    assert young < 0.05 < unknown < old


def test_a_cavity_that_the_mask_lacks_is_named(detect, model, tmp_path):
    thinner = BRAIN & np.roll(BRAIN, 1, axis=0)
    masks = [
        save(tmp_path / f"mask{n}.nii", mask, AFFINE)
        for n, mask in enumerate((BRAIN & ~ball(40, 18), thinner))
    ]
    result = detect(model, [patient(0)] * 2, mask=masks)
    (warning,) = (text for text in result.report["warnings"] if "mask lacks" in text)
    assert warning.startswith("p0: ") and "missing-brain" in result.report["warning_codes"]
    assert int(warning.split("about ")[1].split()[0]) == pytest.approx(0.027 * ball(40, 18).sum(), rel=0.2)
