import base64
import json
import re
import zlib

import numpy as np
import pytest

from frugal_cli.anomaly.result import Result
from frugal_cli.anomaly.tables import structure_table
from frugal_cli.workflows.detect.page_content import for_pages
from tests.cohorts import AFFINE, FEATURES, LESION, MASK, SHAPE, load, make_cohort, read, save, write


@pytest.fixture(scope="module")
def folder(frugal, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    make_cohort(folder, "p", 2, lesion=True)
    controls = make_cohort(folder, "c", 24)
    write(controls, read(controls).assign(age=np.arange(24) + 30))
    write(folder / "p.tsv", read(folder / "p.tsv").assign(age=[40, None]))
    frugal("fit-reference", controls, "--components", 2, "-o", folder / "global")
    options = ("--spatial", "--covariates", "age", "--components", 2)
    frugal("fit-reference", controls, *options, "-o", folder / "spatial")
    return folder


@pytest.fixture
def detect(frugal, folder, tmp_path):
    def run(*options, model="spatial", table="p.tsv", html=True):
        return frugal("detect", folder / model, folder / table, *options, "-o", tmp_path / "maps", html=html)

    return run


def page_of(result, name="p0"):
    return (result.out / name / f"{name}_report.html").read_text("utf-8")


def layers(page):
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    return {
        one["name"]: np.frombuffer(zlib.decompress(base64.b64decode(one["packed"])), np.uint8).reshape(
            data["shape"], order="F"
        )
        for one in data["images"] + data["maps"]
    }


def test_the_page_holds_the_findings_and_nothing_outside_the_mask(detect):
    result = detect()
    page, box = page_of(result), np.s_[:-1, 1:, :]
    focal = load(result.out / "p0" / "p0_focal.nii.gz")
    assert focal[LESION].any() and f"{result.metrics['findings']['p0']} possible lesion" in page
    np.testing.assert_array_equal(layers(page)["Lesions"], focal[box])
    np.testing.assert_array_equal(layers(page)["T1w"] > 0, MASK[box])
    assert "regressed on age" in page and "No check raised" in page and "Bright lesions" not in page
    assert "controls of any" in page_of(result, "p1")
    assert "@article{bullmore1999," in (result.out / "citations.bib").read_text("utf-8")


def test_the_global_mixture_has_no_findings(detect):
    page = page_of(detect(model="global"))
    assert "gives no p-values" in page and "Lesions" not in layers(page) and "focal" not in page


def test_without_a_focal_table_only_significant_clusters_are_findings():
    clusters = {"volume_mm3": np.array([9.0, 5, 2]), "p_corrected": np.array([0.96, 0.04, np.nan])}
    tables = {
        "clusters": clusters,
        "structures": structure_table({}, {}),
    }
    shown = for_pages(Result(tables=tables, peaks={"clusters": np.arange(3)}))
    assert [[one["voxel"] for one in shown[key]] for key in ("findings", "others")] == [[1], [0, 2]]


def test_a_page_is_drawn_later_alike_and_never_outlives_its_maps(detect):
    first = page_of(detect())
    bare = detect("--force", html=False)
    assert not [*bare.out.rglob("*.html"), *bare.out.rglob("*.png"), *bare.out.rglob("*.bib")]
    later = detect("--participant-label", "p1")
    assert later.metrics["kept"] == 1 and page_of(later) == first
    assert {"p0/p0_report.html", "p0/p0_slices.png"} <= set(later.report["outputs"])
    written = (later.out / "p0" / "p0_report.html").stat().st_ino
    assert (detect().out / "p0" / "p0_report.html").stat().st_ino == written


def test_within_subject_p_values_are_explained(detect, folder):
    flair = 100 + np.random.default_rng(0).normal(size=SHAPE) + 20 * LESION
    write(folder / "f.tsv", read(folder / "p.tsv").assign(flair=[save(folder / "flair.nii.gz", flair), None]))
    result = detect("--within-subject", "flair", table="f.tsv")
    assert "spots of normal ageing" in (result.out / "report.html").read_text("utf-8")
    assert "bright on FLAIR" in page_of(result) and "z of FLAIR" in layers(page_of(result))
    assert "vessels" not in page_of(result, "p1") and "has no flair" in page_of(result, "p1")


def test_a_qc_flag_and_an_unexamined_part_are_in_the_answer(detect, folder):
    (folder / "sub-q" / "anat").mkdir(parents=True)
    (folder / "sub-q" / ".receipt.json").write_text(json.dumps({"result": {"figures": {"in_view": 0.5}}}))
    save(folder / "sub-q" / "anat" / "t1w.nii.gz", load(folder / read(folder / "p.tsv").t1w[0]), AFFINE)
    half = save(folder / "half.nii.gz", MASK & (np.indices(SHAPE)[2] < 8))
    write(folder / "q.tsv", read(folder / "p.tsv")[:1].assign(t1w="sub-q/anat/t1w.nii.gz", mask=half))
    result = detect(table="q.tsv")
    assert "Part of the brain was not examined" in page_of(result) and "only 50% of the brain" in page_of(
        result
    )
    assert "1 QC flag to look at" in (result.out / "report.html").read_text("utf-8")


def test_a_mask_that_may_hold_the_face_is_not_shown(detect, folder):
    row, large = read(folder / "p.tsv").iloc[0], np.diag([12.0, 12, 12, 1])
    files = {
        name: save(folder / f"head_{name}.nii", load(folder / row[name]), large)
        for name in (*FEATURES, "mask")
    }
    write(folder / "head.tsv", {"participant_id": ["p0"], **files})
    page = page_of(detect(model="global", table="head.tsv"))
    assert "may hold the face" in page and "packed" not in page and "<img" not in page


def test_too_few_controls_are_no_clean_bill_of_health(frugal, detect, folder):
    few = write(folder / "few.tsv", read(folder / "c.tsv")[:2])
    frugal("fit-reference", few, "--spatial", "--components", 2, "-o", folder / "few")
    result = detect(model="few")
    assert "too few controls" in result.stdout and "too few controls" in page_of(result)
