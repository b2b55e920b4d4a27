import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from frugal_cli.geometry import spd
from frugal_cli.runtime import limits
from frugal_cli.workflows import shrink_fm as workflow
from pipelines.papers.yang2019 import algorithm_1, noisy_copies
from tests.geometry.spd.test_spd import ESTIMATORS, pyriemann_mean, random_spd, relative_error
from tests.workflows.group_studies import AFFINE, save_table
from tests.workflows.mean_studies import (
    ORDERS,
    ids,
    load,
    same_files,
    save_array,
    save_cohort,
    save_groups,
    save_mask,
    six,
)

TENSORS = 1e-4 * random_spd(0, 5, 4, 3, 2) + 3e-4 * np.eye(3)
PLAIN = ("--estimator", "log-euclidean")


@pytest.fixture
def run(frugal, tmp_path):
    return lambda *arguments, out="out", **options: frugal(
        "shrink-fm", *arguments, "-o", tmp_path / out, **options
    )


def log_euclidean(tensors):
    return pyriemann_mean("log-euclidean", np.moveaxis(tensors, 0, -3))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("shape", [(6, 4, 4), (6, 2, 3, 3)])
def test_arrays_give_pyriemanns_means(run, tmp_path, estimator, shape):
    matrices = 1e-27 * random_spd(1, *shape[:-2], size=shape[-1])
    mean = load(run(save_array(tmp_path, matrices), "--estimator", estimator), "mean.npy")
    first_element = (0,) * (len(shape) - 3)
    assert mean.shape == shape[1:]
    assert relative_error(mean[first_element], pyriemann_mean(estimator, matrices[:, *first_element])) < 1e-8


def test_streaming_the_affine_mean_changes_nothing(run, tmp_path, monkeypatch):
    arguments = save_array(tmp_path, TENSORS), "--estimator", "affine"
    kept = run(*arguments, "-j", 1)
    monkeypatch.setattr(workflow, "_KEPT_VALUES", 0)
    assert same_files(kept, run(*arguments, "-j", 2, out="streamed"))


@pytest.mark.parametrize("order", ORDERS)
def test_each_format_comes_back_in_its_own_order(run, tmp_path, order):
    from dipy.reconst.dti import fractional_anisotropy

    cohort = save_cohort(tmp_path, six(TENSORS, order))
    result, expected = run(cohort, "--tensor-format", order, *PLAIN), log_euclidean(TENSORS)
    assert relative_error(load(result, "mean.nii.gz"), six(expected, order)) < 1e-6
    assert load(result, "fa.nii.gz") == pytest.approx(
        fractional_anisotropy(np.linalg.eigvalsh(expected)), abs=1e-6
    )
    assert load(result, "md.nii.gz") == pytest.approx(np.linalg.eigvalsh(expected).mean(axis=-1))
    assert "--tensor-format" in run(cohort, code=2).stderr
    wrong = "dipy" if order == "fsl" else "fsl"
    assert f"Use --tensor-format {order}" in run(cohort, "--tensor-format", wrong, code=2).stderr


def with_intent(tensors, order="dipy"):
    image = nib.Nifti1Image(six(tensors, order)[:, :, :, None], AFFINE)
    image.header.set_intent(1005, (3,))
    return image


def test_niftis_own_tensors_need_no_flag(run, tmp_path):
    cohort = save_cohort(tmp_path, list(map(with_intent, TENSORS)))
    mean = nib.load(run(cohort, *PLAIN).out / "mean.nii.gz")
    assert mean.header["intent_code"] == 1005 and mean.get_data_dtype() == np.float32
    assert relative_error(mean.get_fdata(), six(log_euclidean(TENSORS), "dipy")[:, :, :, None]) < 1e-6


def test_a_flag_overrides_the_order_of_niftis_intent(run, tmp_path):
    cohort = save_cohort(tmp_path, [with_intent(one, "fsl") for one in TENSORS])
    assert "Use --tensor-format fsl" in run(cohort, *PLAIN, code=2).stderr
    result = run(cohort, *PLAIN, "--tensor-format", "fsl")
    mean = nib.load(result.out / "mean.nii.gz")
    assert relative_error(mean.get_fdata(), six(log_euclidean(TENSORS), "fsl")) < 1e-6
    assert mean.header["intent_code"] == 0 and "tensor-order" in result.report["warning_codes"]


LAS, ARS = [[0, -1], [1, 1], [2, 1]], [[1, 1], [0, 1], [2, 1]]


@pytest.mark.parametrize(
    ("order", "frame", "axes", "change"),
    [
        ("mrtrix", [], ARS, np.eye(3)),
        # FSL's x points left in both RAS and LAS; an ARS file is left-handed as it is.
        ("fsl", [], LAS, np.eye(3)),
        ("fsl", [], ARS, np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])),
        ("dipy", ["--frame", "voxel"], LAS, np.diag([-1, 1, 1])),
    ],
)
def test_another_axis_order_turns_the_components_too(run, tmp_path, order, frame, axes, change):
    odd = nib.Nifti1Image(six(change @ TENSORS[4] @ change.T, order), AFFINE).as_reoriented(axes)
    cohort = save_cohort(tmp_path, [*six(TENSORS[:4], order), odd])
    mean = load(run(cohort, "--tensor-format", order, *frame, *PLAIN), "mean.nii.gz")
    assert relative_error(mean, six(log_euclidean(TENSORS), order)) < 1e-6
    if frame:
        assert "--frame" in run(cohort, "--tensor-format", order, code=2).stderr


