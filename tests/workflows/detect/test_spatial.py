import nibabel as nib
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from tests.cohorts import AFFINE, FEATURES, LESION, MASK, SHAPE, load, make_cohort, read, save, write


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spatial")
    make_cohort(folder, "c", 24)
    make_cohort(folder, "p", 1, lesion=True)
    make_cohort(folder, "h", 6)
    return folder


@pytest.fixture
def fit(frugal, tmp_path):
    def run(table, *options, out="model", **checks):
        return frugal("fit-reference", table, "--components", 2, *options, "-o", tmp_path / out, **checks)

    return run


@pytest.fixture
def lesion_auroc(frugal, folder, tmp_path):
    def run(model):
        frugal("detect", model.out, folder / "p.tsv", "-o", tmp_path / "maps")
        return roc_auc_score(LESION[MASK], load(tmp_path / "maps" / "p0" / "p0_score.nii.gz")[MASK])

    return run


def test_healthy_tissue_in_the_wrong_place_is_found_only_by_the_spatial_reference(
    fit, folder, lesion_auroc, tmp_path
):
    assert lesion_auroc(fit(folder / "c.tsv", out="plain")) < 0.7
    assert lesion_auroc(fit(folder / "c.tsv", "--spatial", html=True)) > 0.99
    cluster = read(tmp_path / "maps" / "clusters.tsv").iloc[0]
    assert cluster["p_corrected"] == pytest.approx(1 / 25)
    assert sorted(cluster["deviation"].split(", ")) == ["fa low", "md high", "t1w low"]


@pytest.mark.parametrize("alpha", [0.02, 0.1])
@pytest.mark.slow
def test_new_controls_are_flagged_at_alpha(frugal, fit, folder, tmp_path, alpha):
    model = fit(folder / "c.tsv", "--spatial")
    result = frugal(
        "detect", model.out, folder / "h.tsv", "--alpha", alpha, "-o", tmp_path / "maps", html=True
    )
    assert np.mean(list(result.metrics["percent_abnormal"].values())) == pytest.approx(100 * alpha, rel=0.35)


@pytest.mark.parametrize("count", [1, 2])
def test_few_controls_borrow_and_say_so(fit, folder, lesion_auroc, tmp_path, count):
    model = fit(write(folder / f"few{count}.tsv", read(folder / "c.tsv")[:count]), "--spatial")
    assert "borrows" in model.stderr
    assert lesion_auroc(model) > 0.98
    assert read(tmp_path / "maps" / "subjects.tsv")["p_corrected"].isna().all() == (count == 1)


@pytest.mark.parametrize("count", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 5, 9)), 10])
def test_few_controls_hold_both_levels(frugal, folder, tmp_path, count):
    options = ("--spatial", "--model", "gmm", "--components", 2, "--train-size", count, "--folds", 3)
    frugal("evaluate", folder / "c.tsv", *options, "-o", tmp_path)
    healthy = read(tmp_path / "subjects.tsv")
    # Each control is judged against one fewer than a new subject is, which errs on the safe side.
    assert 0.5 < healthy.percent_abnormal.mean() < 3
    # Folds share their subjects, so the share is rough; a leak takes it to 1.
    assert (healthy.p_corrected <= 0.5).mean() < 0.7


def test_gain_follows_the_option_or_else_the_names(frugal, fit, folder, tmp_path):
    names = {"fa": "dti_FA", "md": "diffusivity"}
    controls = write(folder / "renamed.tsv", read(folder / "c.tsv")[:10].rename(columns=names))
    patient = read(folder / "h.tsv")[:1].rename(columns=names)
    patient["diffusivity"] = save(folder / "raised.nii", 1.15 * load(folder / patient.diffusivity[0]))
    options, flagged = ("--spatial", "--features", "t1w,dti_FA,diffusivity"), []
    for gain, expected in (
        ((), ["t1w", "diffusivity"]),
        (("--gain", "t1w"), ["t1w"]),
        (("--gain", "none"), []),
    ):
        model = fit(controls, *options, *gain)
        assert model.report["parameters"]["gain"] == expected
        assert ("diffusivity: taken to be in arbitrary units" in model.stderr) == (not gain)
        found = frugal("detect", model.out, write(folder / "raised.tsv", patient), "-o", tmp_path / "maps")
        flagged.append(found.metrics["percent_abnormal"]["h0"])
    assert 2 * flagged[0] < 90 < min(flagged[1:])
    assert "Add --spatial" in fit(folder / "c.tsv", "--gain", "none", code=2).stderr


