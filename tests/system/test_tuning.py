"""The search for constants leaves people out, and its grids hold what the package ships."""

import os
import runpy
import subprocess
import sys

import pandas as pd
import pytest

from tests.system.processes import ROOT, environment

FOLDER = ROOT / "pipelines/tuning"
Search = runpy.run_path(FOLDER / "search.py")["Search"]
PEOPLE = pd.DataFrame({"person": list("abc"), "x": [0, 0, 9], "y": [4, 2, 0]})


def least_squares():
    def measure(choice):
        return PEOPLE.assign(error=(PEOPLE.x - choice["x"]) ** 2 + (PEOPLE.y - choice["y"]) ** 2)

    return Search({"x": range(10), "y": range(10)}, measure, lambda rows: -rows.error.sum())


def test_least_squares_are_at_the_mean_of_those_who_take_part():
    assert least_squares().best() == {"x": 3, "y": 2}
    assert least_squares().best(without=["c"]) == {"x": 0, "y": 3}


def test_a_left_out_person_is_measured_under_the_others_choice():
    (rows,) = least_squares().left_out([["c"]])
    assert rows.error.tolist() == [9**2 + 3**2]


def test_a_constant_that_gains_nothing_keeps_its_first_value():
    assert Search({"x": (5, 1, 2)}, lambda _: PEOPLE, len).best() == {"x": 5}


@pytest.mark.parametrize(
    ("grid", "shipped"),
    [
        ("outlines.GRID", "resolve_name"),
        ("fine_voxels.GRID", "resolve_name"),
        ("norms.OWN_SCANNER | norms.ADAPTING", "vars(norms.NormParameters()).get"),
        ("norms.ALLOWANCES", "vars(norms.ScannerAllowance()).get"),
    ],
)
def test_a_grid_holds_the_shipped_values(grid, shipped):
    # In a process of its own, since the scripts' names are common words.
    program = (
        f"import {grid.partition('.')[0]}; from pkgutil import resolve_name\n"
        f"print([name for name, values in ({grid}).items() if {shipped}(name) not in values])"
    )
    path = os.pathsep.join(map(str, (FOLDER, ROOT / "pipelines/benchmarks", ROOT)))
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment(PYTHONPATH=path), capture_output=True, text=True
    )
    assert done.stdout == "[]\n", done.stdout + done.stderr
