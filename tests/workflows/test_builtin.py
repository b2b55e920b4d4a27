"""The reference that ships. If it no longer matches the method, run `make -C pipelines builtin`."""

import json
from dataclasses import asdict

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from frugal_cli.anomaly.allowance import ScannerAllowance
from frugal_cli.anomaly.reference import SPATIAL_EVIDENCE
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.anomaly.structures.parameters import NormParameters
from frugal_cli.io.state.references import SHIPPED, load_reference, load_roster
from frugal_cli.io.study.derivatives import METHOD_REVISION
from frugal_cli.io.study.lesion_rule import read_lesion_rule
from tests.cohorts import load, read, save, write
from tests.workflows.builtin_probe import SAVED, probe
from tests.workflows.detect.phantoms import dice


def test_it_was_fitted_with_the_constants_of_today():
    reference = load_reference("builtin")[0]
    assert reference.provenance.preprocessing["revision"] == METHOD_REVISION
    assert reference.baseline.means.parameters == BaselineParameters()
    assert reference.norms.design.parameters == NormParameters()
    assert reference.calibration.allowance == ScannerAllowance()
    kinds = [kind for kind in SPATIAL_EVIDENCE if kind.suits(reference.baseline.means.domain.grid)]
    for model, kind in zip(reference.spatial_models, kinds, strict=True):
        expected = asdict(kind.parameter_type())
        expected |= {"rule": asdict(read_lesion_rule())} if "rule" in expected else {}
        np.testing.assert_equal(asdict(model.parameters), expected)


def test_scans_are_processed_as_they_were_when_it_was_fitted(tmp_path):
    assert probe(tmp_path) == pytest.approx(json.loads(SAVED.read_text()), rel=0.01)


def test_it_is_small_and_names_nobody():
    files = [path for path in SHIPPED.parent.rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 15e6
    assert load_roster("builtin") == [] and len(list(SHIPPED.iterdir())) == 2


@pytest.mark.slow
def test_a_stranger_is_calm_and_large_ventricles_stand_out(frugal, real_data, tmp_path):
    people = read(real_data / "oasis/cohort.tsv").set_index("participant_id").loc[["OAS10080", "OAS10117"]]
    rows = people[["age", "sex"]].assign(t1w=[real_data / "oasis" / name for name in people.t1w])
    out = frugal("examine", write(tmp_path / "two.tsv", rows.reset_index()), "-o", tmp_path / "out").out
    subjects, significant = (
        read(out / "subjects.tsv"),
        read(out / "structures.tsv").query("p_corrected < 0.05"),
    )
    assert (subjects.findings == 0).all() and subjects.set_index("participant_id").diffuse_p.OAS10080 > 0.05
    assert set(significant.participant_id) == {"OAS10117"}
    assert significant.structure.str.endswith("Lateral-Ventricle").all()


@pytest.mark.slow
def test_a_rotated_header_gives_the_same_lesion(frugal, real_data, tmp_path):
    image, turn = nib.load(real_data / "patients/TCIA01201_T1w.nii.gz").slicer[::2, ::2, ::2], np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", [15, -10, 20], degrees=True).as_matrix()
    affines = {"straight": image.affine, "turned": turn @ image.affine}
    scans = [save(tmp_path / f"{name}.nii", image.get_fdata(), affine) for name, affine in affines.items()]
    table = write(tmp_path / "two.tsv", {"participant_id": list(affines), "t1w": scans})
    out = frugal("examine", table, "--no-atlas", "-o", tmp_path / "out").out
    assert dice(*(load(out / name / f"{name}_focal.nii.gz") > 0 for name in affines)) > 0.9
