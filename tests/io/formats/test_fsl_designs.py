import pytest

from frugal_cli.io.formats.fsl_designs import read_design_file
from frugal_cli.runtime.errors import InputError

CONTRASTS = """/ContrastName1\t"patients > controls"
/ContrastName2\t
/NumWaves\t3
/NumContrasts\t2
/PPheights\t\t1.000000e+00\t1.000000e+00
/RequiredEffect\t\t1.871\t1.871

/Matrix
1.000000e+00 -1.000000e+00 0.000000e+00\x20
0.000000e+00\t0.000000e+00\t2.500000e-01\t
"""


def read(tmp_path, text):
    (tmp_path / "design.con").write_bytes(text.encode())
    return read_design_file(tmp_path / "design.con")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (CONTRASTS, ["patients > controls", ""]),
        (CONTRASTS.replace("\n", "\r\n"), ["patients > controls", ""]),
        ("/NumWaves 3\n/NumPoints 2\n/Matrix\n1 -1 0\n0 0 .25", ["", ""]),
        ("a\tb\tmean age\n1\t-1\t0\n0\t0\t0.25\n", ["", ""]),
        ('"","a","b","c"\n"up",TRUE,-1,FALSE\n"slope",FALSE,0,0.25\n', ["up", "slope"]),
        ("up;1;-1;0\nslope;0;0;0,25\n", ["up", "slope"]),
        ("\t0\t1\t2\n0\t1\t-1\t0\n1\t0\t0\t0.25\n", ["", ""]),
        ("Our study, 2026\na,b,c\n1,-1,0\n0,0,0.25\n", ["", ""]),
        ("# from R\n1, -1, 0\n0,0,0.25\n\n", ["", ""]),
    ],
)
def test_fsls_files_and_plain_matrices(tmp_path, text, names):
    found = read(tmp_path, text)
    assert found.matrix.tolist() == [[1, -1, 0], [0, 0, 0.25]] and found.names == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONTRASTS.replace("Waves\t3", "Waves\t4"), "has 3 columns"),
        (CONTRASTS.replace("Contrasts\t2", "Contrasts\tmany"), "has 2 rows"),
        ("1 0\n1\n", "line 2: 1 numbers"),
        ("age,sex\n5,0,1\n", "3 cells under a header of 2"),
        ("name,a,b\nup,1,-1\nTotal,1,-1\n", "sums up"),
        ("a,b\n1,\n", "line 2: b is missing"),
        ("1\n1,0,0\n0,1,0\n0,0,1\n", "cells under a header"),
        ("/Matrix\n1 nan\n", "'nan' is not"),
        ("1 1e999\n", "not a finite"),
        ("/Matrix\n1,5 0,5\n", "decimal points"),
        ("/NumWaves 1\n/Matrix\n", "no matrix"),
        ("MATLAB 5.0 MAT-file", "MATLAB file"),
    ],
)
def test_damaged_files_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