@pytest.mark.parametrize(
    "failure",
    [
        np.diag([1e-3, 1e-3, 1e-9]),
        1e-9 * np.eye(3),
        np.diag([1e-3, -1e-4, 1e-3]),
        np.diag([np.nan, 1, 1]),
        np.diag([np.inf, 1, 1]),
    ],
)
@pytest.mark.parametrize("estimator", ["log-euclidean", "affine"])
def test_failed_voxels_are_left_out_and_counted(run, tmp_path, failure, estimator):
    tensors = TENSORS.copy()
    tensors[0, 1, 1, 1], tensors[:, 0, 0, 0], tensors[2, 3, 0, 0] = failure, np.nan, 0
    result = run(
        save_cohort(tmp_path, six(tensors, "fsl")), "--tensor-format", "fsl", "--estimator", estimator
    )
    mean, count = load(result, "mean.nii.gz"), load(result, "count.nii.gz")
    assert relative_error(mean[1, 1, 1], six(pyriemann_mean(estimator, TENSORS[1:, 1, 1, 1]), "fsl")) < 1e-6
    assert [count[1, 1, 1], count[0, 0, 0], count[3, 0, 0], count[2, 2, 1]] == [4, 0, 4, 5] and not mean[
        0, 0, 0
    ].any()
    assert (result.metrics["failed_matrices"], result.metrics["missing_matrices"]) == (1, 1)
    assert "sub-00 (1)" in result.stderr and "No mask" in result.stderr


def test_clipped_tensors_in_an_array_are_left_out_but_small_matrices_are_not(run, tmp_path):
    tensors = TENSORS.copy()
    tensors[0, 1, 1, 1] = np.diag([1e-3, 1e-3, 1e-9])
    assert run(save_array(tmp_path, tensors)).metrics["failed_matrices"] == 1
    assert run(tmp_path / "stack.npy", "--min-eigenvalue", 0).metrics["failed_matrices"] == 0
    assert run(save_array(tmp_path, 1e-20 * tensors)).metrics["failed_matrices"] == 0


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.diag([1, -2, 1, 1]), "eigenvalue is -2"),
        (np.ones((4, 4)), "singular"),
        (np.zeros((4, 4)), "singular"),
        (np.triu(np.ones((4, 4))), "not symmetric"),
        (np.diag([1, 1, np.nan, 1]), "not finite"),
    ],
)
def test_a_matrix_that_is_not_spd_is_named_before_anything_is_written(run, tmp_path, matrix, cause):
    matrices = random_spd(2, 5, 3, size=4)
    matrices[3, 2] = matrix
    arguments = save_array(tmp_path, matrices), "--participants", save_groups(tmp_path, "aabbb")
    result = run(*arguments, code=2)
    assert "sub-03 at element index 2" in result.stderr and cause in result.stderr and not result.out.exists()
    if cause != "not symmetric":
        assert load(run(*arguments, "--min-eigenvalue", 0), "count.npy").tolist() == [5, 5, 4]


def test_tensors_in_other_units_are_named(run, tmp_path):
    cohort = save_cohort(tmp_path, [*six(TENSORS[:4], "fsl"), 1000 * six(TENSORS[4], "fsl")])
    stderr = run(cohort, "--tensor-format", "fsl").stderr
    assert "tensors of sub-04 (×" in stderr and "other units" in stderr


def test_a_long_table_goes_by_its_column_names(run, tmp_path):
    tracts, names = TENSORS[:, :, 0, 0], ["Dzz", "Dxx", "Dyx", "Dxz", "Dyy", "Dyz"]
    values = {name: tracts[..., "xyz".index(name[1]), "xyz".index(name[2])].ravel() for name in names}
    table = pd.DataFrame(
        {"subjectID": np.repeat(ids(5), 4), "tractID": "CST", "nodeID": [*range(4)] * 5, **values}
    )
    result = run(
        save_table(tmp_path / "nodes.tsv", table[:-1]), "--feature", ",".join(names), *PLAIN, html=True
    )
    assert load(result, "mean.tsv").Dyx[:3].tolist() == pytest.approx(log_euclidean(tracts)[:3, 0, 1])
    assert load(result, "count.tsv")["count"].tolist() == [5, 5, 5, 4]


def test_sure_reports_what_rebuilds_its_mean(run, tmp_path):
    from pyriemann.geometry.base import expm, logm

    result = run(save_array(tmp_path, TENSORS), html=True)
    logs, weights = logm(TENSORS), load(result, "shrinkage.npy")
    variances = logs.var(axis=0, ddof=1).sum(axis=(-1, -2)) / 6
    assert load(result, "variance.npy") == pytest.approx(variances)
    assert weights == pytest.approx(variances / (5 * result.metrics["lambda"] + variances))
    pulled = logs.mean(axis=0) + weights[..., None, None] * (
        logm(np.array(result.metrics["mu"])) - logs.mean(axis=0)
    )
    assert relative_error(load(result, "mean.npy"), expm(pulled)) < 1e-9
    assert result.metrics["risk"] < result.metrics["risk_log_euclidean"]


