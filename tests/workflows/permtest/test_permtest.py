import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import ndimage, stats

from frugal_cli.inference.permutation import engine as permutation
from frugal_cli.inference.statistics.wasserstein import filtration
from frugal_cli.io.state import scratch_stack as spool
from frugal_cli.runtime.workers import Workers
from tests.workflows.group_studies import KINDS, people, read_map, save_stack, save_table, volumes

MAPS = ("stat", "effect", "p", "p_fwe", "p_fdr")


def welch(a, b, axis=0):
    return stats.ttest_ind(a, b, axis=axis, equal_var=False).statistic


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_stack_gives_scipys_maps(frugal, tmp_path, kind):
    values, order = volumes(11), np.random.default_rng(0).permutation(11)
    values[:5, 0, 0, 1] += 6
    stack = save_stack(tmp_path, kind, values[order], people(5, 6).iloc[order])
    result = frugal("permtest", *stack, "--groups", "b,a", "-o", tmp_path / "out", html=True)
    a, b = np.split(values.reshape(11, -1), [5])
    expected = stats.permutation_test((b, a), welch, n_resamples=np.inf)
    pooled = np.sqrt((4 * a.var(0, ddof=1) + 5 * b.var(0, ddof=1)) / 9)
    for name, wanted in (
        ("stat", expected.statistic),
        ("effect", (b.mean(0) - a.mean(0)) / pooled),
        ("p", expected.pvalue),
        ("p_fdr", stats.false_discovery_control(expected.pvalue)),
    ):
        np.testing.assert_allclose(read_map(result.out, name), wanted, rtol=1e-6)
    assert np.flatnonzero(read_map(result.out, "p_fwe") <= 0.05).tolist() == [1]
    assert result.metrics["method"] == "exact" and result.metrics["significant_fwe"] == 1
    assert pd.read_csv(result.out / "peaks.tsv", sep="\t").stat[0] == pytest.approx(expected.statistic[1])
    assert (result.out / "report.html").read_text().count("<img") == (4 if kind in ("4d", "cohort") else 3)


@pytest.mark.parametrize("kind", ["nonrobust", "HC2"])
def test_covariates_give_statsmodels_t(frugal, tmp_path, kind):
    values, table = volumes(20), people(8, 12, site=list("xyzXy") * 4)
    table.loc[3, "age"] = np.nan
    stack = save_stack(tmp_path, "npy", values, table)
    options = (
        "--covariates",
        "Age,site",
        "--permutations",
        99,
        *(["--statistic", "student"] * (kind != "HC2")),
    )
    result = frugal("permtest", *stack, *options, "-o", tmp_path / "out")
    dummies = pd.get_dummies(table.site.str.lower())
    design = np.column_stack([table.group == "a", table.age, dummies]).astype(float)
    expected = [
        sm.OLS(column, design, missing="drop").fit(cov_type=kind).tvalues[0]
        for column in values.reshape(20, -1).T
    ]
    np.testing.assert_allclose(read_map(result.out, "stat"), expected, rtol=1e-9)
    assert "no Age: sub-03" in result.stderr and result.metrics["groups"] == {"a": 7, "b": 12}


@pytest.mark.parametrize("by", ["order", "pair", "participant_id", "twin"])
def test_pairs_are_found(frugal, tmp_path, by):
    table = people(7, 7, score=volumes(14)[:, 0, 0, 0]).drop(columns="age")
    expected = stats.permutation_test(
        (table.score[:7], table.score[7:]),
        lambda a, b, axis: stats.ttest_rel(a, b, axis=axis).statistic,
        permutation_type="samples",
    )
    if by != "order":
        table[by] = list(range(7)) * 2
        table = pd.concat([table, table[:1].assign(**{"participant_id": "x", by: 99})]).sample(
            frac=1, random_state=0
        )
    option = ["--pair-by", "twin"] if by == "twin" else ["--paired"]
    result = frugal(
        "permtest", save_table(tmp_path / "t.tsv", table), *option, "-o", tmp_path / "out", html=True
    )
    assert result.metrics["statistic"] == pytest.approx(expected.statistic)
    assert result.metrics["p_value"] == pytest.approx(expected.pvalue)
    assert ("Paired by order" if by == "order" else "no partner") in result.stderr


