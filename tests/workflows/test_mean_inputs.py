"""The files that users bring, through shrink-fm, ifme and ipga."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from frugal_cli.workflows import InputError, Settings
from frugal_cli.workflows.ifme import ifme
from frugal_cli.workflows.ipga import ipga
from frugal_cli.workflows.shrink_fm import shrink_fm
from tests.geometry.spd.test_spd import random_spd
from tests.io.saving import DAMAGE, IMAGE_FORMS, TABLE_FORMS
from tests.workflows.group_studies import AFFINE, save_image, save_table
from tests.workflows.mean_studies import ORDERS, ids, load, save_array, save_cohort, save_mask, six

# Six values serve as a tensor and as a vector; sixty-fourths survive every way of storing them.
VALUES = np.round(six(random_spd(0, 8, 4, 3, 2) + 2 * np.eye(3), "mrtrix") * 64) / 64
COLUMNS = ORDERS["mrtrix"].split()


@pytest.fixture(
    params=[
        ["shrink-fm", "--tensor-format", "mrtrix"],
        ["ifme"],
        pytest.param(["ipga"], marks=pytest.mark.slow),
    ],
    ids=lambda words: words[0],
)
def run(request, frugal, tmp_path):
    def call(stack, *options, feature="tensor", out="out", **more):
        return frugal(
            *request.param,
            stack,
            "--feature",
            feature,
            "--frame",
            "world",
            *options,
            "-o",
            tmp_path / out,
            **more,
        )

    call.choose = (
        (lambda *names: ["--group", names[0]])
        if request.param == ["ifme"]
        else lambda *names: ["--groups", ",".join(names)]
    )
    call.quick = ["--repeats", 2] if request.param == ["ipga"] else []
    return call


def table():
    return pd.DataFrame({"participant_id": ids(8), **dict(zip(COLUMNS, VALUES[:, 0, 0, 0].T, strict=True))})


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_tables_as_people_save_them(run, tmp_path, form):
    clean = run(save_table(tmp_path / "clean.tsv", table()), feature=",".join(COLUMNS), out="clean")
    typed = table().set_axis(["subjectID", *map(str.upper, COLUMNS)], axis=1).assign(town="Orléans")
    result = run(TABLE_FORMS[form](typed, tmp_path / "typed"), feature=",".join(COLUMNS))
    assert load(result, "mean.tsv")["mean"].equals(load(clean, "mean.tsv")["mean"])


def test_ids_and_groups_are_matched_and_odd_text_stays_text(run, tmp_path):
    names = ["../<b>$x", "=b"]
    groups = [names[0], names[0].upper(), names[0], "n/a", *[names[1]] * 4]
    people = pd.DataFrame({"Subject": [f"{n:02}" for n in range(8)], "Group": groups})[::-1]
    stack, listed = save_table(tmp_path / "t.tsv", table()), save_table(tmp_path / "p.tsv", people)
    options = "--participants", listed, *run.choose(*names), *run.quick
    result = run(stack, *options, feature=",".join(COLUMNS), html=True)
    assert result.metrics["subjects"] in (3, 7) and "no group" in result.stderr and "03" in result.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"t.tsv", "p.tsv", "out"}
    assert "<b>" not in (result.out / "report.html").read_text()
    assert not any("\t=" in path.read_text() for path in result.out.glob("*.tsv"))
    save_table(listed, people.assign(Subject=range(8)))
    assert "sub-00" in run(stack, *options, feature=",".join(COLUMNS), code=2).stderr


@pytest.mark.parametrize("form", IMAGE_FORMS)
def test_images_as_programs_save_them(run, tmp_path, form):
    clean = run(save_cohort(tmp_path, VALUES[:3]), out="clean")
    result = run(
        save_cohort(tmp_path, [*VALUES[:2], IMAGE_FORMS[form](VALUES[2], AFFINE, tmp_path / "odd").name])
    )
    assert (
        np.array_equal(load(result, "mean.nii.gz"), load(clean, "mean.nii.gz")) and "No mask" in result.stderr
    )


def test_the_sform_decides_the_grid(run, tmp_path):
    image = nib.Nifti1Image(VALUES[2], AFFINE)
    image.set_qform(np.eye(4), 1, update_affine=False)
    assert "disagree" in run(save_cohort(tmp_path, [*VALUES[:2], image])).stderr
    elsewhere = nib.Nifti1Image(VALUES[2], np.eye(4))
    assert "not on the grid" in run(save_cohort(tmp_path, [*VALUES[:2], elsewhere]), code=2).stderr


def test_an_oblique_grid_and_a_mask_with_nan_and_a_fourth_axis(run, tmp_path):
    oblique = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1)) @ AFFINE
    mask = np.where(np.arange(24).reshape(4, 3, 2, 1) < 5, np.nan, 1)
    nib.save(nib.Nifti1Image(mask, oblique), tmp_path / "mask.nii")
    cohort = save_cohort(tmp_path, [nib.Nifti1Image(values, oblique) for values in VALUES[:3]])
    mean = nib.load(run(cohort, "--mask", tmp_path / "mask.nii").out / "mean.nii.gz")
    assert (
        np.array_equal(mean.get_fdata().any(axis=-1), mask[..., 0] == 1)
        and mean.get_data_dtype() == np.float32
    )
    assert mean.get_qform() == pytest.approx(oblique, abs=1e-5) and mean.get_sform() == pytest.approx(
        oblique, abs=1e-5
    )
    assert "not on the grid" in run(cohort, "--mask", save_mask(tmp_path, mask), code=2).stderr


@pytest.mark.parametrize("fault", DAMAGE)
def test_unusable_images_are_named(run, tmp_path, fault):
    spoil, message = DAMAGE[fault]
    spoil(save_image(tmp_path / "odd.nii.gz", VALUES[2] / 7))
    result = run(save_cohort(tmp_path, [*VALUES[:2], "odd.nii.gz"]), code=2)
    assert "odd.nii.gz" in result.stderr and message in result.stderr and not result.out.exists()


CHOICES = [
    *(
        (shrink_fm, {"estimator": name, "min_eigenvalue": floor})
        for name in ("sure", "affine", "recursive")
        for floor in (None, 0)
    ),
    *(
        (ifme, {"estimator": name, "kind": kind})
        for name in ("incremental", "batch", "extrinsic")
        for kind in ("direction", "axis", "density")
    ),
    *(
        (ipga, {"method": name, "kind": kind})
        for name in ("ipga", "pga", "pca")
        for kind in ("direction", "axis")
    ),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("workflow", [shrink_fm, ifme, ipga])
@given(data=st.data())
def test_any_array_gives_a_mean_or_our_own_error(tmp_path_factory, workflow, data):
    options = data.draw(st.sampled_from([options for function, options in CHOICES if function is workflow]))
    numbers = st.sampled_from([0, 1, 1, 2, 3, -1, 1e-30, 1e30, np.nan, np.inf])
    values = data.draw(arrays.arrays(float, arrays.array_shapes(max_dims=3, max_side=4), elements=numbers))
    if workflow is shrink_fm and values.ndim > 1:
        values = np.where(np.eye(values.shape[-1]), values[..., None], 0)
    folder = tmp_path_factory.mktemp("any")
    try:
        workflow(save_array(folder, values), folder / "out", **options, settings=Settings(html=False))
    except InputError:
        assert not (folder / "out").exists()
    else:
        assert np.isfinite(np.load(folder / "out" / "mean.npy")).any()
