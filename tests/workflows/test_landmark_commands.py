import runpy
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.stats import special_ortho_group

from frugal_cli.geometry.landmarks import average as landmark_average
from frugal_cli.geometry.landmarks.geodesics import ShapeTemplate
from frugal_cli.geometry.landmarks.kernels import Kernel
from frugal_cli.inference.predictive.mean_momentum import unusually_large
from frugal_cli.io.landmarks.collection import read_landmarks
from frugal_cli.workflows.shared import shooting
from tests.io.landmarks import landmark_files as formats
from tests.phantoms.shapes import landmark_cohort, spread_landmarks

RNG = np.random.default_rng(0)
SHAPES = landmark_cohort(spread_landmarks(6, 3, RNG), 10, RNG).round(4)
CLEAN = formats.long_table(SHAPES)
QUICK = {"landmark-average": (), "landmark-detect": ("--draws", 200, "--permutations", 99)}
PAPER = Path(__file__).parents[2] / "pipelines/papers/huzurbazar_landmarks.py"
both = pytest.mark.parametrize("command", QUICK)
# The commands share their reader, and only landmark-detect takes time.
both_if_slow = pytest.mark.parametrize(
    "command", ["landmark-average", pytest.param("landmark-detect", marks=pytest.mark.slow)]
)


def table(result, name):
    return pd.read_csv(result.out / f"{name}.tsv", sep="\t", dtype={"participant_id": str})


def numbers(result, name):
    return table(result, name).select_dtypes("float").to_numpy()


@pytest.fixture
def run(frugal, tmp_path):
    """Run a command on the text of a table, or on paths."""

    def run_on(command, source, *options, **details):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        if not isinstance(source, list):
            (folder / "in.csv").write_bytes(source if isinstance(source, bytes) else source.encode())
            source = [folder / "in.csv"]
        return frugal(command, *source, *QUICK[command], *options, "-o", folder / "out", **details)

    return run_on


@pytest.fixture(scope="module")
def clean(frugal, tmp_path_factory):
    (path := tmp_path_factory.mktemp("clean") / "in.csv").write_text(CLEAN)
    return {
        name: frugal(name, path, *quick, "-j", 1, "-o", path.parent / name) for name, quick in QUICK.items()
    }


def assert_same(result, expected):
    for name in ("momenta", "landmarks") if "p_value" in expected.metrics else ("momenta",):
        np.testing.assert_array_equal(numbers(result, name), numbers(expected, name))


def test_the_moved_landmark_of_the_sample_is_found(frugal, sample_data, tmp_path):
    result = frugal("landmark-detect", sample_data / "landmarks/sections.tsv", "-o", tmp_path, html=True)
    found = table(result, "landmarks").set_index("landmark")
    assert (
        "7" in result.metrics["significant"]
        and found.hotelling_t2.idxmax() == found.overlap.idxmin() == found.mean_momentum.idxmax() == 7
    )
    assert found.momentum_x[7] > 0 and found.control_mean_momentum.max() < 1e-6
    assert result.metrics["r_hat"] < 1.1 and (tmp_path / "report.html").read_text().count("<img") == 3


def test_the_misplaced_landmark_of_the_sample_is_found(frugal, sample_data, tmp_path):
    options = ("--participants", sample_data / "landmarks/participants.tsv", "--group", "Control")
    result = frugal("landmark-average", sample_data / "landmarks/slicer", *options, "-o", tmp_path)
    subjects = table(result, "subjects").set_index("participant_id")
    assert result.metrics["outliers"] == ["sub-05"] and subjects.strongest_landmark["sub-05"] == "L3"
    assert len(subjects) == 8


