"""Seeded searches for tables that are misread, or that raise anything but our own error."""

import random
from contextlib import suppress

import numpy as np
import pytest

from frugal_cli.io.landmarks.collection import read_landmarks
from frugal_cli.io.stacks.stack import open_stack
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import collect_warnings
from tests.io.stacks.loading import load

WORDS = [
    "id",
    "group",
    "region",
    "node",
    "hemi",
    "x",
    "y",
    "x1",
    "y1",
    "RawCoord1",
    "a",
    "b",
    "#",
    "# a",
    "Total",
]
NUMBERS = [
    "0",
    "1",
    "2",
    "3",
    "17",
    "0.5",
    "-1",
    "-9999",
    "1e308",
    "-1e308",
    "inf",
    "n/a",
    "",
    "",
    "1,5",
    "1.0",
]
DRAWS = {
    "fractions": lambda rng, shape: rng.normal(size=shape).round(3),
    "binary": lambda rng, shape: rng.integers(0, 2, shape),
    "small counts": lambda rng, shape: rng.poisson(3, shape),
    "counts": lambda rng, shape: rng.integers(0, 900, shape),
    "a count beside fractions": lambda rng, shape: np.c_[
        rng.integers(0, 900, shape[0]), rng.uniform(size=shape).round(3)
    ],
}


def open_cohort(folder, texts):
    for number, text in enumerate(texts):
        (folder / f"{number}.txt").write_text(text)
    (folder / "c.csv").write_text("id,file\n" + "".join(f"s{i},{i}.txt\n" for i in range(len(texts))))
    return load(open_stack(folder / "c.csv", features=["file"]))


@pytest.mark.parametrize("kind", DRAWS)
def test_bare_numbers_are_never_taken_for_labels(tmp_path, kind):
    rng = np.random.default_rng(0)
    for _ in range(40):
        shape, separator = rng.integers(1, 7, 2), rng.choice([",", "\t", " "])
        truth = np.array([DRAWS[kind](rng, shape) for _ in range(rng.integers(4, 7))])
        texts = ["\n".join(separator.join(f"{value:g}" for value in row) for row in each) for each in truth]
        with collect_warnings():
            found = open_cohort(tmp_path, texts)
        np.testing.assert_array_equal(found, [each.squeeze() for each in truth], err_msg=texts[0])


def test_zeros_and_ones_that_recur_by_chance_are_data(tmp_path):
    assert open_cohort(tmp_path, ["0 0 1\n1 0 1", "1 0 1\n0 0 0", "0 1 0\n1 1 1"]).shape == (3, 2, 3)


def random_table(rng):
    width, separator = rng.randint(1, 8), rng.choice(",\t; ")
    pools = [rng.choice([WORDS, NUMBERS, NUMBERS[:6], NUMBERS[:6], WORDS[10:12]]) for _ in range(width)]
    rows = [rng.sample(rng.choice([WORDS, WORDS, NUMBERS]), width)]
    rows += [[rng.choice(pool) for pool in pools] for _ in range(rng.randint(0, 6))]
    return "\n".join(separator.join(row[rng.random() < 0.05 :]) for row in rows)


@pytest.mark.filterwarnings("error")
def test_any_table_gives_values_or_our_error(tmp_path):
    rng, path, read = random.Random(0), tmp_path / "t.txt", 0
    readers = [
        lambda: load(open_stack(path, set_aside=["group"])),
        lambda: open_stack(path, participants=path).groups("group", None),
        lambda: open_cohort(tmp_path, [path.read_text()] * 2),
        lambda: open_cohort(tmp_path, [path.read_text(), random_table(rng)]),
        lambda: read_landmarks(path),
    ]
    for _ in range(300):
        path.write_text(random_table(rng))
        for reader in readers:
            with suppress(InputError), collect_warnings():
                read += reader() is not None
    assert read > 150
