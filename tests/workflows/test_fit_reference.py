import json

import numpy as np
import pytest
from scipy import stats

from tests import cohorts
from tests.cohorts import FEATURES, MASK, load, make_cohort, read, write


@pytest.fixture(scope="module")
def controls(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("controls"), "c", 15, drift=0.03)


@pytest.fixture
def fit(frugal, tmp_path):
    def run(table, *options, out="model", **checks):
        return frugal("fit-reference", table, "--components", 2, *options, "-o", tmp_path / out, **checks)

    return run


def saved(result):
    return json.loads((result.out / "model.json").read_text())


def voxels_of(table, ids):
    return np.hstack(
        [[load(table.parent / f"{name}_{key}.nii.gz")[MASK] for key in FEATURES] for name in ids]
    ).T


def test_defaults_are_the_papers(frugal, controls, tmp_path):
    result = frugal("fit-reference", controls, "-o", tmp_path, html=True)
    assert list(result.report) == [
        "schema",
        "command",
        "version",
        "parameters",
        "inputs",
        "outputs",
        "metrics",
        "warnings",
        "resources",
        "warning_codes",
    ]
    assert [result.report["parameters"][key] for key in ("model", "components", "score", "alpha")] == [
        "mst",
        8,
        "proximity",
        0.02,
    ]
    assert result.metrics["threshold_source"] == "held-out controls"
    assert result.metrics["holdout_fpr"] == pytest.approx(0.02, abs=0.004)
    assert result.metrics["voxels"] == 12 * MASK.sum()
    assert "data:image/png" in (tmp_path / "report.html").read_text()


def test_log_likelihood_is_in_the_features_own_units(fit, controls):
    result = fit(controls, "--model", "gmm")
    model = saved(result)
    centre, spread = (np.array(model["scaling"][key]) for key in ("centre", "spread"))
    voxels = voxels_of(controls, set(result.metrics["control_ids"]) - set(result.metrics["held_out"]))
    density = 0
    for weight, mean, axes, scales in zip(
        *(np.array(model["mixture"][key]) for key in ("weights", "means", "axes", "scales")), strict=True
    ):
        density += weight * stats.multivariate_normal(mean, axes * scales @ axes.T).pdf(
            (voxels - centre) / spread
        )
    assert result.metrics["log_likelihood"] == pytest.approx(np.log(density / spread.prod()).mean(), abs=1e-4)


def test_neither_row_order_nor_jobs_changes_the_model(fit, controls):
    backwards = write(controls.with_name("backwards.tsv"), read(controls)[::-1])
    assert saved(fit(controls, "-j", 1)) == saved(fit(backwards, "-j", 2, out="other"))


def test_a_rerun_fits_again_only_if_a_control_or_an_option_changed(fit, tmp_path):
    table = make_cohort(tmp_path / "in", "c", 3)
    write(table, read(table).assign(group=["HC", "HC", "PD"]))

    def refits(*options):
        return "Nothing has changed" not in fit(table, "--group", "HC", *options).stderr

    assert [refits(), refits()] == [True, False]
    table.touch()
    table.with_name("c2_fa.nii.gz").touch()
    assert not refits()
    table.with_name("c1_fa.nii.gz").touch()
    assert [refits(), refits("--force"), refits("--seed", 1)] == [True] * 3


def test_units_change_nothing(fit, controls):
    table = read(controls)
    table["md"] = [
        cohorts.save(controls.with_name(f"k{name}"), 1000 * load(controls.with_name(name)))
        for name in table["md"]
    ]
    usual, scaled = (
        fit(controls).metrics,
        fit(write(controls.with_name("scaled.tsv"), table), out="scaled").metrics,
    )
    assert scaled["threshold"] == pytest.approx(usual["threshold"], rel=1e-4)
    assert scaled["log_likelihood"] == pytest.approx(usual["log_likelihood"] - np.log(1000), abs=1e-4)