def test_a_single_measure_leaves_out_subjects_without_it(frugal, tmp_path):
    table = people(5, 7, score=volumes(12)[:, 0, 0, 0])
    table.loc[[0, 9], "score"] = np.nan
    arguments = (
        "permtest",
        save_table(tmp_path / "t.tsv", table),
        "--feature",
        "score",
        "-o",
        tmp_path / "out",
    )
    exact = frugal(*arguments)
    expected = stats.permutation_test((table.score[:5].dropna(), table.score[5:].dropna()), welch)
    assert exact.metrics["p_value"] == pytest.approx(expected.pvalue) and "sub-00, sub-09" in exact.stderr
    assert exact.metrics["monte_carlo_error"] == 0
    walked = frugal(*arguments, "--method", "transposition", "--permutations", 4000).metrics
    assert 4000 <= walked["effective_draws"] < walked["draws"] < walked["transpositions"]
    assert abs(walked["p_value"] - expected.pvalue) < 4 * walked["monte_carlo_error"] < 0.07


def test_correlations_beside_fisher(frugal, tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    table = people(90, 110, x=x, y=noise + 0.3 * x * (np.arange(200) < 90))
    r_a, r_b = (stats.pearsonr(part.x, part.y).statistic for _, part in table.groupby("group"))
    z = (np.arctanh(r_a) - np.arctanh(r_b)) / np.sqrt(1 / 87 + 1 / 107)
    options = ("--feature", "x,y", "--statistic", "correlation", "-o", tmp_path / "out")
    result = frugal("permtest", save_table(tmp_path / "t.tsv", table), *options, html=True)
    metrics = result.metrics
    assert [metrics[key] for key in ("statistic", "r_a", "fisher_z", "fisher_p")] == pytest.approx(
        [r_a - r_b, r_a, z, 2 * stats.norm.sf(abs(z))]
    )
    assert (
        metrics["p_value"] == pytest.approx(metrics["fisher_p"], abs=0.03) and not result.report["warnings"]
    )
    table.loc[:89, ["x", "y"]] += 5
    save_table(tmp_path / "t.tsv", table)
    raw = frugal("permtest", tmp_path / "t.tsv", *options, "--no-standardize")
    assert "Leave --no-standardize out" in raw.stderr and raw.metrics["p_value"] < metrics["fisher_p"] / 10
    cured = frugal("permtest", tmp_path / "t.tsv", *options).metrics
    assert cured["p_value"] == pytest.approx(metrics["fisher_p"], abs=0.03)


def test_two_images_a_subject_give_two_t_maps_or_one_of_correlations(frugal, tmp_path):
    x, y, table = volumes(16), volumes(16, seed=1), people(7, 9)
    save_stack(tmp_path / "y", "cohort", y, table)
    cohort = save_stack(tmp_path, "cohort", x, table.assign(md="y/" + table.participant_id + ".nii"))[0]
    command = ("permtest", cohort, "--feature", "fa,md", "--permutations", 99, "-o", tmp_path / "out")
    both = np.stack([x, y], axis=-1)
    np.testing.assert_allclose(
        read_map(frugal(*command).out, "stat"), welch(both[:7], both[7:]).ravel(), atol=1e-6
    )
    r_a, r_b = (stats.pearsonr(x[rows], y[rows]).statistic for rows in (slice(7), slice(7, None)))
    out = frugal(*command, "--statistic", "correlation", "--tfce").out
    np.testing.assert_allclose(read_map(out, "stat"), (r_a - r_b).ravel(), atol=1e-6)


def test_pieces_survive_the_trip_to_a_worker(frugal, sample_data, tmp_path, monkeypatch):
    def by_pickle(self, function, items, *, where="threads"):
        travel = (
            (lambda thing: thing) if where == "here" else (lambda thing: pickle.loads(pickle.dumps(thing)))
        )
        return (travel(travel(function)(travel(item))) for item in items)

    for options in ((), ("--tfce",)):
        command = (
            "permtest",
            sample_data / "groups" / "cohort.tsv",
            "--feature",
            "fa",
            "--permutations",
            99,
            *options,
        )
        here = frugal(*command, "-o", tmp_path / "here").out
        with monkeypatch.context() as patch:
            patch.setattr(Workers, "map", by_pickle)
            patch.setattr(spool, "MEMORY_BYTES", 0)
            there = frugal(*command, "-o", tmp_path / "there").out
        np.testing.assert_array_equal(read_map(here, "p_fwe"), read_map(there, "p_fwe"))


@pytest.mark.parametrize("triangle", [False, True])
@pytest.mark.slow
def test_networks_and_their_topological_means(frugal, sample_data, tmp_path, triangle):
    networks = np.load(sample_data / "groups" / "networks.npy").astype(float)
    np.save(tmp_path / "networks.npy", np.tril(networks) if triangle else networks)
    options = (
        "--participants",
        sample_data / "groups" / "participants.tsv",
        "--permutations",
        999,
        "-o",
        tmp_path / "out",
    )
    result = frugal("permtest", tmp_path / "networks.npy", *options, "--statistic", "wasserstein", html=True)
    assert (
        result.metrics["p_value"] == 0.001 and result.metrics["statistic"] == result.metrics["ratios"]["both"]
    )
    mean = np.mean([filtration(network) for network in networks[::2]], axis=0)
    np.testing.assert_allclose(pd.read_csv(result.out / "topological_means.tsv", sep="\t").mean_patient, mean)
    np.testing.assert_allclose(filtration(np.load(result.out / "topological_mean_patient.npy")), mean)
    edges = frugal("permtest", tmp_path / "networks.npy", *options, html=True)
    assert edges.metrics["sites"] == 18 * 17 // 2 and np.load(edges.out / "p_fwe.npy").shape == (18, 18)


def test_tfce_finds_the_simulated_lesion(frugal, sample_data, tmp_path):
    folder = sample_data / "groups"
    options = ("--feature", "fa", "--groups", "patient,control", "--covariates", "age", "--permutations", 400)
    out = frugal("permtest", folder / "cohort.tsv", *options, "--tfce", "-o", tmp_path, html=True).out
    truth, outside = read_map(folder, "truth") > 0, read_map(folder, "mask") == 0
    found, by_voxel = (read_map(out, name) <= 0.05 for name in ("p_fwe", "p_fwe_voxel"))
    assert found[truth].mean() > max(0.8, by_voxel[truth].mean()) and found[~truth].mean() < 0.005
    assert (read_map(out, "p_fwe")[outside] == 1).all() and (read_map(out, "tfce")[found] < 0).all()
    peak, image = pd.read_csv(out / "peaks.tsv", sep="\t").iloc[0], nib.load(folder / "truth.nii.gz")
    voxel = nib.affines.apply_affine(np.linalg.inv(image.affine), peak[["x_mm", "y_mm", "z_mm"]].to_numpy())
    at, clusters = tuple(voxel.round().astype(int)), ndimage.label(found.reshape(image.shape))[0]
    assert image.get_fdata()[at] and peak.cluster_mm3 == (clusters == clusters[at]).sum() * 64


@pytest.mark.parametrize("options", [(), ("--tfce",), ("--method", "transposition"), ("--covariates", "age")])
def test_jobs_and_a_stack_kept_on_disk_change_nothing(frugal, sample_data, tmp_path, monkeypatch, options):
    monkeypatch.setattr(permutation, "CHUNK_VALUES", 24 * 500)
    monkeypatch.setattr(permutation, "PIECE_DRAWS", 160)
    command = (
        "permtest",
        sample_data / "groups" / "cohort.tsv",
        "--feature",
        "fa",
        "--permutations",
        250,
        *options,
    )
    one = frugal(*command, "-j", 1, "-o", tmp_path / "one").out
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    two = frugal(*command, "-j", 2, "-o", tmp_path / "two").out
    other = frugal(*command, "--seed", 1, "-o", tmp_path / "other").out
    for name in MAPS:
        np.testing.assert_array_equal(read_map(one, name), read_map(two, name))
    assert (read_map(one, "p") != read_map(other, "p")).any()


def test_a_constant_voxel_spoils_no_corrected_p(frugal, tmp_path):
    values, table = volumes(24).reshape(24, -1), people(10, 14)
    padded = np.column_stack([values, np.full(24, 0.1), np.zeros(24), np.full(24, np.nan)])
    plain, spoilt = (
        frugal(
            "permtest",
            *save_stack(tmp_path, "npy", data, table),
            "--permutations",
            200,
            "-o",
            tmp_path / name,
        )
        for name, data in (("plain", values), ("spoilt", padded))
    )
    for name in MAPS:
        fill = float(name.startswith("p"))
        np.testing.assert_allclose(
            read_map(spoilt.out, name), [*read_map(plain.out, name), fill, fill, np.nan]
        )
    assert spoilt.metrics["constant_sites"] == 2 and "too few values" in spoilt.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--groups", "a,c"), "a (20), b (20)"),
        (("--groups", "a,"), "a (20), b (20)"),
        (("--groups", "a,A"), "a (20), b (20)"),
        (("--group-by", "lone"), "x (1), y (39)"),
        (("--group-by", "class"), "group, age"),
        (("--covariates", "weight"), "group, age"),
        (("--covariates", "group"), "names the group's"),
        (("--covariates", "copy"), "cannot be told"),
        (("--covariates", "participant_id"), "cannot be told"),
        (("--covariates", "age", "--statistic", "wasserstein"), "for the t statistics"),
        (("--covariates", "age", "--method", "transposition"), "missing values at 1 elements"),
        (("--statistic", "wasserstein"), "square matrix"),
        (("--method", "exact"), "past the limit"),
        (("--permutations", 10**12), "between 1 and"),
        (("--permutations", 0), "between 1 and"),
        (("--tfce",), "3-D image"),
        (("--standardize",), "for --statistic correlation"),
        (("--pair-by", "copy"), "twice in group"),
        (("--paired", "--group-by", "uneven"), "x (15), y (25)"),
    ],
)
def test_unusable_options_are_refused_before_any_work(frugal, tmp_path, options, message):
    table = people(20, 20, lone=["x"] + ["y"] * 39, copy=[1] * 20 + [3] * 20, uneven=["x"] * 15 + ["y"] * 25)
    values = volumes(40)
    values[0, 0, 0, 0] = np.nan
    stack = save_stack(tmp_path, "npy", values, table)
    assert message in frugal("permtest", *stack, *options, "-o", tmp_path / "out", code=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("values", "statistic", "message"),
    [
        (np.ones((8, 3)), "welch", "nothing to test"),
        (np.ones((8, 3, 3)), "wasserstein", "nothing to test"),
        (np.r_[np.full(3, np.nan), 1:6], "welch", "a (1), b (4)"),
        (np.ones((8, 3)), "correlation", "two measures"),
        (np.arange(72.0).reshape(8, 3, 3), "wasserstein", "not symmetric"),
        (np.full((8, 3, 3), np.nan), "wasserstein", "missing or infinite"),
    ],
)
def test_unusable_values_are_refused(frugal, tmp_path, values, statistic, message):
    stack = save_stack(tmp_path, "npy", values, people(4, 4))
    assert (
        message in frugal("permtest", *stack, "--statistic", statistic, "-o", tmp_path / "out", code=2).stderr
    )


