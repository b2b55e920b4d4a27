from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from frugal_cli.io.landmarks.collection import read_landmarks
from frugal_cli.io.landmarks.markups import write_markups
from frugal_cli.io.landmarks.tps import write_tps
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import collect_warnings
from tests.io.landmarks import landmark_files as formats

SHAPES = np.random.default_rng(0).normal(0, 20, (3, 4, 3)).round(4)
FLAT = SHAPES[..., :2]
TEXTS = {name: write(SHAPES) for name, write in formats.WHOLE_COHORT.items()}
TEXTS |= {name: write(SHAPES[0]) for name, write in formats.ONE_SUBJECT.items()}
coordinates = st.floats(-900, 900).filter(lambda value: value != -0.25)


@pytest.fixture
def read(tmp_path):
    def write_and_read(files, participants=None):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        paths = [tmp_path / name for name in files if name != participants]
        return read_landmarks(paths, participants and tmp_path / participants)

    return write_and_read


@pytest.mark.parametrize("name", formats.WHOLE_COHORT)
@given(
    shapes=arrays(
        float, st.tuples(st.integers(2, 4), st.integers(3, 6), st.integers(2, 3)), elements=coordinates
    )
)
def test_a_cohort_round_trips(read, name, shapes):
    found = read({name: formats.WHOLE_COHORT[name](shapes)})
    np.testing.assert_array_equal(found.shapes, shapes)
    assert found.ids == formats.ids_of(shapes)


@pytest.mark.parametrize("name", formats.ONE_SUBJECT)
@given(shape=arrays(float, st.tuples(st.integers(3, 6), st.just(3)), elements=coordinates))
def test_one_subject_round_trips(read, name, shape):
    found = read({name: formats.ONE_SUBJECT[name](shape)})
    np.testing.assert_array_equal(found.shapes, [shape])
    assert found.ids == [name.split(".")[0]]


def test_our_own_files_round_trip(tmp_path):
    write_tps(tmp_path / "a.tps", {"a": SHAPES[0]})
    write_markups(tmp_path / "b.mrk.json", SHAPES[1], list("pqrs"))
    found = read_landmarks(tmp_path)
    np.testing.assert_array_equal(found.shapes, SHAPES[:2])
    assert (found.ids, found.labels) == (["a", "b"], list("pqrs"))


PIECES = [
    "",
    "\n",
    ",",
    "=",
    "[",
    '"',
    "#",
    "-",
    "0",
    "9" * 30,
    "1e999",
    "nan",
    "null",
    "x",
    "LM=",
    "\0",
    "²",
]


