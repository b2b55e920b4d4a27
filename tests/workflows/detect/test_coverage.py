"""Each channel is examined wherever it has values, and the tables say what was examined with what."""

import numpy as np
import pytest

from tests.cohorts import load, read, save, write
from tests.workflows.detect.phantoms import AFFINE, BRAIN, SHAPE, Z, ball, brain, dice, smooth

SLAB, LESION = Z < -15, ball(25, 9)


def people(folder, name, count, *, seed=0, fa_in=True, t1w_change=0.0, fa_change=0.0):
    """FA is correlated with the T1w, and NaN outside `fa_in`; None leaves its cell empty."""
    rng, rows = np.random.default_rng([seed, *name.encode()]), []
    for number in range(count):
        t1w = brain(rng)
        fa = 0.3 * t1w + 0.01 * (rng.standard_normal(SHAPE) + smooth(rng, 1.5) / 2) + fa_change
        row = {"participant_id": f"{name}{number}", "mask": save(folder / "mask.nii", BRAIN, AFFINE)}
        row["t1w"] = save(folder / f"{name}{number}_t1w.nii", t1w + t1w_change, AFFINE)
        if fa_in is not None:
            row["fa"] = save(folder / f"{name}{number}_fa.nii", np.where(fa_in, fa, np.nan), AFFINE)
        rows.append(row | {"labels": save(folder / "labels.nii", BRAIN * (1 + SLAB), AFFINE)})
    return rows


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("coverage")


@pytest.fixture(scope="module")
def fit(frugal, folder):
    def run(name, rows, *options):
        table = write(folder / f"{name}.tsv", rows)
        return frugal("fit-reference", table, "--features", "t1w,fa", *options, "-o", folder / name)

    return run


@pytest.fixture(scope="module")
def models(fit, folder):
    rows = people(folder, "c", 24)
    return {"spatial": fit("spatial", rows, "--spatial").out, "global": fit("global", rows).out}


@pytest.fixture
def detect(frugal, folder, tmp_path):
    def run(model, rows):
        return frugal("detect", model, write(folder / "subjects.tsv", rows), "-o", tmp_path / "maps")

    return run


@pytest.mark.parametrize("fa_in", [SLAB, None], ids=["slab", "missing"])
def test_a_lesion_is_found_where_another_feature_has_no_values(detect, folder, models, fa_in):
    maps = detect(models["spatial"], people(folder, "p", 1, fa_in=fa_in, t1w_change=-0.2 * LESION))
    assert dice(load(maps.out / "p0/p0_focal.nii.gz") > 0, LESION) > 0.7
    finding, row = (read(maps.out / name).iloc[0] for name in ("findings.tsv", "subjects.tsv"))
    assert (finding.examined_with, finding.deviation, np.isnan(finding.z_fa)) == ("t1w", "t1w low", True)
    share = 0 if fa_in is None else 100 * SLAB[BRAIN].mean()
    assert (row.percent_examined_t1w, row.percent_examined_fa) == pytest.approx((100, share), abs=0.1)
    assert row.examined_with == ("t1w" if fa_in is None else "t1w,fa")
    assert list(read(maps.out / "regions.tsv").examined_with) == ["t1w", row.examined_with]
    assert "partly-examined" in maps.report["warning_codes"]
    z_fa = maps.out / "p0/p0_z_fa.nii.gz"
    assert not z_fa.exists() if fa_in is None else ((load(z_fa) != 0) == (SLAB & BRAIN)).all()


@pytest.mark.parametrize("kind", ["spatial", "global"])
@pytest.mark.parametrize("fa_in", [SLAB, None], ids=["slab", "missing"])
def test_healthy_people_keep_their_rate_where_a_feature_is_missing(detect, folder, models, kind, fa_in):
    maps = detect(models[kind], people(folder, "h", 12, fa_in=fa_in))
    flagged = np.mean([load(maps.out / f"h{n}/h{n}_anomaly.nii.gz") for n in range(12)], axis=0)
    assert 0.01 < flagged[BRAIN & ~SLAB].mean() < 0.035
    if kind == "spatial":
        subjects = read(maps.out / "subjects.tsv")
        assert (subjects.findings > 0).sum() <= 2 and (subjects.diffuse_p < 0.05).sum() <= 2


def test_a_missing_value_changes_no_other_voxel_of_the_global_mixture(detect, folder, models):
    whole = load(detect(models["global"], people(folder, "p", 1)).out / "p0/p0_score.nii.gz")
    partial = load(detect(models["global"], people(folder, "p", 1, fa_in=SLAB)).out / "p0/p0_score.nii.gz")
    np.testing.assert_allclose(partial[SLAB], whole[SLAB], rtol=1e-5)
    assert (partial[BRAIN] > 0).all()


def test_controls_may_have_slabs_and_a_few_may_lack_a_feature(fit, detect, folder):
    controls = people(folder, "s", 20, fa_in=SLAB) + people(folder, "n", 4, fa_in=None)
    model = fit("slabs", controls, "--spatial")
    assert model.metrics["controls"] == 24
    in_slab = np.roll(LESION, -9, axis=2)
    patient = people(folder, "p", 1, t1w_change=-0.2 * LESION, fa_change=0.06 * in_slab)
    maps = detect(model.out, patient + people(folder, "h", 12))
    assert dice(load(maps.out / "p0/p0_focal.nii.gz") > 0, LESION | in_slab) > 0.7
    findings = read(maps.out / "p0/p0_findings.tsv")
    assert dict(zip(findings.deviation, findings.examined_with, strict=True)) == {
        "t1w low": "t1w",
        "fa high": "t1w,fa",
    }
    healthy = read(maps.out / "subjects.tsv")[1:]
    assert (healthy.findings > 0).sum() <= 2 and 1 < healthy.percent_abnormal.mean() < 3


def test_a_subject_with_no_feature_is_left_out_and_a_table_with_none_refused(frugal, detect, folder, models):
    rows = [*people(folder, "p", 1), {"participant_id": "empty", "mask": "mask.nii"}]
    assert "Left out, with no t1w or fa in subjects.tsv: empty." in detect(models["global"], rows).stderr
    table = write(folder / "none.tsv", rows[1:])
    assert "no column 't1w'" in frugal("detect", models["global"], table, "-o", folder / "no", code=2).stderr


@pytest.mark.parametrize(
    ("name", "share"), [("p_desc-covered_mask.nii.gz", 1), ("own.nii.gz", SLAB[BRAIN].mean())]
)
def test_only_the_diffusion_mask_of_preprocess_gives_way_to_the_whole_brain(
    detect, folder, models, name, share
):
    (row,) = people(folder, "p", 1)
    row |= {"mask": save(folder / name, BRAIN & SLAB, AFFINE), "anat_mask": "mask.nii"}
    found = read(detect(models["spatial"], [row]).out / "subjects.tsv").iloc[0]
    assert (found.percent_examined_t1w, found.percent_examined_fa) == pytest.approx(
        (100 * share, 100 * SLAB[BRAIN].mean()), abs=0.1
    )
