"""`import frugal_cli`: its names, their docstrings, what stands in for files, and the report."""

import ast
import dataclasses
import importlib
import inspect
import json
import logging
import re
import subprocess
import sys
import tempfile
from html.parser import HTMLParser
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import typer
from scipy import stats

import frugal_cli
from frugal_cli import COMMANDS, InputError, Report, Settings
from frugal_cli.commands.app import build_app
from frugal_cli.runtime.stand_ins import FOLDER_PREFIX
from tests.system.processes import assert_same_results

QUIET = Settings(html=False, jobs=1)
AFFINE = np.diag([2.0, 2, 2, 1])
NAMES = [command.replace("-", "_") for command in COMMANDS]


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path, monkeypatch):
    """With a space in its name, and checked for leftovers."""
    (folder := tmp_path / "my temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not list(folder.glob(f"{FOLDER_PREFIX}*"))
    texts = (path for path in tmp_path.rglob("[!.]*") if path.suffix in (".json", ".tsv", ".html"))
    assert [path for path in texts if FOLDER_PREFIX in path.read_text()] == []


def scans(ids, seed=0):
    rng = np.random.default_rng(seed)
    images = [nib.Nifti1Image(0.5 + 0.05 * rng.standard_normal((10, 10, 10)), AFFINE) for _ in ids]
    return pd.DataFrame({"participant_id": ids, "fa": images})


def test_the_import_is_light_and_shows_every_name():
    script = "import sys, frugal_cli; dir(frugal_cli); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "typer", "frugal_cli.workflows"} & set(loaded)
    assert {*NAMES, "Settings", "Report", "InputError", "RunError", "OnlineMixture"} <= set(dir(frugal_cli))
    assert not hasattr(frugal_cli, "detcet")


def test_type_checkers_see_every_name():
    stub = Path(frugal_cli.__file__).with_suffix(".pyi").read_text()
    declared = re.findall(r"^(\w+) = ", stub, re.MULTILINE) + re.findall(r" as (\w+)$", stub, re.MULTILINE)
    assert sorted(name for name in declared if name[0] != "_") == frugal_cli.__all__


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_is_documented_as_in_the_help(name):
    function, command = getattr(frugal_cli, name), name.replace("_", "-")
    assert function is getattr(importlib.import_module(f"frugal_cli.workflows.{name}"), name)
    section = function.__doc__.split("Parameters\n----------\n")[1].split("\n\n")[0]
    described = dict(re.findall(r"^(\w+) : \S.*((?:\n    \S.*)+)", section, re.MULTILINE))
    assert list(described) == list(inspect.signature(function).parameters)
    options = typer.main.get_command(build_app([command])).commands[command].params
    shared = {"seed", "jobs", "force", "scheduler", "no_html", "as_json", "quiet", "verbose"}
    assert {option.name for option in options} - shared == set(described) - {"settings"}
    for option in options:
        if option.name not in shared:
            words = set(re.findall(r"[a-z]+", option.help.lower()))
            assert words <= set(re.findall(r"[a-z]+", described[option.name].lower()))
    for example in re.findall(r"^>>> report = (.*)", function.__doc__, re.MULTILINE):
        call = ast.parse(example, mode="eval").body
        inspect.signature(function).bind(*call.args, **{one.arg: one.value for one in call.keywords})


def test_a_dataframe_gives_the_results_of_its_file_and_a_page(sample_data, tmp_path):
    file, options = sample_data / "groups" / "measures.tsv", {"feature": "volume", "permutations": 200}
    report = frugal_cli.permtest(pd.read_table(file), tmp_path / "a", groups="patient,control", **options)
    from_file = frugal_cli.permtest(file, tmp_path / "b", groups=["patient", "control"], **options)
    assert_same_results(report.folder, from_file.folder)
    assert re.fullmatch(r"<stack: DataFrame [0-9a-f]+>", report.parameters["stack"])
    assert report.inputs == [report.parameters["stack"]] and from_file.inputs == [str(file)]
    assert dataclasses.asdict(report) == json.loads((tmp_path / "a" / "report.json").read_text())
    tags = {}
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.update({tag: dict(attributes)})
    parser.feed(report._repr_html_())
    assert tags["iframe"]["srcdoc"] == report.path("report.html").read_text() and "table" in tags


def test_a_dataframe_keeps_its_index_its_gaps_and_every_digit(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 2)).astype(np.float32)
    frame = pd.DataFrame(values, index=[f"s{n}" for n in range(6)]).astype({1: "Float32"})
    frame.iloc[2, 1] = pd.NA
    people = pd.DataFrame({"subject": [f"s{n}" for n in range(6)], "group": [0, 0, 0, 1, 1, 1]})[::-1]
    report = frugal_cli.online_stats(
        frame, tmp_path / "out", participants=people.set_index("subject"), groups=[0, 1], settings=QUIET
    )
    exact = frame.to_numpy(float, na_value=np.nan)
    np.testing.assert_allclose(report.load("mean")["mean"], np.nanmean(exact, axis=0), rtol=1e-13)
    expected = stats.ttest_ind(exact[:3], exact[3:], equal_var=False, nan_policy="omit").statistic
    np.testing.assert_allclose(report.load("t")["t"], expected)


