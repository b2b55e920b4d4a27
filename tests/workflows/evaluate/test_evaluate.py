import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from frugal_cli.io.study.scans import ScanFiles
from tests.cohorts import LESION, MASK, SHAPE, make_cohort, read, save, write

QUICK = ("--components", 2, "--folds", 3)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluate")
    parts = [
        read(make_cohort(folder, "c", 14)).assign(group="HC"),
        read(make_cohort(folder, "p", 4, lesion=True)).assign(
            group="ill", truth=save(folder / "truth.nii", LESION)
        ),
        read(make_cohort(folder, "w", 4)).assign(group="well"),
    ]
    labels = save(folder / "labels.nii", np.select([LESION, np.indices(SHAPE)[0] > 10], [1, 2]))
    write(folder / "labels.tsv", {"index": [1, 2], "name": ["Pu", "Ca"]})
    return write(folder / "cohort.tsv", pd.concat(parts).assign(labels=labels))


def test_the_papers_protocol(frugal, cohort, tmp_path, monkeypatch):
    reads, original = [], ScanFiles.read
    monkeypatch.setattr(ScanFiles, "read", lambda self: reads.append(self.id) or original(self))
    result = frugal("evaluate", cohort, "--spatial", *QUICK, "-o", tmp_path, html=True)
    assert len(reads) == len(set(reads)) == 22
    folds, subjects, regions = (read(tmp_path / f"{name}.tsv") for name in ("folds", "subjects", "regions"))
    assert list(folds["group"]) == ["ill", "well", "all patients"] * 3
    assert subjects.query("group == 'HC'").groupby("fold")["participant_id"].agg(frozenset).nunique() == 3
    for row in folds.query("group == 'well'").itertuples():
        tested = subjects.query(f"fold == {row.fold} and group != 'ill'")
        assert row.auc == pytest.approx(roc_auc_score(tested["group"] == "well", tested["percent_abnormal"]))
        assert (row.controls, row.gmean) == (6, pytest.approx(np.sqrt(row.sensitivity * row.specificity)))
    ill = result.metrics["groups"]["ill"]
    assert (ill["auc"], ill["lesion_recall"]) == (1, 1)
    assert ill["patient_cluster_rate"] is None
    assert ill["voxel_auroc"] > 0.99
    by_region = regions.query("group == 'ill'").set_index("region")
    assert by_region["percent_abnormal"]["Pu"] == 100
    assert by_region["voxels"]["all structures"] == LESION.sum() + MASK[11:].sum()
    assert not (tmp_path / ".frugal" / "unpacked").exists()


@pytest.mark.slow
def test_jobs_change_nothing(frugal, cohort, tmp_path):
    for jobs in (1, 2):
        frugal("evaluate", cohort, *QUICK, "-j", jobs, "-o", tmp_path / str(jobs))
    assert (tmp_path / "1" / "subjects.tsv").read_text() == (tmp_path / "2" / "subjects.tsv").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--control", "healthy"], "HC (14), ill (4)"),
        (["--train-size", 13], "leave 2"),
        (["--folds", 0], "--folds"),
    ],
)
def test_bad_options(frugal, cohort, tmp_path, options, message):
    assert message in frugal("evaluate", cohort, *options, "-o", tmp_path, code=2).stderr


def test_a_mistyped_patient_group_is_named(frugal, cohort, tmp_path):
    table = read(cohort)
    table.loc[table.index[table.group == "ill"][0], "group"] = "ill."
    result = frugal("evaluate", write(cohort.with_name("slip.tsv"), table), *QUICK, "-o", tmp_path)
    assert "is not counted as 'ill'" in result.stderr


def test_a_controls_copy_is_not_tested_as_a_new_person(frugal, cohort, tmp_path):
    table = read(cohort)
    copies = table.query("group == 'HC'")[:5].assign(participant_id=lambda rows: rows.participant_id + "b")
    twice = write(cohort.with_name("twice.tsv"), pd.concat([copies, table]))
    result = frugal("evaluate", twice, *QUICK, "-o", tmp_path / "twice")
    clean = frugal("evaluate", cohort, *QUICK, "-o", tmp_path / "clean")
    assert "c3b has the same voxel values as c3" in result.stderr
    pd.testing.assert_frame_equal(*(read(one.out / "subjects.tsv") for one in (result, clean)))
