import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from frugal_cli.geometry import sphere
from frugal_cli.workflows import InputError, Settings
from frugal_cli.workflows import ifme as workflow
from tests.geometry.sphere.test_sphere import cloud, fed
from tests.phantoms.spheres import varying_groups
from tests.workflows.group_studies import AFFINE, save_table
from tests.workflows.mean_studies import ids, load, same_files, save_array, save_cohort, save_groups

SAVED = Path(__file__).parents[1] / "saved"
POINTS = cloud(0, 12, elements=24, deviation=0.2)[1]
ESTIMATORS = ["incremental", "batch", "extrinsic"]


@pytest.fixture
def run(frugal, tmp_path):
    return lambda *arguments, out="out", **options: frugal(*arguments, "-o", tmp_path / out, **options)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_weights_act_as_repeats(run, tmp_path, estimator):
    people = save_groups(tmp_path, "aaaab", weight=[3, 0, 1, None, 5])
    options = "--participants", people, "--weights", "weight", "--group", "a", "--estimator", estimator
    weighted = run("ifme", save_array(tmp_path, 7 * POINTS[:5]), *options)
    repeated = run("ifme", save_array(tmp_path, POINTS[[0, 0, 0, 2]]), "--estimator", estimator, out="other")
    for name in ("mean.npy", "dispersion.npy"):
        assert load(weighted, name) == pytest.approx(load(repeated, name), abs=1e-9)
    assert "sub-01, sub-03" in weighted.stderr and weighted.metrics["subjects"] == 2


def test_the_batch_mean_is_compared_and_can_be_streamed(run, tmp_path, monkeypatch):
    stack = save_array(tmp_path, POINTS)
    result = run("ifme", stack, "--compare-batch", html=True)
    monkeypatch.setattr(workflow, "_KEPT_VALUES", 0)
    batch = run("ifme", stack, "--estimator", "batch", out="batch")
    gaps = np.linalg.norm(load(result, "mean.npy") - load(batch, "mean.npy"), axis=1)
    assert load(result, "batch_distance.npy") == pytest.approx(gaps, abs=1e-8) and 0 < gaps.max() < 0.01
    angles = np.arccos((POINTS * load(batch, "mean.npy")).sum(axis=-1))
    assert load(batch, "dispersion.npy") == pytest.approx(np.sqrt((angles**2).mean(axis=0)))


@pytest.mark.parametrize("kind", ["direction", "axis", "density"])
@pytest.mark.parametrize(
    "command", [["ifme"], ["ifme", "--estimator", "extrinsic"], ["ipga", "--components", 2]]
)
def test_two_parts_equal_one_run_and_nobody_counts_twice(run, tmp_path, command, kind):
    points = np.abs(cloud(1, 70, elements=20, deviation=0.1)[1])
    points[3, 2] = np.nan
    whole = run(*command, save_array(tmp_path, points), "--kind", kind, out="whole")
    first = run(*command, save_array(tmp_path, points[:50]), "--kind", kind)
    for again in (False, True):
        result = run(command[0], save_array(tmp_path, points[50:]), "--update", first.out)
        assert ("Already counted" in result.stderr) == again and result.metrics["subjects"] == 70
        for name in ("mean.npy", "components.npy" if command[0] == "ipga" else "dispersion.npy"):
            assert np.array_equal(load(result, name), load(whole, name))


def test_an_update_that_does_not_fit_is_refused(run, tmp_path):
    first = run("ifme", stack := save_array(tmp_path, POINTS), out="first").out
    for arguments, message in (
        (["ifme", stack, "--kind", "axis"], "--kind direction"),
        (["ifme", stack, "--estimator", "batch"], "every subject"),
        (["ifme", save_array(tmp_path, POINTS[:, :5], "few.npy")], "shape [5, 3]"),
        (["ipga", stack], "not a saved ipga state"),
    ):
        assert message in run(*arguments, "--update", first, code=2).stderr
    state = first / "state.json"
    state.write_text(json.dumps(json.loads(state.read_text()) | {"format": 2}))
    assert "format 2" in run("ifme", stack, "--update", first, code=2).stderr


@pytest.mark.parametrize("command", ["ifme", "ipga"])
def test_the_first_saved_format_goes_on(run, tmp_path, command):
    """The saved runs had the angles 0.1, 0.2 and 0.6 on the equator."""
    stack = save_array(tmp_path, [[np.cos(1.1), np.sin(1.1), 0]])
    result = run(command, stack, "--update", SAVED / f"{command}-format-1")
    assert load(result, "mean.npy") == pytest.approx([np.cos(0.5), np.sin(0.5), 0])
    variance = (
        result.metrics["dispersion"] ** 2 if command == "ifme" else 0.75 * result.metrics["variances"][0]
    )
    assert variance == pytest.approx(np.var([0.1, 0.2, 0.6, 1.1]))