@pytest.mark.parametrize("form", ["array", "list", "cells", "masked"])
def test_arrays(tmp_path, form):
    values = np.random.default_rng(0).normal(size=(5, 3, 2))
    gaps = values > 1 if form == "masked" else np.zeros_like(values, bool)
    stack, options = {
        "array": (values, {}),
        "list": (list(values), {}),
        "cells": (pd.DataFrame({"id": list("abcde"), "x": list(values)}), {"feature": "x"}),
        "masked": (np.ma.array(values, mask=gaps), {}),
    }[form]
    report = frugal_cli.online_stats(stack, tmp_path / "out", settings=QUIET, **options)
    np.testing.assert_allclose(report.load("mean"), values.mean(axis=0, where=~gaps))


@pytest.mark.parametrize("form", ["series", "list", "cells"])
def test_images_keep_their_values_whatever_their_header_says(tmp_path, form):
    values = np.random.default_rng(0).normal(size=(4, 5, 6, 3))
    header = nib.Nifti1Header()
    header.set_data_dtype(np.uint8)
    images = [nib.Nifti1Image(values[..., n], AFFINE, header) for n in range(3)]
    stack, options = {
        "series": (nib.Nifti1Image(values, AFFINE, header), {}),
        "list": (images, {}),
        "cells": (pd.DataFrame({"id": list("abc"), "x": images}), {"feature": "x"}),
    }[form]
    inside = values[..., 0] > 0
    mask = nib.Nifti1Image(inside, AFFINE, header)
    mean = frugal_cli.online_stats(stack, tmp_path / "out", mask=mask, settings=QUIET, **options).load("mean")
    np.testing.assert_allclose(mean.get_fdata(), values.mean(axis=3) * inside, atol=1e-14)
    np.testing.assert_array_equal(mean.affine, AFFINE)
    assert images[0].get_filename() is None and images[0].get_data_dtype() == np.uint8


def test_a_loaded_image_stands_for_its_file_until_it_is_edited(tmp_path):
    nib.save(nib.Nifti1Image(np.ones((3, 3, 3, 2), np.float32), AFFINE), file := tmp_path / "all.nii.gz")
    image = nib.load(file)
    image.get_fdata()
    assert frugal_cli.online_stats(image, tmp_path / "a", settings=QUIET).inputs == [str(file)]
    image.get_fdata()[..., 0] = 3
    edited = frugal_cli.online_stats(image, tmp_path / "b", settings=QUIET)
    assert edited.inputs[0].startswith("<stack: Nifti1Image") and edited.load("mean").get_fdata().min() == 2
    moved = nib.load(file)
    moved.affine[0, 3] = 7
    assert frugal_cli.online_stats(moved, tmp_path / "c", settings=QUIET).load("mean").affine[0, 3] == 7