def test_outputs_agree_with_each_other(clean):
    result = clean["landmark-average"]
    average, momenta, aligned = (
        read_landmarks(result.out / f"{name}.tsv").shapes for name in ("average", "momenta", "aligned")
    )
    template = ShapeTemplate(average[0], Kernel(result.metrics["kernel_width"] / result.metrics["unit"]))
    np.testing.assert_allclose(template.exp(momenta[3]), aligned[3], atol=1e-6)
    subjects = table(result, "subjects")
    np.testing.assert_allclose(subjects.distance**2 / 2, subjects.hamiltonian)
    np.testing.assert_allclose(subjects.hamiltonian, template.hamiltonian(momenta))
    assert result.metrics["hamiltonian_drift"] < 1e-5
    for name in ("average.tps", "average.mrk.json"):
        np.testing.assert_allclose(read_landmarks(result.out / name).shapes[0], SHAPES.mean(axis=0), atol=1)


@pytest.mark.parametrize("options", [(), ("--representation", "position", "--weights", "robust")])
def test_results_ignore_units_position_and_rotation(run, options):
    turns = special_ortho_group.rvs(3, 10, np.random.default_rng(1))
    moved = (SHAPES @ turns + np.random.default_rng(2).normal(0, 500, (10, 1, 3))) / 1000
    first, second = (
        run("landmark-detect", formats.long_table(shapes), *options) for shapes in (SHAPES, moved)
    )
    for name, columns in (
        ("subjects", ["distance"]),
        ("landmarks", ["mean_momentum", "overlap", "p", "p_fwe"]),
    ):
        np.testing.assert_allclose(table(second, name)[columns], table(first, name)[columns], rtol=1e-4)


def test_p_values_do_not_depend_on_which_group_is_the_control(run):
    first, second = (
        run("landmark-detect", CLEAN, "--permutations", 1000, "--group", name)
        for name in ("control", "patient")
    )
    assert first.metrics["exact"] and list(second.metrics["groups"]) == ["patient", "control"]
    np.testing.assert_array_equal(*(table(result, "landmarks")[["p", "p_fwe"]] for result in (first, second)))


@both
def test_jobs_change_nothing(run, clean, command):
    assert_same(run(command, CLEAN, "-j", 2), clean[command])


VARIANTS = {
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.replace("s01", "é01").encode("cp1252"),
    "title and spaces": "Our study\n\n" + CLEAN.replace(",", " , ").replace("\n", "\n\n"),
    "index": "\n".join(f"{i - 1 if i else ''},{row}" for i, row in enumerate(CLEAN.split())),
    "case": CLEAN.replace("subject,group,landmark,x", "Participant_ID,Group,Landmark,X").replace(
        "s02,c", "s02,C"
    ),
}


@both_if_slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_tables_as_people_save_them(run, clean, command, variant):
    assert_same(run(command, VARIANTS[variant]), clean[command])


@both_if_slow
def test_every_format_gives_the_same_result(run, clean, command, tmp_path):
    book = openpyxl.Workbook()
    for row in CLEAN.split():
        book.active.append(row.split(","))
    book.save(tmp_path / "long.xlsx")
    for name in ("wide.csv", "all.tps", "listed.nts", "morphologika.txt"):
        (tmp_path / name).write_text(formats.WHOLE_COHORT[name](SHAPES))
    files = [tmp_path / f"s{i + 1:02}_{name}" for i, name in enumerate(formats.ONE_SUBJECT)]
    for path, write, shape in zip(files, formats.ONE_SUBJECT.values(), SHAPES, strict=True):
        path.write_text(write(shape))
    rows = [f"sub-s{i + 1:02}\t{'control' if i < 5 else 'patient'}" for i in reversed(range(10))]
    (people := tmp_path / "people.tsv").write_text("\n".join(["subjectID\tdx", *rows]))
    for source in (files, *([path] for path in set(tmp_path.iterdir()) - {people, *files})):
        assert_same(run(command, source, "--participants", people, "--group-by", "dx"), clean[command])


