"""`frugal preprocess`: its folder as other tools read it."""

import json
import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from frugal_cli.io.formats.images import open_image
from frugal_cli.io.study.atlases import read_template
from frugal_cli.io.study.cohorts import read_cohort
from tests.system.processes import environment
from tests.workflows.preprocess.simulated import (
    output,
    values,
)

pytestmark = pytest.mark.usefixtures("register_each_scan_once")


def test_the_folder_is_a_bids_derivative_and_a_second_run_keeps_it(frugal, moved):
    out = moved.result.out
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert all(path.with_name(path.name[:-7] + ".json").exists() for path in out.rglob("*.nii.gz"))
    table = read_cohort(out).table
    assert (table.cells("group"), table.cells("source_fa")) == (["=<b>"], ["3"])
    assert (out / "report.html").read_text().count("data:image/png") == 5
    stamp = output(moved.result, "fa").stat().st_mtime_ns
    assert frugal(*moved.arguments).metrics["kept"] == 1
    assert output(moved.result, "fa").stat().st_mtime_ns == stamp


@pytest.mark.slow
def test_the_validator_finds_no_error(moved):
    if not (validator := shutil.which("bids-validator-deno", path=environment()["PATH"])):
        pytest.skip("bids-validator-deno is not installed")
    done = subprocess.run(
        [validator, moved.result.out, "--format", "json"],
        capture_output=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
    )
    assert [one for one in json.loads(done.stdout)["issues"]["issues"] if one["severity"] == "error"] == []


def test_pybids_finds_the_outputs(moved):
    layout = pytest.importorskip("bids").BIDSLayout(moved.result.out, validate=False, is_derivative=True)
    fields = layout.get(subject="01", suffix="xfm", mode="image", extension=".nii.gz")
    assert [nib.load(one.path).header["intent_code"] for one in fields] == [1007, 1007]
    assert len(layout.get(subject="01", suffix="T1w", desc="preproc", extension=".nii.gz")) == 2
    assert len(layout.get(subject="01", suffix="dseg", extension=".tsv")) == 4


def test_itk_warps_the_t1w_as_we_do(moved):
    sitk = pytest.importorskip("SimpleITK")
    row = read_cohort(moved.result.out / "cohort_template.tsv")
    ours, folder = sitk.ReadImage(row.files("t1w")[0]), output(moved.result, "t1w").parent
    native = sitk.ReadImage(output(moved.result, "t1w"))

    def warped(image, onto, way):
        field = sitk.ReadImage(next(folder.glob(f"*{way}*_mode-image_xfm.nii.gz")), sitk.sitkVectorFloat64)
        return sitk.GetArrayFromImage(sitk.Resample(image, onto, sitk.DisplacementFieldTransform(field))).T

    core = read_template().brain.dilated(-8)
    assert np.abs(warped(native, ours, "from-T1w") - sitk.GetArrayFromImage(ours).T)[core].max() < 2e-3
    back, white = warped(ours, native, "from-MNI"), values(moved.result, "tissues") == 2
    assert np.median(np.abs(back - values(moved.result, "t1w"))[white]) < 0.03
    assert row.table.cells("group") == ["=<b>"]
    assert np.nanmedian(open_image(row.files("md")[0]).read()[core]) == pytest.approx(8e-4, rel=0.3)
