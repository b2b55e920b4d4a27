"""In every command, an update takes its options from the saved state and equals one run of everyone."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from tests.cohorts import load, read, save, write

COMMANDS = ["online-stats", "ifme", "ipga"]
SHAPE = (4, 3, 2)


def vectors(count, *shape):
    return np.random.default_rng(0).normal([1, 0, 0], 0.2, (count, *shape, 3))


@pytest.fixture
def tables(tmp_path):
    """All, the first and the later subjects. `group` and `followup` disagree, and `age` is no coordinate."""
    table = pd.DataFrame(vectors(12), columns=list("xyz")).assign(
        participant_id=[f"s{n}" for n in range(12)], group=list("ab") * 6, followup=list("aab") * 4, age=50
    )
    parts = {"all": table, "first": table[:6], "later": table[6:]}
    return [write(tmp_path / f"{name}.tsv", rows) for name, rows in parts.items()]


def design(command):
    chosen = {"online-stats": ["--groups", "a,b"], "ifme": ["--group", "a"], "ipga": []}[command]
    return ["--feature", "x,y,z", *chosen, *["--group-by", "followup"] * bool(chosen)]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_state_supplies_the_options(frugal, tables, tmp_path, command):
    whole, first = (
        frugal(command, path, *design(command), "-o", path.with_suffix("")) for path in tables[:2]
    )
    (first.out / "report.json").unlink()
    repeated = [word if word[0] == "-" else word.upper() for word in design(command)]
    for given in ([], repeated):
        both = frugal(command, tables[2], *given, "--update", first.out, "-o", tmp_path / "both")
        assert both.report["parameters"]["feature"] == ["x", "y", "z"]
        for name in ["mean.tsv", *["t.tsv"] * (command == "online-stats")]:
            pd.testing.assert_frame_equal(read(both.out / name), read(whole.out / name), rtol=1e-10)


@pytest.mark.parametrize(
    ("command", "option", "value"),
    [
        *((command, "--feature", "x,y,age") for command in COMMANDS),
        *((command, "--group-by", "group") for command in COMMANDS[:2]),
        ("online-stats", "--covariates", "age"),
        ("ifme", "--feature", "y,x,z"),
        ("ifme", "--group", "b"),
        ("ifme", "--weights", "age"),
        ("ipga", "--kind", "axis"),
    ],
)
def test_an_option_that_contradicts_the_state_is_refused(frugal, tables, tmp_path, command, option, value):
    first = frugal(command, tables[1], *design(command), "-o", tmp_path / "out")
    before = first.report
    refused = frugal(command, tables[2], option, value, "--update", first.out, "-o", first.out, code=2)
    assert f"Leave {option} {value} out" in refused.stderr and first.report == before


def test_a_state_of_release_0_1_takes_its_group_column_from_its_report(frugal, tables, tmp_path):
    first = frugal("ifme", tables[1], *design("ifme"), "-o", tmp_path / "out").out
    state = json.loads((first / "state.json").read_text())
    del state["options"]["group_by"], state["options"]["feature"]
    (first / "state.json").write_text(json.dumps(state))
    frugal("ifme", tables[2], "--update", first, "-o", first)
    counted = json.loads((first / "state.json").read_text())["subjects"]
    assert counted == [f"s{n}" for n in range(12) if n % 3 < 2]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_saved_mask_outranks_a_cohorts_and_cannot_change(frugal, tmp_path, command):
    masks = {name: np.ones(SHAPE, bool) for name in ("given", "own", "smaller", "larger")}
    masks["given"][0] = masks["own"][1] = masks["smaller"][:2] = False
    for name, mask in masks.items():
        save(tmp_path / f"{name}.nii", mask)
    files = [save(tmp_path / f"{n}.nii", field) for n, field in enumerate(vectors(6, *SHAPE))]
    table = pd.DataFrame({"participant_id": list("abcdef"), "v": files, "mask": "own.nii"})
    parts = [
        write(tmp_path / f"{n}.tsv", rows) for n, rows in enumerate((table, table[:3], table[3:5], table[5:]))
    ]
    options = ("--feature", "v", "--mask", tmp_path / "given.nii")
    whole, first = (frugal(command, path, *options, "-o", path.with_suffix("")).out for path in parts[:2])
    for other in ("own", "smaller", "larger"):
        update = ("--mask", tmp_path / f"{other}.nii", "--update", first, "-o", first)
        assert "covers other voxels" in frugal(command, parts[2], *update, code=2).stderr
    frugal(command, parts[2], *options, "--update", first, "-o", tmp_path / "same")
    for part in parts[2:]:
        (first / "report.json").unlink()
        assert (
            "voxels-left-out"
            not in frugal(command, part, "--update", first, "-o", first).report["warning_codes"]
        )
    np.testing.assert_allclose(load(first / "mean.nii.gz"), load(whole / "mean.nii.gz"), atol=1e-6)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_saved_mask_of_a_surface_carries_over(frugal, tmp_path, command):
    for n, field in enumerate(vectors(6, 5).astype(np.float32)):
        nib.save(nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, field.T))), tmp_path / f"{n}.gii")
    np.save(tmp_path / "given.npy", [0, 1, 1, 0, 1])
    np.save(tmp_path / "other.npy", [1, 1, 1, 0, 0])
    table = pd.DataFrame({"participant_id": list("abcdef"), "v": [f"{n}.gii" for n in range(6)]})
    parts = [write(tmp_path / f"{n}.tsv", rows) for n, rows in enumerate((table, table[:3], table[3:]))]
    options = ("--feature", "v", "--mask", tmp_path / "given.npy")
    whole, first = (frugal(command, path, *options, "-o", path.with_suffix("")).out for path in parts[:2])
    update = (command, parts[2], "--update", first, "-o", first)
    assert "covers other vertices" in frugal(*update, "--mask", tmp_path / "other.npy", code=2).stderr
    frugal(*update)
    np.testing.assert_allclose(*(nib.load(out / "mean.gii").agg_data() for out in (first, whole)), atol=1e-6)
