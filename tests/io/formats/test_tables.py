import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from frugal_cli.io.formats.tables import read_table, write_table
from frugal_cli.io.study.identifiers import id_key, match_ids, safe_name
from frugal_cli.runtime import limits
from frugal_cli.runtime.errors import InputError
from tests.io.saving import TABLE_FORMS, damaged

FRAME = pd.DataFrame(
    {"participant_id": ["0506", "sub-02", "é3"], "group": ["a b", "c", "c"], "age": [41.5, np.nan, -0.25]}
)
WORDS = st.text(st.characters(exclude_categories=["C", "Z"]) | st.sampled_from('\t,;" =+'), max_size=8)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.tsv"


def table_of(path, text):
    path.write_text(text)
    return read_table(path)


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_every_form_is_the_same_table(form, tmp_path):
    table = read_table(TABLE_FORMS[form](FRAME, tmp_path / "table"))
    assert (table.columns, table.ids(), table.text("Group")) == (
        list(FRAME),
        list(FRAME["participant_id"]),
        list(FRAME["group"]),
    )
    np.testing.assert_array_equal(table.numbers("age"), FRAME["age"])


@given(
    st.lists(
        st.tuples(WORDS.map(lambda word: f"={word}x"), WORDS.map(lambda word: f"a{word}z"), st.floats()),
        min_size=1,
        max_size=6,
    )
)
def test_what_we_write_we_read(path, rows):
    ids, words, numbers = map(list, zip(*rows, strict=True))
    write_table(path, {"participant_id": ids, "note": words, "value": numbers})
    table = read_table(path)
    assert (table.cells("participant_id"), table.cells("note")) == (ids, words)
    np.testing.assert_array_equal(table.numbers("value"), numbers)


@pytest.mark.parametrize("form", ["commas", "UTF-16", "Excel"])
@given(data=st.data())
def test_damage_gives_a_table_or_our_error(path, form, data):
    whole = TABLE_FORMS[form](FRAME, path)
    whole.write_bytes(data.draw(damaged(whole.read_bytes())))
    try:
        table = read_table(whole)
        assert len(table.ids()) == len(table.numbers("age"))
    except InputError as error:
        assert whole.name in str(error)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("id\tx\na\t1,234\nb\t0,5\n", [1.234, 0.5]),
        ("id;x\na;1,234\nb;2,500\n", [1.234, 2.5]),
        ('"id","x"\n"1","a",1.5\n"2","b",2\n', [1.5, 2]),
        ("sep=;\nid;x\na;1\n", [1]),
        ("# by hand\nid,x\na,−1e3\n", [-1000]),
    ],
)
def test_numbers(path, text, values):
    assert list(table_of(path, text).numbers("x")) == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id\tx\na\t1,234\nb\t2,500\n", "thousands"),
        ("id;x\na;1.234\nb;2,5\n", "thousands"),
        ("id,x\na,1\nb,high\nc,2\n", "line 3: 'high'"),
        ("id,x\na,1\nb,1,5\nc,2\n", "line 3: 3 cells"),
        ("id,x,x\na,1,2\n", "more than one column"),
        ("id,x\n", "no rows"),
    ],
)
def test_ambiguous_tables_are_refused(path, text, message):
    with pytest.raises(InputError, match=message):
        table_of(path, text).numbers("x")


def test_a_summary_row_and_mixed_encodings_are_refused(path):
    with pytest.raises(InputError, match="line 4: 'Total'"):
        table_of(path, "id,x\na,1\nb,2\nTotal,3\n").ids()
    with pytest.raises(InputError, match="line 4: 'Mean'"):
        table_of(path, "id,x\na,1\nb,2\nMean,1.5\nSD,0.7\n").ids()
    assert table_of(path, "id,x\nAB,1\nSD,2\n").ids() == ["AB", "SD"]
    path.write_bytes("id\né\n".encode() + b"\xe9\n")
    with pytest.raises(InputError, match="Save it again as UTF-8"):
        read_table(path)


def test_bare_numbers_have_no_header(path):
    assert list(table_of(path, "1.5 2\n3 4\n").numbers("column_1")) == [1.5, 3]


def test_too_many_rows(path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ROWS", 3)
    with pytest.raises(InputError, match="past the limit"):
        table_of(path, "x\n1\n2\n3\n4\n")


def test_ids_match_without_the_prefix_but_keep_their_zeros():
    assert match_ids(["02", "sub-01"], ["01", "sub-02"], wanted_in="a", source="b") == [1, 0]
    assert id_key("01") != id_key("1")


@given(st.text(min_size=1), st.text(min_size=1))
def test_safe_names_stay_in_their_folder_and_apart(first, second):
    name = safe_name(first)
    assert not {"/", "\\", "\0"} & set(name) and not name.startswith(".") and len(name.encode()) < 200
    assert (name == safe_name(second)) == (first == second)


def test_a_header_one_name_short_is_not_shifted_unless_r_wrote_it(path):
    with pytest.raises(InputError, match="3 cells under a header of 2"):
        table_of(path, "id\tx\na\t1\tnote\nb\t2\tnote\nc\t3\tnote\n")


def test_a_header_of_many_numbers_and_then_a_word_is_read_at_once(path):
    """A pattern that could split each number in several ways took for ever to give up on such a line."""
    names = [*map(str, range(1001, 1041)), "total"]
    assert table_of(path, " ".join(names) + "\n" + " ".join(["0.5"] * 41)).columns == names