def test_resuming_goes_by_the_content_of_images(tmp_path, monkeypatch):
    options = {"features": "fa", "model": "gmm", "components": np.int64(1), "settings": QUIET}
    model = frugal_cli.fit_reference(scans(list("abc")), tmp_path / "model", **options)
    patients = scans(["1", "2", "12", "007"], seed=1)
    first = frugal_cli.detect(model, patients, tmp_path / "maps", participant_label="12", settings=QUIET)
    assert list(first.metrics["percent_abnormal"]) == ["12"]
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    again = frugal_cli.fit_reference(scans(list("abc")), tmp_path / "model", **options)
    assert again.resources == model.resources
    assert frugal_cli.detect(model, patients, tmp_path / "maps", settings=QUIET).metrics["kept"] == 1
    patients.fa[0].dataobj[:5] += 1
    last = frugal_cli.detect(model, patients[::-1], tmp_path / "maps", settings=QUIET)
    assert last.metrics["kept"] == 3 and last.load("1_anomaly").get_fdata()[:5].all()
    assert list(last.load("subjects").participant_id) == ["007", "12", "2", "1"]


def test_an_update_takes_a_report_and_knows_who_is_counted(tmp_path):
    rng = np.random.default_rng(0)
    first, later = rng.normal(size=(2, 4, 20))
    report = frugal_cli.online_stats(first, tmp_path / "out", settings=QUIET)
    with pytest.raises(InputError, match=r"^<stack: array \w+>: .*already count"):
        frugal_cli.online_stats(first.copy(), tmp_path / "out", update=report, settings=QUIET)
    other = frugal_cli.online_stats(later, tmp_path / "other, too", settings=QUIET)
    for merge in (other, [other], str(other.folder)):
        both = frugal_cli.online_stats(None, tmp_path / "both", update=report, merge=merge, settings=QUIET)
        np.testing.assert_allclose(both.load("mean"), np.r_[first, later].mean(axis=0))


def test_paths_in_cells_are_relative_to_the_working_folder(sample_data, tmp_path, monkeypatch):
    table = sample_data / "groups" / "cohort.tsv"
    expected = frugal_cli.online_stats(table, tmp_path / "file", feature="fa", settings=QUIET)
    with pytest.raises(InputError, match=re.escape(f"{Path.cwd()}/")):
        frugal_cli.online_stats(pd.read_table(table), tmp_path / "out", feature="fa", settings=QUIET)
    monkeypatch.chdir(table.parent)
    report = frugal_cli.online_stats(pd.read_table(table), tmp_path / "out", feature="fa", settings=QUIET)
    assert_same_results(report.folder, expected.folder)
    assert report.inputs[1:] == expected.inputs[1:]


def test_rows_of_a_cohort_keep_its_label_names_and_its_embedding(sample_data, tmp_path, monkeypatch):
    monkeypatch.chdir(sample_data / "midbrain")
    rows = pd.read_table("cohort.tsv")[:3]
    shapes = frugal_cli.embed("shape", rows, tmp_path / "shapes", region="SNr", settings=QUIET)
    assert str(sample_data / "midbrain" / "labels.tsv") in shapes.inputs
    monkeypatch.chdir(tmp_path)
    for name, stack in (("folder", shapes), ("rows", shapes.load("cohort"))):
        frugal_cli.ifme(stack, name, kind="density", settings=QUIET)
    assert_same_results(tmp_path / "folder", tmp_path / "rows")


