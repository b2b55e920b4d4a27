"""The structures of a cohort with labels: from `simulate`, through the norms, to the group tests."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.cohorts import load, read, write

CHANGED = {f"{name}_{side}" for name in ("SNr", "GPe", "GPi") for side in "LR"}
FIT = ("--spatial", "--components", 2)


@pytest.fixture(scope="module")
def cohort(frugal, tmp_path_factory):
    sizes = ("--controls", 24, "--patients", 5, "--resolution", 4, "--lesions", 0)
    changes = ("--stages", 2, "--fa-change", -0.2, "--md-change", 0)
    return frugal("simulate", *sizes, *changes, "-o", tmp_path_factory.mktemp("staged")).out


@pytest.fixture(scope="module")
def model(frugal, cohort, tmp_path_factory):
    return frugal("fit-reference", cohort / "controls.tsv", *FIT, "-o", tmp_path_factory.mktemp("model")).out


@pytest.fixture(scope="module")
def maps(frugal, cohort, model, tmp_path_factory):
    return frugal("detect", model, cohort / "cohort.tsv", "-o", tmp_path_factory.mktemp("maps")).out


def subset(cohort, name, rows, **columns):
    return write(cohort / f"{name}.tsv", read(cohort / "cohort.tsv").iloc[rows].assign(**columns))


def test_changed_nuclei_are_significant_and_the_others_are_not(maps):
    found = read(maps / "structures.tsv")
    assert list(found) == ["participant_id", "structure", "measure", "value", "z", "centile", "p_corrected"]
    np.testing.assert_allclose(found.centile, 100 * stats.norm.cdf(found.z), atol=0.03)
    late = found[found.participant_id.str.startswith("stage2") & found.measure.isin(["fa", "joint"])]
    significant = late[late.p_corrected < 0.05]
    assert set(significant.structure) <= CHANGED and significant.participant_id.nunique() == 5
    assert (significant.z * np.where(significant.measure == "fa", -1, 1) > 3).all()
    assert (read(maps / "subjects.tsv").abnormal_measures[-5:] > 0).all()


def test_values_are_those_of_the_images(cohort, maps):
    found = read(maps / "structures.tsv").set_index(["participant_id", "structure", "measure"]).value
    labels, fa = (load(cohort / f"stage1-01/stage1-01_{name}.nii.gz") for name in ("labels", "fa"))
    assert found["stage1-01", "Pu_L", "volume_mm3"] == 64 * np.sum(labels == 1)
    assert found["stage1-01", "Pu_L", "fa"] == pytest.approx(np.median(fa[labels == 1]), rel=0.1)


def test_the_page_names_what_is_outside_its_norm(frugal, cohort, model, tmp_path):
    frugal("detect", model, subset(cohort, "one", [-1]), "-o", tmp_path, html=True)
    page = (tmp_path / "stage2-05/stage2-05_report.html").read_text()
    assert "but a structure is outside its norm" in page
    assert "<td>Left substantia nigra, pars reticulata</td><td>low in FA</td>" in page


def test_the_axis_order_of_the_labels_changes_nothing(frugal, cohort, model, maps, tmp_path):
    image = nib.load(cohort / "stage2-05/stage2-05_labels.nii.gz")
    nib.save(image.as_reoriented([[2, -1], [0, 1], [1, -1]]), tmp_path / "turned.nii.gz")
    table = subset(cohort, "turned", [-1], labels=str(tmp_path / "turned.nii.gz"))
    turned = read(frugal("detect", model, table, "-o", tmp_path / "maps").out / "structures.tsv")
    pd.testing.assert_frame_equal(turned, read(maps / "stage2-05/stage2-05_structures.tsv"))


def test_a_reference_without_norms_still_gives_the_values(frugal, cohort, maps, tmp_path):
    model = frugal(
        "fit-reference", subset(cohort, "few", [0, 1]), "--components", 2, "-o", tmp_path / "m"
    ).out
    found = read(
        frugal("detect", model, subset(cohort, "one", [-1]), "-o", tmp_path / "d").out / "structures.tsv"
    )
    expected = read(maps / "stage2-05/stage2-05_structures.tsv").query("measure != 'joint'")
    assert list(found.value) == list(expected.value) and found.z.isna().all()


def test_norms_survive_an_update_and_an_adaptation(frugal, cohort, maps, tmp_path):
    first = frugal("fit-reference", subset(cohort, "a", range(12)), *FIT, "-o", tmp_path / "first").out
    rest, z = subset(cohort, "b", range(12, 24)), {}
    for flag in ("--update", "--adapt"):
        model = frugal("fit-reference", rest, flag, first, "-o", tmp_path / flag).out
        found = frugal("detect", model, subset(cohort, "one", [-1]), "-o", tmp_path / f"{flag}-maps").out
        z[flag] = read(found / "structures.tsv").query("measure == 'fa'").z
    whole = read(maps / "stage2-05/stage2-05_structures.tsv").query("measure == 'fa'").z
    np.testing.assert_allclose(z["--update"], whole, atol=0.002)
    assert np.corrcoef(z["--adapt"], whole)[0, 1] > 0.95


def test_age_and_sex_are_used_unasked_and_a_cell_that_is_no_number_is_missing(frugal, cohort, tmp_path):
    controls = subset(cohort, "aged", range(24), age=[*range(20, 66, 2), "old"], sex=["F", "M"] * 12)
    fitted = frugal("fit-reference", controls, *FIT, "-o", tmp_path / "model")
    assert "No age" in fitted.stderr and "control-24" in fitted.stderr
    z = []
    for age in (22, 75, "old"):
        result = frugal(
            "detect", fitted.out, subset(cohort, "one", [-1], age=age, sex="f"), "-o", tmp_path / "maps"
        )
        assert ("controls of any age" in result.stderr) == (age == "old")
        assert ("age is 75, outside the controls' 20 to 64" in result.stderr) == (age == 75)
        z.append(tuple(read(result.out / "structures.tsv").z.dropna()))
    assert len(set(z)) == 3


def test_a_stated_head_size_is_used_and_one_that_is_no_number_is_refused(frugal, cohort, model, tmp_path):
    maps = frugal(
        "detect", model, subset(cohort, "head", [-1], head_size_mm3=1.4e6), "-o", tmp_path / "a"
    ).out
    assert read(maps / "structures.tsv").query("structure == 'Head-Size'").value.item() == 1.4e6
    table = subset(cohort, "head", [-1], head_size_mm3="1,400,000")
    assert "thousands separators" in frugal("detect", model, table, "-o", tmp_path / "b", code=2).stderr


def test_a_control_whose_labels_are_lost_still_counts_for_the_voxels(frugal, cohort, tmp_path):
    labels = [*read(cohort / "cohort.tsv").labels[:3], "lost.nii.gz"]
    result = frugal("fit-reference", subset(cohort, "lost", range(4), labels=labels), *FIT, "-o", tmp_path)
    assert result.metrics["people"] == 4 and "structures-left-out" in result.report["warning_codes"]


def test_structures_of_other_names_get_a_warning(frugal, cohort, model, tmp_path):
    row = read(cohort / "cohort.tsv").iloc[[-1]].drop(columns="truth")
    files = {name: str(cohort / row[name].iloc[0]) for name in ("t1w", "fa", "md", "labels", "mask")}
    result = frugal(
        "detect", model, write(tmp_path / "moved.tsv", row.assign(**files)), "-o", tmp_path / "maps"
    )
    assert "no-norms" in result.report["warning_codes"]


def test_permtest_reads_the_table_as_it_is(frugal, cohort, maps, tmp_path):
    test = (
        "permtest",
        maps / "structures.tsv",
        "--participants",
        cohort / "cohort.tsv",
        "--groups",
        "stage1,control",
    )
    everything = frugal(*test, "--permutations", 200, "-o", tmp_path / "all")
    assert "columns-assumed" not in everything.report["warning_codes"]
    results = read(frugal(*test, "--feature", "fa", "-o", tmp_path / "fa").out / "results.tsv")
    values = read(maps / "structures.tsv").query("structure == 'GPe_R' and measure == 'fa'")
    groups = (values.value[values.participant_id.str.startswith(name)] for name in ("stage1", "control"))
    t = stats.ttest_ind(*groups, equal_var=False).statistic
    for table in (results, read(everything.out / "results.tsv").query("measure == 'fa'")):
        assert len(table) == 14 and table.stat[table.structure == "GPe_R"].item() == pytest.approx(
            t, rel=1e-4
        )
    assert "asymmetry_fa" in frugal(*test, "--feature", "fb", "-o", tmp_path / "fb", code=2).stderr


def test_evaluate_compares_every_pair_of_groups_in_each_structure(frugal, cohort, tmp_path):
    result = frugal("evaluate", cohort, *FIT, "--folds", 2, "-o", tmp_path, html=True)
    found = read(tmp_path / "comparisons.tsv")
    pairs = set(zip(found.group, found.versus, strict=True))
    assert pairs == {("stage1", "control"), ("stage2", "control"), ("stage2", "stage1")}
    summaries = (
        found[name].to_numpy()
        for name in ("mean", "sd", "people", "versus_mean", "versus_sd", "versus_people")
    )
    np.testing.assert_allclose(
        found.t, stats.ttest_ind_from_stats(*summaries, equal_var=False)[0], 0.01, 0.01
    )
    significant = found.query("p_corrected < 0.05 and measure == 'fa' and versus == 'control'")
    assert CHANGED >= set(significant.structure) >= {"SNr_L", "SNr_R"} and (significant.t < 0).all()
    assert result.metrics["significant_comparisons"] == (found.p_corrected < 0.05).sum()
    assert (found.p <= found.p_corrected).all() and read(tmp_path / "regions.tsv").percent_sd.max() > 1


def test_permtest_names_peaks_only_in_the_templates_space(frugal, cohort, tmp_path):
    test = ("--feature", "fa", "--groups", "stage2,control", "--permutations", 200)
    named = frugal("permtest", cohort, *test, "-o", tmp_path / "mni").out
    assert read(named / "peaks.tsv").place[0].endswith(("pallidum", "ventral diencephalon", "brainstem"))
    assert read(named / "clusters.tsv").place.notna().all()
    table = read(cohort / "cohort.tsv")[["participant_id", "group", "fa"]]
    for name in (*table.fa, "mask.nii.gz"):
        image, moved = nib.load(cohort / name), tmp_path / name
        moved.parent.mkdir(exist_ok=True)
        nib.save(nib.Nifti1Image(image.get_fdata(), np.diag([0.9, 0.9, 0.9, 1]) @ image.affine), moved)
    own = frugal(
        "permtest",
        write(tmp_path / "own.tsv", table.assign(mask="mask.nii.gz")),
        *test,
        "-o",
        tmp_path / "own",
    )
    assert "place" not in read(own.out / "peaks.tsv")