def test_variances_can_be_supplied_and_one_subject_needs_them(run, tmp_path):
    stack = save_array(tmp_path, TENSORS[:1])
    assert "--variance" in run(stack, code=2).stderr
    by_number = run(stack, "--variance", 0.02)
    assert same_files(
        by_number,
        run(stack, "--variance", save_array(tmp_path, np.full((4, 3, 2), 0.02), "a.npy"), out="file"),
    )
    cohort, image = (
        save_cohort(tmp_path, six(TENSORS[:1], "fsl")),
        save_mask(tmp_path, np.full((4, 3, 2), 0.02)),
    )
    by_image = run(cohort, "--tensor-format", "fsl", "--variance", image, out="image")
    assert by_image.metrics["lambda"] == pytest.approx(by_number.metrics["lambda"], rel=1e-4)
    assert (
        "one value per element"
        in run(stack, "--variance", save_array(tmp_path, np.ones(3), "a.npy"), code=2).stderr
    )


@pytest.mark.parametrize(
    "matrices", [random_spd(3, 4, 2), np.tile(np.eye(3), (4, 5, 1, 1))], ids=["two sites", "constant"]
)
def test_with_nothing_to_borrow_the_mean_is_log_euclidean(run, tmp_path, matrices):
    arguments = "--participants", save_groups(tmp_path, "aabb"), "--groups", "a,b"
    result = run(save_array(tmp_path, matrices), *arguments, html=True)
    assert relative_error(load(result, "mean_a.npy"), log_euclidean(matrices[:2])) < 1e-12
    assert "at least 3" in result.stderr if len(matrices[0]) == 2 else result.metrics["p_value"] == 1


def test_groups_are_tested_and_subsampled_alike_on_any_number_of_cores(run, sample_data):
    folder = sample_data / "tensors"
    arguments = [
        folder / "tracts.npy",
        "--participants",
        folder / "tract_subjects.tsv",
        "--groups",
        "control,patient",
    ]
    arguments += ["--permutations", 999, "--subsample", "3,5", "--repeats", 20]
    result, other = run(*arguments, "-j", 1, html=True), run(*arguments, "-j", 2, out="two")
    assert same_files(result, other) and result.metrics == other.metrics
    control, patient = (
        spd.log(spd.pack(load(result, f"mean_{name}.npy"))) for name in ("control", "patient")
    )
    assert result.metrics["statistic"] == pytest.approx(
        np.sqrt(spd.squared_norm(control - patient).mean()), rel=1e-5
    )
    assert result.metrics["p_value"] == 0.001 and 15 < load(result, "stat.npy").argmax() < 24
    losses = load(result, "subsampling.tsv")
    assert len(losses) == 4 and (losses.sure < losses["log-euclidean"]).all()


@pytest.mark.parametrize("size", [3, 5])
def test_sure_beats_the_plain_mean_on_real_tensors_with_noise(run, tmp_path, size):
    original, copies = noisy_copies(size)
    truth, stack, losses = spd.checked_log(original, 1e-7)[0], save_array(tmp_path, copies), []
    for estimator in ("log-euclidean", "sure"):
        result = run(stack, "--tensor-format", "dipy", "--estimator", estimator, "--min-eigenvalue", 1e-7)
        losses.append(np.nanmean(spd.squared_norm(spd.log(load(result, "mean.npy")) - truth)))
    print(losses)
    assert losses[1] < losses[0]


@pytest.mark.slow
@pytest.mark.parametrize(("size", "prior", "gain"), [(3, 1, 50), (5, 2, 23), (10, 4, 7)])
def test_the_gains_of_algorithm_1(size, prior, gain):
    plain, _, shrunk, _ = algorithm_1(size, prior, 100, 100)
    assert plain == pytest.approx(6 * 3 / size, rel=0.03)
    assert 100 * (1 - shrunk / plain) == pytest.approx(gain, abs=3)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 3, 5), [], "not matrices"),
        ((4,), [], "not matrices"),
        ((4, 9, 9), [], "past the limit"),
        ((4, 5, 3, 3), ["--subsample", 4], "between 2 and 3"),
        ((4, 5, 3, 3), ["--subsample", "few"], "--subsample cannot be few. Give whole numbers"),
        ((4, 5, 3, 3), ["--variance", -1], "above 0"),
        ((4, 5, 3, 3), ["--permutations", -1], "--permutations"),
        ((4, 5, 3, 3), ["--groups", "a,b"], "--participants"),
    ],
)
def test_unusable_shapes_and_options_are_refused(run, tmp_path, monkeypatch, shape, options, message):
    monkeypatch.setattr(limits, "MATRIX_SIZE", 8)
    assert message in run(save_array(tmp_path, np.ones(shape)), *options, code=2).stderr