@pytest.mark.parametrize("command", ["ifme", "ipga"])
@given(data=st.data())
def test_a_damaged_state_is_refused_or_harmless(tmp_path_factory, command, data):
    from frugal_cli.workflows.ipga import ipga

    folder = tmp_path_factory.mktemp("damaged")
    state = shutil.copytree(SAVED / f"{command}-format-1", folder / "state") / "state.json"
    content, arrays = (
        json.loads(state.read_text()),
        dict(np.load(archive := next(state.parent.glob("*.npz")))),
    )
    place = data.draw(st.sampled_from([content, content["options"], content["sites"], arrays]))
    wrong = (
        [np.zeros(1), np.ones((2, 2, 2)), np.array(["a"]), np.full(2, np.inf)]
        if place is arrays
        else [None, -1, "a", [], {}, [[1]], 1.5]
    )
    place[data.draw(st.sampled_from(sorted(place)))] = data.draw(st.sampled_from(wrong))
    state.write_text(json.dumps(content))
    np.savez(archive, **arrays)
    stack, function = save_array(folder, [[1.0, 0, 0]]), ipga if command == "ipga" else workflow.ifme
    try:
        function(stack, folder / "out", update=state.parent, settings=Settings(html=False))
    except InputError:
        return
    assert np.load(folder / "out" / "mean.npy") == pytest.approx([np.cos(0.225), np.sin(0.225), 0], abs=0.01)


@pytest.mark.parametrize(
    "command",
    [*(["ifme", "--estimator", name] for name in ESTIMATORS), ["ipga"], ["ipga", "--method", "pga"]],
)
def test_antipodal_zero_and_non_finite_vectors(run, tmp_path, command):
    stderr = run(*command, save_array(tmp_path, [[0, 0.6, 0.8], [0, -0.6, -0.8]]), code=2).stderr
    assert "antipodal" in stderr and "--kind axis" in stderr
    run(*command, save_array(tmp_path, np.zeros((3, 2))), code=2)
    clean = load(run(*command, save_array(tmp_path, POINTS[:, 0])), "mean.npy")
    spoilt = [[0, 0, 0], [np.nan, 1, 0], *POINTS[:, 0], [np.inf, 1, 0]]
    result = run(*command, save_array(tmp_path, spoilt))
    assert load(result, "mean.npy") == pytest.approx(clean) and "missing" in result.stderr
    assert (result.metrics["missing_vectors"], result.metrics["subjects"]) == (3, 12)


@pytest.mark.parametrize("command", ["ifme", "ipga"])
def test_points_outside_a_hemisphere_get_a_warning(run, tmp_path, command):
    for angles, outside in (([0, 1.3, -1.3, 1.3, -1.3], False), ([0, 0.1, 0.2, 3], True)):
        result = run(command, save_array(tmp_path, np.c_[np.cos(angles), np.sin(angles)]))
        assert ("hemisphere" in result.stderr) == outside


def test_densities_enter_through_their_square_roots(run, tmp_path):
    result = run("ifme", save_array(tmp_path, [[4, 0, 0], [0, 9, -1e-6]]), "--kind", "density")
    assert load(result, "mean.npy") == pytest.approx([0.5, 0.5, 0]) and "1 negative" in result.stderr
    assert load(result, "dispersion.npy") == pytest.approx(np.pi / 4)


def odfs_in(basis, legacy, axes):
    """DIPY's order-4 coefficients of the ODFs 1 + 4 (u · axis)⁴, which integrate to 4π · 1.8."""
    from dipy.data import default_sphere
    from dipy.reconst.shm import sf_to_sh

    values = 1 + 4 * (axes @ default_sphere.vertices.T) ** 4
    return sf_to_sh(values, default_sphere, sh_order_max=4, basis_type=basis, legacy=legacy)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("name", "basis", "legacy"),
    [
        ("mrtrix", "tournier07", False),
        ("dipy", "descoteaux07", True),
        ("descoteaux07", "descoteaux07", False),
        ("tournier07-legacy", "tournier07", True),
    ],
)
def test_harmonics_are_read_in_their_basis_and_frame(run, tmp_path, name, basis, legacy):
    axes = POINTS[0].reshape(4, 3, 2, 3)
    coefficients = odfs_in(basis, legacy, axes)
    mirrored = nib.Nifti1Image(odfs_in(basis, legacy, axes * [-1, 1, 1]), AFFINE).as_reoriented(
        [[0, -1], [1, 1], [2, 1]]
    )
    arguments = "ifme", save_cohort(tmp_path, [coefficients, mirrored], "odf"), "--feature", "odf"
    result = run(*arguments, "--sh-basis", name, "--frame", "voxel", html=True)
    assert load(result, "mean.nii.gz") == pytest.approx(coefficients / (4 * np.pi * 1.8), abs=1e-6)
    assert result.metrics["dispersion"] < 1e-6 and "negative" not in result.stderr
    assert "--sh-basis" in run(*arguments, "--kind", "density", "--frame", "world", code=2).stderr