def test_a_cohort_larger_than_the_sample_passes_every_voxel(fit, controls, monkeypatch):
    whole = fit(controls, "--model", "gmm")
    monkeypatch.setattr("frugal_cli.mixture.reservoir.CAPACITY", 6000)
    sampled = fit(controls, "--model", "gmm", out="sampled")
    assert sampled.metrics["voxels"] == whole.metrics["voxels"]

    def means(model):
        return np.multiply(model["mixture"]["means"], model["scaling"]["spread"]) + model["scaling"]["centre"]

    np.testing.assert_allclose(means(saved(sampled)), means(saved(whole)), rtol=1e-5)


@pytest.mark.parametrize("in_place", [False, True])
def test_update_needs_no_old_images_and_matches_one_fit(fit, tmp_path, in_place):
    first, second = make_cohort(tmp_path / "a", "a", 4), make_cohort(tmp_path / "b", "b", 4, drift=0.5)
    rows = [
        read(one).apply(
            lambda column, one=one: column if column.name == "participant_id" else f"{one.parent}/" + column
        )
        for one in (first, second)
    ]
    together = fit(
        write(tmp_path / "both.tsv", [row for part in rows for row in part.to_dict("records")]),
        out="together",
    )
    fit(first)
    for image in first.parent.glob("*.gz"):
        image.unlink()
    updated = fit(second, "--update", tmp_path / "model", out="model" if in_place else "updated")
    assert (updated.metrics["controls"], updated.metrics["voxels"]) == (8, together.metrics["voxels"])
    assert updated.metrics["log_likelihood"] == pytest.approx(together.metrics["log_likelihood"], abs=0.005)
    assert sorted(path.stem[:-9] for path in updated.out.glob("*.npz")) == ["model", "model-controls"]
    assert "already counts b0" in fit(second, "--update", updated.out, out="again", code=2).stderr


def test_update_cannot_change_the_model(fit, controls, tmp_path):
    fit(controls)
    more = make_cohort(tmp_path / "more", "m", 2)
    assert (
        "made with --model mst" in fit(more, "--update", tmp_path / "model", "--model", "gmm", code=2).stderr
    )
    assert (tmp_path / "model" / "report.json").exists()


@pytest.mark.parametrize(("count", "source"), [(1, "simulation"), (3, "fitted voxels")])
def test_few_controls_say_where_the_threshold_came_from(fit, controls, count, source):
    result = fit(write(controls.with_name(f"few{count}.tsv"), read(controls)[:count]))
    assert (result.metrics["threshold_source"], result.metrics["holdout_fpr"]) == (source, None)
    assert source in result.stderr


@pytest.mark.slow
def test_auto_components(frugal, controls, tmp_path):
    table = write(controls.with_name("one.tsv"), read(controls)[:1])
    result = frugal(
        "fit-reference", table, "--model", "gmm", "--components", "auto", "-o", tmp_path, html=True
    )
    assert result.metrics["components"] == 2
    assert "slope heuristic chose 2" in (tmp_path / "report.html").read_text()


def test_group_selects_the_controls(fit, controls):
    table = read(controls)[:5].assign(Group=["HC", "hc", "PD", "PD", "n/a"])
    path = write(controls.with_name("groups.tsv"), table)
    assert fit(path, "--group", "Hc").metrics["control_ids"] == ["c0", "c1"]
    assert "HC (2), PD (2)" in fit(path, "--group", "control", code=2).stderr
    assert "taken as healthy" in fit(path).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--alpha", "0"], "--alpha"),
        (["--alpha", "nan"], "--alpha"),
        (["--components", "many"], "whole number"),
        (["--components", "100000"], "between 1 and 256"),
        (["--features", "t1w,flair"], "no column 'flair'"),
        (["--features", "fa,FA"], "different columns"),
        (["--normalize", "t2w"], "--normalize"),
        (["--pooling", "4"], "Add --spatial"),
        (["--update", "nowhere"], "does not exist"),
        (["--jobs", "0"], "--jobs"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(fit, controls, tmp_path, options, message):
    assert message in fit(controls, *options, code=2).stderr
    assert not (tmp_path / "model").exists()