def test_landmarks_and_meshes(sample_data, tmp_path):
    file = sample_data / "landmarks" / "sections.tsv"
    for name, files in (("file", file), ("frame", pd.read_table(file)), ("frames", [pd.read_table(file)])):
        report = frugal_cli.landmark_average(files, tmp_path / name, settings=QUIET)
        assert_same_results(tmp_path / "file", report.folder)
    shapes = pd.read_table(file)[["x", "y"]].to_numpy().reshape(report.metrics["subjects"], -1, 2)
    for files in (shapes, list(shapes)):
        bare = frugal_cli.landmark_average(files, tmp_path / "array", settings=QUIET)
        assert bare.metrics["median_distance"] == report.metrics["median_distance"]
    files = [sample_data / "surfaces" / f"{name}.surf.gii" for name in ("folded", "sphere")]
    expected = frugal_cli.spharm(files[0], tmp_path / "a", sphere=files[1], degree=3, settings=QUIET)
    surface, sphere = map(nib.load, files)
    report = frugal_cli.spharm(surface, tmp_path / "b", sphere=sphere.agg_data(), degree=3, settings=QUIET)
    assert_same_results(report.folder, expected.folder)


@pytest.mark.parametrize(
    ("stack", "message"),
    [
        (object(), "stack cannot be this object"),
        (["a.nii", "b.nii"], "Several files go in a DataFrame"),
        ([[1, 2], [3]], "stack cannot be this list"),
        (np.zeros((0, 3)), "array of real numbers"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "more than one column named a"),
        (pd.DataFrame({"a": []}), r"^<stack: DataFrame \w+> has a header but no rows"),
        ({"a": [1, 2], "b": [3]}, "columns of equal length"),
        (nib.Nifti1Image(np.ones((2, 2, 2, 2)), None), "no affine"),
        ([nib.Nifti1Image(np.ones((2, 2, 2)), AFFINE * n) for n in (1, 2)], "same shape and affine"),
    ],
)
def test_what_cannot_be_used_is_refused_and_leaves_nothing(tmp_path, stack, message):
    with pytest.raises(InputError, match=message):
        frugal_cli.online_stats(stack, tmp_path / "out", settings=QUIET)
    assert not (tmp_path / "out").exists()


def test_a_warning_has_its_code_in_the_report_and_the_log(tmp_path, caplog):
    frame = pd.DataFrame({"<b>": [1.0, 0.9, 1.1], "y": [0.1, 0.2, 0]})
    with caplog.at_level(logging.WARNING, "frugal_cli"):
        report = frugal_cli.ifme(frame, tmp_path / "out", settings=QUIET)
    assert report.warning_codes == [record.code for record in caplog.records] == ["columns-assumed"]
    assert "columns-assumed" in report._repr_html_() and "<b>," not in report._repr_html_()


def test_a_report_opens_only_its_own_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = frugal_cli.online_stats(np.eye(3), "out", settings=QUIET)
    monkeypatch.chdir(tmp_path.parent)
    assert first.load("state.json")["format"] and first.path("mean") == tmp_path / "out" / "mean.npy"
    with pytest.raises(InputError, match="no output named 'mea': mean"):
        first.load("mea")
    second = frugal_cli.online_stats(3 * np.eye(3), tmp_path / "out", settings=QUIET)
    with pytest.raises(InputError, match="has been replaced"):
        first.load("mean")
    moved = Report.read((tmp_path / "out").rename(tmp_path / "moved"))
    assert moved == second and moved.load("mean").tolist() == [1, 1, 1]
    with pytest.raises(InputError, match="holds no report"):
        Report.read(tmp_path)


@pytest.mark.slow
def test_a_clusters_workers_read_data_in_memory_from_beside_the_results(tmp_path):
    from distributed import LocalCluster

    options = {"features": "fa", "model": "gmm", "components": 1, "settings": QUIET}
    model = frugal_cli.fit_reference(scans(list("abc")), tmp_path / "model", **options)
    here = frugal_cli.detect(model, scans(list("de"), seed=1), tmp_path / "here", settings=QUIET)
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        settings = Settings(html=False, scheduler=cluster.scheduler_address)
        there = frugal_cli.detect(model, scans(list("de"), seed=1), tmp_path / "there", settings=settings)
    assert_same_results(here.folder, there.folder)
    assert there.inputs == here.inputs and not list(tmp_path.glob(f"{FOLDER_PREFIX}*"))
