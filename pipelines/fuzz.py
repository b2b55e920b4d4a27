"""Coverage-guided fuzzing of the text parsers that frugal wrote itself. Needs `pip install atheris`.

    python pipelines/fuzz.py tps --seconds 600 --work build/fuzz

Any input may be refused with an InputError. Another exception, a Python warning, over two seconds of CPU or
over 1 GB of memory is a fault: the input is saved under --work, and belongs in a test.
"""

import argparse
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import atheris
import numpy as np

with atheris.instrument_imports(include=["frugal_cli"]):
    from frugal_cli.io.formats.fsl_designs import read_design_file
    from frugal_cli.io.formats.gradients import read_gradients
    from frugal_cli.io.landmarks.collection import read_landmarks
    from frugal_cli.io.stacks.stack import open_stack
    from frugal_cli.runtime.errors import InputError
    from frugal_cli.runtime.grid import Grid
    from frugal_cli.runtime.messages import collect_warnings

MAX_CPU_SECONDS = 2
POINTS = "1 2\n3.5 4\n5 -6e1\n"


def table(path):
    """As a stack, as a table of participants, and as one subject's matrix."""
    with suppress(InputError):
        stack = open_stack(path, participants=path, set_aside=["group"])
        list(stack.subjects())
        stack.groups("group", None)
    cohort = path.with_name("cohort.tsv")
    cohort.write_text(f"id\tfile\na\t{path.name}\nb\t{path.name}\n")
    list(open_stack(cohort, features=["file"]).subjects())


def landmarks(path):
    assert np.isfinite(read_landmarks(path).shapes).all()


def gradients(path):
    """The input's first line is the .bval file, and the rest the .bvec."""
    bvals, _, bvecs = path.read_bytes().partition(b"\n")
    path.write_bytes(bvecs)
    path.with_suffix(".bval").write_bytes(bvals)
    image = SimpleNamespace(path=path, volume_count=4, grid=Grid((2, 2, 2), np.eye(4)))
    assert np.isfinite(read_gradients(image, path.with_suffix(".bval"), path).directions).all()


def design(path):
    assert np.isfinite(read_design_file(path).matrix).all()


# Each parser's function, the suffix of its files, and inputs to start from.
PARSERS = {
    "tables": (
        table,
        ".csv",
        [
            "participant_id,group,fa\nsub-01,a,0.5\nsub-02,b,n/a\nsub-03,b,-9999\n",
            'sep=;\nTitle\nid;group;x\n"a";1;1,5\nb;2;1.234\nTotal;;3\n',
            "subject\tregion\themi\tv\na\tx\tlh\t1\na\tx\trh\t2\nb\tx\tlh\t3\nb\tx\trh\t4\n",
            ",p,q,r\np,1,.5,NA\nq,.5,1,NA\nr,NA,NA,NA\n",
            '"10" "11"\n"10" 1 0.5\n"11" 0.5 1\n',
            POINTS,
        ],
    ),
    "tps": (
        landmarks,
        ".tps",
        [
            f"LM=3\n{POINTS}IMAGE=a.jpg\nID=0\nSCALE=0,5\nLM=3\n1 1\n-1 -1\n2 7\nID=1\nSCALE=1\n",
            f"LM=0\nCURVES=1\nPOINTS=3\n{POINTS}",
            "LM3=3\n1 2 3 4 5 6 7 8 9\n",
        ],
    ),
    "nts": (
        landmarks,
        ".nts",
        [
            f'"note\n1 2L 6 1 9999 DIM=2\na b\n{POINTS}{POINTS}',
            f"1 3 2 0\n{POINTS}",
            f"1 1B 6 0\na\n{POINTS}",
        ],
    ),
    "morphologika": (
        landmarks,
        ".txt",
        [
            "[individuals]\n2\n[landmarks]\n3\n[dimensions]\n2\n[names]\na\nb\n[groups]\nx 1 y 1\n"
            f"[labels]\nsex\n[labelvalues]\nf\nm\n[rawpoints]\n'#1\n{POINTS}{POINTS}"
        ],
    ),
    "morphoj": (
        landmarks,
        ".txt",
        [
            "Id\t" + "\t".join(f"RawCoord{i}" for i in range(1, 9)) + "\na\t1\t2\t3\t4\t5\t6\t7\t8.5\n",
            "a\t1\t20\t3\t40\t5\t60\nb\t1.5\t21\t3\t41\t5\t9999\n",
            "id,landmark,x,y\na,1,0,1\na,2,3,1\na,3,0,5\n",
            "id,x1,y1,x2,y2,x3,y3\na,1,2,3,4,5,6\n",
        ],
    ),
    "gradients": (
        gradients,
        ".bvec",
        [
            "0 1000 1000 1e3\n0 1 0 0\n0 0 1 0\n0 0 0 1\n",
            "5,1000,1000,1000\nnan nan nan\n1 0 0\n0,6 0,8 0\n0 0 0\n",
        ],
    ),
    "designs": (
        design,
        ".mat",
        [f"/ContrastName1 a\n/NumWaves 2\n/NumPoints 3\n/Matrix\n{POINTS}", "1,0\n0,1\n"],
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parser", choices=PARSERS)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--work", type=Path, default=Path("build/fuzz"))
    options = parser.parse_args()
    read, suffix, seeds = PARSERS[options.parser]
    corpus = options.work / options.parser
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_text(seed)
    path = Path(tempfile.mkdtemp(dir=options.work)) / f"input{suffix}"
    warnings.simplefilter("error")

    def try_input(content):
        path.write_bytes(content)
        start = time.process_time()
        with suppress(InputError), collect_warnings():
            read(path)
        assert time.process_time() - start < MAX_CPU_SECONDS, "too slow"

    flags = [f"-max_total_time={options.seconds}", f"-artifact_prefix={corpus}-", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(corpus), *flags, "-rss_limit_mb=1000", "-timeout=120"], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