def test_a_field_of_axes_is_updated_from_images_in_another_axis_order(run, tmp_path):
    fields = POINTS[:4].reshape(4, 4, 3, 2, 3) * np.array([1, -1, -1, 1])[:, None, None, None, None]
    fields[:, 0, 0, 0] = 0
    options = "--feature", "v1", "--kind", "axis"
    first = run("ifme", save_cohort(tmp_path, fields[:2], "v1"), *options)
    later = [
        nib.Nifti1Image(field * [-1, 1, 1], AFFINE).as_reoriented([[0, -1], [1, 1], [2, 1]])
        for field in fields
    ]
    arguments = "ifme", save_cohort(tmp_path, later, "v1"), *options, "--update", first.out
    assert "--frame" in run(*arguments, code=2).stderr
    result = run(*arguments, "--frame", "voxel", html=True)
    mean = load(result, "mean.nii.gz").reshape(24, 3)
    assert sphere.angle(mean[1:], fed(POINTS[:4]).mean[1:], axial=True).max() < 1e-6 and not mean[0].any()
    assert result.metrics["subjects_added"] == 2 and "sub-00, sub-01" in result.stderr


def test_a_tables_columns_are_never_guessed_in_silence(run, tmp_path):
    table = pd.DataFrame({"participant_id": ids(12), **dict(zip("xyz", POINTS[:, 0].T, strict=True))})
    result = run("ipga", save_table(tmp_path / "t.tsv", table), "--components", 5, html=True)
    assert "each vector: x, y, z" in result.stderr and "only 2 components" in result.stderr
    assert list(load(result, "components.tsv")) == ["feature", "components_1", "components_2"]
    assert (
        "--feature v1"
        in run("ifme", save_table(tmp_path / "t.tsv", table.assign(v1="a.nii")), code=2, out="files").stderr
    )


@pytest.mark.parametrize("method", ["ipga", "pga", "pca"])
def test_ipga_writes_components_scores_and_modes_that_agree(run, tmp_path, method):
    points = varying_groups(np.random.default_rng(0), (10, 10), (5, 4), 2)
    result = run("ipga", save_array(tmp_path, points), "--components", 3, "--method", method)
    mean, components = load(result, "mean.npy"), load(result, "components.npy")
    scores = load(result, "scores.tsv").iloc[:, 1:].to_numpy()
    expected = np.einsum("nsk,rsk->nr", sphere.log(mean, points), components)
    assert scores == pytest.approx(expected, abs=0.05 if method == "pca" else 1e-12)
    assert scores.var(axis=0, ddof=1) == pytest.approx(load(result, "variances.tsv").variance, rel=0.02)
    assert np.linalg.norm(load(result, "modes_plus.npy"), axis=-1) == pytest.approx(np.ones((3, 5)))


def test_every_pair_of_groups_is_classified_alike_on_any_number_of_cores(run, tmp_path):
    points = varying_groups(np.random.default_rng(1), (20, 10), (1, 60), 8)[:, 0]
    people = save_groups(tmp_path, "a" * 10 + "b" * 10 + "c" * 10)
    arguments = (
        "ipga",
        save_array(tmp_path, points),
        "--participants",
        people,
        "--groups",
        "a,c,b",
        "--repeats",
        12,
    )
    result, other = run(*arguments, "-j", 1, html=True), run(*arguments, "-j", 2, out="two")
    table = load(result, "classification.tsv").set_index(["control", "case", "method"]).accuracy
    assert same_files(result, other) and len(table) == 9
    assert result.metrics["accuracy"] == table["a", "c", "ipga"] > 0.95 and table["a", "b", "ipga"] < 0.75


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (POINTS[:, 0, 0], [], "not vectors"),
        (POINTS[:1], [], "two different points"),
        (POINTS, ["--components", 1000], "between 1 and 256"),
        (POINTS, ["--groups", "a"], "at least two"),
        (POINTS, ["--sh-basis", "mrtrix"], "counts of 6, 15"),
        (POINTS, ["--sh-basis", "mrtrix", "--kind", "axis"], "densities"),
    ],
)
def test_unusable_shapes_and_options_are_refused(run, tmp_path, points, options, message):
    assert message in run("ipga", save_array(tmp_path, points), *options, code=2).stderr


def test_real_spokes(run, real_data):
    stack = real_data / "hippocampus-spokes" / "dirs.npy"
    result = run("ifme", stack, "--compare-batch")
    assert load(result, "mean.npy").shape == (168, 3) and result.metrics["batch_distance"] < 1e-4
    incremental, batch = (run("ipga", stack, "--method", name, out=name).metrics for name in ("ipga", "pga"))
    assert incremental["variances"] == pytest.approx(batch["variances"], rel=0.005)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_signs_of_real_quaternions_change_nothing(run, real_data, tmp_path, estimator):
    table, columns = pd.read_csv(real_data / "quaternions" / "drill.csv"), ["Q1", "Q2", "Q3", "Q4"]
    options = "--feature", ",".join(columns), "--kind", "axis", "--estimator", estimator
    result = run("ifme", save_table(tmp_path / "a.tsv", table), *options)
    table[columns] *= np.random.default_rng(0).choice([-1, 1], (len(table), 1))
    flipped = run("ifme", save_table(tmp_path / "b.tsv", table), *options, out="flipped")
    assert load(flipped, "mean.tsv").equals(load(result, "mean.tsv")) and flipped.metrics == result.metrics
    assert result.metrics["missing_vectors"] == table.Q1.isna().sum()