def test_groups_too_small_to_reach_the_level_get_a_warning(frugal, tmp_path):
    stack = save_stack(tmp_path, "npy", np.array([0.0, 0, 0, 1, 1, 1]), people(3, 3))
    result = frugal("permtest", *stack, "-o", tmp_path / "out", html=True)
    assert result.metrics["p_value"] == 0.1 and "No p-value can be below 0.1" in result.stderr


def test_als_patients_have_lower_fa_in_the_right_corticospinal_tract(frugal, real_data, tmp_path):
    folder = real_data / "als-tracts"
    options = ("--feature", "fa", "--group-by", "class", "--groups", "ALS,CTRL", "-o", tmp_path)
    frugal("permtest", folder / "nodes.csv", "--participants", folder / "subjects.csv", *options)
    found = pd.read_csv(tmp_path / "results.tsv", sep="\t").query("p_fwe <= 0.05")
    assert (found.tractID == "Right Corticospinal").sum() >= 5 and (found.stat < 0).all()


def test_real_networks_give_the_known_ratios(frugal, real_data, tmp_path):
    folder = real_data / "networks"
    options = ("--participants", folder / "subjects.csv", "--statistic", "wasserstein", "-o", tmp_path)
    metrics = frugal("permtest", folder / "matrices.npy", *options).metrics
    assert metrics["ratios"] == pytest.approx({"births": 0.9943, "deaths": 1.0135, "both": 0.9947}, abs=5e-5)
    assert metrics["p_value"] == pytest.approx(0.43, abs=0.02)


@pytest.mark.slow
def test_ixi_by_sex_with_age_and_tfce(frugal, real_data, tmp_path):
    folder = real_data / "ixi-mni"
    options = ("--feature", "t1w", "--group-by", "sex", "--covariates", "age", "--tfce", "--permutations", 80)
    frugal("permtest", folder / "cohort.tsv", *options, "-o", tmp_path)
    table, t = pd.read_csv(folder / "cohort.tsv", sep="\t"), read_map(tmp_path, "stat")
    voxel = np.abs(t).argmax()
    values = [nib.load(folder / name).get_fdata().ravel()[voxel] for name in table.t1w]
    fit = sm.OLS(values, sm.add_constant(np.column_stack([table.sex == "F", table.age]))).fit(cov_type="HC2")
    assert t[voxel] == pytest.approx(fit.tvalues[1], rel=1e-6)
    assert (read_map(tmp_path, "p_fwe") >= read_map(tmp_path, "p")).all()