def test_zeros_in_the_mask_and_maps_of_other_options_are_pointed_out(frugal, fit, folder, tmp_path):
    model, rows = fit(folder / "c.tsv", "--spatial"), read(folder / "h.tsv")[:2]
    rows.loc[0, "md"] = save(folder / "short.nii", load(folder / rows.md[0]) * (np.arange(SHAPE[2]) > 3))
    arguments = ("detect", model.out, write(folder / "short.tsv", rows), "-o", tmp_path / "maps")
    assert "h0: md is exactly 0 in 25%" in frugal(*arguments, "--participant-label", "h0").stderr
    later = frugal(*arguments, "--participant-label", "h1", "--min-cluster", 100)
    assert "method have changed since: h0" in later.stderr and "exactly 0" not in later.stderr


@pytest.mark.parametrize("first", [1, 12])
@pytest.mark.slow
def test_update_comes_close_to_one_fit(frugal, fit, folder, tmp_path, first):
    table = read(folder / "c.tsv")
    fit(write(folder / "first.tsv", table[:first]), "--spatial")
    updated = fit(write(folder / "second.tsv", table[first:]), "--update", tmp_path / "model")
    together = fit(folder / "c.tsv", "--spatial", out="together")
    assert updated.metrics["threshold"] == pytest.approx(together.metrics["threshold"], rel=0.05)
    maps = [
        frugal("detect", one.out, folder / "h.tsv", "-o", tmp_path / f"maps-{one.out.name}")
        for one in (updated, together)
    ]
    assert np.corrcoef([load(one.out / "h0" / "h0_score.nii.gz")[MASK] for one in maps])[0, 1] > 0.97


def in_own_space(table, rng):
    """Each subject flipped and moved at random, with the coordinate maps that say so."""
    rows = read(table).to_dict("records")
    template = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
    for row in rows:
        motion = nib.affines.from_matvec(
            nib.eulerangles.euler2mat(*rng.uniform(-0.3, 0.3, 3)), rng.uniform(-20, 20, 3)
        )
        own = motion @ AFFINE @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [SHAPE[0] - 1, 0, 0])
        stem = f"own_{row['participant_id']}"
        for key in (*FEATURES, "mask"):
            row[key] = save(table.with_name(f"{stem}_{key}.nii"), load(table.with_name(row[key]))[::-1], own)
        row["to_template"] = save(table.with_name(f"{stem}_to.nii"), template[::-1], own)
        row["from_template"] = save(
            table.with_name(f"{stem}_from.nii"), nib.affines.apply_affine(motion, template)
        )
    return write(table.with_name(f"own_{table.name}"), rows)


def test_transforms_give_the_common_grids_maps_in_each_subjects_space(
    frugal, fit, folder, lesion_auroc, tmp_path
):
    rng = np.random.default_rng(0)
    lesion_auroc(fit(folder / "c.tsv", "--spatial", out="common"))
    model = fit(in_own_space(folder / "c.tsv", rng), "--spatial")
    result = frugal("detect", model.out, in_own_space(folder / "p.tsv", rng), "-o", tmp_path / "own")
    own = nib.load(result.out / "p0" / "p0_score.nii.gz")
    np.testing.assert_allclose(own.affine, nib.load(folder / "own_p0_t1w.nii").affine, atol=1e-4)
    np.testing.assert_allclose(
        own.get_fdata()[::-1], load(tmp_path / "maps" / "p0" / "p0_score.nii.gz"), atol=0.01
    )
    assert (
        "to_template" in frugal("detect", model.out, folder / "p.tsv", "-o", tmp_path / "no", code=2).stderr
    )
    unregistered = read(folder / "own_c.tsv").drop(columns=["to_template", "from_template"])
    assert "needs one grid" in fit(write(folder / "apart.tsv", unregistered), "--spatial", code=2).stderr


def test_voxels_that_the_reference_lacks_are_not_scored(frugal, fit, folder, tmp_path):
    half = MASK & (np.indices(SHAPE)[2] < 7)
    model = fit(
        write(folder / "half.tsv", read(folder / "c.tsv").assign(mask=save(folder / "half.nii", half))),
        "--spatial",
    )
    result = frugal("detect", model.out, folder / "p.tsv", "-o", tmp_path / "maps")
    assert "covers only 50%" in result.stderr
    assert read(result.out / "subjects.tsv")["voxels"][0] == half.sum()
    assert not load(result.out / "p0" / "p0_score.nii.gz")[~half].any()
