"""However a design is ordered, named and saved, it gives least squares' t or exit code 2."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.io.saving import TABLE_FORMS
from tests.workflows.group_studies import people, read_map, save_stack, save_table, volumes

PEOPLE, VALUES = people(7, 9), volumes(16)[:, :2, 0, 0]
DESIGN = pd.DataFrame(
    {"patient": PEOPLE.group == "a", "control": PEOPLE.group == "b", "mean age": PEOPLE.age}
)
CONTRASTS = pd.DataFrame([[1, -1, 0], [0, 0, 1], [0, 1, 0]], ["ill", "older", "well"], DESIGN.columns)
FITS = [sm.OLS(column, DESIGN.to_numpy(float)).fit() for column in VALUES.T]
QUICK = ("--statistic", "student", "--permutations", 9)


@pytest.fixture
def run(frugal, tmp_path):
    stack = save_stack(tmp_path, "wide", VALUES, PEOPLE)[0]
    return lambda design, contrast, *more, **expected: frugal(
        "permtest",
        stack,
        "--design",
        design,
        "--contrast",
        contrast,
        *more,
        *QUICK,
        "-o",
        tmp_path / "out",
        **expected,
    )


def assert_right(result):
    assert len([key for key in result.metrics["contrasts"] if key[0] == "t"]) == len(CONTRASTS)
    for number, weights in enumerate(CONTRASTS.to_numpy(), 1):
        expected = [fit.t_test(weights).tvalue.item() for fit in FITS]
        np.testing.assert_allclose(read_map(result.out, f"stat_t{number}"), expected)


def retyped(random, table, stem):
    table = table[random.permutation(table.columns)]
    table = table.rename(columns=random.choice([str, str.upper, lambda name: name.replace(" ", "_")]))
    return random.choice(list(TABLE_FORMS.values()))(table, stem)


@pytest.mark.parametrize("seed", range(20))
def test_reordered_renamed_and_saved_again(run, tmp_path, seed):
    random = np.random.default_rng(seed)
    design = DESIGN.astype(float) if random.random() < 0.5 else DESIGN
    if random.random() < 0.5:
        ids = PEOPLE.participant_id.str.removeprefix(random.choice(["", "sub-"]))
        design = design.assign(participant_id=ids).sample(frac=1, random_state=seed)
    contrasts = CONTRASTS.reset_index(names="contrast", drop=random.random() < 0.5)
    members = pd.DataFrame([[1, 1, 0]], columns=CONTRASTS.index)
    f_tests = ["--f-tests", retyped(random, members, tmp_path / "f")] if "contrast" in contrasts else []
    result = run(
        retyped(random, design, tmp_path / "design"), retyped(random, contrasts, tmp_path / "c"), *f_tests
    )
    assert_right(result)
    assert not {"matched-by-order", "layout-assumed"} & set(result.report["warning_codes"])
    if f_tests:
        np.testing.assert_allclose(
            read_map(result.out, "stat_f1"), [fit.f_test(CONTRASTS[:2]).fvalue for fit in FITS]
        )


@pytest.mark.parametrize("separator", [",", "\t", ";", " "])
@pytest.mark.parametrize("index", [False, True, "X"])
@pytest.mark.parametrize("header", [False, "numbers"])
def test_without_names_row_and_column_numbers_are_never_data(run, tmp_path, separator, index, header):
    for name, table in (("design", DESIGN), ("contrast", CONTRASTS)):
        options = {
            "index": bool(index),
            "index_label": index if index == "X" else None,
            "header": bool(header),
        }
        pd.DataFrame(table.to_numpy(float)).to_csv(tmp_path / f"{name}.txt", sep=separator, **options)
    files = tmp_path / "design.txt", tmp_path / "contrast.txt"
    if index and not header:
        assert "counts its rows" in run(*files, code=2).stderr
    elif index is True and separator == " ":
        assert "numbers, where the first row has" in run(*files, code=2).stderr
    else:
        assert_right(run(*files))


def test_names_that_do_not_match_are_refused_and_names_on_one_side_are_pointed_out(run, tmp_path):
    design, contrasts = save_table(tmp_path / "d.tsv", DESIGN), save_table(tmp_path / "c.tsv", CONTRASTS)
    other = save_table(tmp_path / "other.tsv", CONTRASTS.rename(columns={"patient": "ill"}))
    assert "Give both the same names" in run(design, other, code=2).stderr
    strangers = save_table(tmp_path / "x.tsv", DESIGN.assign(participant_id=PEOPLE.participant_id + "x"))
    assert "sub-00" in run(strangers, contrasts, code=2).stderr
    counted = [
        save_table(tmp_path / f"{len(one)}.tsv", one.reset_index(drop=True).reset_index(names="n"))
        for one in (DESIGN, CONTRASTS)
    ]
    assert "n counts the rows" in run(*counted).stderr
    np.savetxt(bare := tmp_path / "bare.txt", DESIGN.to_numpy(float))
    assert_right(result := run(bare, contrasts))
    assert "in the order patient, control, mean age" in result.stderr


def test_a_table_of_blocks_is_matched_by_id(run, tmp_path):
    files = save_table(tmp_path / "d.tsv", DESIGN), save_table(tmp_path / "c.tsv", CONTRASTS[:1])
    blocks = PEOPLE[["participant_id"]].assign(block=[0, 0, 1, 1, 2, 2, 3, 4, 4, 5, 5, 6, 6, 7, 7, 8])
    result = run(*files, "--blocks", save_table(tmp_path / "b.tsv", blocks.sample(frac=1, random_state=0)))
    assert "9 whole blocks" in result.metrics["exchanged"]


@pytest.mark.parametrize(
    ("usual", "odd", "options", "named"),
    [
        (("male", "female"), ["male."], "--covariates column", True),
        (("male", "female"), ["mael", "mael"], "--covariates column", True),
        (("male", "female"), ["M", "M"], "--test column", True),
        (("site a", "site b"), ["site_a"] * 4, "--test column", True),
        (("M", "F"), ["N"], "--covariates column", True),
        (("f1", "f2"), ["f1."], "--blocks column --block-mode within", True),
        (("male", "male"), ["female"] * 2, "--covariates column", False),
        (("apoe4+", "apoe4-"), ["apoe2+"] * 2, "--covariates column", False),
    ],
)
def test_a_mistyped_category_is_named(frugal, tmp_path, usual, odd, options, named):
    stack = save_stack(tmp_path, "npy", VALUES, PEOPLE.assign(column=[*odd, *usual * 8][:16]))
    result = frugal("permtest", *stack, *QUICK, *options.split(), "-o", tmp_path / "out")
    assert (f"{odd[0].lower()!r} (sub-00" in result.stderr) == named
    assert ("similar-groups" in result.report["warning_codes"]) == named


@pytest.mark.parametrize("cell", ["89+", ">89", "89 +"])
def test_a_capped_age_is_read_as_its_cap(frugal, tmp_path, cell):
    stack = save_stack(
        tmp_path, "npy", VALUES, PEOPLE.assign(Age_at_scan=[cell, *PEOPLE.age[1:]], stage=["3+", *range(15)])
    )
    command = ("permtest", *stack, *QUICK, "-o", tmp_path / "out", "--test")
    result = frugal(*command, "age_at_scan")
    assert read_map(result.out, "estimate")[0] == pytest.approx(
        np.polyfit([89, *PEOPLE.age[1:]], VALUES[:, 0], 1)[0]
    )
    assert f"{cell} as 89" in result.stderr and "not a number" in frugal(*command, "stage", code=2).stderr
