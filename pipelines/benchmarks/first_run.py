"""What compiling adds to a first run: a small spatial fit with an empty kernel cache, then a full one."""

import os
import tempfile
from unittest import mock

from harness import BASELINE, ROOT, cost, has_baseline, main, options, parser, run_frugal, size, time_share

CONTROLS = ROOT / "sample_data/cohort" / size("controls.tsv", "new_controls.tsv")


def first_and_second_run(folder, baseline):
    """The CPU seconds of each."""
    words = ("fit-reference", CONTROLS, "--spatial", "-j", 1)
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)):
        return [
            run_frugal(*words, out=folder / "model", baseline=baseline)[1]["process_cpu_s"] for _ in range(2)
        ]


def added_seconds(name, runs):
    """The shortest of each run: other load on the machine can only add to one."""
    first, second = map(min, zip(*runs, strict=True))
    cost(f"{name}, CPU s", first - second, first_s=first, second_s=second)
    return first - second


def compiling(folder):
    # The releases take turns, since a shared machine's speed drifts.
    turns = [
        (first_and_second_run(folder, False), BASELINE and first_and_second_run(folder, True))
        for _ in range(options.repeats)
    ]
    own, others = zip(*turns, strict=True)
    ours = added_seconds("compiling for a small spatial fit", own)
    if has_baseline("the same in the baseline"):
        before = added_seconds("the same in the baseline", others)
        cost("compiling: share of the baseline's", ours / before, at_most=time_share(0.5))


if __name__ == "__main__":
    parser.add_argument("--repeats", type=int, default=size(3, 1))
    main(compiling)
