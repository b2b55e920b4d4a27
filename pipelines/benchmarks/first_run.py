"""What compiling adds to a first run: a small spatial fit with an empty kernel cache, then a full one."""

import argparse
import os
import tempfile
from pathlib import Path

from harness import has_baseline, run_frugal, show

CONTROLS = Path(__file__).resolve().parents[2] / "sample_data" / "cohort" / "controls.tsv"


def first_and_second_run(baseline):
    """The CPU seconds of each."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NUMBA_CACHE_DIR"] = f"{scratch}/kernels"
        words, out = ("fit-reference", CONTROLS, "--spatial", "-j", 1), f"{scratch}/model"
        return [run_frugal(*words, out=out, baseline=baseline)[1]["process_cpu_s"] for _ in range(2)]


def added_seconds(name, repeats, baseline=False):
    """The shortest of each run: other load on the machine can only add to one."""
    first, second = map(min, zip(*(first_and_second_run(baseline) for _ in range(repeats)), strict=True))
    show(f"{name}, CPU s", first - second, detail=f"{first:.1f} s, then {second:.1f} s")
    return first - second


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    ours = added_seconds("compiling for a small spatial fit", repeats)
    if has_baseline("the same in the baseline"):
        before = added_seconds("the same in the baseline", repeats, baseline=True)
        show("compiling: share of the baseline's", ours / before, at_most=0.5)
