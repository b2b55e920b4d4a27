"""A saved model holds every constant that it depends on, and scoring needs nothing about its controls."""

import json
import shutil
from contextlib import contextmanager
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import pytest

from frugal_cli.anomaly.clusters import corrected_p
from frugal_cli.anomaly.lesions.rule import LesionRule
from frugal_cli.anomaly.reference import SPATIAL_EVIDENCE
from frugal_cli.anomaly.spatial.evidence import SpatialEvidence
from frugal_cli.anomaly.spatial.parameters import BaselineParameters
from frugal_cli.workflows.shared import reference_options
from tests.cohorts import load, read
from tests.workflows.detect.phantoms import ball, brain, cohort


@pytest.fixture(scope="module")
def study(frugal, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("format"), np.random.default_rng(0)
    ages = rng.uniform(30, 70, 14).round(3)
    controls = cohort(folder, "secret", [brain(rng, age) for age in ages[:12]], age=ages[:12])
    cohort(folder, "more", [brain(rng, age) for age in ages[12:]], age=ages[12:])
    cohort(folder, "p", [brain(rng) * (1 - 0.2 * ball(25, 8))], age=50)
    frugal(
        "fit-reference",
        controls,
        "--features",
        "t1w",
        "--spatial",
        "--covariates",
        "age",
        "-o",
        folder / "model",
    )
    return folder


def tables(frugal, model, study, out):
    frugal("detect", model, study / "p.tsv", "-o", out)
    return pd.concat([read(out / name) for name in ("subjects.tsv", "findings.tsv")], axis=1)


def test_a_change_of_every_default_changes_no_saved_model(frugal, study, tmp_path, monkeypatch):
    def scored_and_updated(name):
        updated = frugal(
            "fit-reference", study / "more.tsv", "--update", study / "model", "-o", tmp_path / name
        )
        return [
            tables(frugal, model, study, tmp_path / f"{name}{n}")
            for n, model in enumerate([study / "model", updated.out])
        ]

    before = scored_and_updated("before")
    for kind in (BaselineParameters, *(model.parameter_type for model in SPATIAL_EVIDENCE)):
        numbers = [one for one in fields(kind) if one.name != "rule"]
        changed = [
            not one.default if one.default is True else np.multiply(one.default, 2).tolist()
            for one in numbers
        ]
        defaults = kind.__init__.__defaults__ or ()
        monkeypatch.setattr(
            kind.__init__, "__defaults__", (*defaults[: len(defaults) - len(changed)], *changed)
        )
        assert all(getattr(kind(), one.name) != one.default for one in numbers)
    monkeypatch.setattr(reference_options, "read_lesion_rule", LesionRule.empty)
    for one, other in zip(before, scored_and_updated("after"), strict=True):
        pd.testing.assert_frame_equal(one, other)


def test_scoring_and_adapting_need_nothing_about_the_controls(frugal, study, tmp_path):
    public = shutil.copytree(
        study / "model", tmp_path / "public", ignore=shutil.ignore_patterns("*controls*", "[!m]*")
    )
    record = json.loads((public / "model.json").read_text())
    assert not any(b"secret" in path.read_bytes().replace(b"\0", b"") for path in public.iterdir())
    with np.load(public / record["arrays"]) as arrays:
        assert {name for name in arrays if len(arrays[name]) == 12} == {
            "null_cluster_masses",
            "null_median_scores",
            "null_lesion_backgrounds",
            "null_lesion_masses",
            "null_lesion_masses_at_mean_age",
        }
    pd.testing.assert_frame_equal(
        tables(frugal, public, study, tmp_path / "a"), tables(frugal, study / "model", study, tmp_path / "b")
    )
    frugal("fit-reference", study / "more.tsv", "--adapt", public, "-o", tmp_path / "adapted")
    refused = frugal("fit-reference", study / "more.tsv", "--update", public, "-o", tmp_path / "no", code=2)
    assert f"--update needs {record['parts']['controls']}" in refused.stderr


@dataclass(frozen=True)
class BrightnessParameters:
    sigma_mm: float = 5.0


class Brightness(SpatialEvidence[BrightnessParameters]):
    """The example that docs/architecture.md points to."""

    name = "brightness"
    parameter_type = BrightnessParameters

    @classmethod
    def summed_rows(cls, channels):
        return 1

    def measure(self, residual, precision=None):
        return self.domain.pool(np.nan_to_num(residual[:1]), self.parameters.sigma_mm)

    def summands(self, measures):
        return measures**2

    def null_statistics(self, controls, person, sessions):
        others = self.sums - self.summands_of_person(sessions)
        return {"brightest": np.max(sessions[0] / np.sqrt(others))}

    def score(self, case, result):
        ratio = self.measure(case.placed.residual) / np.sqrt(self.sums)
        ((result.maps["brightness"], _),) = case.placed.carry(ratio)
        result.summary["brightness_p"] = corrected_p(ratio.max(axis=1), case.calibration.null["brightest"])[0]

    def maps(self, channels):
        return ["brightness"]

    def methods(self, options, channels, people):
        return ["Bright regions were ranked among the controls'."]


@contextmanager
def registered(kind):
    SPATIAL_EVIDENCE.append(kind)
    try:
        yield
    finally:
        SPATIAL_EVIDENCE.remove(kind)


def test_a_new_kind_of_evidence_takes_one_class_and_one_line(frugal, study, tmp_path):
    with registered(Brightness):
        first = frugal(
            "fit-reference", study / "secret.tsv", "--features", "t1w", "--spatial", "-o", tmp_path / "first"
        )
        model = frugal("fit-reference", study / "more.tsv", "--update", first.out, "-o", tmp_path / "model")
        patient = cohort(tmp_path, "p", [brain(np.random.default_rng(1)) * (1 + 0.2 * ball(25, 12))])
        maps = frugal("detect", model.out, patient, "-o", tmp_path / "maps", html=True).out
    assert read(maps / "subjects.tsv").brightness_p[0] == pytest.approx(1 / 15)
    assert ball(25, 12).ravel()[load(maps / "p0/p0_brightness.nii.gz").argmax()]
    assert "Bright regions were ranked" in (maps / "report.html").read_text()
    assert "Upgrade frugal" in frugal("detect", model.out, patient, "-o", tmp_path / "old", code=2).stderr