@pytest.mark.parametrize("name", TEXTS)
@given(
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 3, 20, 5000]), st.sampled_from(PIECES)),
        min_size=1,
        max_size=3,
    )
)
def test_damage_gives_our_error_or_a_sound_array(read, name, edits):
    text = TEXTS[name]
    for place, length, piece in edits:
        start = int(place**2 * len(text))
        text = text[:start] + piece + text[start + length :]
    with suppress(InputError):
        found = read({name: text})
        assert (
            found.shapes.shape[:2] == (len(found.ids), len(found.labels)) and np.isfinite(found.shapes).all()
        )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.tps", formats.tps(FLAT).replace("SCALE=0.25", "SCALE=", 1), "line 8: SCALE= is empty"),
        ("a.tps", formats.tps(FLAT).removesuffix("SCALE=0.25\n"), "line 17: this specimen has no SCALE="),
        ("a.tps", formats.tps(SHAPES).replace("LM3", "LM"), "line 2: 3 coordinates, not 2"),
        ("a.tps", formats.tps(FLAT).replace("LM=4", "LM=5"), "LM=5, but 4 points follow"),
        ("a.tps", "LM=3000000000\n1 2\n", "past the limit"),
        ("a.nts", formats.nts(SHAPES).replace("3L", "4"), "not a number"),
        ("a.nts", formats.nts(SHAPES).rsplit(" ", 2)[0], "2 short"),
        ("a.nts", formats.nts(SHAPES).replace(" DIM=3", ""), "2-D or 3-D"),
        ("a.nts", "1 900000000000 300 0\n1 2\n", "short"),
        ("a.nts", "1 2 3000000000 0\n1 2\n", "past the limit"),
        (
            "a.txt",
            formats.morphologika(SHAPES).replace("[individuals]\n3", "[individuals]\n4"),
            "12 points.*16",
        ),
        ("a.txt", formats.morphologika(SHAPES).replace("s02\n", ""), "2 names"),
        (
            "a.txt",
            formats.morphologika(SHAPES).replace("[landmarks]\n4", "[landmarks]\n4000"),
            "past the limit",
        ),
        ("a.fcsv", formats.fcsv(SHAPES[0], "2"), "coordinate system '2'"),
        ("a.mrk.json", formats.markups(SHAPES[0])[:-9], "not a Slicer point list"),
        ("a.csv", formats.long_table(FLAT).rsplit("s03", 1)[0], "4 landmarks in 2-D, but s03 .* has 3"),
        (
            "a.csv",
            formats.long_table(FLAT).replace("s03,patient,4", "s03,patient,5"),
            "differ in the landmarks 4, 5",
        ),
        ("a.csv", formats.long_table(FLAT, ["a", "b", "a"]), "a has landmark 1, 2, 3, 4 repeated"),
        ("a.csv", formats.long_table(FLAT).replace("subject", "who"), "names no subjects"),
        ("a.csv", formats.wide_table(SHAPES).replace("s03", "Total"), "sums up the table"),
        ("a.csv", formats.wide_table(SHAPES).replace("z2", "other"), "landmark 2 lacks"),
        ("a.csv", "\n".join(formats.line(shape, ",") for shape in SHAPES), "no coordinates"),
        ("a.csv", formats.own_table(np.zeros((2001, 3))), "past the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_wrong_is_named(read, name, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read({name: text})
    assert name in str(caught.value)


@pytest.mark.parametrize(
    ("name", "code"),
    [("listed.nts", -999), ("morphologika.txt", 9999), ("long.csv", np.nan), ("all.tps", -0.25)],
)
def test_a_missing_code_is_no_coordinate(read, name, code):
    shapes = np.abs(SHAPES)
    shapes[1, 2] = code
    with collect_warnings() as warnings:
        assert read({name: formats.WHOLE_COHORT[name](shapes)}).ids == ["s01", "s03"]
    assert "s02 (landmark 3)" in warnings[0]


def test_a_point_not_placed_in_slicer_is_missing(read):
    unplaced = {
        "b.fcsv": formats.fcsv(SHAPES[1]).replace("F-2,,,2", "F-2,,,0"),
        "c.mrk.json": formats.markups(SHAPES[2]).replace('"F-2"', '"F-2", "positionStatus": "missing"'),
    }
    assert read({"a.fcsv": formats.fcsv(SHAPES[0]), **unplaced}).ids == ["a"]


def test_fused_numbers_and_decimal_commas(read):
    expected = [[[1.5, -2.5], [-3.0, 4e-2], [5.0, 6.0], [7.0, -8.0]]]
    assert read({"a.nts": "1 1 8 0\n1.5-2.5-3 4e-2 5 6 7-8"}).shapes.tolist() == expected
    assert read({"a.tps": "lm=4\n1,5 -2,5\n-3 0,04\n5 6\n7 -8"}).shapes.tolist() == expected


def test_rows_in_any_order_and_names_in_any_order(read):
    header, *rows = formats.long_table(SHAPES).split()
    np.testing.assert_array_equal(read({"a.csv": "\n".join([header, *rows[::-1]])}).shapes, SHAPES[::-1])
    names = ["AC", "PC", "genu", "splenium"]
    first = {"a.fcsv": formats.fcsv(SHAPES[0], labels=names)}
    found = read(first | {"b.fcsv": formats.fcsv(SHAPES[1, ::-1], labels=names[::-1])})
    np.testing.assert_array_equal(found.shapes, SHAPES[:2])
    with pytest.raises(InputError, match="'PC' is landmark 1"):
        read(first | {"b.fcsv": formats.fcsv(SHAPES[1], labels=["PC", "AC", "genu", "tail"])})


def test_wide_columns_in_any_order(read):
    rows = formats.wide_table(SHAPES).split()
    found = read({"a.csv": "\n".join(",".join(row.split(",")[::-1]) for row in rows)})
    np.testing.assert_array_equal(found.shapes, SHAPES)


def test_numbers_in_a_column_of_ids_are_never_matched_by_row(read):
    files = {"a.csv": formats.long_table(SHAPES, ["1", "2", "3"]), "p.csv": "id,group\n03,a\n02,b\n01,b"}
    with pytest.raises(InputError, match="leading zeros"):
        read(files, "p.csv")


def test_ids_and_groups_from_files_folders_and_tables(read, tmp_path):
    counted = formats.tps(SHAPES).replace("ID=s0", "ID=")
    found = read({"old.tps": counted, "young.tps": counted})
    assert found.ids[2:4] == ["old-3", "young-1"]
    assert found.groups("group", None) == {"old": [0, 1, 2], "young": [3, 4, 5]}
    assert read({f"{name}/lm.fcsv": formats.fcsv(SHAPES[0]) for name in "ab"}).ids == ["a_lm", "b_lm"]
    assert read({"m.txt": formats.morphologika(SHAPES)}).groups("group", None) == {
        "old": [0],
        "young": [1, 2],
    }
    assert read({"c.tps": counted, "p.csv": "id,group\nx,b\ny,a\nz,b"}, "p.csv").groups("group", ["a"]) == {
        "a": [1]
    }
    files = {
        f"sub-{name}_T1w.fcsv": formats.fcsv(shape) for name, shape in zip(("1", "10"), SHAPES, strict=False)
    }
    found = read(files | {"p.csv": "id,group\n10,a\n1,b"}, "p.csv")
    assert (found.ids, found.groups("group", None)) == (["1", "10"], {"a": [1], "b": [0]})
    found = read({"cohort.tsv": "subject\tgroup\tpoints\nq\ta\tsub-10_T1w.fcsv\nr\tb\tsub-1_T1w.fcsv"})
    np.testing.assert_array_equal(found.shapes, SHAPES[[1, 0]])
    assert tmp_path / "sub-1_T1w.fcsv" in found.files


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("Gorilla_template_LM1.fcsv", (1, 41, 3), [111.987, 312.757, -148.078]),
        ("RohlfSlice1990Mosq.nts", (127, 18, 2), [-0.4933, 0.013]),
        ("allo1.tps", (2, 12, 2), [1404 * 0.00389, 707 * 0.00389]),
        ("curves_only.TPS", (3, 64, 2), [271 * 0.002717, 730 * 0.002717]),
    ],
)
def test_real_files(real_data, name, shape, first):
    found = read_landmarks(real_data / "landmark-formats" / name).shapes
    assert found.shape == shape
    np.testing.assert_allclose(found[0, 0], first)


def test_real_files_of_the_other_formats(real_data):
    folder = real_data / "landmark-formats"
    ras, lps = (
        read_landmarks(folder / f"Gorilla_template_LM1.{suffix}").shapes for suffix in ("fcsv", "json")
    )
    np.testing.assert_allclose(ras, lps)
    marks = read_landmarks(folder / "Landmark_Carnivore_Data.txt")
    assert marks.shapes.shape == (620, 30, 3) and marks.tables[0].cells("Sample")[0] == "AfWD"
    np.testing.assert_allclose(marks.shapes[-1, -1], [0.80912161, 5.9194498, 1.0465226])
    with pytest.raises(InputError, match="80 short"):
        read_landmarks(folder / "RohlfArchieWingOutlines.nts")