@both
def test_awkward_ids_stay_text(run, command):
    ids = ["0506", "../up", "<b>x", "=1+1", "$\\a$", *"fghij"]
    shapes = SHAPES.copy()
    shapes[4, 0] += 50
    result = run(command, formats.long_table(shapes, ids), html=True)
    assert table(result, "subjects").participant_id[:4].tolist() == ["0506", "../up", "<b>x", "'=1+1"]
    assert "<b>x" not in (result.out / "report.html").read_text()
    assert sorted(path.name for path in result.out.parent.iterdir()) == ["in.csv", "out"]


@both_if_slow
@pytest.mark.parametrize("cell", ["n/a", "NA", ""])
def test_a_subject_with_a_missing_coordinate_is_named_and_left_out(run, command, cell):
    result = run(command, CLEAN.replace(repr(float(SHAPES[1, 2, 0])), cell))
    assert "s02 (landmark 3)" in result.stderr and result.metrics["subjects"] == 9


@both
def test_mirrored_and_far_subjects_are_warned_of(run, command):
    shapes = SHAPES.copy()
    shapes[1, :, 0] *= -1
    shapes[7, 2] += 300
    result = run(command, formats.long_table(shapes))
    assert result.metrics["mirrored"] == ["s02"] and result.metrics["outliers"] == ["s02", "s08"]
    assert "mirrored: s02" in result.stderr and result.metrics["converged"]


@both
@pytest.mark.slow
def test_a_subject_out_of_reach_is_named_and_the_rest_are_saved(run, command):
    shapes = SHAPES.copy()
    shapes[7, 2] = 1e9
    result = run(command, formats.long_table(shapes), "--align", "none", code=1, html=True)
    assert "--kernel-width" in result.metrics["failed"]["s08"] and not result.metrics["converged"]
    assert table(result, "subjects").distance.isna().tolist() == [i == 7 for i in range(10)]
    assert not (result.out / "report.json").exists()


def test_an_average_that_has_not_converged_is_an_error(run, monkeypatch):
    monkeypatch.setattr(landmark_average, "MAX_ITERATIONS", 1)
    result = run("landmark-average", CLEAN, code=1)
    assert "did not converge" in result.stderr and not (result.out / "average.tsv").exists()


def test_flat_shapes_in_3d_and_a_fixed_landmark(run):
    flat = SHAPES[..., :2].copy()
    flat[:, 0] = flat[0, 0]
    options = ("--align", "none", "--representation", "position")
    plane, space = (
        table(run("landmark-detect", formats.long_table(shapes), *options, html=html), "landmarks")[
            ["overlap", "p_fwe"]
        ]
        for shapes, html in ((flat, False), (np.pad(flat, ((0, 0), (0, 0), (0, 1))), True))
    )
    np.testing.assert_allclose(space, plane, rtol=1e-4)
    assert plane.isna().sum().tolist() == [1, 1]


@both
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (formats.long_table(SHAPES[:, [0, 1, 2, 1]]), (), "s01 (landmarks 2 and 4)"),
        (CLEAN.rsplit("s10", 1)[0], (), "s10 in"),
        (formats.wide_table(SHAPES).replace("s02", "sub-s01"), (), "repeated"),
        ("version https://git-lfs.github.com/spec/v1\n", (), "Git LFS pointer"),
        (CLEAN, ("--group", "nobody"), "nobody"),
        (CLEAN, ("--group-by", "site", "--group", "a"), "--participants"),
        (CLEAN, ("--kernel-width", 0), "above 0"),
        (CLEAN, ("--kernel-width", 1e15), "cannot tell"),
        (CLEAN, ("--kernel-order", 0.2), "between"),
    ],
    ids=range(9),
)
def test_unusable_input_is_refused_before_any_output(run, command, text, options, message):
    result = run(command, text, *options, code=2)
    assert message in result.stderr and not result.out.exists()


@both
def test_unmatched_ids_and_dead_links_are_named(run, command, tmp_path):
    (tmp_path / "people.csv").write_text("id,group\ns01,a\n")
    assert "s02, s03" in run(command, CLEAN, "--participants", tmp_path / "people.csv", code=2).stderr
    (tmp_path / "gone.fcsv").symlink_to(tmp_path / "nowhere")
    assert "dead link" in run(command, [tmp_path / "gone.fcsv"], code=2).stderr


