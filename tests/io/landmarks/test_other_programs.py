"""Landmarks as MorphoJ, tpsDig, MATLAB and NumPy save them."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from frugal_cli.io.landmarks.collection import read_landmarks
from frugal_cli.runtime.errors import InputError
from frugal_cli.runtime.messages import collect_warnings

IDS = [f"m{number}" for number in range(8)]


def shapes_of(landmarks, dim, moved=0):
    rng = np.random.default_rng(0)
    shapes = rng.uniform(100, 900, (landmarks, dim)) + rng.normal(0, 3, (8, landmarks, dim))
    return (shapes + rng.uniform(0, moved, (8, 1, dim))).round(3)


def morphoj(path, shapes, stem, ids=IDS):
    frame = pd.DataFrame(shapes.reshape(8, -1), ids).rename(columns=lambda i: f"{stem}{i + 1}")
    frame.to_csv(path, sep="\t", header=bool(stem), index_label="Id")
    return path


@pytest.mark.parametrize(
    ("stem", "ids"), [("RawCoord", IDS), ("", IDS), ("", list(map(str, range(101, 109))))]
)
@pytest.mark.parametrize(("landmarks", "dim"), [(5, 2), (5, 3), (6, 2), (6, 3)])
def test_morphoj(tmp_path, stem, ids, landmarks, dim):
    shapes = shapes_of(landmarks, dim, moved=200)
    found = read_landmarks(morphoj(tmp_path / "a.txt", shapes, stem, ids))
    np.testing.assert_array_equal(found.shapes, shapes)
    assert found.ids == ids


@pytest.mark.parametrize("dim", [2, 3])
def test_morphojs_dimension_is_never_guessed(tmp_path, dim):
    shapes = shapes_of(6, dim)
    with pytest.raises(InputError, match=r"MorphoJ.*a_2d\.txt"):
        read_landmarks(morphoj(tmp_path / "a.txt", shapes, "RawCoord"))
    assert (
        read_landmarks(morphoj(tmp_path / f"a_{dim}D.txt", shapes, "RawCoord")).shapes.shape == shapes.shape
    )
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    assert read_landmarks(morphoj(tmp_path / "a.txt", centred, "ProcCoord")).shapes.shape == shapes.shape


def tps(path, shapes, tails):
    records = zip(shapes, tails, strict=True)
    path.write_text(
        "".join(f"LM={len(s)}\n" + "".join(f"{x} {y}\n" for x, y in s) + tail for s, tail in records)
    )
    return path


@pytest.mark.parametrize("counter", ["ID={}\n", "ID=0\n", ""])
@pytest.mark.parametrize("row", ["{0},x", "{0}.JPG,x", "id-{0},{0}.jpg"])
def test_tps_specimens_are_matched_by_their_images(tmp_path, counter, row):
    order, shapes = [3, 0, 6, 1, 7, 2, 5, 4], shapes_of(4, 2)
    tails = [f"IMAGE=C:\\wings\\{IDS[i]}.jpg\n{counter.format(n)}" for n, i in enumerate(order)]
    rows = [f"{row.format(name)},{number}" for number, name in enumerate(IDS)]
    (tmp_path / "p.csv").write_text("\n".join(["id,photo,number", *rows]))
    found = read_landmarks(tps(tmp_path / "a.tps", shapes[order], tails), tmp_path / "p.csv")
    np.testing.assert_array_equal(found.shapes, shapes[found.tables[0].numbers("number").astype(int)])


@pytest.mark.parametrize(("shift", "code"), [(0, -1), (-500, -1), (0, -999), (-500, 9999)])
def test_a_skipped_tps_landmark_is_missing(tmp_path, shift, code):
    shapes = shapes_of(4, 2) + shift
    shapes[2, 1] = code
    with collect_warnings() as warnings:
        found = read_landmarks(tps(tmp_path / "a.tps", shapes, [f"ID={name}\nSCALE=0.1\n" for name in IDS]))
    assert "m2" not in found.ids and "m2 (landmark 2)" in warnings[0]


def test_arrays(tmp_path):
    shapes = shapes_of(5, 3)
    np.save(tmp_path / "a.npy", shapes)
    savemat(tmp_path / "a.mat", {"shapes": np.moveaxis(shapes, 0, -1)})
    for name in ("a.npy", "a.mat"):
        np.testing.assert_array_equal(read_landmarks(tmp_path / name).shapes, shapes)
