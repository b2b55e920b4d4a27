"""What compiling adds to a first run: a small spatial fit with an empty kernel cache, then a full one."""

import argparse
import os
import tempfile
from pathlib import Path

from harness import BASELINE, has_baseline, run_frugal, show

CONTROLS = Path(__file__).resolve().parents[2] / "sample_data" / "cohort" / "controls.tsv"


def first_and_second_run(baseline):
    """The CPU seconds of each."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NUMBA_CACHE_DIR"] = f"{scratch}/kernels"
        words, out = ("fit-reference", CONTROLS, "--spatial", "-j", 1), f"{scratch}/model"
        return [run_frugal(*words, out=out, baseline=baseline)[1]["process_cpu_s"] for _ in range(2)]


def added_seconds(name, runs):
    """The shortest of each run: other load on the machine can only add to one."""
    first, second = map(min, zip(*runs, strict=True))
    show(f"{name}, CPU s", first - second, detail=f"{first:.1f} s, then {second:.1f} s")
    return first - second


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    # The releases take turns, since a shared machine's speed drifts.
    turns = [
        (first_and_second_run(False), BASELINE and first_and_second_run(True))
        for _ in range(parser.parse_args().repeats)
    ]
    own, others = zip(*turns, strict=True)
    ours = added_seconds("compiling for a small spatial fit", own)
    if has_baseline("the same in the baseline"):
        before = added_seconds("the same in the baseline", others)
        show("compiling: share of the baseline's", ours / before, at_most=0.5)