def test_groups_too_small_or_all_alike_are_refused(run):
    assert "at least 4" in run("landmark-detect", formats.long_table(SHAPES[:6]), code=2).stderr
    assert "same shape" in run("landmark-detect", formats.long_table(SHAPES[[0] * 8]), code=2).stderr


def test_the_papers_tables(frugal, real_data, tmp_path):
    paper, folder = runpy.run_path(PAPER), real_data / "bookstein"
    options = (folder / "landmarks.csv", "--groups", "con,scz", "--align", "none", "--kernel-width", 1)
    result = frugal("landmark-detect", *options, "-o", tmp_path / "momentum")
    found = table(result, "landmarks")
    np.testing.assert_allclose(found.mean_momentum, paper["TABLE_2"], rtol=0, atol=0.003)
    np.testing.assert_allclose(found.overlap, paper["TABLE_3"], rtol=0, atol=0.06)
    assert set(found.nsmallest(4, "overlap").landmark) == {1, 2, 6, 13}
    assert result.metrics["momentum_predictor"] == ["1", "6", "13"]
    assert found.p[[0, 12]].max() < 0.025 and found.p_fwe.min() > 0.05
    published = pd.read_csv(folder / "published_momenta.csv")[["x", "y"]]
    np.testing.assert_allclose(numbers(result, "momenta"), published, rtol=0, atol=0.01)
    result = frugal("landmark-detect", *options, "--representation", "position", "-o", tmp_path / "position")
    np.testing.assert_allclose(table(result, "landmarks").overlap, paper["TABLE_4"], rtol=0, atol=0.06)


@both
@pytest.mark.slow
def test_afids_runs_with_default_options(frugal, real_data, tmp_path, command):
    result = frugal(command, *sorted(real_data.glob("afids/*/*.fcsv")), "-o", tmp_path)
    assert result.metrics["subjects"] == 70 and result.metrics["outliers"] == ["OAS1_0109_MR1_T1_MEAN"]
    assert "matched by order" in result.stderr


def test_the_mean_momentum_predictor_makes_the_papers_choice_from_its_table():
    lengths = np.array(runpy.run_path(PAPER)["TABLE_2"])
    assert (np.flatnonzero(unusually_large(lengths)) + 1).tolist() == [1, 6, 13]
    assert unusually_large(np.array([0, 0, 0, 1e-17, 1])).tolist() == [False] * 4 + [True]


@both
def test_a_long_run_goes_on_after_an_interruption_to_the_same_numbers(
    frugal, clean, tmp_path, monkeypatch, command
):
    def counted(self, *arguments):
        rounds.append(self)
        if len(rounds) == interrupt_at:
            raise KeyboardInterrupt
        return shoot(self, *arguments)

    shoot = landmark_average.ShootingRound.shoot
    monkeypatch.setattr(landmark_average.ShootingRound, "shoot", counted)
    monkeypatch.setattr(shooting, "LONG_RUN_PAIRS", 0)
    (tmp_path / "in.csv").write_text(CLEAN)
    words, out = (command, tmp_path / "in.csv", *QUICK[command], "-j", 1, "-o"), tmp_path / "out"
    rounds, interrupt_at = [], None
    frugal(*words, tmp_path / "undisturbed")
    total, rounds, interrupt_at = len(rounds), [], 4
    assert "go on" in frugal(*words, out, code=1).stderr
    next(out.glob(".frugal/shots/*.npz")).write_bytes(b"damaged")
    rounds, interrupt_at = [], None
    frugal(*words, out)
    assert len(rounds) == total - 2 and not (out / ".frugal" / "shots").exists()
    for name in ("momenta.tsv", "subjects.tsv"):
        assert (out / name).read_bytes() == (clean[command].out / name).read_bytes()
